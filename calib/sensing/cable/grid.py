"""Whether frequencies are evenly spaced."""

import numpy as np

from calib.arrays import Integers, Reals
from calib.sensing.sweep import NoResult

_OFF_GRID = 0.002  # of a step: under a degree of phase, even at the end of the range
_LEAST_FILLED = 0.5


def even_grid(freq_hz: Reals) -> Integers:
    """The number of each rising frequency on an even grid, of which some points may be missing."""
    steps = np.diff(freq_hz)
    index = np.concatenate([[0], np.cumsum(np.rint(steps / steps.min()))])
    even = np.abs((freq_hz - freq_hz[0]) * index[-1] / np.ptp(freq_hz) - index).max() <= _OFF_GRID
    if not even or len(index) < _LEAST_FILLED * index[-1]:
        raise NoResult("a cable needs evenly spaced frequencies, with at least half of them good")
    return np.asarray(index, dtype=np.int64)
