"""The reflections along a cable: where they are and how large, and what has changed since a baseline."""

from dataclasses import dataclass

import numpy as np
from scipy.constants import speed_of_light

from calib.arrays import Reals
from calib.errors import InputError
from calib.sensing.cable.baseline import changes_since
from calib.sensing.cable.echoes import without_echoes
from calib.sensing.cable.terms import RESOLUTION_BINS, Reflection, Terms
from calib.sensing.grid import even_grid
from calib.sensing.sweep import SMALLEST_REFLECTION, Sweep

_MOST_DRAWN = 512


@dataclass(frozen=True, eq=False)
class Cable:
    """One beyond `range_m` appears at its distance less that range. None below `floor` would be listed.

    `stretch` is the relative change of length since the baseline. `profile` is the windowed transform's
    magnitude, at equal steps from 0 to the range.
    """

    reflections: list[Reflection]
    echoes: list[Reflection]
    changes: list[Reflection] | None
    stretch: float | None
    resolution_m: float
    range_m: float
    floor: float
    profile: Reals


def cable(
    sweep: Sweep,
    velocity_factor: float,
    *,
    baseline: Sweep | None = None,
    smallest: float = SMALLEST_REFLECTION,
) -> Cable:
    """Frequencies must be evenly spaced, though some may be missing. `smallest` is the least |Γ| listed."""
    if not 0 < velocity_factor <= 1:
        raise InputError("the velocity factor is a fraction of the speed of light, such as 0.66")
    sweep.require_points_for("cable")
    bin_m_hz = speed_of_light * velocity_factor / 2
    terms = Terms(even_grid(sweep.freq_hz), sweep.gamma, sweep.errors(), smallest)
    bin_m, profile = bin_m_hz / float(np.ptp(sweep.freq_hz)), np.abs(terms.transform(sweep.gamma))
    edges = np.linspace(0, len(profile), min(len(profile), _MOST_DRAWN), endpoint=False).astype(int)
    found, range_m = terms.reflections(bin_m), terms.bins * bin_m
    reflections, changes, stretch = without_echoes(found, [], bin_m, range_m), None, None
    if baseline:
        changed, stretch = changes_since(sweep, baseline, smallest, bin_m_hz)
        changes = without_echoes(changed, reflections, bin_m, range_m)
    return Cable(
        reflections=reflections,
        echoes=[one for one in found if one not in reflections],
        changes=changes,
        stretch=stretch,
        resolution_m=RESOLUTION_BINS * bin_m,
        range_m=range_m,
        floor=terms.floor,
        profile=np.maximum.reduceat(profile, edges),
    )
