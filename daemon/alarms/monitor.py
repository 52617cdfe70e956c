"""Watches readings for the user's thresholds. A flagged reading neither trips nor clears one."""

import math
from collections.abc import Collection, Mapping

from calib import Quality
from calib.errors import InputError
from daemon.alarms.registry import BUILT_IN, RESERVED, Alarms
from daemon.alarms.thresholds import Threshold
from daemon.measuring.readings import gamma_of
from daemon.payloads import Reading
from daemon.settings import ThresholdSettings
from daemon.storage.state import Standing, StateFile

_UPDATE_EVERY_S = 5.0
_DOUBTFUL = ~Quality.CLOCK_UNSYNCED.value


def require_free_names(names: Collection[str]) -> None:
    if taken := sorted(set(names) & set(RESERVED)):
        raise InputError(f"alarms.{taken[0]}: that name belongs to a built-in alarm")


class Monitor:
    """What has tripped is kept in the state file, so that a restart changes no alarm and forgets none."""

    def __init__(
        self,
        settings: Mapping[str, ThresholdSettings],
        alarms: Alarms,
        state: StateFile,
        frequencies: Collection[int] = (),
    ) -> None:
        require_free_names(settings)
        self.latest: dict[int, complex | None] = {}
        self._settings = settings
        self._alarms = alarms
        self._state = state
        self._updated_at = -math.inf
        self.frequencies_changed(frequencies)

    def frequencies_changed(self, frequencies: Collection[int] = ()) -> None:
        self.latest.clear()
        self._unread, stood = set(frequencies), self._state.value.alarms
        self._thresholds = {
            name: Threshold(settings, self._unread & set(stood.get(name, Standing()).frequencies_hz))
            for name, settings in self._settings.items()
        }

    def add(self, reading: Reading, now: float) -> None:
        gamma = None if reading["quality"] & _DOUBTFUL else gamma_of(reading)
        self.latest[reading["freq_hz"]] = gamma
        self._unread.discard(reading["freq_hz"])
        for threshold in self._thresholds.values() if gamma is not None else ():
            threshold.add(reading, self._state.value.baseline, now)

    def tick(self, now: float) -> None:
        """Raises and clears at once. A change in the tripped frequencies waits for others to join it."""
        standing, may_update = dict(self._state.value.alarms), now - self._updated_at >= _UPDATE_EVERY_S
        for name in set(standing) - set(self._thresholds) - set(BUILT_IN):  # its table has been removed
            self._alarms.set(name, None)
            standing[name] = Standing()
        for name, threshold in self._thresholds.items():
            before = standing.get(name, Standing())
            if threshold.tripped and name in self._alarms.active and not may_update:
                continue
            orphaned = before.frequencies_hz and not threshold.tripped
            # Until one of these, what an earlier run left retained is the best knowledge there is.
            if threshold.tripped or orphaned or (threshold.decided and not self._unread):
                self._alarms.set(name, threshold.cause, before.since if threshold.tripped else None)
                if threshold.tripped != set(before.frequencies_hz):
                    since = self._alarms.onset(name) if threshold.tripped else None
                    standing[name], self._updated_at = (
                        Standing(frequencies_hz=sorted(threshold.tripped), since=since),
                        now,
                    )
        if standing != self._state.value.alarms:
            self._state.note(alarms=standing)
