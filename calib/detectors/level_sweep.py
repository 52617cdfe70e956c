"""Fits diode detectors' curves with no power meter, from loads that are read at several source levels.

Each linearized reading must be a sum in dB: its level, the step if it is in, and a constant for its load and
detector. None of these is known, but all are linear unknowns, as are the curves' coefficients.
Where the weak levels drown in noise, `noisy_sweep` fits the same model to the volts themselves.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calib.arrays import Mask, Reals, group_means, groups_of
from calib.capture import DARK, Capture
from calib.detectors.linearization import TERMS, Linearization, basis_of, by_detector
from calib.detectors.quantization import quantization_noise
from calib.detectors.sweep_model import FEWEST_LEVELS as FEWEST_LEVELS
from calib.detectors.sweep_model import (
    KNEES,
    MIDDLE_KNEE,
    RCOND,
    SweepFit,
    binned,
    check_smooth,
    exponent_of,
    swept_rows,
    unknowns_of,
    uses_step,
    whitened,
)
from calib.errors import CalibrationError

_WEAKEST = 20  # times the additive noise; below that, the logarithm's own bias would show
_MOST_WEAK = 0.1  # with a greater share of the values below that, the regression lacks the square-law end
_DEAD = 5  # times the additive noise
_FURTHEST_FROM_SQUARE_LAW = 0.2  # of d ln P / d ln V from 1, at the weak end
_EXTRAPOLATION_SIGMA = 0.25  # of that distance
_WIDEST_SWING = 1.0  # of ln(P / V) at the weak end, where a diode's is about as small as that distance
_LEAST_RESPONSE = 0.15  # of the others' swing; a diode in its linear region has half that of a square-law one
_LEAST_STEP = 0.05  # nepers, which is 0.2 dB
_LEAST_CONTRAST = 0.2  # nepers between loads: an open and a short differ by several times as much
_RIPPLE, _RIPPLE_ORDERS = 4e-4, np.arange(3, 9)  # nepers each: the curves are good to about 0.2 % at worst
_FEW_AT_THE_TOP, _SHARE_AT_THE_TOP = 4, 0.02  # of the rows: more at the highest voltage suggest clipping
_WEAK_END = 0.02  # the quantile of a detector's clear signals that stands for its weakest
_FIRST_VARIANCE = 1e-6  # of ln P, for a detector's own noise and for the jitter, until a fit shows them
_NOISE_PASSES = 2  # the weights need the noise, which only a fit shows

NOT_SQUARE_LAW = (
    "the level sweep does not reach the detectors' square law: add weaker levels, "
    'or declare law = "log" if they are logarithmic'
)


def fit_linearization(
    load: NDArray[Any],
    level: NDArray[Any],
    step: NDArray[Any],
    volts: Reals,
    quantization: Reals | None = None,
) -> Linearization:
    """Fits diode detectors' curves to the rows of a level sweep, which must include dark rows.

    `quantization` is the converter's noise. By default it is found from the volts, so give it if they are
    means. Raises CalibrationError if a detector is dead or clipped, or the sweep cannot fix the curves.
    """
    rows, offsets, dark_noise, polarity = _swept_rows(load, level, volts)
    signal, dark = (volts[rows] - offsets) * polarity, load == DARK
    load, level, step = load[rows], level[rows], np.asarray(step, dtype=bool)[rows]
    state = groups_of(load, level, step)
    quantization = quantization_noise(volts[rows], state) if quantization is None else quantization
    additive, unknowns = np.hypot(dark_noise, quantization), unknowns_of(load, level, step, volts.shape[1])
    _check_responses(load, level, signal, additive)
    if not uses_step(step):
        _check_loads_differ(load, signal, additive)
    if np.mean(signal < _WEAKEST * additive) > _MOST_WEAK or (quantization > dark_noise).any():
        from calib.detectors.noisy_sweep import fit_in_volts  # SciPy takes long to import

        fit = fit_in_volts(signal, state, unknowns, dark_noise, quantization, int(dark.sum()))
    else:
        fit = _Regression(signal, unknowns, additive).best()
    check_smooth(fit.residuals[fit.strong], fit.additive[fit.strong])
    covariance = fit.covariance + _extrapolation_covariance(fit, additive)
    # Only now, since curves that miss the square law are flattened, and their step with them.
    if uses_step(step) and abs(fit.step) < _LEAST_STEP:
        raise CalibrationError("the step attenuator makes no difference: is it stuck?")
    offsets = offsets + polarity * fit.offsets
    highest = signal.max(axis=0) - fit.offsets
    residuals = binned(fit.signal, fit.residuals, fit.weights)
    return Linearization(
        offsets, dark_noise, polarity, fit.knee, fit.coefficients, covariance, highest, residuals=residuals
    )


class Response(NamedTuple):
    """The linear effect on a sweep's best fit of subtracting `changes` @ δ from its volts."""

    whitened: Reals  # [G, z]: the misfit becomes z − G·δ, in standard deviations
    dof: int
    of_coefficients: Reals  # they move by this @ δ


