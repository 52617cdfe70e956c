"""Delivers readings in order and at least once, through the spool only when the broker is slow or away."""

import logging
import math
import sqlite3
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Protocol

from daemon.mqtt.pace import Pace
from daemon.storage.salvage import DamagedSpool
from daemon.storage.spool import Message, Spool

log = logging.getLogger(__name__)

WINDOW = 256  # sent and not yet acknowledged
SAVE_AFTER_S = 0.5  # leaves half of the promised second for the disk
MEMORY_LIMIT = 10_000  # held while the spool cannot be written: about 6 MB
_MEMORY_BYTES = 8 << 20  # since a sweep can be a hundred times a reading's size
_RETRY_S = 2.0
_CORRUPT = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_UNREADABLE = (sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_IOERR_SHORT_READ)
_START = -(1 << 63)  # before every row
_KEPT_BYTES = 1 << 20  # an empty spool that is larger is given back to the disk


class Channel(Protocol):
    """A connection. On a new one, all that is unacknowledged is sent again."""

    def publish(self, topic: str, payload: bytes) -> int:
        """Returns the id by which the message will be acknowledged."""


class Outbox:
    """The order is: the window, what is next for it, the spool's rows past the cursor, then memory."""

    def __init__(self, path: Path, max_bytes: int, replay_per_s: float = math.inf) -> None:
        self.pace = Pace(replay_per_s)
        self.dropped = 0
        self.oversized: str | None = None  # the topic of what is being discarded for its size
        self._too_large = math.inf
        self._path = path
        self._damaged_path = path.with_suffix(".damaged")
        self._salvaging_path = path.with_suffix(".salvaging")
        self._salvage: DamagedSpool | None = None
        self._max_bytes = max_bytes
        self._spool: Spool | None = None
        self._fault: str | None = None
        self._retry_at = 0.0
        self._session: Channel | None = None
        self._window: dict[int, tuple[float, Message]] = {}
        self._waiting: deque[tuple[float, Message]] = deque()
        self._unsent: deque[tuple[float, Message]] = deque()
        self._cursor = _START
        self._backlog = False
        self._delivered_rows: list[int] = []
        self._removed_at = 0.0

    @property
    def problem(self) -> str | None:
        if self._fault is None and self._damaged_path.exists():
            return (
                f"a corrupt spool was salvaged and set aside; delete {self._damaged_path.name} to clear this"
            )
        return self._fault

    @property
    def spooled(self) -> int:
        return self._spool.count if self._spool else 0

    @property
    def in_memory(self) -> int:
        return len(self._window) + len(self._unsent) + len(self._waiting)

    @property
    def replay_left_s(self) -> int | None:
        """None if the broker is too slow for the backlog ever to end."""
        rate, left = self.pace.catching_up_per_s, self.spooled - len(self._delivered_rows)
        return 0 if not left else math.ceil(left / rate) if rate > 0 else None

    def upcoming(self, limit: int, now: float) -> list[Message]:
        """What is to be sent next, with up to `limit` rows of the spool."""
        stored: list[tuple[int, Message | None]] = []
        with self._guarded(now):
            stored = self._spool.after(self._cursor, limit) if self._spool else []
        return [message for _, message in (*self._unsent, *stored, *self._waiting) if message]

    def add(self, topic: str, payload: bytes, now: float) -> None:
        self._waiting.append((now, Message(topic, payload)))
        self.pace.reading_taken()

    def discard_from(self, size: float) -> None:
        """A message that the broker will never take would hold up every reading behind it."""
        if size != self._too_large:
            self._too_large, self.oversized = size, None

    def acknowledge(self, mid: int) -> None:
        _, message = self._window.pop(mid, (0.0, None))
        if message and message.row is not None:
            self._delivered_rows.append(message.row)

    def tick(self, session: Channel | None, now: float) -> None:
        if (self._spool is None or self._fault) and now >= self._retry_at:
            self._recover(now)
        if self._salvage and self._spool and not self._fault:
            self._restore(self._salvage, self._spool, now)
        self.pace.tick(now, sending=session is not None)
        if session and (self._fault or not self._salvage):
            self._send(session, now)
        if now - self._oldest_unsaved(now) >= SAVE_AFTER_S and not self._fault:
            self._save(now)
        if self._delivered_rows and now - self._removed_at >= SAVE_AFTER_S:
            self._remove_delivered(now)
        held = sum(len(message.payload) for _, message in self._waiting) if self._fault else 0
        while self._fault and (len(self._waiting) > MEMORY_LIMIT or held > _MEMORY_BYTES):
            held -= len(self._waiting.popleft()[1].payload)
            self.dropped += 1

    def close(self, now: float) -> None:
        self._remove_delivered(now)
        if self._spool is None:
            self._recover(now)
        self._save(now)
        if lost := sum(message.row is None for _, message in (*self._in_hand(), *self._waiting)):
            log.error("%d readings are lost: neither the broker nor the spool took them", lost)
        if self._spool:
            self._spool.close()
        self._window.clear()
        self._unsent.clear()
        self._waiting.clear()
        self._spool, self._salvage, self._backlog, self._retry_at = None, None, False, math.inf

    def _in_hand(self) -> Iterator[tuple[float, Message]]:
        return chain(self._window.values(), self._unsent)

    def _send(self, session: Channel, now: float) -> None:
        if session is not self._session:
            self._session, self._unsent, self._window = session, deque(self._in_hand()), {}
        if self._backlog and (room := WINDOW - len(self._window) - len(self._unsent)):
            self._unsent += ((now, message) for message in self._read_backlog(room, now))
        while len(self._window) < WINDOW and (queue := self._unsent or (not self._backlog and self._waiting)):
            if not self.pace.admit(reading=True):
                return
            since, message = queue.popleft()
            if len(message.payload) < self._too_large:
                self._window[session.publish(message.topic, message.payload)] = (since, message)
            else:
                self.oversized, self.dropped = self.oversized or message.topic, self.dropped + 1
                self._delivered_rows += [] if message.row is None else [message.row]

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
        sent = next((since for since, message in self._in_hand() if message.row is None), now)
        return min(sent, self._waiting[0][0]) if self._waiting else sent

    def _save(self, now: float) -> None:
        if self._spool is None:
            return
        sent = [message for _, message in self._in_hand() if message.row is None]
        with self._guarded(now):
            self._spool.append(sent + [message for _, message in self._waiting])
            if sent and not self._backlog:
                self._cursor = sent[-1].row or _START
            self._backlog |= bool(self._waiting)
            self._waiting.clear()
            self.dropped += sum(row > self._cursor for row in self._spool.trim())

    def _remove_delivered(self, now: float) -> None:
        self._removed_at = now
        if self._spool is None:
            return
        # Deleting a file needs no room, so this frees even a disk that is too full to delete a row from.
        with self._guarded(now), suppress(OSError):
            unfinished = self._backlog or self._salvage or any(message.row for _, message in self._in_hand())
            drained = not unfinished and self._spool.count <= len(self._delivered_rows)
            if drained and (self._fault or self._spool.file_bytes > _KEPT_BYTES):
                self._path.unlink()
                self._forget_spool()
                Path(f"{self._path}-wal").unlink(missing_ok=True)
        with self._guarded(now):
            if self._spool:
                self._spool.remove(self._delivered_rows)
                self._delivered_rows.clear()

    def _restore(self, damaged: DamagedSpool, spool: Spool, now: float) -> None:
        with self._guarded(now), suppress(OSError):
            if not damaged.restore_some(spool):
                self._salvaging_path.replace(self._damaged_path)
                Path(f"{self._salvaging_path}-wal").unlink(missing_ok=True)
                log.warning(
                    "%s was corrupt: %d readings could not be salvaged", self._path.name, damaged.lost
                )
                self._salvage, self.dropped = None, self.dropped + damaged.lost
            self._unsent = deque(entry for entry in self._unsent if entry[1].row is None)
            self._cursor, self._backlog = _START, True

    def _recover(self, now: float) -> None:
        with self._guarded(now):
            if self._spool is None:
                self._spool = Spool(self._path, self._max_bytes)
            if self._salvage is None and self._salvaging_path.exists():
                self._salvage = DamagedSpool(self._salvaging_path)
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
            code = getattr(error, "sqlite_errorcode", 0)
            if code & 0xFF in _CORRUPT or code in _UNREADABLE:
                self._set_aside(now)

    def _forget_spool(self) -> None:
        if self._spool:
            self._spool.close()
        self._spool = self._salvage = None
        self._cursor, self._backlog, self._retry_at = _START, False, 0.0
        self._delivered_rows.clear()

    def _set_aside(self, now: float) -> None:
        self._forget_spool()
        for _, message in self._in_hand():
            message.row = None
        try:
            self._path.replace(self._salvaging_path)
            with suppress(FileNotFoundError):
                Path(f"{self._path}-wal").replace(f"{self._salvaging_path}-wal")
        except OSError:  # on a read-only disk the fault simply stands
            self._retry_at = now + _RETRY_S
