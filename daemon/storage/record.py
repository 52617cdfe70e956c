"""A capped file of rows in SQLite. It holds the events, or the trend and the volts.

Rows are numbered, and kept and dropped by their numbers, so no clock can disorder them. Each use opens the
file afresh, so a card that is remounted, or a file that is deleted, needs no restart.
"""

import sqlite3
import struct
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from daemon.storage.pages import Pages
from daemon.storage.sectors import PATIENCE_S, RETRY_S
from daemon.storage.sectors import is_damage as is_damage

FORMAT_VERSION = 1
EVENTS_FILE, HISTORY_FILE = "events.db", "history.db"
_BUSY_S = 10.0
_CACHE_PAGES = 32
_READ_ROWS = 64  # at a time, so that a slow reader never holds the writer up
_TRIM_ROWS = 8
_SLACK = 2  # the most room that rows take in pages, over their size
_LAST_TIME_S = 2e11  # before the year 9999
_LARGEST_CONTENT = 4 << 20
# `Row` explains the times. `content` is packed with zlib, and its form is defined by events.py, tally.py and
# volts.py in daemon/history.
_SCHEMA = f"""
    PRAGMA auto_vacuum = INCREMENTAL;
    BEGIN;
    CREATE TABLE IF NOT EXISTS rows (number INTEGER PRIMARY KEY, stream TEXT NOT NULL, first_s REAL NOT NULL,
        last_s REAL NOT NULL, offset_s REAL NOT NULL, synced INTEGER NOT NULL, size INTEGER NOT NULL,
        crc INTEGER NOT NULL, content BLOB NOT NULL);
    CREATE INDEX IF NOT EXISTS by_stream ON rows (stream, number, first_s, last_s, offset_s, size);
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""
_COLUMNS = "number, CAST(stream AS BLOB), first_s, last_s, offset_s, synced, size, crc, CAST(content AS BLOB)"
_CRC = "crc_of(number, CAST(stream AS BLOB), first_s, last_s, {}, {})"
_SET_CLOCK = f"""
    UPDATE rows SET synced = 1, offset_s = ?2, crc = {_CRC.format("?2", 1)}
    WHERE number > ?1 AND NOT synced AND crc = {_CRC.format("offset_s", 0)}
"""

Read = TypeVar("Read")


class Row(NamedTuple):
    """One row of a record, which covers a span of time in one stream.

    `first_s` and `last_s` are on its run's monotonic clock, and adding `offset_s` gives Unix time. `synced`
    says whether the time of day had been set.
    """

    number: int
    stream: str
    first_s: float
    last_s: float
    offset_s: float
    synced: bool
    content: bytes  # packed

    @property
    def times(self) -> tuple[float, float]:
        """The row's first and last moments, in Unix time."""
        return self.first_s + self.offset_s, self.last_s + self.offset_s

    @property
    def held_bytes(self) -> int:
        """The memory that the row takes, with Python's overhead beside the content."""
        return len(self.content) + 300

    def unpacked(self) -> bytes | None:
        """Returns the decompressed content, or None if it is damaged or the row's times are impossible.

        zlib has a checksum, where SQLite would not notice a flipped digit.
        """
        with suppress(zlib.error, TypeError):
            content = (unpacker := zlib.decompressobj()).decompress(self.content, _LARGEST_CONTENT)
            if unpacker.eof and all(0 <= unix_s < _LAST_TIME_S for unix_s in self.times):
                return content
        return None


def packed(content: bytes) -> bytes:
    """Compresses a row's content with zlib."""
    packer = zlib.compressobj(1, wbits=12, memLevel=5)  # in 32 kB of memory, where the default takes 256
    return packer.compress(content) + packer.flush()


class Allowance(NamedTuple):
    """How much of a file one stream may keep: a `share` of its size, and at most `most_rows` rows.

    A stream may exceed its share while another leaves its own unused.
    """

    share: float
    most_rows: int | None = None


class Span(NamedTuple):
    """An interval of Unix time, with both ends included. By default it is all time."""

    since: float = 0.0
    until: float = _LAST_TIME_S

    def meets(self, row: Row) -> bool:
        """Returns whether the row's time overlaps this span."""
        first, last = row.times
        return last >= self.since and first <= self.until