def response_to(changes: Reals, sweep: Capture, quantization: Reals, knee: Reals | None) -> Response:
    """Returns how a sweep's misfit and coefficients would respond to each of m changes of its volts.

    `changes` are (n, detectors, m). `knee` is that of the fitted curves, if there are any.
    """
    load, level, step, volts = sweep.load, sweep.integers("level"), sweep.integers("step"), sweep.values
    rows, offsets, dark_noise, polarity = _swept_rows(load, level, volts)
    # The rows of one state share their error of quantization, so they count as one.
    state = groups_of(load[rows], level[rows], step[rows])
    signal = group_means((volts[rows] - offsets) * polarity, state)
    unknowns = group_means(unknowns_of(load[rows], level[rows], step[rows], volts.shape[1]), state)
    regression = _Regression(signal, unknowns, np.hypot(dark_noise, quantization))
    return regression.response_to(group_means(changes[rows] * polarity[:, None], state), knee)


def _swept_rows(load: NDArray[Any], level: NDArray[Any], volts: Reals) -> tuple[Mask, Reals, Reals, Reals]:
    """Returns the mask of the swept loads' rows, and each detector's offset, dark noise and polarity.

    Raises CalibrationError if there are no dark rows, or no load was read at enough levels.
    """
    dark = load == DARK
    if not dark.any():
        raise CalibrationError("the linearization needs dark rows, taken with the source off")
    rows = swept_rows(load, level)
    offsets = volts[dark].mean(axis=0)
    dark_noise = volts[dark].std(axis=0, ddof=1) if dark.sum() > 1 else np.zeros(volts.shape[1])
    return rows, offsets, dark_noise, np.where((volts[rows] - offsets).mean(axis=0) < 0, -1.0, 1.0)


def _check_responses(load: NDArray[Any], level: NDArray[Any], signal: Reals, additive: Reals) -> None:
    """Raises CalibrationError if the sweep shows that the source is off, or a detector dead or clipped."""
    clear = (signal > _DEAD * additive).sum(axis=0) >= 2 * TERMS
    if not clear.any():
        raise CalibrationError("no detector stands clear of its noise at any level: is the source on?")
    if not clear.all():
        number = np.flatnonzero(~clear)[0] + 1
        raise CalibrationError(f"detector {number} is dead: it reads as in the dark at every level")
    floor = np.maximum(additive, 1e-9 * signal.max(axis=0))
    swings = np.max(
        [np.ptp(np.log(np.maximum(signal[load == name], floor)), axis=0) for name in set(load)], axis=0
    )
    still = swings < _LEAST_RESPONSE * np.median(swings)
    if still.any():
        number = np.flatnonzero(still)[0] + 1
        raise CalibrationError(f"detector {number} is dead or clipped: it does not follow the level")
    # A good reference reads its highest on every load, but at one level only.
    most_at_the_top = max(_FEW_AT_THE_TOP, _SHARE_AT_THE_TOP * len(signal))
    for index, at_the_top in enumerate((signal >= signal.max(axis=0) - additive).T):
        if at_the_top.sum() > most_at_the_top and len(set(level[at_the_top])) > 1:
            raise CalibrationError(f"detector {index + 1} is clipped: many states read its highest voltage")


