"""Finds the frequencies at which a slide's steps exceed half a turn of Γ.

Such a step looks like one the other way, so the stated sense gives the mirror image of Γ, and no single
frequency shows that. But a line's steps grow in proportion to the frequency, so the lowest predicts them.
"""

from collections.abc import Mapping

import numpy as np

from calib.arrays import Reals
from calib.errors import CalibrationError
from calib.kit.sliding import steps_of
from calib.solve.joint import Fit

_SAME_STEPS = np.radians(15)  # on average; unrelated steps differ by 90°
_LEAST_PREDICTED = 0.75  # of the frequencies. Switched loads need not turn as a line does


def _steps(fit: Fit, names: list[str]) -> Reals:
    """Returns the angle in radians by which the fitted Γ turns from each of these loads to the next."""
    return np.asarray(np.angle(steps_of(fit.gamma[[fit.loads.names.index(name) for name in names]])))


def _mismatches(lowest: Fit, here: Fit, positions: list[str], ratio: float) -> tuple[float, float]:
    """Returns the mean angle between a slide's predicted and fitted steps: as they are, and mirrored.

    The prediction is the steps at the `lowest` frequency, times the `ratio` of the frequencies.
    """
    names = [name for name in positions if name in here.loads.names]
    if len(names) < 2:
        return np.pi, np.pi
    due, seen = ratio * _steps(lowest, names), _steps(here, names)
    return _mean_angle(seen - due), _mean_angle(-seen - due)


def _mean_angle(angles: Reals) -> float:
    """Returns the mean magnitude of these angles, each wrapped to within ±π."""
    return float(np.abs(np.angle(np.exp(1j * angles))).mean())


def overstepped(fits: Mapping[int, Fit]) -> dict[int, CalibrationError]:
    """Returns an error for each frequency at which a slide's steps are so long that its sense is reversed."""
    if not fits:
        return {}
    refusals: dict[int, CalibrationError] = {}
    lowest_hz = min(fits)
    lowest = fits[lowest_hz]
    for slide in lowest.loads.slides:
        positions = [lowest.loads.names[row] for row in slide.rows]
        direct, mirrored = np.transpose(
            [_mismatches(lowest, fit, positions, freq_hz / lowest_hz) for freq_hz, fit in fits.items()]
        )
        if np.mean(np.minimum(direct, mirrored) < _SAME_STEPS) >= _LEAST_PREDICTED:
            refusal = CalibrationError(
                f"the steps of the sliding termination {slide.name} exceed a quarter of a wavelength here, "
                "which reverses its sense: use more positions, closer together"
            )
            refusals |= dict.fromkeys(np.array(list(fits))[mirrored < direct].tolist(), refusal)
    return refusals
