"""How long a job has left, from the pace of the board and of the person so far."""

import time

_HANDWORK_S = 30.0  # assumed for each load
_ASSUMED_WAITS = 3  # how many timed waits the assumption counts as, so that one quick answer cannot swamp it


class Forecast:
    """Estimates a job's time left. The job sets what is left to do, and reports what it has done."""

    def __init__(self) -> None:
        self.readings_left = 0
        self.loads_by_hand_left = 0
        self.solving_s = 0.0
        self._readings, self._reading_s = 0, 0.0
        self._waits: list[float] = []
        self._solved_at: float | None = None

    def measured(self, readings: int, seconds: float) -> None:
        """Notes that this many readings took this long."""
        self._readings, self._reading_s = self._readings + readings, self._reading_s + seconds

    def waited(self, seconds: float) -> None:
        """Notes how long the person took to answer one prompt."""
        self._waits.append(seconds)

    def solving(self) -> None:
        """Notes that the solver has started, so that the time left counts down from `solving_s`."""
        self._solved_at = time.monotonic() + self.solving_s

    @property
    def left_s(self) -> int | None:
        """The estimated seconds left: None before the first reading, and once the solver has outrun them."""
        if self._solved_at is not None:
            left_s = self._solved_at - time.monotonic()
            return round(left_s) if left_s > 0 else None
        if not self._readings:
            return None
        handwork_s = (_ASSUMED_WAITS * _HANDWORK_S + sum(self._waits)) / (_ASSUMED_WAITS + len(self._waits))
        measuring_s = self.readings_left * self._reading_s / self._readings
        return round(self.loads_by_hand_left * handwork_s + measuring_s + self.solving_s)