class _Regression:
    """Linear least squares on the logarithms of the values that stand clear of the noise.

    The model is ln V = level + step + constant − Σ c_k·(V / (V + V0))^k. Only V0 is not linear, so a few
    values of it are tried.
    """

    def __init__(self, signal: Reals, unknowns: Reals, additive: Reals) -> None:
        self._usable: Mask = signal > _WEAKEST * additive
        self._signal = np.where(self._usable, signal, np.abs(signal).max() or 1.0)
        self._unknowns, self._highest = unknowns, signal.max(axis=0)
        self._additive = (additive / self._signal) ** 2
        self._own = self._jitter = _FIRST_VARIANCE
        self._exponent = np.ones_like(signal)

    def best(self) -> SweepFit:
        """Estimates the noise, and returns the fit for whichever of the trial knees V0 fits best."""
        for _ in range(_NOISE_PASSES):
            self._learn_noise(self._fit(MIDDLE_KNEE * self._highest))
        return min((self._fit(share * self._highest) for share in KNEES), key=self._cost_in_volts)

    def _cost_in_volts(self, fit: SweepFit) -> float:
        """Returns the fit's cost over its curves' mean slope squared, by which knees are compared.

        The plain cost would favour flatter curves, which leave less of any noise in ln P.
        """
        slopes = np.abs(exponent_of(self._signal, fit.knee, fit.coefficients))[self._usable]
        return float(fit.cost / np.exp(2 * np.mean(np.log(slopes + RCOND)))) if slopes.size else fit.cost

    def response_to(self, changes: Reals, knee: Reals | None) -> Response:
        """Returns how the misfit and the coefficients respond to each of these changes of the signal.

        The changes are solved as further right-hand sides, which splits each into what the fit absorbs and
        the rest.
        """
        knee = MIDDLE_KNEE * self._highest if knee is None else knee
        for _ in range(_NOISE_PASSES):
            self._learn_noise(self._fit(knee))
        curves, logs = by_detector(basis_of(self._signal, knee)), np.log(self._signal)[..., None]
        # Chebyshev polynomials of √V stand for what four terms miss of a sound diode, which is no fault.
        angles = np.arccos(np.clip(2 * np.sqrt(self._signal / self._highest) - 1, -1, 1))
        ripples = _RIPPLE * by_detector(np.cos(angles[..., None] * _RIPPLE_ORDERS))
        by_changes = changes * (self._exponent / self._signal)[..., None]
        system = np.concatenate([ripples, curves, self._unknowns, by_changes, logs], axis=-1)
        white = self._whitened(system)[0]
        prior = np.eye(ripples.shape[2], white.shape[1])
        triangle = np.linalg.qr(np.concatenate([white, prior]), mode="r")
        fitted, rest = np.split(triangle, [-changes.shape[2] - 1], axis=1)
        absorbed, _, rank, _ = np.linalg.lstsq(fitted, rest, rcond=RCOND)
        dof = int(self._usable.sum() + len(prior) - rank)
        return Response(rest - fitted @ absorbed, dof, absorbed[len(prior) :][: curves.shape[2], :-1])

    def _whitened(self, system: Reals) -> tuple[Reals, Reals, Reals]:
        """Returns the whitened system, each value's weight, and each value's variance from additive noise."""
        additive = self._additive * self._exponent**2
        weights = np.where(self._usable, 1 / (self._own + additive), 0.0)
        return whitened(system, weights, self._jitter), weights, additive

    def _fit(self, knee: Reals) -> SweepFit:
        """Solves the regression for these knees, weighted by the present estimate of the noise."""
        curves = by_detector(basis_of(self._signal, knee))
        system = np.concatenate([-curves, self._unknowns, np.log(self._signal)[..., None]], axis=-1)
        white, weights, additive = self._whitened(system)
        triangle, count = np.asarray(np.linalg.qr(white, mode="r")), curves.shape[2]
        inverse = np.linalg.pinv(triangle[:, :-1], rcond=RCOND)
        solution = inverse @ triangle[:, -1]
        freedom = max(1, self._usable.sum() - len(solution))
        cost = float(np.sum((triangle[:, -1] - triangle[:, :-1] @ solution) ** 2) / freedom)
        return SweepFit(
            knee=knee,
            coefficients=solution[:count].reshape(-1, TERMS),
            covariance=cost * inverse[:count] @ inverse[:count].T,
            offsets=np.zeros(len(knee)),
            step=float(solution[count]),
            signal=self._signal,
            residuals=system[..., -1] - system[..., :-1] @ solution,
            weights=weights,
            additive=additive,
            cost=cost,
        )

    def _learn_noise(self, fit: SweepFit) -> None:
        """Updates the detectors' own noise, the source's jitter and the curves' exponent from a fit.

        The residuals of a row differ by each detector's own noise.
        Their mean has the variance jitter + own / d.
        """
        strong = fit.residuals[fit.strong]
        self._own = max(1e-12, float(strong.var(axis=1, ddof=1).mean()))
        self._jitter = max(0.0, float(np.mean(strong.mean(axis=1) ** 2)) - self._own / len(fit.knee))
        self._exponent = exponent_of(self._signal, fit.knee, fit.coefficients)


