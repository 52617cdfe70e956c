"""Learns the broker's limit on a packet. MQTT 3.1.1 has no word for it: the connection is just dropped."""

import logging
import math

log = logging.getLogger(__name__)

LARGE = 1024  # bytes: no reading is, so a limit above this can be worked round
_DROPS_TO_WITHHOLD = 2
_DROPS_TO_DISCARD = 4  # what is spooled is lost by it, so a weak link must not pass for a limit
_DISCARD_FOR_S = 3600.0  # and then try again, in case the limit has been raised


class SizeLimit:
    def __init__(self) -> None:
        self.for_state = self.for_spooled = math.inf
        self._suspect, self._drops = 0, 0
        self._learnt_at = 0.0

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
        if self._drops >= _DROPS_TO_DISCARD:
            self.for_spooled, self._learnt_at = self._suspect, now
        return True

    def delivered(self, size: int) -> None:
        if size >= self._suspect:
            self._suspect = self._drops = 0
        if size >= self.for_state:
            self.for_state = math.inf

    def tick(self, now: float) -> None:
        if now - self._learnt_at > _DISCARD_FOR_S:
            self.for_spooled = math.inf
