"""What a calibration makes of readings."""

from dataclasses import dataclass
from enum import IntFlag

import numpy as np
from numpy.typing import NDArray


class Quality(IntFlag):
    """Reasons to doubt a reading. Only the daemon sets the last two."""

    CLIPPED = 1
    UNLOCKED = 2
    WEAK = 4
    OUT_OF_RANGE = 8
    INCONSISTENT = 16
    NOT_PASSIVE = 32
    UNCALIBRATED = 64
    DRIFT = 128
    CLOCK_UNSYNCED = 256


@dataclass(frozen=True, eq=False)
class Measurement:
    """One element per reading. Where there is no result, `quality` says why and the others are NaN."""

    gamma: NDArray[np.complex128]
    u95: NDArray[np.float64]
    residual: NDArray[np.float64]
    quality: NDArray[np.int64]
