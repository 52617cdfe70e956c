"""What both fits of a level sweep share: ln P(V) = level + step + a constant of the load and detector."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calib.arrays import Mask, Reals
from calib.detectors.linearization import TERMS, basis_of
from calib.errors import CalibrationError

KNEES = (0.03, 0.1, 0.3, 1.0, 3.0)  # tried for V0, as shares of the highest voltage
MIDDLE_KNEE = KNEES[2]  # with which the noise is learned first
RCOND = 1e-11  # a direction of the parameters that is this much weaker than the strongest is undetermined


def _indicators(labels: NDArray[Any]) -> Reals:
    return np.asarray(labels[:, None] == np.unique(labels), dtype=float)


def unknowns_of(load: NDArray[Any], level: NDArray[Any], step: NDArray[Any], detectors: int) -> Reals:
    """(n, detectors, m): which of the step, the levels and the constants add up to each ln P."""
    common = np.column_stack([step, _indicators(level)[:, 1:]])
    per_load = np.einsum("nl,de->ndle", _indicators(load), np.eye(detectors)).reshape(
        len(load), detectors, -1
    )
    return np.concatenate([np.repeat(common[:, None], detectors, axis=1), per_load], axis=-1)


def exponent_of(signal: Reals, knee: Reals, coefficients: Reals) -> Reals:
    """d ln P / d ln V: 1 in the square law, and 2 for a peak detector.

    From the curve's formula, it is 1 + Σ k·c_k·(V / (V + V0))^k · V0 / (V + V0).
    """
    terms = basis_of(signal, knee) * coefficients
    return np.asarray(1 + (terms @ np.arange(1, TERMS + 1)) * knee / (signal + knee))


@dataclass(frozen=True, eq=False, kw_only=True)
class SweepFit:
    knee: Reals
    coefficients: Reals
    covariance: Reals
    offsets: Reals  # of the signal, beyond what the dark rows showed
    step: float  # in nepers, as are the residuals
    signal: Reals  # this and the next three are (n, detectors)
    residuals: Reals
    weights: Reals
    additive: Reals  # the variance of a residual that is due to additive noise
    cost: float

    @cached_property
    def strong(self) -> Mask:
        """The stronger half of the rows, where additive noise matters least."""
        weakness = np.where(self.weights > 0, 1 / self.signal, np.inf).max(axis=1)
        strong = (weakness <= np.median(weakness)) & np.isfinite(weakness)
        if strong.sum() < 2 * TERMS:
            raise CalibrationError("the sweep is too weak: too few rows stand clear of the dark noise")
        return np.asarray(strong)
