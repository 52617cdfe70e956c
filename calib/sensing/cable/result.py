"""What is known of a cable."""

import math
from dataclasses import dataclass

from calib.arrays import Reals
from calib.sensing import sweep

FEWEST_POINTS, SMALLEST_REFLECTION = sweep.FEWEST_POINTS["cable"], sweep.SMALLEST_REFLECTION
TOTAL_REFLECTION = 0.9  # the least that counts as an open or a short
LOSS_PERCENT = 10.0  # a data sheet's loss is typical, at 20 °C, and of a new cable


@dataclass(frozen=True)
class Reflection:
    """One reflection along a cable. Its distance is one way, and never negative.

    `magnitude` is the windowed RMS at the port, with the cable's loss taken out if that is given.
    """

    distance_m: float
    distance_u95_m: float
    magnitude: float
    magnitude_u95: float


@dataclass(frozen=True, eq=False)
class Cable:
    """The reflections along a cable, and the limits of what the sweep can show.

    A reflection beyond `range_m` appears at its distance less that range. One beyond `usable_range_m` may be
    taken to lie before the port, and is then listed at 0.
    None below `floor` would be listed at the port, nor below `far_floor` at the last reflection: the two
    differ only if a loss is given.
    `stretch` is the relative change of length since the baseline. `profile` is the windowed transform's
    magnitude, at equal steps from 0 to the range. `echoes` have their size at the port.
    """

    reflections: list[Reflection]
    echoes: list[Reflection]
    changes: list[Reflection] | None
    stretch: float | None
    resolution_m: float
    range_m: float
    floor: float
    profile: Reals
    usable_range_m: float = math.nan
    far_floor: float = math.nan
