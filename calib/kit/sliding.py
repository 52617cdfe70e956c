"""Sliding terminations. Each traces a circle about Γ = 0, so two of them and one standard fix the chart."""

import numpy as np

from calib.arrays import Complexes

FEWEST_SLIDES = 2  # that can stand in for all the standards but one
SMALLEST_ANCHOR = 0.1  # of |Γ|: an error in the one standard grows by 1/|Γ| at the rim
# Of the smaller |Γ| over the larger. An error of the circles grows by 1/(r₁² − r₂²), which is then over 3.6.
MOST_ALIKE = 0.85


def anchor_of(ideals: Complexes) -> int:
    """The standard that gives the scale and the angle best. Unknown loads are NaN."""
    return int(np.nanargmax(np.abs(ideals)))


def nearly_equal(radii: list[float]) -> bool:
    return min(radii) > MOST_ALIKE * max(radii)


def steps_of(gamma: Complexes) -> Complexes:
    """The turn from each position to the next, as a number of magnitude 1."""
    return np.asarray(np.exp(1j * np.diff(np.angle(gamma))))
