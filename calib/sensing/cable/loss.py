"""Takes a cable's loss out of what the port sees."""

import math
from typing import NamedTuple

import numpy as np

from calib.arrays import Reals
from calib.errors import InputError
from calib.sensing.cable.peaks import Peak
from calib.sensing.cable.result import Reflection
from calib.sensing.sweep import Sweep

_NEPERS_PER_DB = math.log(10) / 20
_MOST_NEPERS = 30.0  # far beyond any analyser's range, and far short of an overflow


class StatedLoss(NamedTuple):
    """A cable's loss as the user gives it: one way, at `at_hz` or mid-sweep, and good to `percent`."""

    db_per_m: float
    at_hz: float | None
    percent: float


class Loss:
    """A cable's stated loss over one sweep, by which the sizes seen at the port are corrected.

    A wave comes back from d as exp(−2·d·α·√(f / f₀)), with α the loss in nepers a metre at f₀.
    """

    def __init__(self, stated: StatedLoss, sweep: Sweep, window: Reals) -> None:
        """Scales the stated loss over the sweep as √f. Raises InputError if its numbers are out of range."""
        swept_hz = sweep.swept_hz
        at_hz = (swept_hz[0] + swept_hz[-1]) / 2 if stated.at_hz is None else stated.at_hz
        if not (0 <= stated.db_per_m < math.inf and at_hz > 0 and 0 <= stated.percent <= 100):
            raise InputError("a loss is 0 dB/m or more, at a frequency above 0, and within 0 to 100 percent")
        self._per_m = 2 * _NEPERS_PER_DB * stated.db_per_m * np.sqrt(sweep.freq_hz / at_hz)
        self._window, self._tolerance = window, stated.percent / 100

    def gain(self, distance_m: float) -> float:
        """Gives the factor that undoes the loss to this distance and back.

        A size is a windowed RMS, so the factor is 1 / √(Σ w·exp(−2·nepers)).
        """
        nepers = np.minimum(self._per_m * max(distance_m, 0), _MOST_NEPERS)
        return float(np.average(np.exp(-2 * nepers), weights=self._window) ** -0.5)

    def reflection(self, peak: Peak) -> Reflection:
        """Converts a peak to a reflection with the loss taken out.

        Its u95 reaches the size that it would have with the most loss, and at the greatest distance. Only α·d
        counts, so a loss that is greater by some share acts as a distance that is.
        """
        gain = self.gain(peak.distance_m)
        further_m = math.hypot(self._tolerance * peak.distance_m, peak.distance_u95_m)
        of_the_loss = peak.size * (self.gain(peak.distance_m + further_m) - gain)
        size_u95 = math.hypot(gain * peak.size_u95, of_the_loss)
        return as_seen(peak._replace(size=gain * peak.size, size_u95=size_u95))


def as_seen(peak: Peak) -> Reflection:
    """Converts a peak to a reflection of the same size, with no correction for loss.

    A peak before the port is listed at 0, and its distance's u95 grows by as much as it was moved.
    """
    distance_m = max(0.0, peak.distance_m)
    return Reflection(
        distance_m, peak.distance_u95_m + distance_m - peak.distance_m, peak.size, peak.size_u95
    )
