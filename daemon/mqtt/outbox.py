"""Delivers readings in order and at least once, through the spool only when the broker is slow or away."""

import logging
import math
import sqlite3
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol

from daemon.storage.spool import Message, Spool

log = logging.getLogger(__name__)

WINDOW = 256  # sent and not yet acknowledged
SAVE_AFTER_S = 0.5  # leaves half of the promised second for the disk
MEMORY_LIMIT = 10_000  # held while the spool cannot be written: about 6 MB
_RETRY_S = 2.0
_CORRUPT = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Channel(Protocol):
    """A connection. On a new one, all that is unacknowledged is sent again."""

    def publish(self, topic: str, payload: bytes) -> int:
        """Returns the id by which the message will be acknowledged."""


class Outbox:
    """The order of delivery is: the window, the spool's rows past the cursor, then what waits in memory."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self.dropped = 0
        self._path = path
        self._damaged_path = path.with_suffix(".damaged")
        self._max_bytes = max_bytes
        self._spool: Spool | None = None
        self._fault: str | None = None
        self._retry_at = 0.0
        self._session: Channel | None = None
        self._window: dict[int, tuple[float, Message]] = {}
        self._waiting: deque[tuple[float, Message]] = deque()
        self._cursor = 0
        self._backlog = False
        self._delivered_rows: list[int] = []
        self._removed_at = 0.0

    @property
    def problem(self) -> str | None:
        if self._fault is None and self._damaged_path.exists():
            return f"a corrupt spool was set aside; delete {self._damaged_path.name} to clear this"
        return self._fault

    @property
    def spooled(self) -> int:
        return self._spool.count if self._spool else 0

    @property
    def in_memory(self) -> int:
        return len(self._window) + len(self._waiting)

    def add(self, topic: str, payload: bytes, now: float) -> None:
        self._waiting.append((now, Message(topic, payload)))

    def acknowledge(self, mid: int) -> None:
        _, message = self._window.pop(mid, (0.0, None))
        if message and message.row is not None:
            self._delivered_rows.append(message.row)

    def tick(self, session: Channel | None, now: float) -> None:
        if (self._spool is None or self._fault) and now >= self._retry_at:
            self._recover(now)
        if session:
            self._send(session, now)
        if now - self._oldest_unsaved(now) >= SAVE_AFTER_S and not self._fault:
            self._save(now)
        if self._delivered_rows and now - self._removed_at >= SAVE_AFTER_S:
            self._remove_delivered(now)
        while self._fault and len(self._waiting) > MEMORY_LIMIT:
            self._waiting.popleft()
            self.dropped += 1

    def close(self, now: float) -> None:
        self._remove_delivered(now)
        self._save(now)
        if lost := sum(message.row is None for _, message in (*self._window.values(), *self._waiting)):
            log.error("%d readings are lost: neither the broker nor the spool took them", lost)
        if self._spool:
            self._spool.close()
        self._window.clear()
        self._waiting.clear()
        self._spool, self._backlog, self._retry_at = None, False, math.inf

    def _send(self, session: Channel, now: float) -> None:
        batch: list[tuple[float, Message]] = []
        if session is not self._session:
            self._session, batch, self._window = session, list(self._window.values()), {}
        if self._backlog and (room := WINDOW - len(self._window) - len(batch)):
            batch += [(now, message) for message in self._read_backlog(room, now)]
        while self._waiting and not self._backlog and len(self._window) + len(batch) < WINDOW:
            batch.append(self._waiting.popleft())
        for since, message in batch:
            self._window[session.publish(message.topic, message.payload)] = (since, message)

    def _read_backlog(self, limit: int, now: float) -> list[Message]:
        rows: list[tuple[int, Message | None]] = []
        with self._guarded(now):
            rows = self._spool.after(self._cursor, limit) if self._spool else []
        self._backlog = len(rows) == limit
        for self._cursor, message in rows:
            if message is None:
                self.dropped += 1
                self._delivered_rows.append(self._cursor)
        return [message for _, message in rows if message]

    def _oldest_unsaved(self, now: float) -> float:
        sent = next((since for since, message in self._window.values() if message.row is None), now)
        return min(sent, self._waiting[0][0]) if self._waiting else sent

    def _save(self, now: float) -> None:
        if self._spool is None:
            return
        sent = [message for _, message in self._window.values() if message.row is None]
        with self._guarded(now):
            self._spool.append(sent + [message for _, message in self._waiting])
            if sent and not self._backlog:
                self._cursor = sent[-1].row or 0
            self._backlog |= bool(self._waiting)
            self._waiting.clear()
            self.dropped += sum(row > self._cursor for row in self._spool.trim())

    def _remove_delivered(self, now: float) -> None:
        self._removed_at = now
        if self._spool and not self._fault:
            with self._guarded(now):
                self._spool.remove(self._delivered_rows)
                self._delivered_rows.clear()

    def _recover(self, now: float) -> None:
        with self._guarded(now):
            if self._spool is None:
                self._spool = Spool(self._path, self._max_bytes)
            self._backlog = True
            if self._fault:
                self._spool.test_write()
            self._fault = None

    @contextmanager
    def _guarded(self, now: float) -> Iterator[None]:
        """A spool that fails becomes an alarm, and never stops live publishing."""
        try:
            yield
        except sqlite3.Error as error:
            self._fault = f"{self._path.name}: {error}"
            self._retry_at = now + _RETRY_S
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _CORRUPT:
                self._set_aside()

    def _set_aside(self) -> None:
        if self._spool:
            unsent = self._spool.count - len(self._delivered_rows) - len(self._window)
            self.dropped += max(0, unsent)
            self._spool.close()
        self._spool, self._cursor, self._backlog = None, 0, False
        self._delivered_rows.clear()
        for _, message in self._window.values():
            message.row = None
        with suppress(OSError):  # on a read-only disk the fault simply stands
            self._path.replace(self._damaged_path)
            Path(f"{self._path}-wal").unlink(missing_ok=True)
            self._retry_at = 0.0
