"""Where to ask a person to put each sliding termination."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from calib import Kit

_LIGHT_MM_PER_S = 299_792_458e3
_LARGEST_STEP = 0.4  # of a turn of Γ: at a half its sense is lost, and the step is only set by eye


class Position(NamedTuple):
    """One position of a sliding termination: the slide's name, and where to put it."""

    slide: str
    place: str  # in words, for a prompt


def _step_mm(count: int, frequencies: Sequence[int]) -> float:
    """Returns the distance between `count` positions that spreads Γ over a whole turn in mid-band.

    It is shortened if the top of the band needs that. Γ turns once in half a wavelength.
    """
    lowest, highest = min(frequencies), max(frequencies)
    turns_per_hz = min(1 / count / math.sqrt(lowest * highest), _LARGEST_STEP / highest)
    return turns_per_hz * _LIGHT_MM_PER_S / 2


def positions_of(kit: Kit, frequencies: Sequence[int]) -> dict[str, Position]:
    """Describes where to put the slide for each load of the kit's sliding terminations, by load.

    Each position is measured from the first, so that any one can be done again.
    """
    positions = {}
    for name, slide in kit.sliding.items():
        step_mm = _step_mm(len(slide.loads), frequencies)
        start, way = ("nearest to", "away from") if slide.clockwise else ("furthest from", "towards")
        positions[slide.loads[0]] = Position(name, f"its start, {start} the connector")
        for steps, load in enumerate(slide.loads[1:], 1):
            place = f"about {steps * step_mm:.1f} mm of air line from its start, {way} the connector"
            positions[load] = Position(name, place)
    return positions
