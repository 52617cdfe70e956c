"""Turns the record's rows into a curve that can be drawn: of bounded length, and broken where data lack.

Each row gives a point, and neighbouring points are merged until about `MOST_POINTS` span the curve. The line
breaks at an outage, which is a pause that is too long for the pace of the sweeps around it. A point whose
values are partly missing or flagged is marked `partial`.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from daemon.figures import OF_MAGNITUDE, longest_pause_s
from daemon.history.tally import Stored
from daemon.history.timeline import STEP_S
from daemon.outputs.web.leads import Lead
from daemon.storage.record import Row

MOST_POINTS = 1500  # and one more for each break; about one for each pixel of a wide screen
_WHOLE = 0.9  # the share of a row's time that good values must cover, for a line to go through it
_PACE_STEPS = 3  # so many like steps from sweep to sweep are a pace, and not outages


class Values(NamedTuple):
    """The minimum, mean and maximum of one quantity in one row, and the share of its values that were good.

    `gamma` is the mean Γ, if the quantity is |Γ| at one frequency. The first three are NaN where what was
    good had no number, such as the level of no foreign wave.
    """

    least: float
    value: float
    most: float
    good: float
    gamma: complex = 0j


Pick = Callable[[Stored], Values | None]


def of_figure(name: str) -> Pick:
    """Returns a function that takes a figure's values from a row, or None if none was good."""

    def pick(stored: Stored) -> Values | None:
        spread = stored.figures.get(name)
        if not (spread and spread[3]):
            return None
        return Values(math.nan, math.nan, math.nan, spread[3]) if spread[0] is None else Values(*spread[:4])

    return pick


def of_frequency(freq_hz: int) -> Pick:
    """Returns a function that takes |Γ| and the mean Γ at one frequency from a row, or else None."""

    def pick(stored: Stored) -> Values | None:
        least, mean, most, re, im, good = stored.at([freq_hz])[:, 0].tolist()
        return None if math.isnan(least) else Values(least, mean, most, good, complex(re, im))

    return pick


def of_lead(lead: Lead) -> Pick:
    """Returns a function that takes a lead's values from a row.

    For a figure of the readings, those are the values of the worst frequency.
    """
    spread_of = of_figure(lead.quantity)
    if lead.result:
        return spread_of

    def over_all_frequencies(stored: Stored) -> Values | None:
        found = spread_of(stored)
        if found is None:
            return None
        worst = found.most if lead.highest else found.least
        return Values(worst, worst, worst, found.good)

    if lead.quantity not in OF_MAGNITUDE:  # the record has no such figure for each frequency
        return over_all_frequencies
    figure, watched = OF_MAGNITUDE[lead.quantity], np.array(lead.frequencies_hz)
    # Return loss falls as |Γ| rises.
    extreme = np.fmax if lead.highest == (lead.quantity != "return_loss_db") else np.fmin

    def pick(stored: Stored) -> Values | None:
        measures = stored.at(watched) if watched.size else stored.measures
        sizes = extreme.reduce(measures[:3], axis=1).tolist()
        if math.isnan(sizes[0]):
            return None
        least, mean, most = sorted(map(figure, sizes))
        good = float(measures[5].min())  # NaN if a frequency was not polled
        return Values(least, mean, most, 0.0 if math.isnan(good) else good)

    return pick


class _Point(NamedTuple):
    """One point of the curve, made of one or more rows."""

    first_s: float
    last_s: float
    sweeps: int
    values: Values
    after_gap: bool
    partial: bool
    longest_pause_s: float  # a longer one before this point is an outage

    @property
    def look(self) -> tuple[bool, bool]:
        """How the point is drawn, as (partial, numberless). Only points that look alike are merged."""
        return self.partial, self.is_numberless

    @property
    def is_numberless(self) -> bool:
        return math.isnan(self.values.value)

    def joined(self, later: "_Point") -> "_Point":
        """Returns this point and the `later` one as one, with their means weighted by their sweeps."""
        one, other, sweeps = self.values, later.values, self.sweeps + later.sweeps
        weight = later.sweeps / sweeps
        values = one._replace(
            least=min(one.least, other.least),
            value=one.value + weight * (other.value - one.value),
            most=max(one.most, other.most),
            gamma=one.gamma + weight * (other.gamma - one.gamma),
        )
        return self._replace(last_s=later.last_s, sweeps=sweeps, values=values)


class _RowSummary(NamedTuple):
    """The part of a row that the curve needs."""

    first_s: float
    last_s: float
    offset_s: float
    sweeps: int
    plane: dict[str, Any]
    values: Values | None


def _steps_s(rows: Sequence[_RowSummary]) -> Iterator[float]:
    """Yields the times from sweep to sweep, within and between rows, which may be given backwards."""
    for place, row in enumerate(rows):
        if place:
            other = rows[place - 1]
            yield abs(max(row.first_s, other.first_s) - min(row.last_s, other.last_s))
        if row.sweeps > 1:
            yield (row.last_s - row.first_s) / (row.sweeps - 1)


def _pace_s(rows: Sequence[_RowSummary], beyond_s: float, skip: int = 0) -> float:
    """Estimates the time between sweeps as the least of the first few steps, after `skip` of them.

    The least is right, since an outage only lengthens a step. `beyond_s` stands in for steps that lack.
    """
    steps = list(islice(_steps_s(rows), skip, skip + _PACE_STEPS))
    return min(steps if len(steps) == _PACE_STEPS else [*steps, beyond_s])


