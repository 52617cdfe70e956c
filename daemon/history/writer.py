"""The thread that writes the records in batches, so that a slow or hung card holds up nothing else."""

import logging
import math
import shutil
import threading
from collections.abc import Sequence
from pathlib import Path

from daemon.history.record import Record
from daemon.runtime.clock import Clock

log = logging.getLogger(__name__)

BATCH_S = 600.0
_GROWTH = 4
_RETRY_S = 30.0
_HUNG_S = 120.0
_RESERVE_BYTES = 8 << 20  # twice the spool's own, so that the record stops first


def require_room(folder: Path, spools_bytes: int) -> None:
    """Raises OSError if the disk is nearly full, or its free room is needed for the spools.

    They must still be able to grow to `spools_bytes`, their caps together.
    """
    disk = shutil.disk_usage(folder)
    to_come = max(0, spools_bytes - sum(path.stat().st_size for path in folder.glob("*spool.db")))
    if disk.free < min(_RESERVE_BYTES, disk.total / 2):
        raise OSError("the disk is full")
    if disk.free < _RESERVE_BYTES + to_come and to_come:
        raise OSError(f"the {disk.free / 1e6:.0f} MB that are free are left to the spool: see spool.max_mb")


class Writer:
    """Writes each record to the card every `BATCH_S` on a thread of its own, or sooner after `hurry`."""

    def __init__(self, records: Sequence[Record], clock: Clock) -> None:
        self.has_tried = False
        self._clock = clock
        self._due_s = dict.fromkeys(records, -math.inf)
        self._waits = dict.fromkeys(records, BATCH_S)
        self._woken = threading.Event()
        self._stopping = False
        self._busy_since: float | None = None
        self.thread = threading.Thread(target=self._run, name="history", daemon=True)

    def hurry(self, record: Record, first_wait_s: float = BATCH_S) -> None:
        """Has a record written at once, again after `first_wait_s`, and then at growing intervals."""
        self._waits[record], self._due_s[record] = first_wait_s, -math.inf
        self._woken.set()

    def problem(self, now: float) -> str | None:
        """Returns the text for the alarm if a write hangs or a record has a problem, or else None."""
        if (since := self._busy_since) is not None and now - since > _HUNG_S:
            return f"the disk has not finished a write of the record in {_HUNG_S:g} s"
        return next(filter(None, (record.problem for record in self._due_s)), None)

    def stop(self, timeout_s: float) -> None:
        """Has the thread write every record once more and end, and waits up to `timeout_s` for that."""
        self._stopping = True
        self._woken.set()
        self._clock.join(self.thread, timeout_s)

    def _run(self) -> None:
        """Writes each record when it is due, and all of them once more on stopping."""
        last_time = False
        while not last_time:
            self._woken.clear()
            last_time = self._stopping
            self.write_what_is_due()
            if not self._stopping:
                self._clock.wait(self._woken, max(0, min(self._due_s.values()) - self._clock.monotonic()))

    def write_what_is_due(self) -> None:
        """Writes the records that are due, or all of them when stopping, and sets `has_tried`."""
        for record, due_s in list(self._due_s.items()):
            if self._stopping or due_s <= self._clock.monotonic():
                self._write(record)
        self.has_tried = True

    def _write(self, record: Record) -> None:
        """Writes one record, and sets when it is next due. Any exception becomes the record's `problem`."""
        self._busy_since = now = self._clock.monotonic()
        wait_s = self._waits[record]
        self._due_s[record], self._waits[record] = now + wait_s, min(_GROWTH * wait_s, BATCH_S)
        try:
            record.write()
        except Exception as error:
            # A bug in the record must not cost the readings.
            if not record.problem:
                log.exception("the record cannot be written")
            record.problem, record.refuses = f"internal error: {error!r}", True
        if record.refuses:
            self._due_s[record] = min(self._due_s[record], now + _RETRY_S)
        self._busy_since = None
