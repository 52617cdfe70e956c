"""Delivers readings in order and at least once, through the spool only when the broker is slow or away.

A message is sent straight from memory if nothing older is left. If it is not acknowledged within
`SAVE_AFTER_S`, it is saved in the spool, and deleted from there once it is. A damaged spool is set aside, and
is delivered from where it lies while a new one takes its place. If no spool can be written, messages wait in
memory, up to a limit.
"""

import logging
import math
import sqlite3
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Protocol

from daemon.mqtt.pace import Pace
from daemon.storage.damaged_spool import DamagedSpool
from daemon.storage.salvage import Salvage
from daemon.storage.sectors import RETRY_S, is_damage
from daemon.storage.spool import BEFORE_ALL_ROWS, DISK_FULL, SPARE_BYTES, Message, Spool

log = logging.getLogger(__name__)

WINDOW = 256  # sent and not yet acknowledged
SAVE_AFTER_S = 0.5  # leaves half of the promised second for the disk
MEMORY_LIMIT = 10_000  # held while the spool cannot be written: about 6 MB
_MEMORY_BYTES = 8 << 20  # since a sweep can be a hundred times a reading's size
_MOST_PRECIOUS = 1000  # kept in memory beside the spool
_KEPT_BYTES = 1 << 20  # an empty spool that is larger is given back to the disk


class Channel(Protocol):
    """A connection to the broker. On a new one, all that is unacknowledged is sent again."""

    def publish(self, topic: str, payload: bytes) -> int:
        """Sends a message, and returns the id by which it will be acknowledged."""


@dataclass(slots=True)
class _Held:
    """A message in the outbox's memory, which has been there `since` that time."""

    since: float
    message: Message
    salvaged_from: DamagedSpool | None = None  # then its row is of that file, and not of the spool
    precious: bool = False

    @property
    def spool_row(self) -> int | None:
        """The message's row in the present spool, or None if it is unsaved or from a damaged file."""
        return None if self.salvaged_from else self.message.row


def _cause(error: sqlite3.Error | OSError) -> str:
    """Returns a short text for the alarm from an error of SQLite or the disk."""
    if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL:
        return DISK_FULL  # in the spool's own words, so that the alarm's text is steady
    return getattr(error, "strerror", None) or str(error)


