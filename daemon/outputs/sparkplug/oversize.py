"""What the node does about messages over the broker's packet limit, and what it says of them.

A birth cannot be split or left out, so it is tried again ever more seldom while the spool fills.
Anything else that is too large is in the end discarded, lest it hold up all that is behind it.
"""

import math

from daemon.mqtt.size_limit import LARGE, SizeLimit
from daemon.outputs.sparkplug.life import Sent
from daemon.runtime.pacing import Backoff

_FIRST_RETRY_S, _LONGEST_RETRY_S = 5.0, 300.0
_ALARM_FOR_S = 60.0


class Oversize:
    """Learns from dropped connections which of the node's messages are too large, and holds them back."""

    def __init__(self) -> None:
        self._limit = SizeLimit()
        self._birth: Sent | None = None
        self._other: Sent | None = None
        self._now = self._alarm_until = self._retry_at = -math.inf
        self._backoff = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S)

    @property
    def problem(self) -> str | None:
        """The text for the alarm while a message is too large for the broker, or None."""
        if self._birth:
            return (
                f"NBIRTH, of {self._birth.size} bytes, is too large for the broker, which drops the "
                "connection: raise its packet limit, or choose less with sparkplug.carry or "
                "sparkplug.frequencies_hz"
            )
        if self._other:
            what = "the NBIRTH for a backlog" if self._other.kind == "NBIRTH" else "an NDATA"
            return (
                f"{what}, of {self._other.size} bytes, is too large for the broker, so that data is "
                "discarded: raise its packet limit"
            )
        return None

    def tick(self, now: float) -> None:
        """Ends the alarm about discarded data, and lifts the limit for a new try, when their time is up."""
        self._now = now
        self._limit.tick(now)
        if now >= self._alarm_until:
            self._other = None

    def dropped_at(self, sent: Sent | None, now: float) -> bool:
        """Takes note of a dropped connection. Returns whether a message's size may be the cause.

        `sent` is the largest message that was unconfirmed. Repeated drops raise the alarm, and delay the next
        try of a vital birth.
        """
        if not self._limit.dropped_at(sent.size if sent else 0, now) or sent is None:
            return sent is not None and sent.kind == "NBIRTH" and sent.size >= LARGE
        if sent.vital:
            # A birth's size varies a little with its values, and the alarm's words should not.
            if not (self._birth and math.isclose(self._birth.size, sent.size, rel_tol=0.1)):
                self._birth = sent
            self._retry_at = now + self._backoff.next_delay()
        else:
            self._other, self._alarm_until = sent, now + _ALARM_FOR_S
        return True

    def delivered(self, sent: Sent) -> None:
        """Takes note of a confirmed message, which lifts any limit that it disproves."""
        self._limit.delivered(sent.size)
        if sent.vital:
            self._birth = None
            self._backoff.reset()

    def birth_changed(self) -> None:
        """Allows the next birth at once, since with other metrics it may fit."""
        self._retry_at = -math.inf

    def may_try(self, now: float) -> bool:
        """Returns whether the wait after a birth that was too large is over."""
        return now >= self._retry_at

    def admits(self, sent: Sent) -> bool:
        """Returns whether a message is small enough to be sent. If it is not, keeps the alarm up."""
        if sent.size < self._limit.for_spooled:
            return True
        self._other, self._alarm_until = self._other or sent, self._now + _ALARM_FOR_S
        return False

    def admits_wider_birth(self) -> bool:
        """Returns whether a birth may add a backlog's metrics: not while that is known to be too large."""
        return not (self._other and self._other.kind == "NBIRTH") or self.admits(self._other)
