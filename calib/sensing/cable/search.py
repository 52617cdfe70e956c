"""The reflections along a cable: where they are and how large, and what has changed since a baseline."""

import numpy as np
from scipy.constants import speed_of_light

from calib.errors import InputError
from calib.sensing.cable.baseline import changes_since
from calib.sensing.cable.echoes import without_echoes
from calib.sensing.cable.grid import even_grid
from calib.sensing.cable.result import FEWEST_POINTS, Cable
from calib.sensing.cable.terms import RESOLUTION_BINS, Terms
from calib.sensing.sweep import Sweep

_MOST_DRAWN = 512


def along_the_cable(sweep: Sweep, velocity_factor: float, baseline: Sweep | None, smallest: float) -> Cable:
    if not 0 < velocity_factor <= 1:
        raise InputError("the velocity factor is a fraction of the speed of light, such as 0.66")
    sweep.require_points(FEWEST_POINTS, "a cable")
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
