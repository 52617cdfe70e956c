"""Notices a converter that repeats its values exactly, as it does when its bus has failed.

Noise makes an exact repeat rare, and the calibration recorded how rare it is for each detector. The evidence
of a repeat is its surprise, −ln of that chance, and it adds up over repeats in a row. A coarse, quiet
converter repeated itself at calibration too, so its repeats count for nothing.

To declare a detector frozen raises an alarm, and needs overwhelming evidence. To suspect it only flags one
reading, so three quicker tests do that: the value is the one from another load, or it stays the same from
frequency to frequency while other detectors move, or the whole reading is that of another load or frequency.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from calib.arrays import Reals
from calib.measure.references import References

_CAUTION = 4.0  # on the chance of a repeat: a steady signal in the middle of a step repeats more than most
_TO_DECLARE = -math.log(1e-9)
_TO_SUSPECT_ONE, _TO_SUSPECT_ALL = 1.0, 5.0  # on a single repeat of another load or frequency
# A fine converter gets there in three repeats, whose chance on a sound board is about e⁻¹¹ / _CAUTION³, or
# 3 in 10⁷.
_TO_SUSPECT_ACROSS_FREQUENCIES = 11.0
_MOVED = 0.01  # another detector must change by this share; or a quiet one near its null would be suspected


def _surprise(chance: Reals) -> list[float]:
    return [-math.log(share) for share in np.minimum(_CAUTION * chance, 1).tolist()]


class FrozenWatch:
    """Counts each detector's exact repeats, and weighs them.

    `detectors` are those that are declared frozen, and `suspects` those that spoil the latest reading.
    """

    def __init__(self, references: References, frozen: Collection[int] = ()) -> None:
        self._lit_surprise = _surprise(references.lit_repeats)
        # One detector by itself may be near its null, where it is as quiet as in the dark.
        self._least_surprise = _surprise(np.maximum(references.lit_repeats, references.dark_repeats))
        count = len(self._lit_surprise)
        self.detectors = [k for k in frozen if k < count]
        self.suspects: set[int] = set()
        self._repeats = [0] * count  # in a row, of the previous value or of the previous at that frequency
        self._repeats_across = [0] * count  # in a row, each of the value at another frequency
        self._previous: Sequence[float] | None = None
        self._previous_hz: int | None = None
        self._previous_at: dict[int, Sequence[float]] = {}  # by frequency
        self._stale = False  # the previous reading was a copy of another load's or frequency's

    def has_worked(self) -> None:
        """Notes that a round has got new values, so a device that reads as before is no stale copy."""
        self._stale = False

    def passed_over(self, volts: Sequence[float]) -> None:
        """Notes a reading that another fault spoils. It is no evidence, but the next must differ from it.

        It counts as of no frequency, as it may well be when the source is unlocked.
        """
        self._previous, self._previous_hz = volts, None

    def add(
        self, freq_hz: int, volts: Sequence[float], noisier: float, unchanged: Collection[int] = ()
    ) -> bool:
        """Weighs a reading, and updates `detectors` and `suspects`. Returns whether there is a suspect.

        The mean of `noisier` times fewer conversions has coarser steps, and repeats that much more often.
        `unchanged` are the detectors that still give exactly what they gave for another load.
        """
        lit = [surprise - math.log(noisier) for surprise in self._lit_surprise]
        least = [surprise - math.log(noisier) for surprise in self._least_surprise]
        of_all = sum(max(0, surprise) for surprise in lit)
        if self._previous is not None:  # one reading by itself neither raises a doubt nor ends one
            self._count_repeats(freq_hz, volts, self._previous)
            self.detectors = self._declared_frozen(least, of_all)
        self._stale = self._is_stale(freq_hz, volts, unchanged, noisy=of_all > _TO_SUSPECT_ALL)
        self.suspects = {
            k
            for k in range(len(volts))
            if self._stale
            or k in self.detectors
            or (k in unchanged and least[k] > _TO_SUSPECT_ONE)
            or self._repeats_across[k] * lit[k] > _TO_SUSPECT_ACROSS_FREQUENCIES
        }
        self._previous, self._previous_hz, self._previous_at[freq_hz] = volts, freq_hz, volts
        return bool(self.suspects)

    def _count_repeats(self, freq_hz: int, volts: Sequence[float], previous: Sequence[float]) -> None:
        """Lengthens or ends each detector's two runs of repeats."""
        previous_here = self._previous_at.get(freq_hz, previous)
        moved = any(abs(now - last) > _MOVED * abs(last) for now, last in zip(volts, previous, strict=True))
        should_differ = moved and freq_hz != self._previous_hz
        for k, now in enumerate(volts):
            self._repeats[k] = self._repeats[k] + 1 if now in (previous[k], previous_here[k]) else 0
            self._repeats_across[k] = self._repeats_across[k] + should_differ if now == previous[k] else 0

    def _declared_frozen(self, of_each: Sequence[float], of_all: float) -> list[int]:
        """Lists the detectors whose runs are past chance, given the surprise of one repeat of each or of all.

        A detector that was declared frozen stays so until its value changes.
        """
        all_frozen = min(self._repeats) * of_all > _TO_DECLARE
        return [
            k
            for k, run in enumerate(self._repeats)
            if all_frozen or run * of_each[k] > _TO_DECLARE or (run and k in self.detectors)
        ]

    def _is_stale(
        self, freq_hz: int, volts: Sequence[float], unchanged: Collection[int], *, noisy: bool
    ) -> bool:
        """Says whether the whole reading is a copy of another load's or frequency's, or of such a copy."""
        repeated = volts == self._previous
        # On a quiet converter, a device that gave these very values before is simply like that load.
        of_another_load = len(unchanged) == len(volts) and (noisy or volts != self._previous_at.get(freq_hz))
        of_another_frequency = noisy and repeated and freq_hz != self._previous_hz
        return of_another_load or of_another_frequency or (self._stale and repeated)
