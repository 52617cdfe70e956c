"""The user's alarms on return loss, VSWR or distance from the baseline."""

import math
from collections.abc import Iterable, Mapping

from daemon.measuring.readings import gamma_of
from daemon.pacing import Hold
from daemon.payloads import Reading
from daemon.settings import ThresholdSettings


class Threshold:
    """Each frequency trips and clears by itself. The alarm stands while any has tripped."""

    def __init__(self, settings: ThresholdSettings, tripped: Iterable[int] = ()) -> None:
        self._settings = settings
        self._holds: dict[int, Hold] = {}
        self.tripped = {freq_hz for freq_hz in tripped if freq_hz in (settings.frequencies_hz or [freq_hz])}
        self._judged = False

    @property
    def decided(self) -> bool:
        """No all-clear is given while a frequency is still within its hold time."""
        return bool(self.tripped) or (self._judged and not self._holds)

    @property
    def cause(self) -> str | None:
        if not self.tripped:
            return None
        settings = self._settings
        limit = f"above {settings.above:g}" if settings.above is not None else f"below {settings.below:g}"
        return f"{settings.quantity} is {limit} at {', '.join(map(str, sorted(self.tripped)))} Hz"

    def add(self, reading: Reading, baseline: Mapping[int, tuple[float, float]], now: float) -> None:
        settings, freq_hz = self._settings, reading["freq_hz"]
        value = self._value(reading, baseline)
        if value is None or (settings.frequencies_hz and freq_hz not in settings.frequencies_hz):
            return
        excess = value - settings.above if settings.above is not None else (settings.below or 0) - value
        wants_change = excess < -settings.hysteresis if freq_hz in self.tripped else excess > 0
        if self._holds.setdefault(freq_hz, Hold(settings.hold_s)).lasted(wants_change, now):
            self.tripped ^= {freq_hz}
            wants_change = False
        if not wants_change:
            del self._holds[freq_hz]
        self._judged = True

    def _value(self, reading: Reading, baseline: Mapping[int, tuple[float, float]]) -> float | None:
        gamma, quantity = gamma_of(reading), self._settings.quantity
        if gamma is None:
            return None
        if quantity == "baseline_distance":
            reference = baseline.get(reading["freq_hz"])
            return abs(gamma - complex(*reference)) if reference else None
        value = reading[quantity]
        return math.inf if value is None else value
