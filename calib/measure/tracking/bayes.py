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
        """Returns the equations with every observation's weight multiplied by `weight`."""
        return Normal(self.matrix * weight, self.vector * weight)

    def _scaled(self, sizes: Reals) -> Reals:
        """Returns the precision in units of the prior: A = S·Hᵀ·H·S + I, with S = diag(sizes).

        It is never singular.
        """
        return np.asarray(self.matrix * sizes * sizes[:, None] + np.eye(len(sizes)))

    def posterior(self, sizes: Reals) -> tuple[Reals, Reals]:
        """Returns the parameters' mean and covariance, for a prior about zero with the sigmas `sizes`.

        The covariance is C = S·A⁻¹·S, and the mean C·Hᵀ·y.
        """
        covariance = np.linalg.inv(self._scaled(sizes)) * sizes * sizes[:, None]
        return covariance @ self.vector, covariance

    def log_evidence(self, sizes: Reals) -> float:
        """Returns the observations' log likelihood under a prior of the sigmas `sizes`, less its −½·yᵀ·y.

        With b = S·Hᵀ·y, it is ½·(bᵀ·A⁻¹·b − ln det A).
        """
        matrix, vector = self._scaled(sizes), self.vector * sizes
        return float(vector @ np.linalg.solve(matrix, vector) - np.linalg.slogdet(matrix).logabsdet) / 2


def likelier_sizes(mean: Reals, covariance: Reals, groups: Integers, sizes: Reals, guesses: Reals) -> Reals:
    """Re-estimates the prior's sigma for each group of parameters, from their posterior.

    It is one step of MacKay's iteration: size² = Σ x² / Σ (1 − var x / size²), over each group. The divisor
    counts the parameters that the data determine. Each group's guess counts as one more.
    """
    determined = np.bincount(groups, 1 - covariance.diagonal() / sizes[groups] ** 2)
    return np.asarray(np.sqrt((np.bincount(groups, mean**2) + guesses**2) / (np.maximum(determined, 0) + 1)))
