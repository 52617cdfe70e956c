"""Notices a converter that was noisy at calibration and now repeats itself, as when its bus has failed."""

import math
from collections.abc import Sequence

import numpy as np

from calib.arrays import Reals
from calib.measure.references import References

_CAUTION = 4.0  # on the chance of a repeat: a steady signal in the middle of a step repeats more than most
_CONVINCING = -math.log(1e-9)


class FrozenWatch:
    """A coarse, quiet converter repeated itself at calibration too, so its repeats count for nothing."""

    def __init__(self, references: References) -> None:
        def surprise(chance: Reals) -> list[float]:
            return [-math.log(share) for share in np.minimum(_CAUTION * chance, 1).tolist()]

        self.detectors: list[int] = []
        self._lit = surprise(references.lit_repeats)
        # One detector by itself may be near its null, where it is as quiet as in the dark.
        self._alone = surprise(np.maximum(references.lit_repeats, references.dark_repeats))
        self._runs = [0] * len(self._alone)
        self._latest: Sequence[float] = [math.nan] * len(self._alone)
        self._by_frequency: dict[int, Sequence[float]] = {}

    def add(self, freq_hz: int, volts: Sequence[float], noisier: float) -> bool:
        """Whether this reading is frozen: like the last one, or like the last at its frequency.

        The mean of `noisier` times fewer conversions has coarser steps, and repeats that much more often.
        """
        earlier = zip(self._latest, self._by_frequency.get(freq_hz, self._latest), strict=True)
        self._runs = [
            (run + 1) * (now in before) for run, now, before in zip(self._runs, volts, earlier, strict=True)
        ]
        self._latest = self._by_frequency[freq_hz] = volts
        coarser = math.log(noisier)
        whole = min(self._runs) * sum(max(0, lit - coarser) for lit in self._lit) > _CONVINCING
        self.detectors = [
            k for k, run in enumerate(self._runs) if whole or run * (self._alone[k] - coarser) > _CONVINCING
        ]
        return bool(self.detectors)
