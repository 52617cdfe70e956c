"""Turns the record's rows into a curve that can be drawn: of bounded length, and broken where data lack."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from daemon.history.tally import Stored
from daemon.history.timeline import STEP_S
from daemon.measuring.recent import GRACE_S, SWEEPS_MISSED
from daemon.outputs.web.leads import OF_MAGNITUDE, Lead
from daemon.storage.record import Row

MOST_POINTS = 1500  # and one more for each break; about one for each pixel of a wide screen
_WHOLE = 0.9  # the share of a row's time that good values must cover, for a line to go through it


class Values(NamedTuple):
    """Of one row. `good` is the share of them that were, and `gamma` is the mean Γ at one frequency."""

    least: float
    value: float
    most: float
    good: float
    gamma: complex = 0j


Pick = Callable[[Stored], Values | None]


def of_figure(name: str) -> Pick:
    def pick(stored: Stored) -> Values | None:
        spread = stored.figures.get(name, [None])
        return None if spread[0] is None else Values(*spread[:4])

    return pick


def of_frequency(freq_hz: int) -> Pick:
    def pick(stored: Stored) -> Values | None:
        least, mean, most, re, im, good = stored.at([freq_hz])[:, 0].tolist()
        return None if math.isnan(least) else Values(least, mean, most, good, complex(re, im))

    return pick


def of_lead(lead: Lead) -> Pick:
    """For one of the readings, that of the worst frequency."""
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
    first_s: float
    last_s: float
    sweeps: int
    values: Values
    after_gap: bool
    partial: bool

    def joined(self, later: "_Point") -> "_Point":
        one, other, sweeps = self.values, later.values, self.sweeps + later.sweeps
        weight = later.sweeps / sweeps
        values = one._replace(
            least=min(one.least, other.least),
            value=one.value + weight * (other.value - one.value),
            most=max(one.most, other.most),
            gamma=one.gamma + weight * (other.gamma - one.gamma),
        )
        return self._replace(last_s=later.last_s, sweeps=sweeps, values=values)


def _spacing_s(row: Row, stored: Stored) -> float | None:
    """From one sweep to the next, where the row has enough of them to tell."""
    return (row.last_s - row.first_s) / (stored.sweeps - 1) if stored.sweeps > 2 else None


def _longest_pause_s(spacing_s: float) -> float:
    return SWEEPS_MISSED * spacing_s + GRACE_S


class Curve:
    """Takes the rows from `from_s` to `now_s` in the record's order. `period_s` is today's, of the sweeps."""

    def __init__(self, pick: Pick, from_s: float, now_s: float, period_s: float) -> None:
        self._pick, self._from_s, self._now_s, self._period_s = pick, from_s, now_s, period_s
        self._widest_s = (now_s - from_s) / MOST_POINTS
        self._points: list[_Point] = []
        self._before: tuple[Row, Stored] | None = None

    def add(self, row: Row, stored: Stored) -> None:
        if (values := self._pick(stored)) is None:
            self._before = None
            return
        partial = values.good * self._share_swept(row, stored) < _WHOLE
        point = _Point(*row.times, stored.sweeps, values, not self._follows(row, stored), partial)
        self._before = row, stored
        last = None if point.after_gap else self._points[-1]
        if last and last.partial == partial and point.last_s - last.first_s < self._widest_s:
            self._points[-1] = last.joined(point)
        else:
            self._points.append(point)

    def _follows(self, row: Row, stored: Stored) -> bool:
        """Not over a pause, a step of the clock or a change of plane."""
        if self._before is None:
            return False
        earlier, held = self._before
        # The rows' own pace counts, since the interval may have been another then.
        spacings = _spacing_s(earlier, held), _spacing_s(row, stored)
        spacing_s = min(filter(None, spacings), default=self._period_s)
        return (
            held.plane == stored.plane
            and abs(row.offset_s - earlier.offset_s) < STEP_S
            and 0 <= row.times[0] - earlier.times[1] <= _longest_pause_s(spacing_s)
        )

    def _share_swept(self, row: Row, stored: Stored) -> float:
        """An outage within a row shows only in its having fewer sweeps than the pace before it would give."""
        spacing_s = (self._before and _spacing_s(*self._before)) or self._period_s
        length_s, swept_s = row.last_s - row.first_s, (stored.sweeps - 1) * spacing_s
        return swept_s / length_s if length_s - swept_s > _longest_pause_s(spacing_s) else 1.0

    def _gaps(self) -> list[tuple[float, float]]:
        """The times with no good value. Where the clock went back, a time may have had its values earlier."""
        gaps, reached_s, pause_s = [], self._from_s, _longest_pause_s(self._period_s)
        for point in sorted(self._points, key=lambda point: point.first_s):
            if point.after_gap and point.first_s - reached_s > (0 if reached_s > self._from_s else pause_s):
                gaps.append((reached_s, point.first_s))
            reached_s = max(reached_s, point.last_s)
        return gaps + [(reached_s, self._now_s)] * (self._now_s - reached_s > pause_s)

    def columns(self, *, with_gamma: bool) -> dict[str, Sequence[Any]]:
        points = self._points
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
        }
