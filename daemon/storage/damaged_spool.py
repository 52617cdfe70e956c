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
    """A page of the file that holds messages, with its lowest row number and its count of rows."""

    first_row: int
    page: int
    rows: int


def _message(row: int, columns: list[Any]) -> Message | None:
    """Decodes a spool's row, or returns None for another table's. Raises ValueError at a bad checksum."""
    if columns[0] == b"messages":  # SQLite's own note of the highest row number
        return None
    _, topic, payload, crc = columns
    if not (topic and payload) or zlib.crc32(topic + payload) != crc:
        raise ValueError("the checksum does not match")
    return Message(topic.decode(), payload, row)


class DamagedSpool:
    """Reads the rows after `cursor` out of one damaged spool file, a little at a time.

    SQLite's pages lie in any order, so it first surveys them all, and then reads them in the order of their
    first rows.

    If the file's header is lost, so is its list of free pages, and readings that were already delivered may
    be read again.
    """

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
        """The number of messages that have been found so far and are not yet taken."""
        return self._rows_in_leaves + len(self._ahead)

    @property
    def is_exhausted(self) -> bool:
        """Whether the whole file is surveyed, and every message found in it is taken."""
        return self._is_surveyed and not self.left

    @property
    def is_out_of_reach(self) -> bool:
        """Whether the file has been unreadable for so long that newer readings should not wait for it."""
        return self.error is not None and self._pages.sectors.gives_up

    @property
    def was_all_read(self) -> bool:
        """Whether every read so far has succeeded in the end, so that no sector was given up."""
        return not self._pages.sectors.given_up

    @property
    def is_sound(self) -> bool:
        """Whether no damage or missing row was found, so that the file was set aside for a passing error."""
        return self._pages.is_sound and not self._gaps

    @property
    def lost(self) -> int:
        """An estimate of how many messages are lost, from the gaps in the row numbers.

        A bad page at either end of the rows leaves no gap. So if there is no gap, each bad page is counted as
        full.
        """
        bad_pages, given_up = self._pages.unreadable, self._pages.sectors.given_up
        if not self._pages.knows_free_pages and (self._has_rows or given_up):
            bad_pages = min(bad_pages, given_up)  # the others may just be empty
        return self._gaps or bad_pages * _MOST_ROWS_IN_A_PAGE

    @property
    def _is_surveyed(self) -> bool:
        return self._unsurveyed is not None and not self._unsurveyed

    def read_on(self, now: float) -> None:
        """Surveys a few more pages or, after the survey, reads a few more messages ahead.

        A read error is kept in `error` and not raised. A later call goes on from the same page.
        """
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
            if self.was_all_read:  # on a worn card, the next bad page is given up without a new wait
                self._failing_since = math.inf

    def _survey(self) -> None:
        """Looks through the next few pages, and notes each that holds rows past the cursor."""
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
        """Loads the next pages' messages into memory, until enough are ready to be taken."""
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
        """Returns the intact messages in a page, by their row numbers."""
        return {message.row or 0: message for message in self._pages.rows(page)}

    def upcoming(self) -> list[Message]:
        """Returns the messages that can be taken now, in order, without taking them.

        Stale pages overlap others, so a row is held back until every page that begins before it is read.
        """
        unread_from = self._leaves[-1].first_row if self._leaves else math.inf
        return [self._ahead[row] for row in sorted(self._ahead) if row < unread_from]

    def restore_some(self, spool: Spool) -> bool:
        """Copies the next few messages into `spool`. Returns False once no more can be read.

        This is for a program that wants a copy of the file. After a read error it sleeps until the retry.
        """
        self.path.stat()  # a file that is not there is an error, and not an empty spool
        time.sleep(max(0, self._retry_at - time.monotonic()))
        self.read_on(time.monotonic())
        if messages := self.upcoming():
            spool.restore(messages)
            self.take(len(messages))
        return bool(messages) or not (self.is_exhausted or self.is_out_of_reach)

    def take(self, limit: int) -> list[Message]:
        """Removes and returns up to `limit` messages, in order. Moves the cursor, and counts skipped rows."""
        taken = self.upcoming()[:limit]
        for row in (message.row or 0 for message in taken):
            if (gap := row - self.cursor - 1) < _WIDEST_GAP:
                self._gaps += gap
            del self._ahead[row]
            self.cursor = row
        return taken
