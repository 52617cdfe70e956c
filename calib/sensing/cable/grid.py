"""Places a sweep's frequencies on an even grid, though a file may have rounded them."""

from typing import NamedTuple

import numpy as np

from calib.arrays import Integers, Reals
from calib.sensing.sweep import NoResult

_OFF_GRID = 0.005  # of a step, from peak to peak: a degree of phase either way, at the end of the range
_ROUNDING = 1.5  # units of the last digit, from peak to peak: one, and the error of the fitted line
_MOST_ROUNDED = 0.4  # of a step: with more, a long step cannot be told from a missing point
_MOST_DIGITS = 7  # those of an analyser that counts in single precision
_LEAST_FILLED = 0.5  # of the grid. With only every other point, a reflection fits as well half a range away
_SINGLE_STEP = 1.5  # times the shortest step; a longer one spans a missing point


class Grid(NamedTuple):
    numbers: Integers  # of the frequencies on it
    span_hz: float


def _last_digit_hz(freq_hz: Reals) -> float:
    """Gives the unit of the highest frequency's last digit, with the fewest digits that write them all."""
    freq_hz = freq_hz[freq_hz > 0]
    decades = 10 ** np.floor(np.log10(freq_hz))
    for decimals in range(_MOST_DIGITS):
        units = freq_hz / decades * 10**decimals
        if np.allclose(units, np.rint(units), rtol=1e-12, atol=0):
            break
    return float(decades[-1] / 10**decimals)


def even_grid(freq_hz: Reals, *, rounded: bool = False) -> Grid:
    """Numbers rising frequencies on their even grid. Raises `NoResult` if they are uneven, or too sparse.

    Only a file's may be `rounded`. A board measures at the very frequency that it states. Each gap is counted
    in single steps, which numbers the points. A line through frequency against number then gives the step,
    and all must lie close to that line.
    """
    steps = np.diff(freq_hz)
    single = steps[steps < _SINGLE_STEP * steps.min()].mean()
    index = np.concatenate([[0], np.cumsum(np.rint(steps / single))])
    step = np.polyfit(index, freq_hz - freq_hz[0], 1)[0]
    rounding = min(_ROUNDING * _last_digit_hz(freq_hz), _MOST_ROUNDED * step) if rounded else 0.0
    even = np.ptp(freq_hz - step * index) <= max(_OFF_GRID * step, rounding)
    if not even or len(index) < _LEAST_FILLED * index[-1]:
        raise NoResult("a cable needs evenly spaced frequencies, with at least half of them good")
    return Grid(np.asarray(index, dtype=np.int64), float(step * index[-1]))
