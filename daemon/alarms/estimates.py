"""What a reading or a result says of a figure, for a threshold: one value if it is good, else its bounds."""

import math
from typing import NamedTuple

from daemon.conditions import Condition, Use, use_of
from daemon.figures import Figure, of_gamma
from daemon.measuring.readings import gamma_of
from daemon.measuring.usability import is_plausible
from daemon.payloads import Reading
from daemon.sensing.results import Found

_OF_A_STRONG_WAVE = Condition.INTERFERENCE.flag | Condition.OUT_OF_RANGE.flag
_ROUGH_DB = 3.0


class Estimate(NamedTuple):
    """A figure's value and bounds, and what a threshold may do with them.

    The bounds of a good value are that value itself. `value` is None if only the bounds are known.
    """

    value: float | None
    low: float
    high: float
    use: Use


def _of_a_wave(reading: Reading) -> Estimate | None:
    """Estimates a reading's foreign wave in dB, or returns None if the reading says nothing of it.

    A wave that is too strong to be taken out is still known roughly. No wave at all is −∞, and so under any
    limit.
    """
    level_db, use = reading.get("foreign_db"), use_of(reading["quality"] & ~_OF_A_STRONG_WAVE)
    if level_db is not None and use >= Use.TRIP:
        reach_db = 0.0 if use_of(reading["quality"]) == Use.ALL else _ROUGH_DB
        return Estimate(level_db, level_db - reach_db, level_db + reach_db, use)
    looked = "foreign_db" in reading and use_of(reading["quality"]) >= Use.BOUNDS
    return Estimate(-math.inf, -math.inf, -math.inf, Use.ALL) if looked else None


def of_reading(
    reading: Reading, quantity: str, baseline: tuple[float, float] | None, use: Use | None = None
) -> Estimate | None:
    """Estimates a figure of one reading, or returns None if the reading is of no use for that.

    If `use` is not given, it is worked out from the reading as if there were no fixture.
    """
    if quantity == "foreign_db":
        return _of_a_wave(reading)
    gamma = gamma_of(reading)
    if use is None:
        use = use_of(reading["quality"]) if is_plausible(abs(gamma or 0)) else Use.NOTHING
    if gamma is None or use < Use.TRIP:
        return None
    reach = 0.0 if use == Use.ALL else reading["u95"] or math.inf
    bounded = of_gamma(quantity, gamma, reach, baseline)
    return None if bounded is None else Estimate(*bounded, use)


def of_result(found: Found, figure: Figure, absent: float) -> Estimate | None:
    """Estimates a figure of one result, or returns None if the result is of no use for that.

    A good result may lack a figure, such as the distance to a reflection where there is none. The figure then
    counts as `absent`, unless it says between what bounds it lies.
    """
    result, use = found.payload, found.use
    if use < Use.TRIP or (figure.needs and result[figure.needs] is None):
        return None
    value = result[figure.field]
    if value is None and figure.if_null:
        return Estimate(None, *figure.if_null(result), min(use, Use.BOUNDS))
    if use == Use.ALL:
        value = absent if value is None else value
        return Estimate(value, value, value, use)
    bounds = found.bounds or figure.bounds(result)
    return None if bounds is None else Estimate(value, *bounds, use)
