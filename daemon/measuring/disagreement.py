"""Decides whether the detectors keep disagreeing, and whether the board or a foreign wave is the cause.

The two look alike in one reading. They differ in that a wave only ever adds to what comes back, and in that
the internal loads do not see it. So a wave is taken to be the cause once the detectors have disagreed in its
way both before and after a round that found the board sound.
"""

import math
from collections import deque
from enum import Enum, auto

from calib.measure.tracking.tracker import Verdict
from daemon.conditions import Causes, Condition
from daemon.measuring.drift import DriftMonitor

_SIGNIFICANT = 3.0  # a residual above this is large enough for its sign to count
_SIGNS_KEPT, _MOST_DEFICITS = 8, 1  # as many as it takes to raise drift, and one of them may be chance
_ON_EACH_SIDE = 4  # significant residuals before a round and after it, to show that it changed nothing
_SOUND_WITHIN = 2.0  # times the miss that was expected
_REMEMBERED_S = 60.0  # a neighbour comes and goes, and the alarm must not flap with it
_ALARM_WAITS_S = 5.0  # for a round that is about to name the cause

_DRIFT = "the four detectors no longer agree: recalibrate"
_EITHER = (
    "the four detectors no longer agree: the board has drifted, or a foreign wave comes in from the device"
)
_WAVE = "a foreign wave comes in from the device: the detectors disagree on it, but not on the internal loads"


def finds_sound(verdict: Verdict) -> bool:
    """Says whether a round was accepted, and its internal loads read as they were predicted to."""
    return verdict.accepted and (verdict.miss or 0) <= _SOUND_WITHIN * (verdict.expected_miss or 0)


class _Finding(Enum):
    """What rounds have shown since the disagreement began."""

    NOTHING_YET = auto()
    BOARD_IN_DOUBT = auto()  # it has moved, or its loads cannot be read
    BOARD_SOUND = auto()
    WAVE = auto()  # sound, and the disagreement has gone on


class Disagreement:
    """Tells drift from a foreign wave, by residuals and rounds. It starts from the stored doubts."""

    def __init__(self, *, drifting: bool, interfered: bool) -> None:
        self.monitor = DriftMonitor(drifting=drifting)
        self._finding = _Finding.WAVE if interfered else _Finding.NOTHING_YET
        self._surpluses: deque[bool] = deque(maxlen=_SIGNS_KEPT)
        self._significant = 0  # significant residuals since the last round
        self._latest_s = 0.0
        self._agreed_s = -math.inf  # a disagreement that has outlived a restart has waited long enough
        self._disagreed_s: float | None = None

    @property
    def interfered(self) -> bool:
        """Whether a foreign wave has been shown to cause the disagreement, now or within the last minute."""
        return self._finding is _Finding.WAVE

    @property
    def _may_be_a_wave(self) -> bool:
        """Whether nearly all the latest significant residuals have the sign that a foreign wave gives."""
        return self._surpluses.count(False) <= _MOST_DEFICITS

    def add(self, freq_hz: int, residual: float, *, surplus: bool, now: float) -> None:
        """Weighs one reading's residual, and updates the finding on what causes the disagreement.

        `surplus` says that the detectors disagree in the direction that a foreign wave would give.
        """
        self.monitor.add(freq_hz, residual)
        self._latest_s = now
        if residual > _SIGNIFICANT:
            self._surpluses.append(surplus)
            self._significant += 1
        if self.monitor.drifting or self._disagreed_s is None:
            self._disagreed_s = now
        if not self.monitor.drifting:
            self._agreed_s = now
            if now - self._disagreed_s > _REMEMBERED_S:
                self._finding, self._disagreed_s = _Finding.NOTHING_YET, None
        elif not self._may_be_a_wave:
            self._finding = _Finding.NOTHING_YET
        elif self._finding is _Finding.BOARD_SOUND and self._significant >= _ON_EACH_SIDE:
            self._finding = _Finding.WAVE

    def round_ended(self, verdict: Verdict) -> None:
        """Notes whether a round found the board sound, if the detectors were disagreeing before it."""
        if verdict.accepted:
            self.monitor.corrected()
        # A round takes out what drift there is, so a wave that is known stays the cause of what is left.
        if not self.interfered and (self.monitor.drifting or self._significant >= _ON_EACH_SIDE):
            self._finding = _Finding.BOARD_SOUND if finds_sound(verdict) else _Finding.BOARD_IN_DOUBT
            self._disagreed_s = self._latest_s
        self._significant = 0

    def conditions(self, *, rounds_come: bool) -> Causes:
        """Returns the conditions of drift or interference that stand, each with its cause in words.

        `rounds_come` says whether tracking makes rounds. Without them, every disagreement counts as drift.
        """
        if self.interfered and rounds_come:
            return {Condition.INTERFERENCE if self.monitor.drifting else Condition.RECENT_WAVE: _WAVE}
        if not self.monitor.drifting:
            return {}
        if not self._may_be_a_wave:
            return {Condition.DRIFT: _DRIFT}
        if not rounds_come or self._finding is _Finding.BOARD_IN_DOUBT:
            return {Condition.DRIFT: _EITHER}
        overdue = self._latest_s - self._agreed_s >= _ALARM_WAITS_S
        return {Condition.UNEXPLAINED: _EITHER} | ({Condition.DRIFT: _EITHER} if overdue else {})
