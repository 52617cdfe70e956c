"""The record as tables, for `sixport history` and the command `history`."""

import json
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import chain
from typing import Any, Literal, NamedTuple

from calib.sensing.antenna.match import return_loss_db_of, vswr_of
from daemon.clock import rfc3339
from daemon.history import volts
from daemon.history.events import EVENT
from daemon.history.record import Record
from daemon.history.tally import Stored
from daemon.history.trend import STEPS_S
from daemon.storage.record import Row, Span

TableName = Literal["events", "trend", "volts"]
Step = Literal["minute", "hour"]
Line = Sequence[Any]
COLUMNS = {
    "events": ("time", "name", "text", "time_synced"),
    "trend": (
        *("time", "until", "figure", "freq_hz", "min", "mean", "max", "good", "count"),
        *("plane", "board", "time_synced"),
    ),
    "volts": (*volts.FIELDS, "cal", "time_synced"),
}
_BY_THE_MINUTE_S = 2 * 86400  # a longer span comes by the hour, unless the step is named


class Query(NamedTuple):
    """`figures` and `frequencies_hz` choose from the trend. With neither, it gives every figure."""

    table: TableName
    span: Span = Span()
    step: Step | None = None
    figures: Collection[str] = ()
    frequencies_hz: Sequence[int] = ()


def tallies(record: Record, span: Span, finest: str, after: int = 0) -> Iterator[tuple[Row, bytes] | None]:
    """The rows of that step, and before them, those of coarser steps from where it does not reach back."""
    steps = list(STEPS_S)[: list(STEPS_S).index(finest) + 1]
    ends, end = {}, math.inf
    for step in reversed(steps):
        ends[step] = end
        # A coarser row that began with this one has the number before it, and is not needed.
        end = min(end, oldest.number if (oldest := record.oldest(step)) else math.inf) - 1
    for step in steps:
        for found in record.read(step, span, after):
            if found and found[0].number >= ends[step]:
                break
            yield found


def step_for(record: Record, query: Query, now: float) -> Step:
    oldest = record.oldest("hour")
    since = max(query.span.since, oldest.times[0] if oldest else now)
    return query.step or ("minute" if min(query.span.until, now) - since <= _BY_THE_MINUTE_S else "hour")


def _short(value: float | None, digits: int = 7) -> float | None:
    return None if value is None or not math.isfinite(value) else float(f"{value:.{digits}g}")


def _of_magnitude(least: float | None, mean: float, most: float) -> Iterator[tuple[str, list[float | None]]]:
    """The mean return loss and VSWR are those of the mean |Γ|."""
    known = least is not None and math.isfinite(least)
    for name, convert, sizes in (
        ("return_loss_db", return_loss_db_of, (most, mean, least)),
        ("vswr", vswr_of, (least, mean, most)),
    ):
        yield name, [_short(convert(size or 0.0), 5) if known else None for size in sizes]


def _figures_in(stored: Stored, query: Query) -> Iterator[Line]:
    if query.figures or not query.frequencies_hz:
        yield from ((name, None, *spread) for name, spread in stored.figures.items())
    if not query.frequencies_hz:
        for name, values in _of_magnitude(*stored.magnitude[:3]):
            yield name, None, *values, *stored.magnitude[3:]
        return
    columns = stored.at(query.frequencies_hz).T.tolist()
    for freq_hz, (least, mean, most, re, im, good) in zip(query.frequencies_hz, columns, strict=True):
        phase = ("phase_deg", [None, _short(math.degrees(math.atan2(im, re)), 5), None])
        for name, values in chain(_of_magnitude(least, mean, most), [phase]) if math.isfinite(good) else ():
            yield name, freq_hz, *values, _short(good, 6), stored.sweeps


def _trend(row: Row, content: bytes, query: Query) -> list[Line]:
    stored, times = Stored(content), [rfc3339(time) for time in row.times]
    place = (stored.plane["name"], stored.plane["board"], bool(row.synced))
    return [
        (*times, *figure, *place)
        for figure in _figures_in(stored, query)
        if not query.figures or figure[0] in query.figures
    ]


def _event(row: Row, content: bytes, _: Query) -> list[Line]:
    event = json.loads(content)
    return [(rfc3339(row.times[0]), event["name"], event["text"], bool(row.synced))]


def _volts(row: Row, content: bytes, query: Query) -> list[Line]:
    return [
        (
            *(rfc3339(time), freq_hz, *map(_short, (v1, v2, v3, v4, temp_c)), flags),
            *(
                _short(re),
                _short(im),
                _short(u95, 4),
                None if quality < 0 else quality,
                cal,
                bool(row.synced),
            ),
        )
        for time, freq_hz, v1, v2, v3, v4, temp_c, flags, re, im, u95, quality, cal in volts.readings_in(
            row, content
        )
        if query.span.since <= time <= query.span.until
    ]


_LINES: dict[str, Callable[[Row, bytes, Query], list[Line]]] = {
    "events": _event,
    "trend": _trend,
    "volts": _volts,
}


def lines(
    events: Record, history: Record, query: Query, now: float, after: int = 0
) -> Iterator[tuple[int, list[Line]] | None]:
    """Each row's number, by which a later call can go on, and its lines. None is what could not be read."""
    if query.table == "trend":
        rows = tallies(history, query.span, step_for(history, query, now), after)
    elif query.table == "volts":
        rows = history.read(volts.VOLTS, query.span, after)
    else:
        rows = events.read(EVENT, query.span, after)
    for found in rows:
        yield found and (found[0].number, _LINES[query.table](*found, query))
