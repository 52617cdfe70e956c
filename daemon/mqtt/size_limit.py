"""Learns the broker's limit on a packet. MQTT 3.1.1 has no word for it: the connection is just dropped."""

import logging
import math

from daemon.runtime.pacing import Backoff

log = logging.getLogger(__name__)

LARGE = 1024  # bytes: no reading is, so a limit above this can be worked round
_DROPS_TO_WITHHOLD = 2
# What is spooled is lost by it, so a weak link must not pass for a limit.
_DROPS_TO_DISCARD, _DROPS_ONCE_PASSED = 4, 12
_FIRST_DISCARD_S, _LONGEST_DISCARD_S = 30.0, 3600.0  # and then it is tried again


class SizeLimit:
    def __init__(self) -> None:
        self.for_state = self.for_spooled = math.inf
        self._suspect, self._drops = 0, 0
        self._largest_passed = 0
        self._retry_at, self._backoff = 0.0, Backoff(_FIRST_DISCARD_S, _LONGEST_DISCARD_S)

    def dropped_at(self, size: int, now: float) -> bool:
        """`size` is of the largest message that was unacknowledged. Returns whether that is the cause."""
        again = size >= LARGE and abs(size - self._suspect) < size / 10
        self._suspect, self._drops = (min(size, self._suspect), self._drops + 1) if again else (size, 1)
        if self._drops < _DROPS_TO_WITHHOLD:
            return False
        log.warning(
            "the broker has dropped the connection %d times at a message of %d bytes", self._drops, size
        )
        self.for_state = self._suspect
        if self._drops >= (_DROPS_ONCE_PASSED if self._largest_passed > 0.9 * size else _DROPS_TO_DISCARD):
            self.for_spooled, self._retry_at = self._suspect, now + self._backoff.next_delay()
        return True

    def delivered(self, size: int) -> None:
        self._largest_passed = max(self._largest_passed, size)
        if size >= self._suspect:
            self._suspect, self._drops, self.for_spooled = 0, 0, math.inf
            self._backoff.reset()
        if size >= self.for_state:
            self.for_state = math.inf

    def tick(self, now: float) -> None:
        if now > self._retry_at:
            self.for_spooled = math.inf
