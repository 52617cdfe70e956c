"""Fits the detectors' curves with no power meter, from a level sweep and one repeatable step.

Each linearized reading must be a sum in dB: its level, the step if it is in, and a constant for its load and
detector. None of these is known, but all are linear unknowns, as are the curves' coefficients.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calib.arrays import Reals
from calib.capture import DARK
from calib.detectors.linearization import TERMS, Linearization, basis_of, by_detector
from calib.errors import CalibrationError

_CURVES = 4 * TERMS
_FEWEST_LEVELS = 4
_BINS = 24
_WEAKEST = 20  # times the dark noise; below that, the logarithm's own bias would show
_KNEES = (0.03, 0.1, 0.3, 1.0, 3.0)  # tried for V0, as shares of the highest voltage
_LEAST_RESPONSE = 0.15  # of the others' swing; a diode in its linear region has half that of a square-law one
_LEAST_STEP = 0.05  # nepers
_WORST_SCATTER = 0.05
_OUTLIER = 3.0  # a detector's scatter over the median of the four


class _Fit(NamedTuple):
    solution: Reals
    covariance: Reals
    residuals: Reals  # (n, 4), in nepers
    cost: float


def fit_linearization(
    load: NDArray[Any], level: NDArray[Any], step: NDArray[Any], volts: Reals
) -> Linearization:
    dark, step = load == DARK, np.asarray(step, dtype=bool)
    if not dark.any():
        raise CalibrationError("the linearization needs dark rows, taken with the source off")
    swept = [name for name in set(load[~dark]) if len(set(level[load == name])) >= _FEWEST_LEVELS]
    rows = np.isin(load, swept)
    if not rows.any() or step[rows].all() or not step[rows].any():
        raise CalibrationError(
            f"the sweep needs a load at {_FEWEST_LEVELS} or more levels, with the step in and out"
        )
    offsets = volts[dark].mean(axis=0)
    dark_noise = volts[dark].std(axis=0, ddof=1) if dark.sum() > 1 else np.zeros(4)
    polarity = np.where((volts[rows] - offsets).mean(axis=0) < 0, -1.0, 1.0)
    signal = (volts[rows] - offsets) * polarity
    sweep = _Sweep(load[rows], level[rows], step[rows], signal, dark_noise)
    highest = signal.max(axis=0)
    knee = _KNEES[2] * highest
    for _ in range(2):
        sweep.learn_noise(sweep.fit(knee), knee)
    fits = [(sweep.fit(share * highest), share * highest) for share in _KNEES]
    fit, knee = min(fits, key=lambda pair: pair[0].cost)
    sweep.check(fit)
    coefficients = fit.solution[:_CURVES].reshape(4, TERMS)
    return Linearization(
        offsets,
        dark_noise,
        polarity,
        knee,
        coefficients,
        fit.covariance,
        highest,
        residuals=sweep.binned(fit),
    )


def _indicators(labels: NDArray[Any]) -> Reals:
    return np.asarray(labels[:, None] == np.unique(labels), dtype=float)


class _Sweep:
    def __init__(
        self, load: NDArray[Any], level: NDArray[Any], step: NDArray[Any], signal: Reals, dark_noise: Reals
    ) -> None:
        self._usable = signal > np.maximum(_WEAKEST * dark_noise, 0)
        self._signal = np.where(self._usable, signal, np.abs(signal).max() or 1.0)
        self._check_responses(load, signal, dark_noise)
        self._additive = (dark_noise / self._signal) ** 2
        self._own, self._jitter, self._exponent = 1e-6, 1e-6, np.ones_like(signal)
        common = np.column_stack([step, _indicators(level)[:, 1:]])
        per_load = np.einsum("nl,de->ndle", _indicators(load), np.eye(4)).reshape(len(load), 4, -1)
        self._unknowns = np.concatenate([np.repeat(common[:, None], 4, axis=1), per_load], axis=-1)

    def _check_responses(self, load: NDArray[Any], signal: Reals, dark_noise: Reals) -> None:
        for index in np.flatnonzero(self._usable.sum(axis=0) < 2 * TERMS):
            raise CalibrationError(f"detector {index + 1} is dead: it reads as in the dark at every level")
        floor = np.maximum(dark_noise, 1e-9 * signal.max(axis=0))
        swings = np.max(
            [np.ptp(np.log(np.maximum(signal[load == name], floor)), axis=0) for name in set(load)], axis=0
        )
        for index in np.flatnonzero(swings < _LEAST_RESPONSE * np.median(swings)):
            raise CalibrationError(f"detector {index + 1} is dead or clipped: it does not follow the level")
        at_the_top = (signal >= signal.max(axis=0) - dark_noise).sum(axis=0)
        for index in np.flatnonzero(at_the_top > max(8, 0.02 * len(signal))):
            raise CalibrationError(f"detector {index + 1} is clipped: many states read its highest voltage")

    def _weights(self) -> Reals:
        return np.asarray(self._usable / (self._own + self._additive * self._exponent**2))

    def fit(self, knee: Reals) -> _Fit:
        curves = by_detector(basis_of(self._signal, knee))
        system = np.concatenate([-curves, self._unknowns, np.log(self._signal)[..., None]], axis=-1)
        # The source's jitter is common to a row's four detectors, so only part of a row's mean counts.
        weights = self._weights()
        total = np.maximum(weights.sum(axis=1), 1e-30)
        mean = np.einsum("nd,ndc->nc", weights, system) / total[:, None]
        discounted = (1 - 1 / np.sqrt(1 + self._jitter * total))[:, None] * mean
        white = (np.sqrt(weights)[..., None] * (system - discounted[:, None])).reshape(-1, system.shape[-1])
        inverse = np.linalg.pinv(white[:, :-1], rcond=1e-11)
        solution = inverse @ white[:, -1]
        freedom = max(1, self._usable.sum() - len(solution))
        cost = float(np.sum((white[:, -1] - white[:, :-1] @ solution) ** 2) / freedom)
        covariance = cost * inverse[:_CURVES] @ inverse[:_CURVES].T
        return _Fit(solution, covariance, system[..., -1] - system[..., :-1] @ solution, cost)

    def _strong_residuals(self, fit: _Fit) -> Reals:
        """Of the stronger half of the rows, where the dark noise matters least."""
        weakness = np.where(self._usable, 1 / self._signal, np.inf).max(axis=1)
        return np.asarray(fit.residuals[(weakness <= np.median(weakness)) & np.isfinite(weakness)])

    def learn_noise(self, fit: _Fit, knee: Reals) -> None:
        strong = self._strong_residuals(fit)
        if len(strong) < 2 * TERMS:
            raise CalibrationError("the sweep is too weak: too few rows stand clear of the dark noise")
        self._own = max(1e-12, float(strong.var(axis=1, ddof=1).mean()))
        self._jitter = max(0.0, float(np.mean(strong.mean(axis=1) ** 2)) - self._own / 4)
        terms = basis_of(self._signal, knee) * fit.solution[:_CURVES].reshape(4, TERMS)
        self._exponent = 1 + (terms @ np.arange(1, TERMS + 1)) * knee / (self._signal + knee)

    def binned(self, fit: _Fit) -> Reals:
        """Each detector's mean residual in bins of voltage, with the source's jitter taken out."""
        weights = self._weights()
        common = (weights * fit.residuals).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-30)
        curves = []
        for signal, residuals, usable in zip(
            self._signal.T, fit.residuals.T - common, self._usable.T, strict=True
        ):
            points = np.column_stack([signal, residuals])[usable][np.argsort(signal[usable])]
            bins = min(_BINS, int(self._usable.sum(axis=0).min()))
            curves.append([part.mean(axis=0) for part in np.array_split(points, bins)])
        return np.array(curves)

    def check(self, fit: _Fit) -> None:
        if abs(fit.solution[_CURVES]) < _LEAST_STEP:
            raise CalibrationError("the step attenuator makes no difference: is it stuck?")
        strong = self._strong_residuals(fit)
        scatter = np.sqrt(np.mean((strong - np.median(strong, axis=1, keepdims=True)) ** 2, axis=0))
        worst = int(scatter.argmax())
        if scatter[worst] > min(_WORST_SCATTER, max(0.003, _OUTLIER * float(np.median(scatter)))):
            raise CalibrationError(
                f"detector {worst + 1} is non-linear or clipped: {scatter[worst]:.1%} off any smooth curve"
            )
