"""Watches readings for the user's thresholds. A flagged reading neither trips nor clears one."""

from collections.abc import Mapping

from calib import Quality
from calib.errors import InputError
from daemon.alarms.registry import RESERVED, Alarms
from daemon.alarms.thresholds import Threshold
from daemon.measuring.readings import gamma_of
from daemon.payloads import Reading
from daemon.settings import ThresholdSettings
from daemon.storage.state import StateFile

_DOUBTFUL = ~Quality.CLOCK_UNSYNCED.value


class Monitor:
    def __init__(self, settings: Mapping[str, ThresholdSettings], alarms: Alarms, state: StateFile) -> None:
        if taken := sorted(set(settings) & set(RESERVED)):
            raise InputError(f"alarms.{taken[0]}: that name belongs to a built-in alarm")
        self.latest: dict[int, complex | None] = {}
        self._settings = settings
        self._alarms = alarms
        self._state = state
        self.frequencies_changed()

    def frequencies_changed(self) -> None:
        self.latest.clear()
        self._thresholds = {name: Threshold(settings) for name, settings in self._settings.items()}

    def add(self, reading: Reading, now: float) -> None:
        gamma = None if reading["quality"] & _DOUBTFUL else gamma_of(reading)
        self.latest[reading["freq_hz"]] = gamma
        if gamma is None:
            return
        for name, threshold in self._thresholds.items():
            threshold.add(reading, self._state.value.baseline, now)
            # Until then, what an earlier run left retained is the best knowledge there is.
            if threshold.decided:
                self._alarms.set(name, threshold.cause)
