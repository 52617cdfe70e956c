"""The ring: loads of about equal |Γ|, from which the paper's method starts."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Complexes
from calib.errors import CalibrationError

SMALLEST_RING = 5  # an ellipse has five parameters
WIDEST_GAP = np.radians(200)


@dataclass(frozen=True)
class Ring:
    """Loads of about equal, unknown |Γ|, and the way in which Γ turns along the list."""

    loads: tuple[str, ...]
    clockwise: bool = True


def turns_clockwise(gamma: Complexes) -> bool:
    """Says whether the signed area of the polygon through these points, ½·Σ Im(Γₖ*·Γₖ₊₁), is negative."""
    return bool(np.sum(gamma.conj() * np.roll(gamma, -1)).imag < 0)


def widest_gap(gamma: Complexes) -> float:
    """Returns the widest angle, in radians, between neighbouring phases of these points."""
    phases = np.sort(np.angle(gamma))
    return float(np.diff(phases, append=phases[0] + 2 * np.pi).max())


def check_spread_round(gamma: Complexes) -> None:
    """Raises CalibrationError if the ring's phases are bunched, so that they leave too wide a gap."""
    if (gap := widest_gap(gamma)) > WIDEST_GAP:
        raise CalibrationError(f"the ring's phases are bunched: they leave a gap of {np.degrees(gap):.0f}°")