class Curve:
    """Builds a curve from the rows between `from_s` and `until_s`, which are added in the record's order.

    The line also breaks at each of `breaks_s`. The interval may have been another in the past, so a pause is
    judged by the pace of the rows before it or of those after it, whichever is slower. `period_s`, which is
    today's, stands only for the rows yet to come.

    That has a price: a handful of slow sweeps between fast ones looks like outages, and four or more outages
    with a single sweep between each look like a long interval.
    """

    def __init__(
        self, pick: Pick, from_s: float, until_s: float, period_s: float, breaks_s: Sequence[float] = ()
    ) -> None:
        self._pick, self._from_s, self._until_s, self._period_s = pick, from_s, until_s, period_s
        self._breaks_s = breaks_s
        self._widest_s = (until_s - from_s) / MOST_POINTS
        self._points: list[_Point] = []
        self._behind: deque[_RowSummary] = deque(maxlen=_PACE_STEPS + 1)  # the nearest first
        self._ahead: list[_RowSummary] = []
        self._before: _RowSummary | None = None  # the row just before, if it gave a point

    def add(self, row: Row, stored: Stored) -> None:
        """Takes the next row. It becomes a point once a few later rows show the pace after it."""
        self._ahead.append(
            _RowSummary(*row.times, row.offset_s, stored.sweeps, stored.plane, self._pick(stored))
        )
        if len(self._ahead) > _PACE_STEPS:
            self._place_next()

    def _place_next(self) -> None:
        """Turns the oldest waiting row into a point, and appends that or merges it with the last point."""
        point = self._next_point()
        row = self._ahead.pop(0)
        self._behind.appendleft(row)
        self._before = row if point else None
        if point is None:
            return
        last = None if point.after_gap else self._points[-1]
        if last and last.look == point.look and point.last_s - last.first_s < self._widest_s:
            self._points[-1] = last.joined(point)
        else:
            self._points.append(point)

    def _next_point(self) -> _Point | None:
        """Returns the point for the oldest waiting row, or None if the row has nothing to draw."""
        row = self._ahead[0]
        if row.values is None:
            return None
        partial = row.values.good * self._share_swept(row) < _WHOLE
        if partial and math.isnan(row.values.value):
            return None  # a partial point is drawn as a dot, which needs a number
        pause_s = longest_pause_s(max(_pace_s(list(self._behind), 0), _pace_s(self._ahead, self._period_s)))
        after_gap = not self._follows(row, pause_s)
        return _Point(row.first_s, row.last_s, row.sweeps, row.values, after_gap, partial, pause_s)

    def _follows(self, row: _RowSummary, pause_s: float) -> bool:
        """Says whether the line goes on from the row before to this row.

        It does not over a long pause, a step of the clock, a change of plane or a break.
        """
        earlier = self._before
        return (
            earlier is not None
            and earlier.plane == row.plane
            and abs(row.offset_s - earlier.offset_s) < STEP_S
            and 0 <= row.first_s - earlier.last_s <= pause_s
            and not any(earlier.last_s < at_s <= row.first_s for at_s in self._breaks_s)
        )

    def _share_swept(self, row: _RowSummary) -> float:
        """Estimates the share of a row's time in which sweeps were taken, from 0 to 1.

        An outage within a row shows only in its having fewer sweeps than the pace around it would give.
        """
        if row.sweeps == 1:
            return 1.0
        pace_s = max(_pace_s([row, *self._behind], 0, skip=1), _pace_s(self._ahead, self._period_s, skip=1))
        length_s, swept_s = row.last_s - row.first_s, (row.sweeps - 1) * pace_s
        return swept_s / length_s if length_s - swept_s > longest_pause_s(pace_s) else 1.0

    def _gaps(self) -> list[tuple[float, float]]:
        """Returns the spans (from, until) that have no good value.

        Where the clock went back, a time may have had its values earlier, so the points are sorted by time.
        """
        gaps, reached_s = [], self._from_s
        for place, point in enumerate(sorted(self._points, key=lambda point: point.first_s)):
            if point.after_gap and point.first_s - reached_s > (0 if place else point.longest_pause_s):
                gaps.append((reached_s, point.first_s))
            reached_s = max(reached_s, point.last_s)
        is_overdue = self._until_s - reached_s > longest_pause_s(self._period_s)
        return [*gaps, (reached_s, self._until_s)] if is_overdue else gaps

    def columns(self, *, with_gamma: bool) -> dict[str, Any]:
        """Finishes the curve, and returns its points as lists by field, and its gaps. Add all rows first.

        A point with no number is left out and breaks the line, but is no gap.
        """
        while self._ahead:
            self._place_next()
        points = [
            point._replace(after_gap=True) if place and self._points[place - 1].is_numberless else point
            for place, point in enumerate(self._points)
            if not point.is_numberless
        ]
        gammas = [point.values.gamma for point in points]
        return {
            "time_s": [(point.first_s + point.last_s) / 2 for point in points],  # where the means belong
            "after_gap": [point.after_gap for point in points],
            "min": [point.values.least for point in points],
            "value": [point.values.value for point in points],
            "max": [point.values.most for point in points],
            **({"re": [g.real for g in gammas], "im": [g.imag for g in gammas]} if with_gamma else {}),
            "partial": [point.partial for point in points],
            "gaps": self._gaps(),
            "numberless": len(points) < len(self._points),
        }