class Outbox:
    """The queue of messages for the broker, in memory and in the spool.

    From oldest to newest, they lie in: the window, which is in flight; `_unsent`, which is next for it;
    damaged files; the rest of the spool; and `_waiting`, which is only in memory.
    """

    def __init__(self, path: Path, max_bytes: int, replay_per_s: float = math.inf) -> None:
        self.pace = Pace(replay_per_s)
        self.dropped = 0
        self.oversized: str | None = None  # the topic of what is being discarded for its size
        self.refused: str | None = None  # a topic that is discarded, since the broker refuses it
        self.holds_back: Callable[[str], bool] = lambda _: False  # whether a topic must wait to be sent
        self._too_large = math.inf
        self._urgent = False
        self._path = path
        self._salvage = Salvage(path)
        self._max_bytes = max_bytes
        self._spool: Spool | None = None
        self._fault: str | None = None
        self._retry_at = 0.0
        self._session: Channel | None = None
        self._window: dict[int, _Held] = {}
        self._unsent: deque[_Held] = deque()
        self._waiting: deque[_Held] = deque()
        self._precious: dict[int | None, _Held] = {}  # by their rows, which are past the cursor
        self._cursor = BEFORE_ALL_ROWS  # the last row that was taken from the spool
        self._backlog = False  # whether the spool may have rows past the cursor
        self._delivered_rows: list[int] = []
        self._settled_at = 0.0

    @property
    def problem(self) -> str | None:
        """The text for the alarm while the spool cannot be used or was damaged, or else None."""
        return "; ".join(filter(None, (self._fault, self._salvage.problem))) or None

    @property
    def spooled(self) -> int:
        """The number of messages on the disk: in the spool, and still to be delivered from damaged files."""
        salvaged = self._salvage.left + sum(held.salvaged_from is not None for held in self._in_hand())
        return salvaged + (self._spool.count if self._spool else 0)

    @property
    def in_memory(self) -> int:
        """The number of messages in memory that are in flight or yet to be sent."""
        return len(self._window) + len(self._unsent) + len(self._waiting)

    @property
    def replay_left_s(self) -> int | None:
        """The seconds until the backlog is delivered, or None if the broker is too slow for it ever to be."""
        rate, left = self.pace.catching_up_per_s, self.spooled - len(self._delivered_rows)
        return 0 if not left else math.ceil(left / rate) if rate > 0 else None

    def upcoming(self, limit: int, now: float) -> list[Message]:
        """Returns the messages that are to be sent next, in order, without taking them.

        They are all the unsent ones in memory, and up to `limit` from the disk.
        """
        stored = [message for _, message in self._rows_past_cursor(limit, now) if message]
        unsent, waiting = ([held.message for held in queue] for queue in (self._unsent, self._waiting))
        return unsent + (self._salvage.upcoming() + stored)[:limit] + waiting

    def add(
        self, topic: str, payload: bytes, now: float, *, urgent: bool = False, precious: bool = False
    ) -> None:
        """Queues a message.

        An `urgent` one is saved at the next tick, so that no kill can lose it. A `precious` one that a full
        spool drops is kept in memory, and is still sent in its turn.
        """
        self._waiting.append(_Held(now, Message(topic, payload), precious=precious))
        self._urgent |= urgent
        self.pace.reading_taken()

    def discard_from(self, size: float) -> None:
        """Has messages of `size` bytes or more discarded when their turn comes; infinity ends that.

        A message that the broker will never take would hold up every reading behind it.
        """
        if size != self._too_large:
            self._too_large, self.oversized = size, None

    def acknowledge(self, mid: int) -> None:
        """Takes the message with this id out of the window, and marks its row in the spool for deletion."""
        if held := self._window.pop(mid, None):
            self._done_with(held)

    def tick(self, session: Channel | None, now: float) -> None:
        """Does one turn's work: sends what it may, saves what has waited, and deletes what is delivered.

        `session` is None while nothing may be sent. A spool that has failed is tried again.
        """
        if (self._spool is None or self._fault) and now >= self._retry_at:
            self._recover(now)
        self._salvage.read_on(now)
        self.pace.tick(now, sending=session is not None)
        if session:
            self._send(session, now)
        if (self._urgent or now - self._oldest_unsaved(now) >= SAVE_AFTER_S) and not self._fault:
            self._urgent = False
            self._save(now)
        if now - self._settled_at >= SAVE_AFTER_S:
            self._settle(now)
        if self._fault:
            self._keep_within_memory()

    def close(self, now: float) -> None:
        """Saves what is undelivered, closes the spool and empties the queues. Logs how many are lost."""
        self._settle(now)
        if self._spool is None:
            self._recover(now)
        self._save(now)
        if lost := len(self._unsaved()):
            log.error("%d readings are lost: neither the broker nor the spool took them", lost)
        self._forget_spool()
        self._window.clear()
        self._unsent.clear()
        self._waiting.clear()
        self._salvage, self._retry_at = Salvage(self._path), math.inf

    def _in_hand(self) -> Iterator[_Held]:
        """Yields the messages that are in flight or next for the window, oldest first."""
        return chain(self._window.values(), self._unsent)

    def _unsaved(self) -> list[Message]:
        """Returns the messages that are only in memory."""
        return [held.message for held in chain(self._in_hand(), self._waiting) if held.message.row is None]

    def _done_with(self, held: _Held) -> None:
        """Marks a message's row in the spool, if it has one, for deletion."""
        if held.spool_row is not None:
            self._delivered_rows.append(held.spool_row)

    def _send(self, session: Channel, now: float) -> None:
        """Publishes messages in order while the window and the pace allow.

        A new connection first gets all that was in flight. An oversized or refused message is dropped.
        """
        if session is not self._session:
            self._session, self._unsent, self._window = session, deque(self._in_hand()), {}
        self._take_from_disk(now)
        while len(self._window) < WINDOW:
            queue = self._next_queue()
            if not queue or self.holds_back(queue[0].message.topic) or not self.pace.admit(reading=True):
                return
            held = queue[0]  # it stays in hand, since `publish` may call `upcoming`, and that may find damage
            topic, fits = held.message.topic, len(held.message.payload) < self._too_large
            if fits and topic != self.refused:
                self._window[session.publish(topic, held.message.payload)] = held
            else:
                self.oversized = self.oversized or (None if fits else topic)
                self.dropped += 1
                self._done_with(held)
            queue.popleft()

    def _next_queue(self) -> deque[_Held]:
        """Returns the queue to send from. New readings go straight from memory only if nothing is older."""
        older_is_left = self._unsent or self._salvage.next_file or self._backlog
        return self._unsent if older_is_left else self._waiting

    def _take_from_disk(self, now: float) -> None:
        """Moves as many stored messages into `_unsent` as the window has room for, damaged files first.

        A row that fails its checksum is counted as dropped.
        """
        room = WINDOW - len(self._window) - len(self._unsent)
        if room <= 0:
            return
        if damaged := self._salvage.next_file:
            self._unsent += (_Held(now, message, damaged) for message in damaged.take(room))
        elif self._backlog:
            rows = self._rows_past_cursor(room, now)
            self._backlog = len(rows) == room
            for row, message in rows:
                self._cursor = row
                self._precious.pop(row, None)
                if message:
                    self._unsent.append(_Held(now, message))
                else:
                    self.dropped += 1
                    self._delivered_rows.append(row)

    def _rows_past_cursor(self, limit: int, now: float) -> list[tuple[int, Message | None]]:
        """Reads the spool's next rows as `Spool.after` does.

        If that fails, notes the fault and returns none.
        """
        with self._guarded(now):
            if self._spool:
                return self._spool.after(self._cursor, limit)
        return []

    def _oldest_unsaved(self, now: float) -> float:
        """Returns when the oldest message that is only in memory was queued, or `now` if there is none."""
        sent = next((held.since for held in self._in_hand() if held.message.row is None), now)
        return min(sent, self._waiting[0].since) if self._waiting else sent

    def _save(self, now: float) -> None:
        """Appends every message that is only in memory to the spool, and trims the spool to its cap."""
        if self._spool is None:
            return
        sent = [held.message for held in self._in_hand() if held.message.row is None]
        with self._guarded(now):
            self._spool.append(sent + [held.message for held in self._waiting])
            if sent and not self._backlog:
                self._cursor = sent[-1].row or BEFORE_ALL_ROWS
            self._backlog |= bool(self._waiting)
            for held in self._waiting:
                if held.precious and len(self._precious) + len(self._unsent) < _MOST_PRECIOUS:
                    self._precious[held.message.row] = held
            self._waiting.clear()
            self._trim(self._spool)

    def _trim(self, spool: Spool) -> None:
        """Trims the spool to its cap. Unsent rows count as dropped, but precious ones go on from memory."""
        trimmed = spool.trim()
        for row in trimmed:
            if held := self._precious.pop(row, None):
                self._unsent.append(held)
            elif row > self._cursor:
                self.dropped += 1
        self._cursor = max([self._cursor, *trimmed])  # or a salvage would count them again, as a gap

    def _keep_within_memory(self) -> None:
        """Drops the oldest waiting messages while there are too many, or they take too many bytes."""
        size = sum(len(held.message.payload) for held in self._waiting)
        while len(self._waiting) > MEMORY_LIMIT or size > _MEMORY_BYTES:
            size -= len(self._waiting.popleft().message.payload)
            self.dropped += 1

    def _settle(self, now: float) -> None:
        """Deletes the delivered rows from the spool, and notes how far each damaged file is delivered."""
        self._settled_at = now
        if self._delivered_rows:
            self._remove_delivered(now)
        oldest: dict[DamagedSpool, int] = {}
        for held in self._in_hand():
            if (file := held.salvaged_from) and (row := held.message.row) is not None:
                oldest[file] = min(row, oldest.get(file, row))
        self.dropped += self._salvage.settle(oldest)

    def _remove_delivered(self, now: float) -> None:
        """Deletes the delivered rows, or the whole file if it is drained and either large or failing."""
        # Deleting a file needs no room, so this frees even a disk that is too full to delete a row from.
        with self._guarded(now), suppress(OSError):
            if (
                self._spool
                and self._is_drained(self._spool)
                and (self._fault or self._spool.file_bytes > _KEPT_BYTES)
            ):
                self._path.unlink()
                self._forget_spool()
                Path(f"{self._path}-wal").unlink(missing_ok=True)
        with self._guarded(now):
            if self._spool:
                self._spool.remove(self._delivered_rows)
                self._delivered_rows.clear()

    def _is_drained(self, spool: Spool) -> bool:
        """Says whether every row of the spool is delivered, so that its file may be deleted.

        It may not during a salvage: after a kill, a log without its spool is taken for a damaged file's.
        """
        unfinished = self._backlog or any(held.spool_row is not None for held in self._in_hand())
        return not (unfinished or self._salvage.is_under_way) and spool.count <= len(self._delivered_rows)

    def _recover(self, now: float) -> None:
        """Opens the spool if it is closed, and clears the fault once the disk has room and takes a write."""
        with self._guarded(now):
            if self._spool is None:
                self._salvage.resume()
                self._spool = Spool(self._path, self._max_bytes)
            self._backlog = True
            if self._fault:
                self._spool.require_room(self._unsaved(), SPARE_BYTES)
                self._spool.test_write()
            self._fault = None

    @contextmanager
    def _guarded(self, now: float) -> Iterator[None]:
        """Catches the spool's errors within the `with` block, so that they never stop live publishing.

        A damaged file is set aside. Any other error becomes the alarm's text, and the spool is retried later.
        """
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            if not (is_damage(error) and self._set_aside(error)):
                self._fault = f"{self._path.name}: {_cause(error)}"
                self._retry_at = now + RETRY_S

    def _forget_spool(self) -> None:
        """Closes the spool, and resets all that refers to its rows, so that the next tick opens it anew."""
        if self._spool:
            self._spool.close()
        self._spool = None
        self._cursor, self._backlog, self._retry_at = BEFORE_ALL_ROWS, False, 0.0
        self._delivered_rows.clear()
        self._precious.clear()

    def _set_aside(self, error: Exception) -> bool:
        """Closes the damaged spool, and hands its file to the salvage.

        Returns False if the file cannot be set aside, as on a read-only disk.
        """
        cursor, from_it = self._cursor, [held for held in self._in_hand() if held.spool_row is not None]
        self._forget_spool()
        try:
            damaged = self._salvage.set_aside(cursor)
        except OSError:
            for held in from_it:
                held.message.row = None
            return False
        log.warning("%s is being salvaged: %s", self._path.name, error)
        for held in from_it:
            held.salvaged_from = damaged
        return True
