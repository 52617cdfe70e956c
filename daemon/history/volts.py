"""The detectors' volts of the last minutes, which are kept, with those that follow, when an alarm rises."""

import json
import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from daemon.history.record import Record, Stream
from daemon.history.timeline import STEP_S, Era
from daemon.measuring.poller import Acquired
from daemon.measuring.readings import Converted
from daemon.runtime.pacing import RateLimit
from daemon.settings import HistorySettings
from daemon.storage.record import Allowance, Row, packed

VOLTS = "volts"
MOST_BEFORE_BYTES = 1_500_000
STREAMS = {VOLTS: Stream(MOST_BEFORE_BYTES + 500_000, Allowance(0.2))}
# An alarm's first rise in a day always has its volts kept. Further rises, of all alarms, share these turns.
BURST, EVERY_S, _DAY_S = 6, 4 * 3600.0, 86400.0
_CHUNK_S, _CHUNK_READINGS = 2.0, 512
# NaN stands for a missing fourth detector, temperature or Γ. Without Γ, `quality` is −1.
_READING = np.dtype(
    [
        ("time", "<f8"),
        ("freq_hz", "<i8"),
        *((name, "<f4") for name in ("v1", "v2", "v3", "v4", "temp_c")),
        ("flags", "<i4"),
        *((name, "<f4") for name in ("re", "im", "u95")),
        ("quality", "<i4"),
    ]
)
FIELDS = _READING.names or ()


def readings_in(row: Row, content: bytes) -> Iterator[tuple[Any, ...]]:
    """Yields each reading in a row of volts: the values of `FIELDS`, and then the calibration's id."""
    line, _, planes = content.partition(b"\n")
    head = json.loads(line)
    readings = np.frombuffer(planes, np.uint8).reshape(_READING.itemsize, -1).T.copy().view(_READING).ravel()
    readings["time"] += row.offset_s - head["offset_s"]  # if the clock has been set since
    return ((*reading, head["cal"]) for reading in readings.tolist())


class Volts:
    """Buffers the recent readings in packed chunks, and puts those around an alarm into the record."""

    def __init__(self, record: Record, settings: HistorySettings, era: Era) -> None:
        self._record = record
        self._settings = settings
        self._era = era
        self._own_turns: dict[str, RateLimit] = defaultdict(lambda: RateLimit(1 / _DAY_S, 1))
        self._shared_turns = RateLimit(1 / EVERY_S, BURST)
        self._keep_until_s = -math.inf
        self._before: deque[Row] = deque()
        self._before_bytes = 0
        self._chunk: list[tuple[Any, ...]] = []
        self._cal = ""
        self._first_s = self._last_s = 0.0

    def add(self, taken: Sequence[Acquired], converted: Sequence[Converted]) -> None:
        """Adds readings to the open chunk, each with its published Γ if it has one.

        Readings that gave no Γ for want of a calibration are kept too, since a later one can convert them.
        """
        published = {id(one.raw): one.reading for one in converted}
        for raw in taken:
            reading, sample = published.get(id(raw)), raw.sample
            cal = reading["cal"] if reading else ""
            is_full = len(self._chunk) >= _CHUNK_READINGS or raw.steady_s - self._first_s >= _CHUNK_S
            if is_full or cal != self._cal:
                self.seal()
            if not self._chunk:
                self._cal, self._first_s = cal, raw.steady_s
            self._last_s, time = raw.steady_s, raw.steady_s + self._era.offset_s
            time = raw.time if abs(raw.time - time) < STEP_S else time  # it may be from across a step
            result = (
                (reading["re"], reading["im"], reading["u95"], reading["quality"])
                if reading
                else (*[None] * 3, -1)
            )
            self._chunk.append(
                (time, raw.freq_hz, *(*sample.volts, None)[:4], sample.temp_c, sample.flags, *result)
            )

    def tick(self, now: float) -> None:
        """Seals the open chunk once it is old enough, and trims the buffer by age and by size."""
        if now - self._first_s >= _CHUNK_S:
            self.seal()
        while self._before and (
            self._before_bytes > MOST_BEFORE_BYTES or self._before[0].last_s < now - self._settings.before_s
        ):
            self._before_bytes -= self._before.popleft().held_bytes

    def seal(self) -> None:
        """Packs the open chunk into a row.

        It goes into the record just after an alarm, else into the buffer.
        """
        if not self._chunk:
            return
        with np.errstate(over="ignore"):
            readings = np.array(self._chunk, _READING)
        # All first bytes, then all second bytes and so on: they are alike, and so pack better.
        planes = readings.view(np.uint8).reshape(len(readings), -1).T.tobytes()
        head = json.dumps({"cal": self._cal, "offset_s": self._era.offset_s}).encode()
        content = packed(head + b"\n" + planes)
        row = Row(self._record.new_number(), VOLTS, self._first_s, self._last_s, *self._era, content)
        self._chunk = []
        if row.first_s <= self._keep_until_s:
            self._record.put(row)
        else:
            self._before.append(row)
            self._before_bytes += row.held_bytes

    def keep_around(self, alarm: str, now: float) -> bool:
        """Puts the buffered volts into the record, and has those of the next `after_s` follow.

        Returns False, and keeps nothing, if this alarm has risen too often.
        """
        if not (self._own_turns[alarm].admit(now) or self._shared_turns.admit(now)):
            return False
        self._keep_until_s, self._before_bytes = now + self._settings.after_s, 0
        while self._before:
            self._record.put(self._before.popleft())
        self.seal()
        return True

    def clock_changed(self, era: Era) -> None:
        """Seals the open chunk and takes up the new era. If the clock is now set, redates the buffer."""
        self.seal()
        if era.synced and not self._era.synced:
            self._before = deque(row._replace(offset_s=era.offset_s, synced=True) for row in self._before)
        self._era = era
