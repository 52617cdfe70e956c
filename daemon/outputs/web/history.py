"""The record's trend, as the page and its download take it."""

import math
import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from daemon.figures import longest_pause_s
from daemon.history.events import EVENT
from daemon.history.record import Record
from daemon.history.tables import tallies
from daemon.history.tally import Stored
from daemon.history.trend import STEPS_S
from daemon.outputs.web.curve import Curve, Pick, of_figure, of_frequency
from daemon.outputs.web.events import Marks, newest_events
from daemon.payloads import encode
from daemon.runtime.clock import Clock, rfc3339
from daemon.storage.record import Row, Span

_DAY_S = 86400
# Each with its length and its step, from short to long.
_SPANS = {
    "recent": (900, "recent"),
    "day": (_DAY_S, "minute"),
    "week": (7 * _DAY_S, "hour"),
    "month": (31 * _DAY_S, "hour"),
    "year": (366 * _DAY_S, "hour"),
    "all": (math.inf, "hour"),
}
_EARLIEST_S = (
    1_577_836_800  # 2020: a clock that said less was never set, and would squeeze the rest to a line
)
_SPELL_S = 0.005  # of work, before other requests get their turn

_Item = TypeVar("_Item")


def _in_spells(items: Iterable[_Item]) -> Iterator[_Item | None]:
    """Yields the items, and a None after every few milliseconds of CPU time, where the caller can rest."""
    began_s = time.thread_time()
    for item in items:
        yield item
        if time.thread_time() - began_s > _SPELL_S:
            yield None
            began_s = time.thread_time()


class History:
    """Reads the trend and the events for the page, over spans named "day", "week" and so on.

    An unknown span raises `KeyError`.
    """

    def __init__(self, record: Record, clock: Clock, events: Record | None = None) -> None:
        self._record, self._clock, self._events = record, clock, events or Record({})

    def _span(self, name: str) -> Span:
        """Returns the Unix times that a span's name stands for now."""
        now = self._clock.wall()
        if name == "all":  # with what lies ahead of a clock that has gone back
            return Span(_EARLIEST_S if now > _EARLIEST_S else 0)
        return Span(now - _SPANS[name][0], now)

    def _rows(self, span: Span, step: str) -> Iterator[tuple[Row, Stored]]:
        """Yields each readable row of the trend within a span, with its decoded content."""
        return ((row, Stored(content)) for row, content in filter(None, tallies(self._record, span, step)))

    def _reach(self, span: Span, now: float) -> Generator[bytes, None, tuple[float, float]]:
        """Finds the first and last time to draw: the span's ends, or the record's if it covers less.

        Returns them as the generator's value, and yields a space after each spell of work. A clock may go
        back, so any row may be an end.
        """
        earliest = latest = now
        for times in _in_spells(self._record.times("hour", Span(self._span("all").since, span.until))):
            if times is None:
                yield b" "
                continue
            earliest, latest = min(earliest, times[0]), max(latest, times[1])
            if earliest <= span.since and latest >= span.until:
                break
        return max(earliest, span.since), min(latest, span.until)

    def events(self) -> bytes:
        """Returns the newest events as JSON."""
        return encode(newest_events(self._events))

    def series(self, name: str, span: str, period_s: float) -> bytes:
        """Returns as JSON the curve of a figure or, if `name` is a frequency in Hz, of |Γ| and Γ there.

        `period_s` is the time between sweeps.
        """
        return b"".join(self.series_in_parts(name, span, period_s))

    def series_in_parts(
        self, name: str, span: str, period_s: float, pick: Pick | None = None
    ) -> Iterator[bytes]:
        """Yields the JSON of `series` in parts. `pick`, if given, chooses the values in place of `name`.

        A year takes seconds to read, so each spell of that gives a space, which JSON allows in front. The
        server can then rest, answer others, and notice that the client has gone.
        """
        within, now = self._span(span), self._clock.wall()
        chosen = pick or (of_frequency(min(int(name), 1 << 62)) if name.isdecimal() else of_figure(name))

        def parts() -> Iterator[bytes]:
            from_s, until_s = yield from self._reach(within, now)
            # A young record is drawn finely in any span.
            step = next(step for length_s, step in _SPANS.values() if until_s - from_s <= length_s + 1)
            # What began the earliest row, such as a step of the clock, came just before it.
            of_events = Span(max(within.since, from_s - longest_pause_s(period_s)), within.until)
            marks = Marks(until_s - from_s, name)
            for event in _in_spells(filter(None, self._events.read(EVENT, of_events))):
                if event:
                    marks.add(*event)
                else:
                    yield b" "
            curve = Curve(chosen, from_s, until_s, period_s, marks.redefined_s)
            for tally in _in_spells(self._rows(within, step)):
                if tally:
                    curve.add(*tally)
                else:
                    yield b" "
            frame = {"events": marks.all(), "from_s": from_s, "now_s": now, "until_s": until_s}
            frame["step_s"] = STEPS_S[step]
            yield encode(curve.columns(with_gamma=name.isdecimal()) | frame)

        return parts()

    def csv(self, span: str, figures: Sequence[str], frequencies: Sequence[int]) -> Iterator[bytes]:
        """Yields the trend as CSV: the means of the figures, and return loss and phase at each frequency.

        Each line has its row's middle time. The lines come one by one, since the whole can be 10 MB.
        """
        rows = self._rows(self._span(span), _SPANS[span][1])
        per_frequency = (
            f"{field}_{freq_hz}" for freq_hz in frequencies for field in ("return_loss_db", "phase_deg")
        )

        def text() -> Iterator[bytes]:
            yield f"{','.join(['time', *figures, *per_frequency])}\n".encode()
            for row, stored in rows:
                _, size, _, re, im, _ = stored.at(frequencies)
                polar = np.array([-20 * np.log10(np.maximum(size, 1e-9)), np.degrees(np.arctan2(im, re))]).T
                means = (stored.figures.get(name, [None] * 2)[1] for name in figures)
                cells = [
                    *("" if mean is None else f"{mean:.10g}" for mean in means),
                    *(f"{value:.3f}" for value in polar.ravel().tolist()),
                ]
                yield f"{rfc3339(sum(row.times) / 2)},{','.join(cells).replace('nan', '')}\n".encode()

        return text()
