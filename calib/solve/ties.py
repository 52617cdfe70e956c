"""How the fit ties the loads of each circle, the ring or a sliding termination, to one |Γ|."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from calib.arrays import Integers, Mask, Reals
from calib.solve.loads import Loads

_LOOSE_RING_SPREAD = 0.05  # of |Γ|: a ring is made of separate parts,
_LOOSE_SLIDE_SPREAD = 0.01  # and a slide of one
# In RMS, over the random part. With none, u95 held for 72 % of readings on a line that loses 1 % in a turn;
# with this, for 95 %, and an even slide loses nothing by it.
_SLOPE = 2.0


def loose_spread(loads: Loads) -> float:
    """Returns the spread of |Γ| that a first fit allows, before the residuals have shown the true one."""
    return _LOOSE_SLIDE_SPREAD if loads.slides else _LOOSE_RING_SPREAD


def _slide_weights(count: int) -> Reals:
    """Returns the matrix that turns a slide's |Γ| into residuals, forgiving their mean and most of a slope.

    A lossy line makes a spiral, which passes for a circle off its centre and so hides in the residuals.
    So a slope along the n positions is allowed for. With t its unit vector and k = n·_SLOPE², the covariance
    is I + k·t·tᵀ, whose inverse root is I − (1 − 1/√(1 + k))·t·tᵀ. The mean is taken out too.
    """
    slope = np.arange(count) - (count - 1) / 2
    forgiven = 1 - 1 / np.sqrt(1 + count * _SLOPE**2)
    return np.asarray(np.eye(count) - 1 / count - forgiven * np.outer(slope, slope) / (slope @ slope))


@dataclass(frozen=True, eq=False)
class Ties:
    """The fit's priors that the loads of each circle share one |Γ|.

    Their residuals are `weights` @ |Γ[rows]|, in standard deviations.
    One spread is estimated from the data. It is that of the sliding terminations if there are any, and a
    ring beside them stays loosely tied, so that its unevenness is not mistaken for theirs.
    """

    rows: Integers
    weights: Reals
    members: Mask  # (rows, circles)
    by_spread: Mask  # the rows that the estimated spread applies to

    @classmethod
    def of(cls, loads: Loads, spread: float) -> Self:
        """Builds the ties for these loads' circles. `spread` is the standard deviation of a circle's |Γ|."""
        sizes = [len(circle.rows) for circle in loads.circles]
        members = np.eye(len(sizes), dtype=bool).repeat(sizes, axis=0)
        rows = np.array([row for circle in loads.circles for row in circle.rows], dtype=np.int64)
        weights = np.zeros((len(rows), len(rows)))
        ring_spread = _LOOSE_RING_SPREAD if loads.slides else spread
        for size, own in zip(sizes, members.T, strict=True):
            is_ring = loads.ring[rows[own]].all()
            block = (np.eye(size) - 1 / size) / ring_spread if is_ring else _slide_weights(size) / spread
            weights[np.ix_(own, own)] = block
        by_spread = ~loads.ring[rows] if loads.slides else np.ones(len(rows), dtype=bool)
        return cls(rows, weights, members, by_spread)

    @property
    def dof(self) -> int:
        """The ties' degrees of freedom: one for each load on a circle, less one for each circle's mean."""
        return len(self.rows) - len(self.members.T)
