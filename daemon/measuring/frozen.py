"""Notices a converter that repeats itself, as when its bus has failed."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from calib.arrays import Reals
from calib.measure.references import References

_CAUTION = 4.0  # on the chance of a repeat: a steady signal in the middle of a step repeats more than most
_CONVINCING = -math.log(1e-9)
# A first repeat of something else costs only a flag on that reading, so far less evidence will do.
_TELLING_ALONE, _TELLING_TOGETHER = 1.0, 5.0
# One detector that keeps its value from frequency to frequency. A fine converter gets there in three repeats,
# whose chance on a sound board is about e⁻¹¹ / _CAUTION³, or 3 in 10⁷.
_TELLING_ACROSS = 11.0
_MOVED = 0.01  # another detector must change by this share; or a quiet one near its null would be suspected


class FrozenWatch:
    """Evidence is the surprise of a repeat, −ln of its chance at calibration.

    A coarse, quiet converter repeated itself then too, so its repeats of the device count for nothing.
    `detectors` are those that are known to be frozen, and `suspects` those that spoil the latest reading.
    """

    def __init__(self, references: References, frozen: Collection[int] = ()) -> None:
        def surprise(chance: Reals) -> list[float]:
            return [-math.log(share) for share in np.minimum(_CAUTION * chance, 1).tolist()]

        self._lit = surprise(references.lit_repeats)
        # One detector by itself may be near its null, where it is as quiet as in the dark.
        self._alone = surprise(np.maximum(references.lit_repeats, references.dark_repeats))
        self.detectors = [k for k in frozen if k < len(self._alone)]
        self.suspects: set[int] = set()
        self._runs = [0] * len(self._alone)
        self._across = [0] * len(self._alone)  # repeats in a row, each of the value at another frequency
        self._latest: Sequence[float] | None = None
        self._latest_hz: int | None = None
        self._borrowed = False  # the latest values were those of another load or frequency
        self._by_frequency: dict[int, Sequence[float]] = {}

    def has_worked(self) -> None:
        """As a round shows. If the device then reads as it did, that is not for want of a new value."""
        self._borrowed = False

    def passed_over(self, volts: Sequence[float]) -> None:
        """A reading that another fault spoils is no evidence. But the next must still differ from it.

        It counts as of no frequency, as it may well be when the source is unlocked.
        """
        self._latest, self._latest_hz = volts, None

    def add(
        self, freq_hz: int, volts: Sequence[float], noisier: float, unchanged: Collection[int] = ()
    ) -> bool:
        """Whether this reading is frozen: like the last one, or like the last at its frequency.

        The mean of `noisier` times fewer conversions has coarser steps, and repeats that much more often.
        `unchanged` are the detectors that still give exactly what they gave for another load.
        """
        coarser = math.log(noisier)
        together = sum(max(0, lit - coarser) for lit in self._lit)
        alone = [surprise - coarser for surprise in self._alone]
        latest, here = self._latest, self._by_frequency.get(freq_hz)
        if latest is not None:  # one reading by itself neither raises a doubt nor ends one
            earlier = zip(latest, here or latest, strict=True)
            self._runs = [
                run + 1 if now in before else 0
                for run, now, before in zip(self._runs, volts, earlier, strict=True)
            ]
            pairs = list(zip(volts, latest, strict=True))
            moved = any(abs(now - before) > _MOVED * abs(before) for now, before in pairs)
            telling = moved and freq_hz != self._latest_hz
            self._across = [
                run + telling if now == before else 0
                for run, (now, before) in zip(self._across, pairs, strict=True)
            ]
            whole = min(self._runs) * together > _CONVINCING
            self.detectors = [
                k
                for k, run in enumerate(self._runs)
                if whole or run * alone[k] > _CONVINCING or (run and k in self.detectors)
            ]
        noisy = together > _TELLING_TOGETHER
        # On a quiet converter, a device that gave these very values before is simply like that load.
        of_a_load = len(unchanged) == len(volts) and (noisy or volts != here)
        of_a_neighbour = noisy and volts == latest and freq_hz != self._latest_hz
        self._borrowed = of_a_load or of_a_neighbour or (self._borrowed and volts == latest)
        self.suspects = {*self.detectors, *(k for k in unchanged if alone[k] > _TELLING_ALONE)}
        across = [run * (lit - coarser) for run, lit in zip(self._across, self._lit, strict=True)]
        self.suspects |= {k for k, evidence in enumerate(across) if evidence > _TELLING_ACROSS}
        if self._borrowed:
            self.suspects = set(range(len(volts)))
        self._latest = self._by_frequency[freq_hz] = volts
        self._latest_hz = freq_hz
        return bool(self.suspects)
