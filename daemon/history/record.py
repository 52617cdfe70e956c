"""A record as the daemon has it: the rows on the card, and those that are held in memory."""

import heapq
import logging
import sqlite3
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, count, groupby, islice
from pathlib import Path
from typing import NamedTuple

from daemon.history.timeline import Era
from daemon.storage.record import Allowance, RecordFile, Row, Span, is_damage

log = logging.getLogger(__name__)

_SALVAGED_ROWS = 64  # at a time
_SALVAGING, _DAMAGED = ".salvaging", ".damaged"
_ABOVE_ALL = 1 << 52


def _aside_path(file: RecordFile, suffix: str) -> Path:
    """Returns the path that the file has when it is set aside with this suffix."""
    return file.path.with_suffix(suffix)


class Stream(NamedTuple):
    """The limits on one kind of row in a record: in memory, and on the card.

    Past `held_bytes`, the oldest rows in memory are dropped. With no allowance, no row goes to the card.
    """

    held_bytes: int
    allowance: Allowance | None = None


class Record:
    """Holds new rows in memory until they are written to the file, and reads both as one.

    The main loop puts rows, one thread writes them, and any may read. No lock is held while the card is in
    use. In memory, rows are numbered from 1. On the card, they follow those of earlier runs.
    """

    def __init__(
        self,
        streams: Mapping[str, Stream],
        file: RecordFile | None = None,
        max_bytes: int = 0,
        require_room: Callable[[], None] = lambda: None,
    ) -> None:
        self.file = file
        self.problem: str | None = None
        self.refuses = False  # the latest write failed
        self._streams = streams
        self._allowances = {name: one.allowance for name, one in streams.items() if one.allowance}
        self._max_bytes = max_bytes
        self._require_room = require_room
        self._numbers = count(1)
        self._lock = threading.Lock()
        self._held: dict[str, dict[int, Row]] = defaultdict(dict)
        self._bytes: Counter[str] = Counter()
        self._set_offset_s: float | None = None  # for the rows on the card, until they have it
        self._seems_damaged = False
        self._base: int | None = None
        with suppress(sqlite3.Error, OSError):
            if not (file and _aside_path(file, _SALVAGING).exists()):
                self._base = file.highest_number() if file else 0

    def new_number(self) -> int:
        """Allots the next row number of this run."""
        return next(self._numbers)

    def put(self, row: Row) -> None:
        """Holds a row in memory for the next write. A stream that is over its limit loses its oldest rows.

        The row replaces any of the same number, so that a row can be written before it is complete.
        """
        with self._lock:
            held = self._held[row.stream]
            self._count(held.get(row.number), -1)
            held[row.number] = row
            self._count(row, +1)
            while self._bytes[row.stream] > self._streams[row.stream].held_bytes and len(held) > 1:
                self._count(held.pop(next(iter(held))), -1)

    def _count(self, row: Row | None, sign: int) -> None:
        """Adds a row's size to its stream's bytes in memory or, with a `sign` of −1, takes it off."""
        if row:
            self._bytes[row.stream] += sign * row.held_bytes

    @property
    def is_crowded(self) -> bool:
        """Whether rows that the card would take could be lost for want of memory before the next batch."""
        limits = ((name, self._streams[name].held_bytes) for name in self._allowances if self.file)
        return not self.refuses and any(0 < limit < 2 * self._bytes[name] for name, limit in limits)

    def clock_is_set(self, era: Era) -> None:
        """Gives this run's rows their true time: in memory at once, and on the card at the next write."""
        with self._lock:
            self._set_offset_s = era.offset_s
            for held in self._held.values():
                held.update({n: row._replace(offset_s=era.offset_s, synced=True) for n, row in held.items()})

    def write(self) -> None:
        """Writes the held rows to the file, after salvaging the file if it is damaged.

        An error of the card is not raised: the rows stay held, `refuses` is set, and `problem` says why.
        """
        if (file := self.file) is None:
            return
        try:
            self._salvage(file)
            self._write_held(file)
            self.problem, self.refuses = None, False
            if (damaged := _aside_path(file, _DAMAGED)).exists():
                self.problem = f"{file.path.name} was damaged, and is salvaged: delete {damaged.name}"
        except (sqlite3.Error, OSError) as error:
            self.refuses = True
            self.problem = f"cannot write {file.path.name}: {getattr(error, 'strerror', None) or error}"
            if is_damage(error) and not self._seems_damaged:
                self._seems_damaged = True
                self.write()

    def _write_held(self, file: RecordFile) -> None:
        """Writes the held rows and any correction of the clock, and frees the rows not replaced meanwhile."""
        with self._lock:
            rows = [row for name in self._allowances for row in self._held[name].values()]
            offset_s = self._set_offset_s
        if not (rows or offset_s is not None or self.refuses):
            return
        self._require_room()
        base = self._base = file.highest_number() if self._base is None else self._base
        numbered = [row._replace(number=base + row.number) for row in sorted(rows)]
        file.write(
            numbered, self._allowances, self._max_bytes, None if offset_s is None else (base, offset_s)
        )
        with self._lock:
            if offset_s is not None:
                self._set_offset_s = None
            for row in rows:
                if self._held[row.stream].get(row.number) is row:
                    self._count(self._held[row.stream].pop(row.number), -1)

    def _salvage(self, file: RecordFile) -> None:
        """Sets the file aside if it seems damaged, and copies every intact row of it into a new file.

        A copy that was cut short is made again. The old file ends up as `.damaged`.
        """
        old = _aside_path(file, _SALVAGING)
        if self._seems_damaged:
            self._require_room()
            log.warning("%s is damaged, and is being salvaged", file.path.name)
            with suppress(FileNotFoundError):
                if old.exists():  # then this is only the beginning of a copy
                    file.path.unlink()
                else:
                    file.path.rename(old)
            Path(f"{file.path}-journal").unlink(missing_ok=True)
            self._seems_damaged = False
        if old.exists():
            whole = RecordFile(old).dug_out()
            while rows := list(islice(whole, _SALVAGED_ROWS)):
                self._require_room()
                file.write(rows, self._allowances, self._max_bytes)
            old.replace(_aside_path(file, _DAMAGED))

    def _in_memory(self, stream: str) -> list[Row]:
        """Returns a stream's held rows in order, with the numbers that they will have on the card."""
        base = _ABOVE_ALL if self._base is None else self._base
        with self._lock:
            held = list(self._held[stream].values())
        return sorted(row._replace(number=base + row.number) for row in held)

    def _file_of(self, stream: str) -> RecordFile | None:
        """Returns the file that stores a stream, or None if the stream is only kept in memory."""
        return self.file if stream in self._allowances else None

    def first(self, stream: str, after: int = 0) -> tuple[Row, bytes] | None:
        """Returns a stream's first readable row above `after`, with its unpacked content, or None."""
        return next(filter(None, self.read(stream, Span(), after)), None)

    def newest(self, stream: str, most: int) -> list[tuple[Row, bytes]]:
        """Returns a stream's last `most` rows with their content, oldest first, without reading it all."""
        highest = max((row.number for row in self._in_memory(stream)), default=0)
        with suppress(sqlite3.Error, OSError):
            highest = max(highest, file.highest_number() if (file := self._file_of(stream)) else 0)
        reach = most
        while True:  # numbers have holes, so it may have to reach further back
            found = deque(filter(None, self.read(stream, Span(), max(highest - reach, 0))), most)
            if len(found) == most or reach >= highest:
                return list(found)
            reach *= 4

    def read(self, stream: str, span: Span, after: int = 0) -> Iterator[tuple[Row, bytes] | None]:
        """Yields a stream's rows that overlap `span` and are numbered above `after`, in order.

        Each comes with its unpacked content. None stands for what could not be read. If that is damage, the
        next write salvages the file.
        """
        held = [row for row in self._in_memory(stream) if row.number > after and span.meets(row)]
        losses: list[None] = []
        merged = heapq.merge(held, self._on_the_card(stream, span, after, losses), key=lambda row: row.number)
        for _, versions in groupby(merged, lambda row: row.number):
            row = next(versions)  # of two versions, the one in memory comes first and is the newer
            content = row.unpacked()
            self._seems_damaged |= content is None
            yield None if content is None else (row, content)
        yield from losses

    def times(self, stream: str, span: Span) -> Iterator[tuple[float, float]]:
        """Yields the first and last Unix time of each row that overlaps `span`, in no order.

        No row is unpacked, so this is quicker than `read`.
        """
        held = [
            row for row in self._in_memory(stream) if span.meets(row)
        ]  # first, since they move to the card
        return (row.times for row in chain(self._on_the_card(stream, span, 0, []), held))

    def _on_the_card(self, stream: str, span: Span, after: int, losses: list[None]) -> Iterator[Row]:
        """Yields a stream's rows from the file, and appends None to `losses` for each failure to read."""
        try:
            for row in file.read(stream, span, after) if (file := self._file_of(stream)) else ():
                if row:
                    yield row
                else:
                    self._seems_damaged = True
                    losses.append(None)
        except (sqlite3.Error, OSError):
            losses.append(None)
