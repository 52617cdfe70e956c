"""When to act: a fixed-rate schedule, a growing back-off, a rate limit, a hold time and rests."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")
_WORK_S, _REST_S = 0.002, 0.004


def next_slot(due: float, now: float, interval_s: float) -> float:
    """Returns the first time after `now` on the grid through `due`, or `now` if the interval is 0.

    Missed slots are skipped, never made up in a burst.
    """
    if interval_s == 0:
        return now
    return now - (now - due) % interval_s + interval_s  # a quotient would overflow for a tiny interval


def gently(items: Iterable[Item], sleep: Callable[[float], None]) -> Iterator[Item]:
    """Yields the items, and sleeps after each short spell of work on them, to let the poller have the GIL."""
    began_s = time.thread_time()
    for item in items:
        yield item
        if time.thread_time() - began_s > _WORK_S:
            sleep(_REST_S)
            began_s = time.thread_time()


@dataclass
class Backoff:
    """A delay that starts at `first_s`, and doubles at each use up to `longest_s`."""

    first_s: float
    longest_s: float
    _last_s: float = 0.0

    def next_delay(self) -> float:
        """Moves on to the next delay and returns it: `first_s`, then twice the last, up to `longest_s`."""
        self._last_s = min(self.longest_s, 2 * self._last_s or self.first_s)
        return self._last_s

    def reset(self) -> None:
        self._last_s = 0.0


class RateLimit:
    """A token bucket."""

    def __init__(self, per_second: float, burst: int) -> None:
        self._per_second = per_second
        self._burst = burst
        self._tokens = float(burst)
        self._then = -math.inf

    def admit(self, now: float) -> bool:
        """Takes a token and returns True, or returns False if the bucket is empty."""
        self._tokens = min(self._burst, self._tokens + (now - self._then) * self._per_second)
        self._then = now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True


@dataclass
class Hold:
    """Says when a condition has been true without a break for `seconds`."""

    seconds: float
    _since: float | None = None

    def lasted(self, condition: bool, now: float) -> bool:
        """Notes the condition's present state, and says whether it has now been true for long enough."""
        if not condition:
            self._since = None
            return False
        if self._since is None:
            self._since = now
        return now - self._since >= self.seconds
