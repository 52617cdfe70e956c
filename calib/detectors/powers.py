"""Detector values as powers, with what is needed to carry their errors along."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calib.arrays import Mask, Reals
from calib.detectors.linearization import Linearization


class Refinement(NamedTuple):
    """A correction to the detectors' law that a junction's constraint gives, and the uncertainty left.

    Both fields are in units of the law's own 1σ errors, and may have a first axis with an element for each
    reading.
    """

    shift: Reals  # (K,)
    root: Reals  # (K, K): of the covariance that is left

    def factor(self, powers: Reals, errors: Reals) -> Reals:
        """Returns the factor by which this refinement corrects each power.

        It is exp(ΔP / P), where ΔP = errors·shift, since the law's errors are linear in ln P.
        """
        change = (errors @ self.shift[..., None])[..., 0]
        return np.asarray(np.exp(change / np.where(powers == 0, 1, powers)))

    def then(self, later: "Refinement") -> "Refinement":
        """Combines this refinement with a `later` one, which is in units of the errors that this leaves."""
        return Refinement(self.shift + self.root @ later.shift, self.root @ later.root)


@dataclass(frozen=True, eq=False)
class Powers:
    """Readings as powers, with their slopes and errors. `outside` marks the rows beyond the law's range."""

    value: Reals  # (n, detectors)
    slope: Reals  # power per unit of the detector's output
    errors: Reals  # (n, detectors, K): the change of power for each independent 1σ error of the linearization
    outside: Mask

    def times(self, factor: Reals) -> "Powers":
        """Returns the powers, with their slopes and errors, scaled by `factor`."""
        return Powers(self.value * factor, self.slope * factor, self.errors * factor[..., None], self.outside)

    def refined(self, refinement: Refinement) -> "Powers":
        """Returns the powers as the refined law gives them, with the errors that it leaves."""
        moved = self.times(refinement.factor(self.value, self.errors))
        return Powers(moved.value, moved.slope, moved.errors @ refinement.root, self.outside)


class Detectors:
    """Converts detector values to `Powers` by a linearization. With none, they are powers already."""

    def __init__(self, linearization: Linearization | None) -> None:
        self.linearization = linearization
        variances, axes = np.linalg.eigh(linearization.covariance if linearization else np.empty((0, 0)))
        # The symmetric root is unique, so a stored calibration means the same on every machine.
        self.root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T

    @property
    def error_count(self) -> int:
        """The number K of the law's independent errors."""
        return len(self.root)

    def powers(self, values: Reals, unused: int | None = None) -> Powers:
        """Converts values, (n, detectors), to powers. The `unused` detector never marks a row as outside."""
        rows, count = values.shape
        if self.linearization is None:
            return Powers(
                values, np.ones((rows, count)), np.empty((rows, count, 0)), np.zeros(rows, dtype=bool)
            )
        result = self.linearization.apply(values, unused)
        errors = (result.basis.reshape(count * rows, len(self.root)) @ self.root).reshape(result.basis.shape)
        errors *= result.powers[..., None]
        with np.errstate(invalid="ignore"):
            slope = np.nan_to_num(np.abs(result.powers * result.slope), posinf=0)
        return Powers(result.powers, slope, errors, result.outside)

    def direction(self, values: Reals) -> Reals:
        """Returns the sign of dP/dV, which `Powers.slope` leaves out."""
        return self.linearization.direction(values) if self.linearization else np.ones(values.shape[1])