def _crc(number: int, stream: bytes, *stamps: float) -> int | None:
    """Returns the CRC-32 of a row's number, stream and times, or None if one has the wrong type.

    The content is left out, since it has zlib's checksum.
    """
    with suppress(struct.error, TypeError):
        return zlib.crc32(stream + struct.pack("<qdddq", number, *stamps))
    return None


def _columns(row: Row) -> tuple[object, ...]:
    """Returns the values to insert for a row, in the table's order, with its size and checksum."""
    return *row[:-1], len(row.content), _crc(row.number, row.stream.encode(), *row[2:-1]), row.content


def _checked_row(number: int, columns: Sequence[Any]) -> Row:
    """Builds a row from its columns in the table. Raises ValueError if their checksum does not match."""
    *_, stream, first_s, last_s, offset_s, synced, _, crc, content = columns
    if _crc(number, stream, first_s, last_s, offset_s, synced) != crc:
        raise ValueError("the checksum does not match")
    return Row(number, stream.decode(), first_s, last_s, offset_s, bool(synced), content)


def _number(db: sqlite3.Connection, query: str, *arguments: object) -> int:
    """Runs a query that gives one integer, and returns it. NULL counts as 0."""
    return int(db.execute(query, arguments).fetchone()[0] or 0)


class RecordFile:
    """The SQLite file of one record. A file that does not exist reads as empty.

    Every method may raise `sqlite3.Error`. With `digs`, reading goes on past damage by reading the file page
    by page, which takes as much memory as the rows that are asked for.
    """

    def __init__(self, path: Path, *, digs: bool = True) -> None:
        self.path = path
        self._digs = digs

    def _connect(self, mode: str) -> sqlite3.Connection:
        """Opens the file with the URI parameter `mode`. Refuses a format from a newer release."""
        db = sqlite3.connect(
            f"{self.path.absolute().as_uri()}?{mode}", timeout=_BUSY_S, isolation_level=None, uri=True
        )
        try:
            db.execute(f"PRAGMA cache_size = {_CACHE_PAGES}")
            if (version := _number(db, "PRAGMA user_version")) > FORMAT_VERSION:
                raise sqlite3.OperationalError(f"its format, {version}, is from a newer release of sixport")
        except sqlite3.Error:
            db.close()
            raise
        return db

    def _select(self, query: str, *arguments: object) -> list[tuple[Any, ...]]:
        """Runs a query on a connection of its own, and returns all the rows. A missing file gives none."""
        if not self.path.exists():
            return []
        try:
            db = self._connect("mode=rw")  # which undoes a write that a power cut has torn
        except sqlite3.OperationalError as error:
            if not getattr(error, "sqlite_errorname", "").startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN")):
                raise
            db = self._connect("immutable=1")  # it cannot be undone here, so the checksums must do
        with closing(db):
            return db.execute(query, arguments).fetchall() if _number(db, "PRAGMA user_version") else []

    def obstacle(self) -> str | None:
        """Returns why the file cannot be read at all, or None if it can be, or is only damaged."""
        try:
            self._select("SELECT 1")
        except sqlite3.Error as error:
            return None if is_damage(error) else str(error)
        return None

    def highest_number(self) -> int:
        """Returns the highest row number in the file, or 0 if it has no rows."""
        return next((number or 0 for (number,) in self._select("SELECT max(number) FROM rows")), 0)

    def read(self, stream: str, span: Span, after: int) -> Iterator[Row | None]:
        """Yields a stream's rows that overlap `span` and are numbered above `after`, in order.

        At damage it yields one None and then, with `digs`, the intact rows that follow.
        """
        wanted = "stream = ? AND number > ? AND last_s + offset_s >= ? AND first_s + offset_s <= ?"
        query = f"SELECT {_COLUMNS} FROM rows WHERE {wanted} ORDER BY number LIMIT {_READ_ROWS}"
        try:
            while found := self._select(query, stream, after, *span):
                for number, *columns in found:
                    yield _checked_row(number, columns)
                    after = number
        except (sqlite3.DatabaseError, ValueError) as error:
            if isinstance(error, sqlite3.Error) and not is_damage(error):
                raise
            yield None
            if self._digs:
                whole: list[Row] = []
                with suppress(
                    OSError
                ):  # the None has reported the loss. A reader discards nothing, so it need not wait
                    for row in self.dug_out(patience_s=0):
                        if row.stream == stream and row.number > after and span.meets(row):
                            whole.append(row)
                yield from {row.number: row for row in sorted(whole)}.values()

    def dug_out(self, patience_s: float = PATIENCE_S) -> Iterator[Row]:
        """Yields every intact row of a damaged file, in any order, by reading its pages directly.

        It waits `patience_s` in all for read errors to pass, and then raises OSError if the disk is away.
        """
        pages = Pages(self.path, _checked_row)
        # New rows wait for the salvage, so a file that is wholly lost on a working disk must be given up.
        pages.sectors.control_files += self.path.parent.glob("*.json")

        def patiently(read: Callable[[], Read]) -> Read:
            """Calls `read` again after each OSError, until it succeeds or the patience is used up."""
            nonlocal patience_s
            while True:
                pages.sectors.gives_up = patience_s <= 0
                try:
                    return read()
                except OSError:
                    if pages.sectors.gives_up:
                        raise
                time.sleep(RETRY_S)
                patience_s -= RETRY_S

        for number in patiently(pages.open):
            yield from (row for row in patiently(partial(pages.rows, number)) if row.unpacked() is not None)

    def write(
        self,
        rows: Sequence[Row],
        allowances: Mapping[str, Allowance],
        max_bytes: int,
        set_clock: tuple[int, float] | None = None,
    ) -> None:
        """Writes rows in one transaction, and drops the oldest rows to keep the file within `max_bytes`.

        A row replaces the stored row of the same number. `set_clock` is a row number and a true `offset_s`,
        which is given to the stored rows above that number whose clock was not yet set.
        """
        with closing(self._connect("mode=rwc")) as db:
            if not _number(db, "PRAGMA user_version"):
                db.executescript(_SCHEMA)
            db.execute("PRAGMA secure_delete = OFF")  # some builds would write zeros over all that is dropped
            db.execute("BEGIN IMMEDIATE")
            if set_clock:
                db.create_function("crc_of", 6, _crc)
                db.execute(_SET_CLOCK, set_clock)
            # Room is made first, so that a full file reuses its pages and none has to be moved.
            needed = _SLACK * sum(len(row.content) for row in rows)
            _keep_within(db, allowances, max_bytes - min(needed, max_bytes // 10))
            db.executemany(
                "INSERT OR REPLACE INTO rows VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", map(_columns, rows)
            )
            _keep_within(db, allowances, max_bytes)
            for _ in range(_number(db, "PRAGMA page_count") - max_bytes // _number(db, "PRAGMA page_size")):
                db.execute("PRAGMA incremental_vacuum(1)")  # Python steps it only once, which frees one page
            db.execute("COMMIT")


def _used_bytes(db: sqlite3.Connection) -> int:
    pages = _number(db, "PRAGMA page_count") - _number(db, "PRAGMA freelist_count")
    return pages * _number(db, "PRAGMA page_size")


def _keep_within(db: sqlite3.Connection, allowances: Mapping[str, Allowance], max_bytes: int) -> None:
    """Deletes old rows until each stream is within its `most_rows`, and the file within `max_bytes`.

    For the size, it takes the oldest rows of the stream that is furthest over its share.
    """
    for stream, (_, most_rows) in allowances.items():
        if most_rows:
            last_to_go = "SELECT number FROM rows WHERE stream = ?1 ORDER BY number DESC LIMIT 1 OFFSET ?2"
            db.execute(
                f"DELETE FROM rows WHERE stream = ?1 AND number <= ({last_to_go})", (stream, most_rows)
            )
    if _used_bytes(db) <= max_bytes:
        return
    sizes = {name: _number(db, "SELECT sum(size) FROM rows WHERE stream = ?", name) for name in allowances}
    while _used_bytes(db) > max_bytes:
        greediest = max(sizes, key=lambda stream: sizes[stream] / allowances[stream].share)
        query = "SELECT number, size FROM rows WHERE stream = ? ORDER BY number LIMIT ?"
        if not (oldest := db.execute(query, (greediest, _TRIM_ROWS)).fetchall()):
            break
        db.execute("DELETE FROM rows WHERE stream = ? AND number <= ?", (greediest, oldest[-1][0]))
        sizes[greediest] -= sum(size for _, size in oldest)
