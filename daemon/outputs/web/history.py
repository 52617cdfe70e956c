"""The record's trend, as the page and its download take it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from daemon.history.record import Record
from daemon.history.tables import tallies
from daemon.history.tally import Stored
from daemon.history.trend import STEPS_S
from daemon.payloads import encode
from daemon.runtime.clock import Clock, rfc3339
from daemon.runtime.pacing import gently
from daemon.storage.record import Row, Span

_DAY_S = 86400
_SPANS = {
    "recent": (900, "recent"),
    "day": (_DAY_S, "minute"),
    "week": (7 * _DAY_S, "hour"),
    "year": (366 * _DAY_S, "hour"),
}
_GAP = 3  # intervals between sweeps


def _time_of(row: Row) -> float:
    """A row holds means, which are those of its middle."""
    return sum(row.times) / 2


class History:
    """An unknown span raises `KeyError`."""

    def __init__(self, record: Record, clock: Clock) -> None:
        self._record, self._clock = record, clock

    def _rows(self, span: str) -> Iterator[tuple[Row, Stored]]:
        (seconds, step), now = _SPANS[span], self._clock.wall()
        found = tallies(self._record, Span(now - seconds, now), step)
        return ((row, Stored(content)) for row, content in filter(None, found))

    def series(self, name: str, span: str, period_s: float) -> bytes:
        """Of a figure, or of |Γ| and the mean Γ at a frequency in Hz. `period_s` is that of the sweeps."""
        keys = ("time_s", "after_gap", "min", "value", "max", *("re", "im") * name.isdecimal())
        series: dict[str, list[Any]] = {key: [] for key in keys}
        last_s, plane = -math.inf, None
        for row, stored in gently(self._rows(span), self._clock.sleep):
            if name.isdecimal():
                values = stored.at([min(int(name), 1 << 62)])[:5, 0].tolist()
            else:
                values = stored.figures.get(name, [None])[:3]
            if values[0] is None or math.isnan(values[0]):
                continue
            # Where the clock has gone back, the line breaks and begins again further left.
            follows = 0 <= row.times[0] - last_s <= max(_GAP * period_s, 1.5 * STEPS_S[row.stream])
            broken = stored.plane != plane or not follows
            for column, value in zip(series.values(), (_time_of(row), broken, *values), strict=True):
                column.append(value)
            last_s, plane = row.times[1], stored.plane
        return encode(series)

    def csv(self, span: str, figures: Sequence[str], frequencies: Sequence[int]) -> Iterator[bytes]:
        """The means, a row at a time, since it can be 10 MB."""
        rows = self._rows(span)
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
                yield f"{rfc3339(_time_of(row))},{','.join(cells).replace('nan', '')}\n".encode()

        return text()