def _check_loads_differ(load: NDArray[Any], signal: Reals, additive: Reals) -> None:
    """Raises CalibrationError if the swept loads all read nearly alike.

    With no step attenuator, only the loads move the detectors against each other, and so show their curves.
    """
    logs = np.log(np.maximum(group_means(signal, groups_of(load)), additive + 1e-30))
    if np.ptp(logs - logs.mean(axis=1, keepdims=True), axis=0).max() < _LEAST_CONTRAST:
        raise CalibrationError(
            "with no step attenuator, the sweep needs several loads that read differently: "
            "sweep an open, a short and a match, and check that the switch moves"
        )


def _extrapolation_covariance(fit: SweepFit, additive: Reals) -> Reals:
    """Returns the coefficients' added covariance for a sweep that stops short of the square law.

    Only P ∝ V at the weak end fixes the exponent that all the curves share, so a gap there leaves it
    uncertain. That error lies along the coefficients that best give δ ln P = ln P over the strong rows.
    Raises CalibrationError if the gap is too wide.
    """
    clear = (fit.weights > 0) & (fit.signal > _DEAD * additive)
    weakest = np.nanquantile(np.where(clear, fit.signal, np.nan), _WEAK_END, axis=0)
    gap = float(np.abs(exponent_of(weakest, fit.knee, fit.coefficients) - 1).min())
    # A slope of 1 can come by chance, after a wild swing below the sweep. That leaves P far from V.
    swing = np.abs((basis_of(weakest, fit.knee) * fit.coefficients).sum(axis=1)).min()
    if gap > _FURTHEST_FROM_SQUARE_LAW or swing > _WIDEST_SWING:
        raise CalibrationError(NOT_SQUARE_LAW)
    along = []
    for signal, knee, coefficients in zip(fit.signal[fit.strong].T, fit.knee, fit.coefficients, strict=True):
        basis = basis_of(signal, knee)
        logs = np.log(signal) + basis @ coefficients
        along.append(np.linalg.lstsq(basis - basis.mean(axis=0), logs - logs.mean(), rcond=1e-4)[0])
    return np.asarray((_EXTRAPOLATION_SIGMA * gap) ** 2 * np.outer(along, along))
