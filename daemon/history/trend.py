"""Gathers each sweep with its results, and tallies them by the hour, the minute and, for the page, 2 s."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from calib.measure.plane import Plane
from daemon.conditions import DOUBTFUL
from daemon.figures import Figure
from daemon.history.record import Record, Stream
from daemon.history.tally import Sample, Tally
from daemon.history.timeline import Era
from daemon.measuring.sweeps import Swept
from daemon.sensing.child import LONGEST_S
from daemon.sensing.results import Found
from daemon.sensing.worker import MOST_WAITING
from daemon.storage.record import Allowance, Row, packed
from daemon.storage.state import Baseline

STEPS_S = {"hour": 3600, "minute": 60, "recent": 2}  # from coarse to fine
MINUTES_KEPT = 14 * 1440
STREAMS = {
    "hour": Stream(512 << 10, Allowance(0.45)),
    "minute": Stream(1 << 20, Allowance(0.35, MINUTES_KEPT)),
    "recent": Stream(512 << 10),
}


class _Open(NamedTuple):
    """A row that still takes sweeps. `slot` numbers its hour, minute or 2 s in Unix time."""

    number: int
    slot: int
    tally: Tally


class Trend:
    """Tallies sweeps and their analyses' results into rows of the record, one series for each step.

    A sweep waits for its results, so that a row never mixes the figures of different sweeps. `steps` are keys
    of `STEPS_S`, in that order.
    """

    def __init__(
        self,
        record: Record,
        steps: Sequence[str],
        figures: Mapping[str, tuple[str, Figure]],
        baseline_at: Callable[[Plane], Baseline],
    ) -> None:
        self._record = record
        self._steps = steps
        self._figures = figures
        self._baseline_at = baseline_at
        self._waiting: deque[tuple[int, Sample]] = deque()  # each with its sweep's number
        self._analysed = -1
        self._open: dict[str, _Open] = {}

    def add_sweep(self, swept: Swept) -> None:
        """Queues a sweep to wait for its results.

        Its temperature, foreign wave and distance from the baseline become figures at once.
        """
        message = swept.message
        re, im = np.array([message["re"], message["im"]], dtype=float)
        gamma = np.where(np.bitwise_and(message["flags"], DOUBTFUL), np.nan, re + 1j * im)
        figures: dict[str, Sequence[float | None]] = {"temp_c": swept.temp_c}
        if "foreign_db" not in self._figures:  # a user's quantity may have that name
            figures["foreign_db"] = swept.foreign_db
        if baseline := self._baseline_at(swept.plane):
            figures["baseline_distance"] = [
                None if math.isnan(value.real) else abs(value - complex(*baseline[freq_hz]))
                for freq_hz, value in zip(message["freq_hz"], gamma.tolist(), strict=True)
                if freq_hz in baseline
            ]
        self._waiting.append(
            (message["seq"], Sample(swept.ended_s, swept.plane, message["freq_hz"], gamma, figures))
        )

    def add_result(self, found: Found) -> None:
        """Adds the figures of an analysis's result to the waiting sweep that it came from."""
        result = found.payload
        self._analysed, good = result["seq"], not result["quality"] & DOUBTFUL
        for sample in (sample for number, sample in self._waiting if number == result["seq"]):
            for name, (source, figure) in self._figures.items():
                if source == found.name:
                    value = result[figure.field]
                    sample.figures[name] = [(math.nan if value is None else value) if good else None]

    def _oldest_is_complete(self, now: float) -> bool:
        """Says whether the oldest waiting sweep has its results, or the analysis has skipped it or hangs."""
        number, sample = self._waiting[0]
        crowded = len(self._waiting) > 8 * MOST_WAITING
        return not self._figures or number <= self._analysed or crowded or now - sample.at_s > LONGEST_S

    def tick(self, era: Era, now: float) -> None:
        """Tallies the sweeps that no longer wait for results, and puts the updated rows into the record."""
        samples = []
        while self._waiting and self._oldest_is_complete(now):
            samples.append(self._waiting.popleft()[1])
        finest_s = STEPS_S[self._steps[-1]]
        for _, alike in groupby(samples, lambda s: ((s.at_s + era.offset_s) // finest_s, s.plane, s.freq_hz)):
            self._add(Tally.of(list(alike)), era)

    def _add(self, tally: Tally, era: Era) -> None:
        """Joins a tally to the open row of each step, or begins a new row, and puts it into the record.

        A new slot, plane or set of frequencies begins a new row. A coarse row is numbered just before the
        first of its finer rows, by which a reader joins them.
        """
        for step in self._steps:
            slot, before = int((tally.first_s + era.offset_s) // STEPS_S[step]), self._open.get(step)
            if before and (before.slot, before.tally.plane, before.tally.freq_hz) == (
                slot,
                tally.plane,
                tally.freq_hz,
            ):
                row = before._replace(tally=before.tally.joined(tally))
            else:
                row = _Open(self._record.new_number(), slot, tally)
            self._open[step], whole = row, row.tally
            self._record.put(
                Row(row.number, step, whole.first_s, whole.last_s, *era, packed(whole.content()))
            )

    def end_rows(self) -> None:
        """Makes the next sweep begin new rows. This is for a step of the clock, which no row may span."""
        self._open.clear()
