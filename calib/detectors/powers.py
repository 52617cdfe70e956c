"""Detector values as powers, with what is needed to carry their errors along."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Mask, Reals
from calib.detectors.linearization import Linearization


@dataclass(frozen=True, eq=False)
class Powers:
    value: Reals  # (n, 4)
    slope: Reals  # (n, 4): power per unit of the detector's output
    errors: Reals  # (n, 4, K): the change of power for each independent 1σ error of the linearization
    outside: Mask


class Detectors:
    """With no linearization, the values are powers already."""

    def __init__(self, linearization: Linearization | None) -> None:
        self.linearization = linearization
        variances, axes = np.linalg.eigh(linearization.covariance if linearization else np.empty((0, 0)))
        # The symmetric root is unique, so a stored calibration means the same on every machine.
        self._root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T

    @property
    def error_count(self) -> int:
        return len(self._root)

    def powers(self, values: Reals) -> Powers:
        rows = len(values)
        if self.linearization is None:
            return Powers(values, np.ones((rows, 4)), np.empty((rows, 4, 0)), np.zeros(rows, dtype=bool))
        result = self.linearization.apply(values)
        errors = (result.basis.reshape(4 * rows, -1) @ self._root).reshape(rows, 4, -1)
        errors *= result.powers[..., None]
        with np.errstate(invalid="ignore"):
            slope = np.nan_to_num(np.abs(result.powers * result.slope), posinf=0)
        return Powers(result.powers, slope, errors, result.outside)

    def direction(self, values: Reals) -> Reals:
        """The sign of dP/dV, which `slope` leaves out."""
        law = self.linearization
        if law is None:
            return np.ones(4)
        if law.table.size:
            return np.asarray(np.sign(law.table[:, 1, -1] - law.table[:, 1, 0]))
        return np.where(law.polarity == 0, np.sign(values - law.offsets), law.polarity)
