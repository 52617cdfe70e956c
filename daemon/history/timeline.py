"""How this run's monotonic clock relates to the time of day, which may be unset and may step."""

from typing import NamedTuple

from daemon.runtime.clock import Clock

STEP_S = 1.0
_HELD_UP_S = 0.1


class Era(NamedTuple):
    """A stretch of time with no step of the clock: Unix time is the monotonic clock plus `offset_s`."""

    offset_s: float
    synced: bool


def era_now(clock: Clock, before: Era | None = None) -> Era:
    """Returns the clock's present era, which is `before` itself unless the clock has stepped or been set.

    `before` is also kept if the thread was held up between reading the two clocks, which looks like a step.
    """
    synced, began_s = clock.synchronized(), clock.monotonic()  # asked first, so that its step is seen with it
    offset_s = clock.wall() - began_s
    if before is None:
        return Era(offset_s, synced)
    held_up = clock.monotonic() - began_s > _HELD_UP_S
    same = synced == before.synced and abs(offset_s - before.offset_s) < STEP_S
    return before if same or held_up else Era(offset_s, synced)
