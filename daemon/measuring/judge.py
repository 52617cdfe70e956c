"""Weighs the evidence on one calibration, and says which doubts stand against it.

One reading is checked by `calib`. What shows only over time is left to five watchers, which know nothing of
each other. `Judge` feeds them, and passes each one's finding to those that depend on it.

    watcher            evidence                        finding
    Tracking           rounds of the internal loads    the drift to correct, or that it is lost
    FrozenWatch        values that repeat exactly      a converter has stopped
    DeadDetectorWatch  which three detectors agree     one detector has failed, or has recovered
    Disagreement       residuals, and rounds           the board has drifted, or a foreign wave comes in
    WaveCheck          waves taken out, and rounds     what is taken out really is a wave

A batch of readings goes first to `weigh_detectors`, since dropping a detector changes its Γ, and then to
`weigh_readings`. The watchers meet in these rules:

- A fault is blamed on one cause. A reading that is clipped, unlocked, weak, out of range or frozen is no
  evidence of drift, unless a wave may have made it weak. Nor is it evidence of a frozen converter.
- A detector that alone is frozen is dropped like a dead one, and stays out until its values move.
- Three detectors cannot disagree, so while one is out, `Disagreement`'s finding waits.
- Drift and a wave look alike in a reading, but the internal loads see only drift. So either calls for a
  round. If tracking accepts that round, every watcher is told.

`doubts` is what must outlast a restart. `conditions` names it for the table in `daemon/conditions.py`, from
which the flags and the alarms follow.
"""

from collections.abc import Collection, Sequence

import numpy as np

from calib import Measurement, Quality
from daemon.conditions import Causes, Condition, flags_of
from daemon.measuring.dead_detector import DeadDetectorWatch
from daemon.measuring.disagreement import Disagreement, finds_sound
from daemon.measuring.drift import DriftMonitor
from daemon.measuring.frozen import FrozenWatch
from daemon.measuring.poller import Acquired
from daemon.measuring.rounds import RoundTaken
from daemon.measuring.tracking import Tracking
from daemon.measuring.wave_check import WaveCheck
from daemon.storage.state import Doubts

# With any of these, a large residual or a repeated value has a known cause.
_EXPLAINED = int(Quality.CLIPPED | Quality.UNLOCKED | Quality.WEAK | Quality.OUT_OF_RANGE | Quality.FROZEN)


