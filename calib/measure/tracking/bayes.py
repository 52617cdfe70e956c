"""Linear least squares, with a Gaussian prior on each group of parameters whose size the data give."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Integers, Reals


@dataclass(frozen=True, eq=False)
class Normal:
    """The normal equations Hᵀ·H and Hᵀ·y of whitened observations. Those of separate observations add."""

    matrix: Reals
    vector: Reals

    def __add__(self, other: "Normal") -> "Normal":
        return Normal(self.matrix + other.matrix, self.vector + other.vector)

    def times(self, weight: float) -> "Normal":
        return Normal(self.matrix * weight, self.vector * weight)

    def _scaled(self, sizes: Reals) -> Reals:
        """A = S·Hᵀ·H·S + I, with S = diag(sizes): the precision in units of the prior, never singular."""
        return np.asarray(self.matrix * sizes * sizes[:, None] + np.eye(len(sizes)))

    def posterior(self, sizes: Reals) -> tuple[Reals, Reals]:
        """The mean C·Hᵀ·y and the covariance C = S·A⁻¹·S, for a prior of these deviations about zero."""
        covariance = np.linalg.inv(self._scaled(sizes)) * sizes * sizes[:, None]
        return covariance @ self.vector, covariance

    def log_evidence(self, sizes: Reals) -> float:
        """The log likelihood of the observations under that prior, less its part −½·yᵀ·y.

        With b = S·Hᵀ·y, it is ½·(bᵀ·A⁻¹·b − ln det A).
        """
        matrix, vector = self._scaled(sizes), self.vector * sizes
        return float(vector @ np.linalg.solve(matrix, vector) - np.linalg.slogdet(matrix).logabsdet) / 2


def likelier_sizes(mean: Reals, covariance: Reals, groups: Integers, sizes: Reals, guesses: Reals) -> Reals:
    """One step of MacKay's iteration: size² = Σ x² / Σ (1 − var x / size²), over each group.

    The divisor counts the parameters that the data determine. Each group's guess counts as one more.
    """
    determined = np.bincount(groups, 1 - covariance.diagonal() / sizes[groups] ** 2)
    return np.asarray(np.sqrt((np.bincount(groups, mean**2) + guesses**2) / (np.maximum(determined, 0) + 1)))
