"""The ring: loads of about equal |Γ|, from which the paper's method starts."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Complexes

SMALLEST_RING = 5  # an ellipse has five parameters


@dataclass(frozen=True)
class Ring:
    """Loads of about equal, unknown |Γ|, and the way in which Γ turns along the list."""

    loads: tuple[str, ...]
    clockwise: bool = True


def turns_clockwise(gamma: Complexes) -> bool:
    """Whether the signed area of the polygon through these points, ½·Σ Im(Γₖ*·Γₖ₊₁), is negative."""
    return bool(np.sum(gamma.conj() * np.roll(gamma, -1)).imag < 0)