class Judge:
    """Holds the watchers of one calibration, which start from the `doubts` that stood against it before.

    `foreign` says that foreign waves are to be taken out of the readings.
    """

    def __init__(self, tracking: Tracking, doubts: Doubts, *, foreign: bool = False) -> None:
        calibration = tracking.tracker.calibration
        self._takes_waves_out = foreign and not calibration.foreign_obstacle
        self.tracking = tracking
        self._failed_verification = doubts.failed_verification
        self._disagreement = Disagreement(drifting=doubts.drifting, interfered=doubts.interfered)
        self._waves = WaveCheck()
        self._frozen = FrozenWatch(calibration.references, doubts.frozen) if calibration.references else None
        self._dead = DeadDetectorWatch(calibration, doubts.dead_detector)
        self._polled: Collection[int] | None = None

    @property
    def dead_detector(self) -> int | None:
        return self._dead.dead

    @property
    def doubts(self) -> Doubts:
        """What the watchers now hold against the calibration, in the form that is stored."""
        return Doubts.model_construct(
            drifting=self._disagreement.monitor.drifting,
            interfered=self._disagreement.interfered,
            failed_verification=self._failed_verification,
            lost=self.tracking.lost,
            changed_loads=self.tracking.tracker.changed_loads,
            dead_detector=self._dead.dead,
            frozen=self._frozen.detectors if self._frozen else [],
        )

    def conditions(self) -> Causes:
        """Returns the conditions that stand, each with its cause in words."""
        doubts, causes = self.doubts, {}
        dead = doubts.dead_detector
        if frozen := ", ".join(str(index + 1) for index in doubts.frozen):
            kind = Condition.ONE_FROZEN if doubts.frozen == [dead] else Condition.FROZEN
            causes[kind] = f"the values of detector {frozen} repeat exactly: check the ADC and its bus"
        if doubts.lost:
            causes[Condition.LOST] = f"{doubts.lost}: recalibrate"
        # Three detectors cannot disagree, so this doubt waits until the fourth is back.
        if dead is None:
            causes |= self._disagreement.conditions(rounds_come=self.tracking.makes_rounds)
        if doubts.failed_verification:
            causes[Condition.FAILED_VERIFY] = doubts.failed_verification
        if dead is not None:
            causes[Condition.DEAD_DETECTOR] = f"detector {dead + 1} has failed: Γ is from the other three"
        if self.tracking.makes_rounds and (problem := self.tracking.problem):
            causes[Condition.CHANGED_LOAD if doubts.changed_loads else Condition.UNREAD_ROUND] = problem
        return causes

    @property
    def doubts_a_wave(self) -> bool:
        """Whether a wave is being taken out of the readings that no round has yet confirmed."""
        return self._waves.unvouched and self.tracking.makes_rounds

    def flags(self, now: float) -> int:
        """Returns the quality flags that every reading gets at this time, from the standing conditions."""
        unchecked = self.tracking.state(now) == "unchecked" or self.doubts_a_wave
        return flags_of(self.conditions()) | Condition.UNCHECKED.flag * unchecked

    def weigh_round(self, taken: RoundTaken, average: int) -> None:
        """Lets the tracker learn from a round of the internal loads, and tells each watcher the verdict."""
        if self._dead.weigh_round(taken.capture, average, self.doubts.frozen):
            self.tracking.detectors_changed()
        if verdict := self.tracking.learn(taken, average, self._dead.dead):
            self._disagreement.round_ended(verdict)
            self._dead.round_ended(accepted=verdict.accepted)
            if verdict.accepted:
                self._waves.round_accepted(taken.time_s, sound=finds_sound(verdict))
            if self._frozen and verdict.accepted:
                self._frozen.has_worked()

    def calls_for_round(self, now: float, temp_c: float | None) -> bool:
        """Says whether a round is needed: for tracking, or to tell drift from a foreign wave."""
        unexplained = self._waves.calls_for_round or self._disagreement.monitor.drifting
        return unexplained or self.tracking.calls_for_round(now, temp_c)

    def weigh_verification(self, failure: str | None) -> None:
        """Records the outcome of `verify`: why it failed, or None if it passed."""
        self._failed_verification = failure
        if not (failure or self.tracking.makes_rounds):
            self.tracking.lost = None  # no round will ever come to clear it

    def weigh_detectors(self, batch: Sequence[Acquired], result: Measurement) -> bool:
        """Drops a detector that has failed, or takes back one that has recovered.

        Returns True if it did, since the batch must then be converted again.
        """
        freq_hz = np.array([raw.freq_hz for raw in batch])
        volts = np.array([raw.sample.volts for raw in batch])
        changed = self._dead.update(freq_hz, volts, result.quality, self.doubts.frozen)
        if changed:
            self.tracking.detectors_changed()
        return changed

    def weigh_readings(self, batch: Sequence[Acquired], result: Measurement, average: int) -> None:
        """Shows a batch of readings to the watchers, and adds the flags of their doubts to `result`.

        A doubt that arises or ends within the batch holds for all of it.
        """
        now = batch[-1].steady_s
        before = self.flags(now)
        self._weigh_repeats(batch, result, average)
        self._weigh_residuals(batch, result, now)
        if self._takes_waves_out and self._dead.dead is None:
            self._waves.add(result)
        # A frequency that has no Γ is in no round either.
        flags = np.full(len(batch), before | self.flags(now))
        flags[result.quality & Quality.UNCALIBRATED != 0] &= ~Condition.UNCHECKED.flag
        result.quality[:] |= flags

    def _weigh_repeats(self, batch: Sequence[Acquired], result: Measurement, average: int) -> None:
        """Shows the readings to `FrozenWatch`, and flags those in which it suspects a detector in use."""
        noisier = self.tracking.tracker.calibration.noisier_at(average)
        for index, raw in enumerate(batch):
            if self._frozen and result.quality[index] & _EXPLAINED:
                self._frozen.passed_over(raw.sample.volts)
            elif self._frozen:
                self._frozen.add(raw.freq_hz, raw.sample.volts, noisier, raw.unchanged)
                if self._frozen.suspects - {self._dead.dead}:
                    result.quality[index] |= Condition.REPEATED.flag

    def _weigh_residuals(self, batch: Sequence[Acquired], result: Measurement, now: float) -> None:
        """Shows `Disagreement` the residual of each reading that has no other known fault."""
        assert result.surplus is not None and result.foreign is not None
        residuals = np.where(result.foreign > 0, 0.0, result.residual)  # without the wave, they agree
        # A strong wave widens u95 until the reading counts as weak, though its signal is not.
        explained = np.where(result.surplus, _EXPLAINED & ~Quality.WEAK.value, _EXPLAINED)
        counts = np.isfinite(residuals) & (result.quality & explained == 0)
        for index in np.flatnonzero(counts).tolist():
            freq_hz, surplus = batch[index].freq_hz, bool(result.surplus[index])
            if self._polled is None or freq_hz in self._polled:
                self._disagreement.add(freq_hz, float(residuals[index]), surplus=surplus, now=now)

    def frequencies_changed(self, polled: Collection[int] | None) -> None:
        """Notes which frequencies are now polled, and pools the evidence of drift that each had by itself.

        A frequency that is no longer polled could never clear its drift, so the others must do that.
        """
        self._polled = None if polled is None else set(polled)
        self._disagreement.monitor = DriftMonitor(drifting=self._disagreement.monitor.drifting)
