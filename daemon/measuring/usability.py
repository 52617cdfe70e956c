"""Decides what a threshold alarm may do with each reading.

Whether a reading can be real is judged at the board. Behind a fixture there is no limit to |Γ|: a feeder of
4 dB that is pulled off the board reflects all, and that reads as 2.5 once its loss is taken out.
"""

import numpy as np

from calib import Calibration, Measurement, Quality
from calib.measure.estimator import Inverse, Solution
from calib.measure.fixture import Deembedded
from daemon.conditions import Use, use_of

_NO_REFLECTION = 2.0  # times a total reflection. No kit is so far off, but a source that is off may read so
_NOT_PASSIVE = Quality.NOT_PASSIVE.value


def _total_reflection(calibration: Calibration, freq_hz: int) -> float:
    """Gives the |Γ| of a total reflection at the board, as far as the internal loads show it.

    It is above 1 if the calibration was made by hand at the far end of a lossy cable.
    """
    powers = calibration.references.powers.get(freq_hz) if calibration.references else None
    if powers is None or not len(read := powers[powers.any(axis=1)]):
        return 1.0
    point = calibration.points[freq_hz]
    variance = point.noise.variance(read, np.zeros(calibration.detectors))
    loads = Solution(Inverse.of(point.matrix[None]), read.T, variance.T)
    return float(np.fmax.reduce(np.abs(loads.gamma), initial=1.0))


def uses_of(freq_hz: list[int], published: Measurement, calibration: Calibration) -> list[Use]:
    """Returns what a threshold alarm may do with each reading of a batch.

    A reading whose |Γ| exceeds 1 only behind the fixture may still trip an alarm. One that no device can have
    given at the board is good for nothing.
    """
    near = published.near if isinstance(published, Deembedded) else published
    flags = published.quality & ~_NOT_PASSIVE | near.quality & _NOT_PASSIVE
    uses = [
        min(use_of(at_the_board), use_of(quality & _NOT_PASSIVE))
        for at_the_board, quality in zip(flags.tolist(), published.quality.tolist(), strict=True)
    ]
    sizes = np.abs(near.gamma)
    for index in np.flatnonzero(sizes > _NO_REFLECTION).tolist():
        if uses[index] >= Use.TRIP and not is_plausible(
            sizes[index] / _total_reflection(calibration, freq_hz[index])
        ):
            uses[index] = Use.NOTHING
    return uses


def is_plausible(magnitude: float) -> bool:
    """Says whether a device can have given this |Γ| at the board."""
    return magnitude <= _NO_REFLECTION
