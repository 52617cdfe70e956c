"""Turns volts into Γ with one calibration, and adds the flags that no single reading can tell by itself."""

import math
from collections.abc import Sequence

import numpy as np

from calib import Calibration, Measurement, Quality
from daemon.measuring.dead_detector import DeadDetectorWatch
from daemon.measuring.drift import DriftMonitor
from daemon.measuring.frozen import FrozenWatch
from daemon.measuring.poller import Acquired
from daemon.measuring.rounds import RoundTaken
from daemon.measuring.tracking import Tracking

# With any of these, a large residual or a repeated value has a known cause.
_EXPLAINED = int(Quality.CLIPPED | Quality.UNLOCKED | Quality.WEAK | Quality.OUT_OF_RANGE | Quality.FROZEN)


class Converter:
    def __init__(self, calibration: Calibration, tracking: Tracking, *, drifting: bool) -> None:
        self.tracking = tracking
        self.drift = DriftMonitor(drifting=drifting)
        self._calibration = calibration
        self._frozen = FrozenWatch(calibration.references) if calibration.references else None
        self._dead = DeadDetectorWatch(calibration)

    @property
    def drift_cause(self) -> str | None:
        if lost := self.tracking.lost:
            return f"{lost}: recalibrate"
        return "the four detectors no longer agree: recalibrate" if self.drift.drifting else None

    @property
    def frozen_detectors(self) -> list[int]:
        return self._frozen.detectors if self._frozen else []

    @property
    def dead_detector(self) -> int | None:
        return self._dead.dead

    def flags_everything(self, now: float) -> bool:
        """Whether readings get a flag here, which the tracker alone would not give them."""
        failed = self._dead.dead is not None or self.frozen_detectors
        return bool(failed or self.drift_cause or self.tracking.state(now) == "unchecked")

    def learn(self, taken: RoundTaken, average: int) -> None:
        if self.tracking.learn(taken, average, self._dead.dead):
            self.drift.corrected()

    def measure(self, batch: Sequence[Acquired], average: int) -> Measurement:
        freq_hz, volts = (
            np.array([raw.freq_hz for raw in batch]),
            np.array([raw.sample.volts for raw in batch]),
        )

        def measured() -> Measurement:
            return self.tracking.tracker.measure(
                freq_hz,
                volts,
                [raw.steady_s for raw in batch],
                temp_c=np.array([raw.sample.temp_c for raw in batch], dtype=float),
                flags=[raw.sample.flags for raw in batch],
                average=average,
                without=self._dead.dead,
            )

        result = measured()
        if self._dead.update(freq_hz, volts, result.quality, self.frozen_detectors):
            self.drift = DriftMonitor()
            self.tracking.detectors_changed()
            result = measured()
        noisier = self._calibration.noisier_at(average)
        for index, (raw, residual) in enumerate(zip(batch, result.residual.tolist(), strict=True)):
            result.quality[index] = self._judge(raw, residual, int(result.quality[index]), noisier)
        return result

    def _judge(self, raw: Acquired, residual: float, quality: int, noisier: float) -> int:
        if self._frozen and not quality & _EXPLAINED:
            self._frozen.add(raw.freq_hz, raw.sample.volts, noisier)
            quality |= Quality.FROZEN.value * bool(set(self._frozen.detectors) - {self._dead.dead})
        if not quality & Quality.UNCALIBRATED.value and self.tracking.state(raw.steady_s) == "unchecked":
            quality |= Quality.UNCHECKED.value
        if math.isfinite(residual) and not quality & _EXPLAINED:
            self.drift.add(raw.freq_hz, residual)
        return quality | Quality.DRIFT.value * bool(self.drift_cause)
