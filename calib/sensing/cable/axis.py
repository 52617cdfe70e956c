"""The distances that a sweep can tell apart. They lie on a circle: the end of the range is the port again."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light

from calib.arrays import Reals
from calib.sensing.cable.grid import even_grid
from calib.sensing.sweep import Sweep

_KAISER_BETA = 6.0  # side lobes at −44 dB, and a main lobe that is 2 bins wide at −6 dB
RESOLUTION_BINS = 2.0
RESIDUE = 0.04  # the most that a fair calibration leaves of an analyser's own mismatch: 28 dB
_ADAPTER_S = 1e-9  # there and back through 10 cm: by how much a plane may lie too far out
_LEAD_S = 10e-9  # the same through the metre of test lead in which a residue arises
_MOST_GIVEN_UP = 0.05  # of the range, for either of those


def apart(one: ArrayLike, other: ArrayLike, period: float) -> Reals:
    """Gives the shorter distance between two places on a circle whose circumference is `period`."""
    return np.asarray(np.abs((np.subtract(one, other) + period / 2) % period - period / 2))


class Axis:
    """The scale of distance that a sweep gives: its bins, resolution and range, and its Kaiser window.

    A bin is a delay of 1 / span, there and back, and the range has one for each step of frequency. At a speed
    v, a bin is v / (2·span) of cable. `index` numbers the sweep's points on their even grid.
    """

    def __init__(self, sweep: Sweep, velocity_factor: float) -> None:
        self.index, self.span_hz = even_grid(sweep.freq_hz, rounded=sweep.u95 is None)
        self.bins = int(self.index[-1])
        window = np.kaiser(self.bins + 1, _KAISER_BETA)[self.index]
        self.window: Reals = window / window.sum()
        self.middle_in_spans = float(sweep.freq_hz[0] / self.span_hz + 0.5)  # the middle frequency
        self.bin_m: float = speed_of_light * velocity_factor / 2 / self.span_hz
        self.resolution_m, self.range_m = RESOLUTION_BINS * self.bin_m, self.bins * self.bin_m
        self.usable_range_m = self.range_m - self._before_the_port(0.0) * self.bin_m

    def _before_the_port(self, size: float) -> float:
        """Gives how many bins at the end of the range count as before the port, for a peak of this size."""
        delay_s = _LEAD_S if size < RESIDUE else _ADAPTER_S
        return max(RESOLUTION_BINS, min(delay_s * self.span_hz, _MOST_GIVEN_UP * self.bins))

    def unwrapped(self, delay: float, size: float) -> float:
        """Wraps a peak's delay, in bins, into the range. It is negative for a peak before the port."""
        before = self._before_the_port(size)
        return float((delay + before) % self.bins - before)
