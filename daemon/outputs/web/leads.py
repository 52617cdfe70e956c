"""The values that the page leads with: which they are, and how each stands now."""

import math
from typing import Any, NamedTuple

from calib import Quality
from daemon.alarms import estimates
from daemon.conditions import DOUBTFUL, Use
from daemon.figures import OF_MAGNITUDE as OF_MAGNITUDE
from daemon.figures import OF_READINGS, Figure, of_gamma
from daemon.outputs.latest import Latest
from daemon.sensing.results import Found
from daemon.settings import Settings

_GAMMA = Figure("mag", "u95", "Reflection |Γ|", values=(0, 1))


class Lead(NamedTuple):
    """A value that the page shows at its top: a figure of the result `result` or, with none, of the readings.

    That of the readings is the `highest` or else the lowest at `frequencies_hz`, or at all that are polled.
    """

    quantity: str
    figure: Figure
    result: str | None = None
    frequencies_hz: tuple[int, ...] = ()
    highest: bool = True


def leads_of(settings: Settings | None) -> dict[Lead, list[str]]:
    """Chooses the values that the page leads with, and returns each with the names of the alarms on it.

    They are the user's quantities and what the alarms watch; failing those, each analysis's first figure, or
    else |Γ|.
    """
    if settings is None:
        return {Lead("mag", _GAMMA): []}
    of_results = {
        name: Lead(name, figure, result) for name, (result, figure) in settings.named_figures.items()
    }
    leads: dict[Lead, list[str]] = {of_results[name]: [] for name in settings.quantities}
    for name, alarm in settings.alarms.items():
        lead = of_results.get(alarm.quantity) or Lead(
            alarm.quantity,
            OF_READINGS[alarm.quantity],
            frequencies_hz=tuple(alarm.frequencies_hz or ()),
            highest=alarm.above is not None,
        )
        leads.setdefault(lead, []).append(name)
    main = [of_results[f"{kind}.{settings.figures[kind][0].field}"] for kind in settings.analyses]
    return leads or {lead: [] for lead in main or [Lead("mag", _GAMMA)]}


def standing(lead: Lead, latest: Latest) -> dict[str, Any]:
    """Returns a lead's present value, uncertainty, quality and age, as state.json has them.

    A stale value is None. `good` is false if the value, or a frequency that it covers, is stale or flagged.
    """
    found = _of_result(lead.result, lead.figure, latest) if lead.result else _of_readings(lead, latest)
    quality = found["quality"]
    if quality & Quality.STALE:
        found |= {"value": None, "bounds": None, "u95": None, "freq_hz": None, "distance_m": None}
    return {"quantity": lead.quantity, "unit": lead.figure.unit, **found, "good": not quality & DOUBTFUL}


def _bounds(found: Found, figure: Figure) -> tuple[float, float] | None:
    """Returns the (low, high) by which an alarm judges a figure that has no value, or else None.

    An end that says nothing is infinite.
    """
    estimate = estimates.of_result(found, figure, absent=math.nan)
    if estimate is None or estimate.value is not None or estimate.use < Use.BOUNDS:
        return None
    least = 0.0 if figure.values == "swept" else figure.values[0]
    return estimate.low if estimate.low > least else -math.inf, estimate.high


def _of_result(name: str, figure: Figure, latest: Latest) -> dict[str, Any]:
    """Returns the fields of `standing` for a figure of the result `name`."""
    result, age_s, quality = latest.get(name)
    if found := latest.found.get(name):  # a newer one may have come meanwhile, and the two must not be mixed
        result, quality = found.payload, found.payload["quality"] | quality & Quality.STALE.value
    cause = result.get("cause")
    if figure.needs and result and not quality & DOUBTFUL and result[figure.needs] is None:
        quality, cause = quality | Quality.NO_RESULT.value, "there is no baseline to compare with"
    return {
        "label": figure.label,
        "value": result.get(figure.field),
        "bounds": _bounds(found, figure) if found else None,
        "u95": result.get(figure.u95),
        "freq_hz": result.get("spot_hz"),
        "distance_m": result.get(figure.distance),
        "quality": quality,
        "cause": cause,
        "u95_omits": result.get("u95_omits") or [],
        "age_s": age_s,
    }


def _of_readings(lead: Lead, latest: Latest) -> dict[str, Any]:
    """Returns the fields of `standing` for a figure of the readings, at its worst frequency."""
    watched = lead.frequencies_hz or latest.frequencies
    values = [_value_at(freq_hz, lead.quantity, latest) for freq_hz in watched]
    good = [one for one in values if not one.quality & DOUBTFUL]
    known = good or [one for one in values if not one.quality & Quality.NO_RESULT]
    worst = (max if lead.highest else min)(known, key=lambda one: one.value, default=None)
    quality = 0 if values else Quality.NO_RESULT.value
    for one in values:
        quality |= one.quality
    cause = None
    if lead.quantity == "baseline_distance" and not latest.baseline:
        cause = "there is no baseline to compare with"
    elif good and len(good) < len(values):
        # The worst of the others is still worth showing, though the true worst may be among these.
        quality &= ~Quality.STALE.value
        quality |= Quality.NO_RESULT.value
        cause = f"{len(values) - len(good)} of {len(values)} frequencies have no good reading"
    extreme = ("highest" if lead.highest else "lowest") if len(watched) > 1 else ""
    return {
        "label": ", ".join(filter(None, (lead.figure.label, extreme))),
        "value": worst and worst.value,
        "bounds": None,
        "u95": worst and worst.u95,
        "freq_hz": worst and worst.freq_hz,
        "distance_m": None,
        "quality": quality,
        "cause": cause,
        "u95_omits": [],
        "age_s": worst and latest.get(worst.freq_hz).age_s,
    }


class _Value(NamedTuple):
    freq_hz: int
    value: float
    u95: float | None
    quality: int


def _value_at(freq_hz: int, quantity: str, latest: Latest) -> _Value:
    """Works out a quantity from the latest reading at a frequency.

    It is flagged NO_RESULT if it cannot be.
    """
    reading, _, quality = latest.get(freq_hz)
    missing = _Value(freq_hz, math.nan, None, quality | Quality.NO_RESULT.value)
    if reading.get("re") is None:
        return missing
    if quantity == "foreign_db":
        level_db = reading.get("foreign_db")  # None if it was looked for, and none shows
        level = _Value(freq_hz, -math.inf if level_db is None else level_db, None, quality)
        return level if "foreign_db" in reading else missing
    # A reading of the calibration before may be of another plane than the baseline.
    is_present = reading["cal"] == latest.states.get("calibration", {}).get("id")
    baseline = latest.baseline.get(freq_hz) if is_present else None
    gamma, u95 = complex(reading["re"], reading["im"]), reading["u95"]
    if (bounded := of_gamma(quantity, gamma, u95 or 0.0, baseline, finite=True)) is None:
        return missing
    return _Value(freq_hz, bounded.value, None if u95 is None else bounded.u95, quality)
