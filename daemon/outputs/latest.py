"""The latest readings, results and state, for outputs that answer requests, and to tell what is stale.

What is asked for long after it was measured must not pass for fresh, so STALE is decided at the time of
asking. The servers' threads take no lock: each entry is replaced whole, and never changed.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from statistics import median_low
from typing import Any, NamedTuple

from calib import Quality
from daemon.conditions import Condition, DeviceStatus
from daemon.figures import longest_pause_s
from daemon.outputs.base import Output
from daemon.payloads import Reading
from daemon.runtime.clock import Clock
from daemon.sensing.results import Found
from daemon.sensing.worker import LONGEST_WAIT_S
from daemon.storage.state import Baseline

_STALLED_AFTER_S = 3.0
SLOW_READING_S = 0.1  # assumed where no sweep has been timed
_SWEEP = 0  # the key of the sweeps' own period, which no frequency can have

Key = int | str  # a reading's frequency, or a result's name


class Entry(NamedTuple):
    """The latest reading or result, with its age and its present flags. `payload` is empty if none came."""

    payload: Mapping[str, Any]
    age_s: float
    quality: int

    def value(self, field: str) -> float:
        """Returns a field of the payload as a number, or NaN if it is missing or the entry is stale."""
        value = None if self.quality & Quality.STALE else self.payload.get(field)
        return math.nan if value is None else float(value)


class Latest(Output):
    """Holds the latest reading at each frequency, result of each analysis, and state of each topic.

    `baseline` gives the baseline of the present plane. It is called only in the main loop.
    """

    def __init__(self, clock: Clock, baseline: Callable[[], Baseline] = dict) -> None:
        self.baseline: Baseline = {}
        self.states: dict[str, Mapping[str, Any]] = {}
        self.frequencies: tuple[int, ...] = ()
        self.started_s = self.ticked_s = clock.monotonic()
        self._clock = clock
        self._present_baseline = baseline
        self._entries: dict[Key, tuple[Mapping[str, Any], float]] = {}
        self.found: dict[str, Found] = {}  # the results, with what an alarm knows of them besides
        self._interval_s = 0.0
        self._measuring = False
        self._newest_s = self._valid_after = -math.inf
        self._gaps: dict[Key, deque[float]] = defaultdict(lambda: deque(maxlen=5))
        self._periods: dict[Key, float] = {}

    @property
    def stalled(self) -> bool:
        """Whether the main loop has not ticked for a few seconds."""
        return self._clock.monotonic() - self.ticked_s > _STALLED_AFTER_S

    @property
    def status(self) -> DeviceStatus:
        """The device's status from `health` or, if the main loop has stalled, that of stale values."""
        if self.stalled:
            return Condition.STALE.status
        status: DeviceStatus = self.states.get("health", {}).get("status", Condition.STARTING.status)
        return status

    @property
    def period_s(self) -> float:
        """The time from one sweep to the next: the interval, or longer if the sweeps take longer."""
        return max(self._interval_s, self._periods.get(_SWEEP, SLOW_READING_S * len(self.frequencies)))

    def get(self, key: Key) -> Entry:
        """Returns the latest entry of a frequency or a result's name, flagged STALE if it no longer holds.

        That is when it is overdue, when measuring has stopped or stalled, or when it is from before such a
        stop or a change of plane. A key with no entry gets STALE and NO_RESULT.
        """
        if (entry := self._entries.get(key)) is None:
            return Entry({}, math.nan, (Quality.STALE | Quality.NO_RESULT).value)
        payload, at = entry
        age_s = self._clock.monotonic() - at
        oldest_s = longest_pause_s(max(self.period_s, self._periods.get(key, 0.0)))
        oldest_s += LONGEST_WAIT_S * isinstance(key, str)
        fresh = self._measuring and not self.stalled and at > self._valid_after and age_s <= oldest_s
        return Entry(payload, age_s, payload["quality"] | Quality.STALE.value * (not fresh))

    def reading(self, reading: Reading, now: float) -> None:
        """Keeps a reading as its frequency's latest. Those at the first frequency also time the sweep."""
        if (reading["freq_hz"],) == self.frequencies[:1]:
            self._learn_period(_SWEEP, reading["freq_hz"], now)
        self._entries[reading["freq_hz"]], self._newest_s = (reading, now), now

    def result(self, found: Found, now: float) -> None:
        """Keeps a result as its analysis's latest, and learns how often such results come."""
        self._learn_period(found.name, found.name, found.swept_s)
        self.found[found.name] = found
        self._entries[found.name] = (found.payload, found.swept_s)
        self._newest_s = max(self._newest_s, found.swept_s)

    def _learn_period(self, series: Key, key: Key, now: float) -> None:
        """Updates the usual period of `series` from the time since the last value of `key`.

        It is the median of the last few gaps, so that an outage does not count.
        """
        if (before := self._entries.get(key)) and before[1] > self._valid_after:
            self._gaps[series].append(now - before[1])
            self._periods[series] = median_low(self._gaps[series])

    def state(self, topic: str, payload: Mapping[str, Any]) -> None:
        """Stores a topic's state. If `health` has new frequencies, forgets the readings at the others."""
        self.states = self.states | {topic: payload}
        if topic != "health":
            return
        self._measuring, self._interval_s = payload["publishing"], payload["measure"]["interval_s"]
        if (frequencies := payload["measure"]["frequencies_hz"]) != self.frequencies:
            self.frequencies, self._periods = frequencies, {}
            self._gaps.clear()
            self._entries = {
                key: entry
                for key, entry in self._entries.items()
                if isinstance(key, str) or key in frequencies
            }

    def plane_changed(self) -> None:
        """Makes every value so far stale."""
        self._valid_after = self._newest_s

    def tick(self, now: float) -> None:
        """Notes that the main loop is alive, and fetches the baseline.

        While the daemon is not measuring, it also makes every value so far stale.
        """
        if not self._measuring:
            # Not `now`: a sweep may have ended already whose readings the loop has yet to take.
            self._valid_after = self._newest_s
        self.baseline, self.ticked_s = self._present_baseline(), now
