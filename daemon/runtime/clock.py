"""Monotonic time for schedules, wall time for stamps, and whether wall time can be believed.

The threads that take part in a decision start and wait through a `Clock`, so that a test can turn it.
"""

import ctypes
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

_TIME_ERROR = 5  # adjtimex(2): the clock is not synchronized
_TIMEX_BYTES = 512  # more than struct timex on any ABI; all zero means "only read"
_TIMESYNCD_FLAG = Path("/run/systemd/timesync/synchronized")
_RECHECK_S = 0.5


def rfc3339(seconds: float) -> str:
    """Formats seconds since the epoch as an RFC 3339 time in UTC, with microseconds."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds")[:-6] + "Z"


def _system_synchronized() -> bool:
    """Says whether the kernel or systemd-timesyncd reports the clock as synchronized."""
    adjtimex = getattr(ctypes.CDLL(None), "adjtimex", None)
    if adjtimex and 0 <= adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES)) < _TIME_ERROR:
        return True
    return _TIMESYNCD_FLAG.exists()


class Clock:
    """The real time, and the means to wait. With `synced_file`, the clock is synchronized if that exists."""

    def __init__(self, synced_file: Path | None = None) -> None:
        self._probe = synced_file.exists if synced_file else _system_synchronized
        self._synchronized = False
        self._next_probe = 0.0

    def monotonic(self) -> float:
        return time.monotonic()

    def wall(self) -> float:
        return time.time()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def wait(self, event: threading.Event, seconds: float | None = None) -> bool:
        return event.wait(seconds)

    def start(self, thread: threading.Thread) -> None:
        thread.start()

    def join(self, thread: threading.Thread, seconds: float) -> None:
        thread.join(seconds)

    def synchronized(self) -> bool:
        """Says whether wall time has been synchronized, and so can be believed.

        It stays true once it is: a clock that has been set is still good when its server goes away.
        """
        if not self._synchronized and self.monotonic() >= self._next_probe:
            self._next_probe = self.monotonic() + _RECHECK_S
            self._synchronized = self._probe()
        return self._synchronized

    def seconds_since(self, stamp: str) -> float:
        """Returns the wall-clock seconds that have passed since an RFC 3339 time."""
        return self.wall() - datetime.fromisoformat(stamp).timestamp()
