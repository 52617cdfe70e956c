"""Decides when a six-port goes on without one of its detectors, and when it takes that detector back."""

from calib import Calibration, Capture, Quality, Tracker
from calib.arrays import Integers, Mask, Reals
from calib.measure.failure import failed_detectors, is_sound

_TO_DROP, _TO_RESTORE = 4, 40  # votes
_SUSPICIOUS = int(Quality.INCONSISTENT | Quality.NOT_PASSIVE | Quality.OUT_OF_RANGE | Quality.WEAK)


class DeadDetectorWatch:
    """Counts readings as votes on whether one detector has failed. `dead` is its index, or None."""

    def __init__(self, calibration: Calibration, dead: int | None = None) -> None:
        self.dead = dead if calibration.detectors == 4 else None
        self._calibration = calibration
        self._suspect, self._votes = -1, 0
        self._sound_on_the_loads = False  # all four read a round well, so the device causes the flags

    def update(self, freq_hz: Integers, volts: Reals, quality: Integers, frozen: list[int]) -> bool:
        """Weighs a batch of readings, and drops a detector or takes it back. Returns whether `dead` changed.

        `quality` has the readings' flags with the detectors now in use. A detector that alone is `frozen` is
        dropped at once, and stays out while it is frozen.
        """
        before, calibrated = self.dead, quality & Quality.UNCALIBRATED == 0
        if self._calibration.detectors < 4 or not calibrated.any():
            return False
        freq_hz, volts, quality = freq_hz[calibrated], volts[calibrated], quality[calibrated]
        if self.dead is None and len(frozen) == 1:
            self.dead = frozen[0]
        elif self.dead is None:
            self._vote_to_drop(freq_hz, volts, quality)
        elif self.dead not in frozen:
            self._vote_to_restore(is_sound(self._calibration, freq_hz, volts, self.dead))
        if self.dead != before:
            self._votes = 0
        return self.dead != before

    def weigh_round(self, capture: Capture | None, average: int, frozen: list[int]) -> bool:
        """Takes the detector back if all four read the internal loads well. Returns whether it did."""
        if self.dead is None or self.dead in frozen or capture is None:
            return False
        self._sound_on_the_loads = Tracker(self._calibration).learn(capture, 0.0, average=average).accepted
        if self._sound_on_the_loads:
            self.dead, self._votes = None, 0
        return self._sound_on_the_loads

    def round_ended(self, *, accepted: bool) -> None:
        """Lets readings count against a detector again, unless tracking has accepted the round."""
        self._sound_on_the_loads &= accepted

    def _vote_to_drop(self, freq_hz: Integers, volts: Reals, quality: Integers) -> None:
        """Drops a detector once enough flagged readings in a row have singled it out.

        A flagged reading that singles out no detector is ignored. A sound reading restarts the count.
        """
        if not (suspicious := quality & _SUSPICIOUS != 0).any():
            self._votes, self._sound_on_the_loads = 0, False
            return
        if self._sound_on_the_loads:
            return
        for failed, counts in zip(
            failed_detectors(self._calibration, freq_hz, volts).tolist(), suspicious, strict=True
        ):
            if not counts:
                self._votes = 0
            elif failed >= 0:
                self._suspect, self._votes = failed, self._votes + 1 if failed == self._suspect else 1
        if self._votes >= _TO_DROP:
            self.dead = self._suspect

    def _vote_to_restore(self, sound: Mask) -> None:
        """Takes the dead detector back once it has been `sound` in enough readings.

        The count is a running majority, since at some frequencies the other three cannot tell.
        """
        for vote in sound.tolist():
            self._votes = max(0, self._votes + (2 if vote else -1))
        if self._votes >= _TO_RESTORE:
            self.dead = None
