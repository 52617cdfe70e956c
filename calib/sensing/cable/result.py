"""What is known of a cable."""

from dataclasses import dataclass

from calib.arrays import Reals

FEWEST_POINTS = 8
SMALLEST_REFLECTION = 0.01


@dataclass(frozen=True)
class Reflection:
    """`magnitude` is the windowed RMS at the port, after the cable's loss. The distance is one way."""

    distance_m: float
    distance_u95_m: float
    magnitude: float
    magnitude_u95: float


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
