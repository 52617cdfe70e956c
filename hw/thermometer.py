"""Keeps a one-wire thermometer's error values from passing for temperatures, and logs a failed thermometer.

`calib.thermometer` does the same for files.
"""

import logging
import math
import time
from collections.abc import Callable

from hw.wiring import ADVICE

log = logging.getLogger(__name__)

_COLDEST_C, _HOTTEST_C = -70.0, 160.0  # beyond what any board survives; a DS18B20 that is cut off gives −127
_POWER_ON_C = 85.0  # what a DS18B20 holds until its first conversion
_LARGEST_STEP_C = 10.0  # from one reading to the next, on the way to a true 85 °C
_FIRST_CONVERSION_S = 2.0  # it takes 0.75 s
_LOG_EVERY_S = 600.0  # a loose wire may come and go with every reading
FAILURE = f"the thermometer does not answer, or has just been reset: {ADVICE['thermometer']}"


class Thermometer:
    """Screens a board's temperatures as they come, and remembers the thermometer's faults.

    Exactly 85 °C is believed if the last temperature was near it; with none yet, once it has lasted.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.error_c: float | None = None  # the latest value that was not believed
        self.has_failed = False  # by the board's own word, at any time
        self._clock = clock
        self._latest_c: float | None = None
        self._powered_s = math.inf
        self._logged_s = -math.inf

    @property
    def is_at_power_on_value(self) -> bool:
        """Whether the latest value was exactly 85 °C, which a DS18B20 holds until its first conversion."""
        return self._powered_s < math.inf

    def believed(self, temp_c: float | None) -> float | None:
        """Returns the temperature, or None for an error value, which it keeps in `error_c` and logs."""
        if temp_c is None:
            return None
        now = self._clock()
        self._powered_s = min(self._powered_s, now) if temp_c == _POWER_ON_C else math.inf
        if temp_c != _POWER_ON_C:
            plausible = _COLDEST_C < temp_c < _HOTTEST_C
        elif self._latest_c is not None:
            plausible = abs(temp_c - self._latest_c) <= _LARGEST_STEP_C
        elif not (plausible := now - self._powered_s >= _FIRST_CONVERSION_S):
            return None  # as is usual just after the board has started
        if plausible:
            self._latest_c = temp_c
            return temp_c
        self.error_c = temp_c
        self._warn(complaint(temp_c))
        return None

    def note_failure(self) -> None:
        """Records and logs that the board has flagged its thermometer as failed."""
        self.has_failed = True
        self._warn(FAILURE)

    def _warn(self, text: str) -> None:
        """Logs a warning, but at most once in `_LOG_EVERY_S`."""
        if (now := self._clock()) - self._logged_s >= _LOG_EVERY_S:
            self._logged_s = now
            log.warning("%s", text)


def complaint(error_c: float) -> str:
    """Returns the warning for a thermometer's error value."""
    return f"the thermometer reports {error_c:g} °C, which is ignored: check its wiring and supply"
