"""Sliding terminations. Each traces a circle about Γ = 0, so two of them and one standard fix the chart."""

import numpy as np

from calib.arrays import Complexes

FEWEST_SLIDES = 2  # that can stand in for all the standards but one
SMALLEST_ANCHOR = 0.1  # of |Γ|: an error in the one standard grows by 1/|Γ| at the rim
# Of the smaller |Γ| over the larger. An error of the circles grows by 1/(r₁² − r₂²), which is then over 3.6.
MOST_ALIKE = 0.85


def anchor_of(ideals: Complexes) -> int:
    """Returns the index of the standard of largest |Γ|, which best gives the chart's scale and angle.

    Unknown loads are NaN in `ideals`.
    """
    return int(np.nanargmax(np.abs(ideals)))


def nearly_equal(radii: list[float]) -> bool:
    """Says whether the sliding terminations' |Γ| are too alike to fix the chart's centre."""
    return min(radii) > MOST_ALIKE * max(radii)


def steps_of(gamma: Complexes) -> Complexes:
    """Returns the turn of Γ from each position to the next, as a complex number of magnitude 1."""
    return np.asarray(np.exp(1j * np.diff(np.angle(gamma))))
