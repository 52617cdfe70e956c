"""Reads the messages of a damaged spool in order, where it lies, and counts those that are lost."""

import math
import time
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from daemon.storage.pages import PAGE, Pages
from daemon.storage.sectors import PATIENCE_S, RETRY_S
from daemon.storage.spool import BEFORE_ALL_ROWS, Message, Spool

_PAGES_AT_ONCE = 64  # so that readings go on meanwhile
_READ_AHEAD = 256  # rows
_READ_AHEAD_BYTES = 1 << 20  # since a row can be a long sweep
_WIDEST_GAP = 1 << 30  # a wider one lies before the first row, or after those of `Spool.restore`
_MOST_ROWS_IN_A_PAGE = PAGE // 400


class _Leaf(NamedTuple):
    first_row: int
    page: int
    rows: int


def _message(row: int, columns: list[Any]) -> Message | None:
    if columns[0] == b"messages":  # SQLite's own note of the highest row number
        return None
    _, topic, payload, crc = columns
    if not (topic and payload) or zlib.crc32(topic + payload) != crc:
        raise ValueError("the checksum does not match")
    return Message(topic.decode(), payload, row)


class DamagedSpool:
    """Pages lie in any order, so it first surveys them all, and then reads them by their first rows."""

    def __init__(self, path: Path, cursor: int = BEFORE_ALL_ROWS) -> None:
        self.path = path
        self.cursor = cursor  # the last row that was taken
        self.error: str | None = None  # why it cannot be read at present
        self._pages = Pages(path, _message)
        self._unsurveyed: range | None = None
        self._leaves: list[_Leaf] = []  # after the survey, the next one is last
        self._rows_in_leaves = 0
        self._ahead: dict[int, Message] = {}
        self._gaps = 0
        self._has_rows = False
        self._failing_since = math.inf
        self._retry_at = -math.inf

    @property
    def left(self) -> int:
        return self._rows_in_leaves + len(self._ahead)

    @property
    def is_exhausted(self) -> bool:
        return self._is_surveyed and not self.left

    @property
    def is_out_of_reach(self) -> bool:
        """None of it has been readable for so long that newer readings should not wait for it."""
        return self.error is not None and self._pages.sectors.gives_up

    @property
    def was_all_read(self) -> bool:
        return not self._pages.sectors.given_up

    @property
    def is_sound(self) -> bool:
        """Whether the error that set it aside has passed, and left no trace."""
        return self._pages.is_sound and not self._gaps

    @property
    def lost(self) -> int:
        """The gaps in the rows' numbers. A bad page at either end leaves none, and is counted as full."""
        bad_pages, given_up = self._pages.unreadable, self._pages.sectors.given_up
        if not self._pages.knows_free_pages and (self._has_rows or given_up):
            bad_pages = min(bad_pages, given_up)  # the others may just be empty
        return self._gaps or bad_pages * _MOST_ROWS_IN_A_PAGE

    @property
    def _is_surveyed(self) -> bool:
        return self._unsurveyed is not None and not self._unsurveyed

    def read_on(self, now: float) -> None:
        """Does a little of the work. After a read error it later goes on from the same page."""
        if now < self._retry_at:
            return
        self._pages.sectors.gives_up = now - self._failing_since >= PATIENCE_S
        try:
            if not self._is_surveyed:
                self._survey()
            if self._is_surveyed:
                self._read_ahead()
        except OSError as error:
            self.error = error.strerror or str(error)
            self._failing_since, self._retry_at = min(self._failing_since, now), now + RETRY_S
        else:
            self.error = None
            if self.was_all_read:  # or else the card is worn, and each further bad page would hold all up
                self._failing_since = math.inf

    def _survey(self) -> None:
        if self._unsurveyed is None:
            self._unsurveyed = self._pages.open()
        for page in self._unsurveyed[:_PAGES_AT_ONCE]:
            if rows := [row for row in self._rows_of(page) if row > self.cursor]:
                self._leaves.append(_Leaf(min(rows), page, len(rows)))
                self._rows_in_leaves += len(rows)
                self._has_rows = True
            self._unsurveyed = self._unsurveyed[1:]
        if not self._unsurveyed:
            self._leaves.sort(reverse=True)

    def _read_ahead(self) -> None:
        while self._leaves and len(self.upcoming()) < _READ_AHEAD and self._bytes_ahead < _READ_AHEAD_BYTES:
            leaf = self._leaves[-1]
            self._ahead |= {
                row: found for row, found in self._rows_of(leaf.page).items() if row > self.cursor
            }
            self._rows_in_leaves -= self._leaves.pop().rows

    @property
    def _bytes_ahead(self) -> int:
        return sum(len(message.payload) for message in self.upcoming())

    def _rows_of(self, page: int) -> dict[int, Message]:
        return {message.row or 0: message for message in self._pages.rows(page)}

    def upcoming(self) -> list[Message]:
        """What can be taken now. Stale pages overlap others, so a row waits for all that begin before it."""
        unread_from = self._leaves[-1].first_row if self._leaves else math.inf
        return [self._ahead[row] for row in sorted(self._ahead) if row < unread_from]

    def restore_some(self, spool: Spool) -> bool:
        """For a program that wants a copy: a few rows at a time. False once no more can be read."""
        self.path.stat()  # a file that is not there is an error, and not an empty spool
        time.sleep(max(0, self._retry_at - time.monotonic()))
        self.read_on(time.monotonic())
        if messages := self.upcoming():
            spool.restore(messages)
            self.take(len(messages))
        return bool(messages) or not (self.is_exhausted or self.is_out_of_reach)

    def take(self, limit: int) -> list[Message]:
        taken = self.upcoming()[:limit]
        for row in (message.row or 0 for message in taken):
            if (gap := row - self.cursor - 1) < _WIDEST_GAP:
                self._gaps += gap
            del self._ahead[row]
            self.cursor = row
        return taken
