"""Finds values that were written with too few digits. Loads then read alike, as if a detector clipped."""

import math

import numpy as np

from calib.arrays import Reals, median
from calib.capture import Capture
from calib.detectors.linearization import NEPERS_PER_DB
from calib.errors import CalibrationError
from calib.solve.screen import WORST_MODEL_ERROR, ClippedError

_TRIED = 16  # powers of ten, which is all that a float has
_MOST_ROWS = 1000  # that are looked at, which bounds the cost


def _last_digit(values: Reals) -> float:
    """Gives the largest power of ten, up to 1, of which all the values are multiples, or else 0."""
    for decimals in range(_TRIED):
        scaled = values * 10.0**decimals
        if np.allclose(scaled, np.rint(scaled), rtol=1e-9, atol=0):
            return 10.0**-decimals
    return 0.0


def too_few_digits(capture: Capture) -> str | None:
    """Returns a message if the values are rounded by more than a fit may miss by, or else None.

    A step s leaves an RMS error of s / √12. A file has a fixed number of decimals, or of significant digits,
    or of decimals in dB.
    """
    rows = np.abs(capture.values[capture.sound()])
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    lit = rows[rows > 0]
    are_counts = not capture.linear and (lit == np.rint(lit)).all()  # of a converter, which has no more
    if are_counts or len(np.unique(rows, axis=0)) < 2:
        return None
    sizes = np.where(rows > 0, rows, lit.min())
    decades = 10 ** np.floor(np.log10(sizes))
    steps = np.maximum(_last_digit(lit), _last_digit(sizes / decades) * decades) / sizes
    step = max(float(median(steps).max()), _last_digit(10 * np.log10(lit)) * NEPERS_PER_DB)
    if step / math.sqrt(12) <= WORST_MODEL_ERROR:
        return None
    return f"the values are rounded to steps of about {step:.0%}: write them with five digits or more"


def blamed_on_digits(error: CalibrationError, cause: str) -> CalibrationError:
    """Returns the error reworded so that it names the rounding, which is `cause`, first.

    Another fault may be real too, and is kept. Clipping is not, since rounding also gives equal values.
    """
    return CalibrationError(cause if isinstance(error, ClippedError) else f"{cause}. As they are, {error}")
