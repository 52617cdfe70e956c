"""Whether the detectors keep disagreeing, and whether the board or a foreign wave is the cause.

The two look alike in one reading. They differ in that a wave only ever adds to what comes back, and in that
the internal loads do not see it.
"""

import math
from collections import deque

from calib.measure.tracking.tracker import Verdict
from daemon.conditions import Causes, Condition
from daemon.measuring.drift import DriftMonitor

_TELLING = 3.0  # a residual whose sign says something
_SIGNS_KEPT, _MOST_DEFICITS = 8, 1  # as many as it takes to raise drift, and one of them may be chance
_ON_EACH_SIDE = 4  # telling readings before a round and after it, to show that it changed nothing
_SOUND_WITHIN = 2.0  # times the miss that was expected
_OVER_AFTER = 100  # readings that agree
_ALARM_WAITS_S = 5.0  # for a round that is about to name the cause

_DRIFT = "the four detectors no longer agree: recalibrate"
_EITHER = (
    "the four detectors no longer agree: the board has drifted, or a foreign wave comes in from the device"
)
_WAVE = "a foreign wave comes in from the device: the detectors disagree on it, but not on the internal loads"


class Disagreement:
    def __init__(self, *, drifting: bool, interfered: bool) -> None:
        self.monitor = DriftMonitor(drifting=drifting)
        self.interfered = interfered and drifting
        self._surpluses: deque[bool] = deque(maxlen=_SIGNS_KEPT)
        self._telling = self._calm = 0  # since the last round; and in a row
        self._board_is_sound: bool | None = None  # by a round during this disagreement
        self._began_s = -math.inf  # one that has outlived a restart has waited long enough
        self._latest_s = 0.0

    @property
    def _may_be_a_wave(self) -> bool:
        return self._surpluses.count(False) <= _MOST_DEFICITS

    def add(self, freq_hz: int, residual: float, *, surplus: bool, now: float) -> None:
        was_drifting, self._latest_s = self.monitor.drifting, now
        self.monitor.add(freq_hz, residual)
        self._calm += 1
        if residual > _TELLING:
            self._surpluses.append(surplus)
            self._telling, self._calm = self._telling + 1, 0
        if not self.monitor.drifting:
            self._began_s, self.interfered = now, False
            if was_drifting or self._calm > _OVER_AFTER:
                self._board_is_sound, self._telling = None, 0
        elif not self._may_be_a_wave:
            self.interfered = False
        elif self._board_is_sound and self._telling >= _ON_EACH_SIDE:
            self.interfered = True

    def round_ended(self, verdict: Verdict) -> None:
        if verdict.accepted:
            self.monitor.corrected()
        if self.monitor.drifting or self._telling >= _ON_EACH_SIDE:
            miss, expected = verdict.miss or 0, verdict.expected_miss or 0
            self._board_is_sound = verdict.accepted and miss <= _SOUND_WITHIN * expected
        self._telling = 0

    def conditions(self, *, rounds_come: bool) -> Causes:
        if not self.monitor.drifting:
            return {}
        if self.interfered and rounds_come:
            return {Condition.INTERFERENCE: _WAVE}
        if not self._may_be_a_wave:
            return {Condition.DRIFT: _DRIFT}
        if not rounds_come or self._board_is_sound is False:
            return {Condition.DRIFT: _EITHER}
        overdue = self._latest_s - self._began_s >= _ALARM_WAITS_S
        return {Condition.UNEXPLAINED: _EITHER} | ({Condition.DRIFT: _EITHER} if overdue else {})
