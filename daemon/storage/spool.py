"""Messages that the broker has not acknowledged, kept in SQLite, oldest first."""

import shutil
import sqlite3
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

FORMAT_VERSION = 1
BEFORE_ALL_ROWS = -(1 << 63)
DISK_FULL = "the disk is full"
SPARE_BYTES = 1 << 18  # a full disk must have this much again, or its alarm would come and go with each row
_TRIM_ROWS = 32
_RESERVE_BYTES = 4 << 20  # left free on the disk, since deleting rows needs room too
_ROW_OVERHEAD = 1.5
_SALVAGED_BELOW = 1 << 40  # more rows than a spool ever holds


@dataclass(slots=True)
class Message:
    topic: str
    payload: bytes
    row: int | None = None  # set once it is in the spool


def _checksum(message: Message) -> int:
    return zlib.crc32(message.topic.encode() + message.payload)


def has_room(folder: Path, needed: float) -> bool:
    """Returns whether the folder's disk can take `needed` bytes and still keep a reserve free."""
    try:
        disk = shutil.disk_usage(folder)
    except OSError:
        return True  # the write will tell
    return disk.free - needed >= min(_RESERVE_BYTES, disk.total / 3)


class Spool:
    """A queue of messages in an SQLite file, capped at `max_bytes`. Any method may raise `sqlite3.Error`."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self._path, self._max_bytes = path, max_bytes
        self._db = sqlite3.connect(path, timeout=0)
        try:
            self._prepare()
            self.count = self._number("SELECT count(*) FROM messages")
        except sqlite3.Error:
            self._db.close()
            raise

    def _prepare(self) -> None:
        """Locks and configures the database, and creates the table in a new file. Refuses a newer format."""
        # An exclusive lock spares the WAL its shared-memory file, which a full disk could not hold.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        version = self._number("PRAGMA user_version")
        if version > FORMAT_VERSION:
            raise sqlite3.OperationalError(f"format {version} is from a newer release of sixport")
        for pragma in ("journal_mode = WAL", "synchronous = FULL", "journal_size_limit = 262144"):
            self._db.execute(f"PRAGMA {pragma}")
        self._db.execute("PRAGMA wal_autocheckpoint = 64")
        self._db.execute("PRAGMA cache_size = 32")  # pages; a queue touches only its two ends
        if version == 0:
            self._db.execute(
                "CREATE TABLE IF NOT EXISTS messages (row INTEGER PRIMARY KEY AUTOINCREMENT,"
                " topic TEXT NOT NULL, payload BLOB NOT NULL, crc INTEGER NOT NULL)"
            )
            self.test_write()

    def _number(self, query: str, *arguments: int) -> int:
        """Runs a query that gives one integer, and returns it."""
        return int(self._db.execute(query, arguments).fetchone()[0])

    def test_write(self) -> None:
        """Writes the format's version to the file, which raises if the disk refuses writes."""
        self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    def append(self, messages: Sequence[Message]) -> None:
        """Stores messages at the end of the queue in one transaction, and sets the `row` of each."""
        self.require_room(messages)
        insert = "INSERT INTO messages (topic, payload, crc) VALUES (?, ?, ?)"
        with self._db:
            rows = [self._db.execute(insert, (m.topic, m.payload, _checksum(m))).lastrowid for m in messages]
        for message, row in zip(messages, rows, strict=True):
            message.row = row
        self.count += len(rows)

    def restore(self, messages: Sequence[Message]) -> None:
        """Stores salvaged messages ahead of all appended ones, in their own order.

        A message that is restored twice is stored once.
        """
        self.require_room(messages)
        rows = [((m.row or 0) - _SALVAGED_BELOW, m.topic, m.payload, _checksum(m)) for m in messages]
        with self._db:
            added = self._db.executemany("INSERT OR IGNORE INTO messages VALUES (?, ?, ?, ?)", rows).rowcount
        self.count += added

    def require_room(self, messages: Sequence[Message], spare_bytes: int = 0) -> None:
        """Raises `sqlite3.OperationalError` unless the disk has room for the messages and `spare_bytes`."""
        needed = spare_bytes + _ROW_OVERHEAD * sum(len(message.payload) for message in messages)
        needed -= self._number("PRAGMA freelist_count") * self._number("PRAGMA page_size")
        if needed > 0 and not has_room(self._path.parent, needed):
            raise sqlite3.OperationalError(DISK_FULL)

    @property
    def file_bytes(self) -> int:
        return self._number("PRAGMA page_count") * self._number("PRAGMA page_size")

    def after(self, row: int, limit: int) -> list[tuple[int, Message | None]]:
        """Returns up to `limit` rows that follow `row`, each as (row number, message).

        The message is None if it fails its checksum: SQLite does not notice a flipped digit.
        """
        query = (
            "SELECT row, CAST(topic AS BLOB), CAST(payload AS BLOB), crc FROM messages"
            " WHERE row > ? ORDER BY row LIMIT ?"
        )
        return [
            (found, Message(topic.decode(), payload, found))
            if topic and payload and zlib.crc32(topic + payload) == crc
            else (found, None)
            for found, topic, payload, crc in self._db.execute(query, (row, limit))
        ]

    def remove(self, rows: Iterable[int]) -> None:
        with self._db:
            removed = self._db.executemany("DELETE FROM messages WHERE row = ?", ((row,) for row in rows))
        self.count -= removed.rowcount

    def trim(self) -> list[int]:
        """Removes the oldest rows until the spool is within its cap, and returns their numbers."""
        trimmed: list[int] = []
        with self._db:
            while self.count > len(trimmed) and self._used_bytes() > self._max_bytes:
                oldest = self._db.execute("SELECT row FROM messages ORDER BY row LIMIT ?", (_TRIM_ROWS,))
                rows = [row for (row,) in oldest]
                self._db.execute("DELETE FROM messages WHERE row <= ?", (rows[-1],))
                trimmed += rows
        self.count -= len(trimmed)
        return trimmed

    def _used_bytes(self) -> int:
        pages = self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")
        return pages * self._number("PRAGMA page_size")

    def close(self) -> None:
        self._db.close()
