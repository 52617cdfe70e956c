"""What the fits of a level sweep share: ln P(V) = level + step + a constant of the load and detector."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calib.arrays import Mask, Reals
from calib.capture import DARK
from calib.detectors.linearization import TERMS, basis_of
from calib.errors import CalibrationError

FEWEST_LEVELS = 4
UNUSED_SWEEP = "the level sweep was not used"  # begins a calibration's warning
KNEES = (0.03, 0.1, 0.3, 1.0, 3.0)  # tried for V0, as shares of the highest voltage
MIDDLE_KNEE = KNEES[2]  # with which the noise is learned first
RCOND = 1e-11  # a direction of the parameters that is this much weaker than the strongest is undetermined
_BINS = 24  # of voltage, in which the misfit is kept for the report
_LEAST_SCATTER = 0.003  # nepers off a smooth curve, under which no detector is blamed
_WORST_SCATTER = 0.05  # nepers, over which the sweep is refused even if no detector stands out
_OUTLIER = 3.0  # a detector's scatter over the median of all


def swept_rows(load: NDArray[Any], level: NDArray[Any]) -> Mask:
    """Marks the rows of the loads that were read at enough levels. Raises CalibrationError if none was."""
    swept = [name for name in set(load) - {DARK} if len(set(level[load == name])) >= FEWEST_LEVELS]
    if not swept:
        raise CalibrationError(f"the sweep needs loads at {FEWEST_LEVELS} or more levels")
    return np.isin(load, swept)


def uses_step(step: NDArray[Any]) -> bool:
    """Says whether these rows have the step attenuator both in and out."""
    return bool(step.any() and not step.all())


def _indicators(labels: NDArray[Any]) -> Reals:
    """Returns a column of 0 and 1 for each distinct label, which marks the rows that have it."""
    return np.asarray(labels[:, None] == np.unique(labels), dtype=float)


def unknowns_of(load: NDArray[Any], level: NDArray[Any], step: NDArray[Any], detectors: int) -> Reals:
    """Builds a sweep's design matrix, (n, detectors, m), which says what adds up to each ln P.

    Its columns are the step, if that is used, each level but the first, and a constant for each load and
    detector.
    """
    common = _indicators(level)[:, 1:]
    if uses_step(step):
        common = np.column_stack([step, common])
    per_load = np.einsum("nl,de->ndle", _indicators(load), np.eye(detectors)).reshape(
        len(load), detectors, -1
    )
    return np.concatenate([np.repeat(common[:, None], detectors, axis=1), per_load], axis=-1)


def whitened(system: Reals, weights: Reals, jitter: float) -> Reals:
    """Whitens (n, detectors, columns) into (n·detectors, columns), with independent errors of variance 1.

    The source's jitter is common to a row's detectors, so only part of a row's mean counts. A row y has
    the covariance diag(1/w) + jitter·1·1ᵀ. With ȳ its weighted mean, √w·(y − θ·ȳ) is then white, for
    θ = 1 − 1 / √(1 + jitter·Σ w).
    """
    total = np.maximum(weights.sum(axis=1), 1e-30)
    mean = np.einsum("nd,ndc->nc", weights, system) / total[:, None]
    discounted = (1 - 1 / np.sqrt(1 + jitter * total))[:, None] * mean
    white = np.sqrt(weights)[..., None] * (system - discounted[:, None])
    return np.asarray(white.reshape(-1, system.shape[-1]))


def binned(signal: Reals, residuals: Reals, weights: Reals) -> Reals:
    """Averages each detector's residuals in bins of voltage, with the source's jitter taken out.

    Returns (detectors, bins, 2): each bin's mean signal and mean residual.
    """
    common = (weights * residuals).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-30)
    bins, curves = min(_BINS, int((weights > 0).sum(axis=0).min())), []
    for volts, own, used in zip(signal.T, residuals.T - common, weights.T > 0, strict=True):
        points = np.column_stack([volts, own])[used][np.argsort(volts[used])]
        curves.append([part.mean(axis=0) for part in np.array_split(points, bins)])
    return np.array(curves)


def check_smooth(residuals: Reals, additive: Reals) -> None:
    """Raises CalibrationError if a sweep's residuals scatter too far from its fitted curves.

    `additive` is the part of their variance that additive noise explains.
    """
    squares = (residuals - np.median(residuals, axis=1, keepdims=True)) ** 2
    # What the additive noise explains is no fault, however much a weak detector has of it.
    scatter = np.sqrt(np.maximum(np.mean(squares - _OUTLIER * additive, axis=0), 0))
    worst, usual = int(scatter.argmax()), float(np.median(np.sqrt(squares.mean(axis=0))))
    if scatter[worst] > max(_LEAST_SCATTER, _OUTLIER * usual):
        raise CalibrationError(
            f"detector {worst + 1} is non-linear or clipped: {scatter[worst]:.1%} off any smooth curve"
        )
    if scatter[worst] > _WORST_SCATTER:
        raise CalibrationError(
            f"the level sweep is {scatter[worst]:.1%} off any smooth curves: "
            "check that the loads, the levels and any step repeat, and that nothing clips"
        )


def exponent_of(signal: Reals, knee: Reals, coefficients: Reals) -> Reals:
    """Returns the curve's slope d ln P / d ln V: 1 in the square law, and 2 for a peak detector.

    From the curve's formula, it is 1 + Σ k·c_k·(V / (V + V0))^k · V0 / (V + V0).
    """
    terms = basis_of(signal, knee) * coefficients
    return np.asarray(1 + (terms @ np.arange(1, TERMS + 1)) * knee / (signal + knee))


@dataclass(frozen=True, eq=False, kw_only=True)
class SweepFit:
    """Diodes' curves as fitted to a level sweep, with the residuals. `cost` is χ² per degree of freedom."""

    knee: Reals
    coefficients: Reals
    covariance: Reals
    offsets: Reals  # of the signal, beyond what the dark rows showed
    step: float  # in nepers, as are the residuals. It means nothing in a sweep with no step
    signal: Reals  # this and the next three are (n, detectors)
    residuals: Reals
    weights: Reals
    additive: Reals  # the variance of a residual that is due to additive noise
    cost: float

    @cached_property
    def strong(self) -> Mask:
        """The mask of the stronger half of the rows, where additive noise matters least.

        Raises CalibrationError if too few rows stand clear of the noise.
        """
        weakness = np.where(self.weights > 0, 1 / self.signal, np.inf).max(axis=1)
        strong = (weakness <= np.median(weakness)) & np.isfinite(weakness)
        if strong.sum() < 2 * TERMS:
            raise CalibrationError("the sweep is too weak: too few rows stand clear of the dark noise")
        return np.asarray(strong)
