"""The record as tables, for `sixport history` and the command `history`."""

import json
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple

from calib.sensing.magnitude import return_loss_db_of, vswr_of
from daemon.history import volts
from daemon.history.events import EVENT
from daemon.history.record import Record
from daemon.history.tally import Stored
from daemon.history.trend import STEPS_S
from daemon.runtime.clock import rfc3339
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
_NO_VALUES = (None, None, None)
_BY_THE_MINUTE_S = 2 * 86400  # a longer span comes by the hour, unless the step is named


class Query(NamedTuple):
    """A request for one table of the record over a span of time.

    `figures` and `frequencies_hz` choose from the trend. With neither, it gives every figure.
    """

    table: TableName
    span: Span = Span()
    step: Step | None = None
    figures: Collection[str] = ()
    frequencies_hz: Sequence[int] = ()


def tallies(record: Record, span: Span, finest: str, after: int = 0) -> Iterator[tuple[Row, bytes] | None]:
    """Yields the trend's rows with their content, in order, at the step `finest` where that is kept.

    Coarser rows come first, for the time that the finer ones no longer reach back to. None stands for what
    could not be read.
    """
    steps = list(STEPS_S)[: list(STEPS_S).index(finest) + 1]
    seams = [_seam(record, coarse, fine) for coarse, fine in pairwise(steps)]
    for place, step in enumerate(steps):
        end = min((coarse_end for coarse_end, _ in seams[place:]), default=math.inf)
        start = max([after, *(fine_start for _, fine_start in seams[:place])])
        for found in record.read(step, span, start):
            if found and found[0].number >= end:
                break
            yield found


def _seam(record: Record, coarse: str, fine: str) -> tuple[float, int]:
    """Returns the row numbers at which the coarse rows end and the fine ones begin, or (inf, 0).

    That is at the first coarse row whose fine rows are all there, which has the number before theirs. With no
    such row, no coarse row is left out.
    """
    if (oldest := record.first(fine)) is None:
        return math.inf, 0
    whole = record.first(coarse, oldest[0].number - 2)
    return (whole[0].number, whole[0].number) if whole else (math.inf, 0)


def step_for(record: Record, query: Query, now: float) -> Step:
    """Returns the query's step or, if it names none, "minute" for up to two days of data, else "hour"."""
    if query.step:
        return query.step
    oldest = record.first("hour")
    since = max(query.span.since, oldest[0].times[0] if oldest else now)
    return "minute" if min(query.span.until, now) - since <= _BY_THE_MINUTE_S else "hour"


def _rounded(value: float | None, digits: int = 7) -> float | None:
    """Rounds to `digits` significant digits. Returns None for a value that is missing or not finite."""
    return None if value is None or not math.isfinite(value) else float(f"{value:.{digits}g}")


def _return_loss_and_vswr(least: float | None, mean: float, most: float) -> list[tuple[str, Line]]:
    """Turns the minimum, mean and maximum of |Γ| into those of return loss and VSWR, each with its name.

    The mean return loss and VSWR are those of the mean |Γ|.
    """
    if least is None or math.isnan(least):
        return [("return_loss_db", _NO_VALUES), ("vswr", _NO_VALUES)]
    return [
        ("return_loss_db", [round(return_loss_db_of(size), 3) for size in (most, mean, least)]),
        ("vswr", [round(vswr_of(size), 4) for size in (least, mean, most)]),
    ]


def _figures_in(stored: Stored, query: Query) -> Iterator[Line]:
    """Yields (figure, freq_hz, min, mean, max, good, count) for the figures of one row of the trend.

    `freq_hz` is None for a figure of the whole sweep.
    """
    if query.figures or not query.frequencies_hz:
        yield from ((name, None, *spread) for name, spread in stored.figures.items())
    if not query.frequencies_hz:
        for name, values in _return_loss_and_vswr(*stored.magnitude[:3]):
            yield name, None, *values, *stored.magnitude[3:]
        return
    columns = stored.at(query.frequencies_hz).T.tolist()
    for freq_hz, (least, mean, most, re, im, good) in zip(query.frequencies_hz, columns, strict=True):
        phase = ("phase_deg", [None, _rounded(math.degrees(math.atan2(im, re)), 5), None])
        for name, values in [*_return_loss_and_vswr(least, mean, most), phase] if math.isfinite(good) else ():
            yield name, freq_hz, *values, _rounded(good, 6), stored.sweeps


def _trend(row: Row, content: bytes, query: Query) -> list[Line]:
    """Returns the table's lines for one row of the trend: a line for each figure that is asked for."""
    stored, times = Stored(content), [rfc3339(time) for time in row.times]
    place = (stored.plane["name"], stored.plane["board"], bool(row.synced))
    return [
        (*times, *figure, *place)
        for figure in _figures_in(stored, query)
        if not query.figures or figure[0] in query.figures
    ]


def _event(row: Row, content: bytes, _: Query) -> list[Line]:
    """Returns the table's one line for an event's row."""
    event = json.loads(content)
    return [(rfc3339(row.times[0]), event["name"], event["text"], bool(row.synced))]


def _volts(row: Row, content: bytes, query: Query) -> list[Line]:
    """Returns the table's lines for one row of volts: a line for each reading within the span."""
    found: list[Line] = []
    for time, freq_hz, *measured, flags, re, im, u95, quality, cal in volts.readings_in(row, content):
        if query.span.since <= time <= query.span.until:
            published = (_rounded(re), _rounded(im), _rounded(u95, 4), None if quality < 0 else quality, cal)
            found.append(
                (rfc3339(time), freq_hz, *map(_rounded, measured), flags, *published, bool(row.synced))
            )
    return found


_LINES: dict[str, Callable[[Row, bytes, Query], list[Line]]] = {
    "events": _event,
    "trend": _trend,
    "volts": _volts,
}


def lines(
    events: Record, history: Record, query: Query, now: float, after: int = 0
) -> Iterator[tuple[int, list[Line]] | None]:
    """Yields (row number, lines of the table) for each row that the query asks for, in order.

    A later call can go on from a number, as `after`. None stands for what could not be read.
    """
    if query.table == "trend":
        rows = tallies(history, query.span, step_for(history, query, now), after)
    elif query.table == "volts":
        rows = history.read(volts.VOLTS, query.span, after)
    else:
        rows = events.read(EVENT, query.span, after)
    for found in rows:
        yield found and (found[0].number, _LINES[query.table](*found, query))
