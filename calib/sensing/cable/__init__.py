"""Declares the analysis of the reflections along a cable: its settings and figures. `search` runs it."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import combinations
from typing import NotRequired, TypedDict

import numpy as np
from pydantic import Field, field_validator

from calib.arrays import Reals
from calib.measure.result import Quality
from calib.sensing.analysis import Analysis, Fields, Figure, Options, flagged
from calib.sensing.cable.grid import even_grid
from calib.sensing.cable.result import (
    FEWEST_POINTS,
    LOSS_PERCENT,
    SMALLEST_REFLECTION,
    TOTAL_REFLECTION,
    Cable,
    Reflection,
)
from calib.sensing.sweep import Gap, NoResult, Sweep, gap_in_words, gaps_in
from calib.values import Frequency

__all__ = ["ANALYSIS", "Cable", "CableSettings", "Reflection", "cable", "changes_since"]

_MOST_PASSIVE = 1.1  # a poorly calibrated analyser reads an open or a short a few percent above 1
_MOST_SKIPPED = 0.1  # of the span. On simulated cables such a gap adds no mistake, and one of a quarter does


def _harmful_gap(swept_hz: Reals) -> Gap | None:
    """Gives the widest gap, if the gaps together make side lobes too high to be taken out for certain."""
    widths = {gap: gap[1] - gap[0] for gap in gaps_in(swept_hz)}
    is_harmful = sum(widths.values()) > _MOST_SKIPPED * np.ptp(swept_hz)
    return max(widths, key=widths.__getitem__) if is_harmful else None


class CableSettings(Options):
    velocity_factor: float = Field(description="the wave's speed over that of light, such as 0.66")
    smallest: float = Field(SMALLEST_REFLECTION, gt=0, le=1, description="the least |Γ| to list")
    # Data sheets give two digits, and one type of cable differs by 1 to 2 % between makers and batches.
    velocity_factor_percent: float = Field(
        2, ge=0, le=50, description="by how many percent the velocity factor may be off"
    )
    loss_db_per_m: float = Field(
        0, ge=0, le=1000, description="the cable's loss, one way, to take out of each magnitude"
    )
    loss_at_hz: Frequency | None = Field(
        None, description="the frequency at which that loss holds, by default the middle of the sweep"
    )
    loss_percent: float = Field(
        LOSS_PERCENT, ge=0, le=100, description="by how many percent the loss in dB may be off"
    )

    @field_validator("velocity_factor")
    @classmethod
    def _require_fraction(cls, value: float) -> float:
        if not 0 < value <= 1:
            raise ValueError("is a fraction of the speed of light, such as 0.66")
        return value

    @property
    def scale_u95(self) -> float:
        return self.velocity_factor_percent / 100

    def warnings(self, polled_hz: Reals) -> Iterator[str]:
        try:
            even_grid(polled_hz)
        except NoResult:
            yield "[cable] needs evenly spaced frequencies: write frequencies_hz = { start, stop, points }"
        else:
            if gap := _harmful_gap(polled_hz):
                yield f"[cable] is unreliable across {gap_in_words(gap)}"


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
    usable_range_m: NotRequired[float]
    far_floor: NotRequired[float]


def cable(
    sweep: Sweep,
    velocity_factor: float,
    *,
    baseline: Sweep | None = None,
    smallest: float = SMALLEST_REFLECTION,
    loss_db_per_m: float = 0.0,
    loss_at_hz: float | None = None,
    loss_percent: float = LOSS_PERCENT,
) -> Cable:
    """Finds the reflections along a cable, and what has changed since the `baseline`, if one is given.

    Frequencies must be evenly spaced, though some may be missing; otherwise it raises `NoResult`. `smallest`
    is the least |Γ| listed. The loss is one way, grows as √f, and holds at `loss_at_hz` or else in the middle
    of the sweep.
    """
    # These load SciPy.
    from calib.sensing.cable.loss import StatedLoss
    from calib.sensing.cable.search import along_the_cable

    loss = StatedLoss(loss_db_per_m, loss_at_hz, loss_percent)
    return along_the_cable(sweep, velocity_factor, baseline, smallest, loss)


def changes_since(
    sweep: Sweep, baseline: Sweep, smallest: float, bin_m_hz: float
) -> tuple[list[Reflection], float]:
    """Gives the `changes` and `stretch` of `cable`, as an early release did. `bin_m_hz` is half the speed."""
    from scipy.constants import speed_of_light

    found = cable(sweep, 2 * bin_m_hz / speed_of_light, baseline=baseline, smallest=smallest)
    return found.changes or [], found.stretch or 0.0


def _largest(reflections: list[Reflection] | None, floor: float, prefix: str = "") -> Fields:
    """Gives the fields of the largest reflection, each with `prefix` before its name, or none for None.

    If the list is empty, the magnitude is 0 to within the `floor`, and there is no distance.
    """
    if reflections is None:
        return {}
    if not reflections:
        return {f"{prefix}magnitude": 0.0, f"{prefix}magnitude_u95": floor}
    largest = max(reflections, key=lambda reflection: reflection.magnitude)
    return {prefix + name: value for name, value in asdict(largest).items()}


def _flag_if_overstated(reflections: list[Reflection]) -> Fields:
    """Gives the fields that flag a result in which a reflection clearly exceeds 1, or else no fields."""
    for one in reflections:
        if one.magnitude - one.magnitude_u95 > _MOST_PASSIVE:
            cause = (
                f"the reflection at {one.distance_m:.3g} m would be {one.magnitude:.3g}, and none exceeds 1: "
                "check loss_db_per_m, which is one way, and loss_at_hz"
            )
            return flagged(Quality.NOT_PASSIVE, cause)
    return {}


def _flag_if_doubtful(reflections: list[Reflection], sweep: Sweep) -> Fields:
    """Gives the fields that flag a result as uncertain, or else no fields.

    The causes are a wide gap in the sweep, and a reflection too large to lie behind an open or a short.
    """
    if gap := _harmful_gap(sweep.swept_hz):
        cause = f"reflections may be false or missed because of {gap_in_words(gap)}"
        return flagged(Quality.UNCERTAIN, cause)
    for end, behind in combinations(reflections, 2):
        if (
            end.magnitude >= TOTAL_REFLECTION
            and behind.magnitude - behind.magnitude_u95 > 1 - end.magnitude**2
        ):
            cause = (
                f"the reflection at {behind.distance_m:.3g} m cannot lie behind the open or short at "
                f"{end.distance_m:.3g} m: the cable is longer than range_m, or the calibration is poor"
            )
            return flagged(Quality.UNCERTAIN, cause)
    return {}


def _run(sweep: Sweep, options: CableSettings, baseline: Sweep | None = None) -> Fields:
    """Gives a cable's fields, with its largest reflection and largest change, and any flag."""
    found = cable(
        sweep,
        options.velocity_factor,
        baseline=baseline,
        smallest=options.smallest,
        loss_db_per_m=options.loss_db_per_m,
        loss_at_hz=options.loss_at_hz,
        loss_percent=options.loss_percent,
    )
    fields = asdict(found) | {"profile": np.round(found.profile, 4).tolist()}
    fields |= _largest(found.reflections, found.far_floor)
    fields |= _largest(found.changes, found.far_floor, "change_")
    fields |= _flag_if_doubtful(found.reflections, sweep)
    return fields | (_flag_if_overstated(found.reflections) if options.loss_db_per_m else {})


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
    trips_when_flagged=True,  # a cut cable is a fault, even if an overstated loss makes it too large
)
