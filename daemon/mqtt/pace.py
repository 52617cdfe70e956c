"""How fast messages may go: a backlog gently, for the subscribers, and all within the broker's limit."""

import math

_BURST_S = 0.25
_MOST_CREDIT = 2000  # more than one turn of the main loop brings
_SLOWEST_PER_S = 2.0
_AVERAGED_OVER_S = 10.0
_RECOVERY, _RECOVER_EVERY_S = 1.2, 60.0


class Pace:
    """Limits the rate of sending with two token buckets: one for readings, and one for all messages.

    Readings may go at the live rate plus `replay_per_s`, and all messages at `ceiling_per_s`. A broker
    acknowledges what it then drops from a full queue, so only the pace protects a subscriber.
    """

    def __init__(self, replay_per_s: float = math.inf) -> None:
        self.ceiling_per_s = math.inf
        self._replay_per_s = replay_per_s
        self._for_readings = self._for_all = 0.0
        self._ticked_at = -math.inf
        self._changed_at = 0.0
        self._live_per_s = 0.0
        self._live = 0

    @property
    def catching_up_per_s(self) -> float:
        """The messages a second by which a backlog shrinks. At zero or less, it never ends."""
        return min(self._replay_per_s, self.ceiling_per_s - self._live_per_s)

    def reading_taken(self) -> None:
        """Counts a new reading, which earns the credit to send one at the next tick.

        The replay is on top of the live rate, or a fast board's backlog would never shrink.
        """
        self._live += 1

    def tick(self, now: float, *, sending: bool) -> None:
        """Refills the buckets for the time that has passed, and raises a lowered ceiling once a minute.

        Credit for readings does not build up while nothing is `sending`.
        """
        if now <= self._ticked_at:
            return
        elapsed, self._ticked_at = min(now - self._ticked_at, 1.0), now
        self._live_per_s += (self._live - self._live_per_s * elapsed) / _AVERAGED_OVER_S
        if now - self._changed_at > _RECOVER_EVERY_S:
            self.ceiling_per_s, self._changed_at = self.ceiling_per_s * _RECOVERY, now
        self._for_all = _refilled(self._for_all, self.ceiling_per_s, elapsed)
        credit = self._for_readings if sending else 0.0
        credit = max(credit, _refilled(credit, self._replay_per_s, elapsed))
        self._for_readings, self._live = min(credit + self._live, _MOST_CREDIT), 0

    def admit(self, *, reading: bool) -> bool:
        """Returns whether a message may be sent now, and if so takes its credit."""
        if self._for_all < 1 or (reading and self._for_readings < 1):
            return False
        self._for_all -= 1
        self._for_readings -= reading
        return True

    def refund(self) -> None:
        """Gives back the credit of a reading that was admitted, but not sent after all."""
        self._for_all += 1
        self._for_readings += 1

    def slow_down(self, now: float) -> None:
        """Lowers the ceiling to half of the rate that was allowed, but not below `_SLOWEST_PER_S`."""
        usual = min(self.ceiling_per_s, self._replay_per_s + self._live_per_s)
        self.ceiling_per_s, self._changed_at, self._for_all = max(_SLOWEST_PER_S, usual / 2), now, 0.0


def _refilled(tokens: float, per_second: float, elapsed: float) -> float:
    """Returns a bucket's tokens after `elapsed` seconds, capped at a short burst."""
    return min(tokens + per_second * elapsed, 1 + per_second * _BURST_S)
