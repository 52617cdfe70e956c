"""The reflections along a cable: the declaration, and the way in to the fit."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TypedDict

import numpy as np
from pydantic import Field, field_validator

from calib.arrays import Reals
from calib.sensing.analysis import Analysis, Fields, Figure, Options
from calib.sensing.cable.grid import even_grid
from calib.sensing.cable.result import FEWEST_POINTS, SMALLEST_REFLECTION, Cable, Reflection
from calib.sensing.sweep import NoResult, Sweep

__all__ = ["ANALYSIS", "Cable", "CableSettings", "Reflection", "cable"]


class CableSettings(Options):
    velocity_factor: float = Field(description="the wave's speed over that of light, such as 0.66")
    smallest: float = Field(SMALLEST_REFLECTION, gt=0, le=1, description="the least |Γ| to list")
    # Data sheets give two digits, and one type of cable differs by 1 to 2 % between makers and batches.
    velocity_factor_percent: float = Field(
        2, ge=0, le=50, description="by how many percent the velocity factor may be off"
    )

    @field_validator("velocity_factor")
    @classmethod
    def _a_fraction(cls, value: float) -> float:
        if not 0 < value <= 1:
            raise ValueError("is a fraction of the speed of light, such as 0.66")
        return value

    @property
    def scale_u95(self) -> float:
        return self.velocity_factor_percent / 100

    def doubts(self, polled_hz: Reals) -> Iterator[str]:
        try:
            even_grid(polled_hz)
        except NoResult:
            yield "[cable] needs evenly spaced frequencies: write frequencies_hz = { start, stop, points }"


class _Shape(TypedDict):
    magnitude: float
    magnitude_u95: float
    distance_m: float
    distance_u95_m: float
    change_magnitude: float
    change_magnitude_u95: float
    change_distance_m: float
    change_distance_u95_m: float
    reflections: list[Reflection]
    echoes: list[Reflection]
    changes: list[Reflection]
    stretch: float
    resolution_m: float
    range_m: float
    floor: float
    profile: list[float]


def cable(
    sweep: Sweep,
    velocity_factor: float,
    *,
    baseline: Sweep | None = None,
    smallest: float = SMALLEST_REFLECTION,
) -> Cable:
    """Frequencies must be evenly spaced, though some may be missing. `smallest` is the least |Γ| listed."""
    from calib.sensing.cable.search import along_the_cable  # loads SciPy

    return along_the_cable(sweep, velocity_factor, baseline, smallest)


def _largest(reflections: list[Reflection] | None, floor: float, prefix: str = "") -> Fields:
    if reflections is None:
        return {}
    if not reflections:
        return {f"{prefix}magnitude": 0.0, f"{prefix}magnitude_u95": floor}
    largest = max(reflections, key=lambda reflection: reflection.magnitude)
    return {prefix + name: value for name, value in asdict(largest).items()}


def _run(sweep: Sweep, options: CableSettings, baseline: Sweep | None = None) -> Fields:
    found = cable(sweep, options.velocity_factor, baseline=baseline, smallest=options.smallest)
    largest = _largest(found.reflections, found.floor) | _largest(found.changes, found.floor, "change_")
    return asdict(found) | largest | {"profile": np.round(found.profile, 4).tolist()}


ANALYSIS = Analysis(
    "cable",
    "the reflections along a cable, and what has changed since a baseline",
    CableSettings,
    _Shape,
    (
        Figure("magnitude", "magnitude_u95", "Largest reflection", distance="distance_m", values=(0, 1)),
        Figure("distance_m", "distance_u95_m", "Distance to the largest reflection", "m", scales=True),
        Figure(
            "change_magnitude",
            "change_magnitude_u95",
            "Largest change",
            distance="change_distance_m",
            needs="changes",
            values=(0, 2),
        ),
        Figure(
            "change_distance_m",
            "change_distance_u95_m",
            "Distance to the largest change",
            "m",
            needs="changes",
            scales=True,
        ),
    ),
    _run,
    FEWEST_POINTS,
    inputs=("baseline",),
)
