"""One of the user's alarms: a limit on a figure of the readings, or of a result."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from daemon.alarms.wording import crossing, ranges
from daemon.figures import OF_READINGS, Figure
from daemon.measuring.readings import gamma_of
from daemon.pacing import Hold
from daemon.payloads import Reading
from daemon.settings import ThresholdSettings

WHOLE_SWEEP = 0  # stands for the frequency, where a result has tripped
_RESTATE_AT = 0.25  # the change in the excess over the limit that is worth a new cause


class Threshold:
    """Each frequency trips and clears by itself. The alarm stands while any has tripped.

    `source` is the result's name and the figure, unless the quantity is one of the readings.
    """

    def __init__(
        self,
        settings: ThresholdSettings,
        tripped: Iterable[int] = (),
        polled: Sequence[int] = (),
        source: tuple[str, Figure] | None = None,
    ) -> None:
        self.result_name = source[0] if source else None
        self._figure = source[1] if source else OF_READINGS[settings.quantity]
        self.tripped = {freq_hz for freq_hz in tripped if freq_hz in (settings.frequencies_hz or [freq_hz])}
        self._settings = settings
        self._polled = polled
        self._sign = 1 if settings.above is not None else -1
        self._holds: dict[int, Hold] = {}
        self._excesses: dict[int, float] = {}
        self._stated_excess: float | None = None
        self._distance_m: float | None = None
        self._judged = False

    @property
    def decided(self) -> bool:
        """No all-clear is given while a frequency is still within its hold time."""
        return bool(self.tripped) or (self._judged and not self._holds)

    @property
    def has_value(self) -> bool:
        """Not yet, just after a restart."""
        return bool(self._excesses)

    @property
    def cause(self) -> str | None:
        """With the worst value, which stays as it was said until it has really moved."""
        if not self.tripped:
            self._stated_excess = None
            return None
        worst = max((self._excesses[key] for key in self.tripped if key in self._excesses), default=None)
        stated, limit, figure = self._stated_excess, self._settings.limit, self._figure
        if worst and not (stated and math.isclose(worst, stated, rel_tol=_RESTATE_AT)):
            self._stated_excess = stated = worst
        side = "above" if self._sign > 0 else "below"
        text = crossing(figure.label, figure.unit, stated and limit + self._sign * stated, side, limit)
        if self.result_name:
            return text if self._distance_m is None else f"{text}, at {self._distance_m:.1f} m"
        return f"{text}, at {ranges(self.tripped, self._polled)}"

    def add(self, reading: Reading, baseline: Mapping[int, tuple[float, float]], now: float) -> None:
        watched, freq_hz = self._settings.frequencies_hz, reading["freq_hz"]
        value = None if self.result_name else self._value(reading, baseline)
        if value is not None and not (watched and freq_hz not in watched):
            self._judge(freq_hz, self._sign * (value - self._settings.limit), now)

    def add_result(self, result: Mapping[str, Any], now: float) -> None:
        """A good result may lack a figure, as the distance to no reflection, and that passes no limit."""
        if self._figure.field.startswith("change_") and result["changes"] is None:
            return  # there is no baseline to judge by
        value = result[self._figure.field]
        self._distance_m = result.get(self._figure.distance) or self._distance_m
        self._judge(
            WHOLE_SWEEP, -math.inf if value is None else self._sign * (value - self._settings.limit), now
        )

    def _judge(self, key: int, excess: float, now: float) -> None:
        wants_change = excess < -self._settings.hysteresis if key in self.tripped else excess > 0
        if self._holds.setdefault(key, Hold(self._settings.hold_s)).lasted(wants_change, now):
            self.tripped ^= {key}
            wants_change = False
        if not wants_change:
            del self._holds[key]
        if excess > 0:
            self._excesses[key] = excess
        self._judged = True

    def _value(self, reading: Reading, baseline: Mapping[int, tuple[float, float]]) -> float | None:
        gamma, quantity = gamma_of(reading), self._settings.quantity
        if gamma is None:
            return None
        if quantity == "baseline_distance":
            reference = baseline.get(reading["freq_hz"])
            return abs(gamma - complex(*reference)) if reference else None
        value = reading["vswr" if quantity == "vswr" else "return_loss_db"]
        return math.inf if value is None else value
