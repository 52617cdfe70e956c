"""The result of measuring: each reading's Γ, uncertainty and quality flags."""

from dataclasses import dataclass, replace
from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

U95_LIMIT = 0.05


class Quality(IntFlag):
    """Reasons to doubt a reading or a result. docs/running/conditions.md explains each."""

    CLIPPED = 1
    UNLOCKED = 2
    WEAK = 4
    OUT_OF_RANGE = 8
    INCONSISTENT = 16
    NOT_PASSIVE = 32
    UNCALIBRATED = 64
    DRIFT = 128
    CLOCK_UNSYNCED = 256
    UNCERTAIN = 512
    FROZEN = 1024
    UNCHECKED = 2048
    DEGRADED = 4096
    NO_RESULT = 8192
    STALE = 16384
    # 32768 is no flag: in Modbus's one register it says that a later one is set.
    OTHER_PLANE = 65536
    INTERFERENCE = 131072


@dataclass(frozen=True, eq=False)
class Measurement:
    """The Γ of some readings, with its uncertainty and flags, as arrays with one element for each.

    Where there is no result, `quality` says why and the others are NaN. With three detectors, `residual` is
    NaN throughout.
    `shared` is the fraction of u95² that readings at other frequencies have too, and that averaging over a
    sweep therefore leaves.
    `surplus` is whether the detectors disagree in the way of a foreign wave. Where that was taken out,
    `foreign` is its power over that sent to the device, or 0 where none shows or none was looked for.
    """

    gamma: NDArray[np.complex128]
    u95: NDArray[np.float64]
    residual: NDArray[np.float64]
    quality: NDArray[np.int64]
    shared: NDArray[np.float64] | None = None
    surplus: NDArray[np.bool_] | None = None
    foreign: NDArray[np.float64] | None = None

    def limited_to(self, u95_limit: float) -> "Measurement":
        """Returns a copy with the flag UNCERTAIN set where u95 exceeds the limit, and cleared elsewhere."""
        bit = Quality.UNCERTAIN.value
        return replace(self, quality=np.where(self.u95 > u95_limit, self.quality | bit, self.quality & ~bit))
