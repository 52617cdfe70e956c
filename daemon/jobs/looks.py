"""A look at the connector, in its two forms: as bare volts, and as Γ through the calibration in use."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from calib import Quality
from calib.measure.agreement import spread_over as spread_over
from calib.measure.claims import Trace
from daemon.conditions import Condition, flags_of
from daemon.measuring.active import plane_on_board
from daemon.measuring.converter import Converter
from daemon.measuring.instrument import Instrument
from daemon.measuring.loads import DEVICE, LoadRequest, lit_loads
from daemon.storage.connector import Look
from hw import Identity, Sample

GLANCE_READINGS = 4
_SIGMAS = 6
_SMALLEST_CHANGE = 0.002
_UNUSABLE = Quality.CLIPPED | Quality.UNLOCKED | Quality.WEAK | Quality.OUT_OF_RANGE
_WIDEST_U95 = 0.1  # a wider one would make all loads alike


def requests_for_look(frequencies: Sequence[int]) -> list[LoadRequest]:
    """Lists the requests of a look: several readings at the first frequency, and one at each other."""
    first, *others = frequencies
    return [LoadRequest(first, DEVICE, GLANCE_READINGS), *(LoadRequest(hz, DEVICE, 1) for hz in others)]


@dataclass(frozen=True)
class Glance:
    """The volts of a few readings at one frequency, as a size and a direction.

    `shape` is the mean of the readings scaled to unit length, which takes out most of the source's jitter.
    `scatter` is their standard deviation about it.
    """

    size: float
    shape: NDArray[np.float64]
    scatter: float

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> Self:
        volts = np.array([sample.volts for sample in samples])
        sizes = np.linalg.norm(volts, axis=1, keepdims=True)
        shapes = volts / np.where(sizes > 0, sizes, 1)
        return cls(
            float(sizes.mean()), shapes.mean(axis=0), float(np.linalg.norm(shapes.std(axis=0, ddof=1)))
        )

    def like(self, other: Self) -> bool:
        """Says whether two glances have the same shape within their noise, whatever their sizes."""
        # The smaller scatter, since a load that moves would otherwise excuse itself.
        noise = min(self.scatter, other.scatter) * (2 / GLANCE_READINGS) ** 0.5
        return bool(np.linalg.norm(self.shape - other.shape) < _SMALLEST_CHANGE + _SIGMAS * noise)


@dataclass(frozen=True)
class Lens:
    """The calibration in use, as a job uses it to see Γ on the connector. Γ is at its own plane."""

    converter: Converter
    average: int
    without: int | None  # a detector that has failed
    at_connector: bool
    now: float
    has_drifted: bool = False  # it then tells an open from a short, but no more

    @classmethod
    def of(cls, instrument: Instrument, board: Identity, average: int, now: float) -> Self | None:
        """Takes a snapshot of the calibration in use. Returns None if none fits, or tracking is lost."""
        converter, judge = instrument.converter_snapshot(), instrument.judge
        if not (converter and judge and instrument.active.fits(board.serial, board.detectors)):
            return None
        if Condition.LOST in (standing := judge.conditions()):
            return None
        plane = plane_on_board(converter.tracker.calibration, has_switch=bool(lit_loads(board)))
        drifted = bool(flags_of(standing) & Quality.DRIFT)
        return cls(converter, average, judge.dead_detector, plane == "connector", now, drifted)

    def trace(self, look: Look, frequencies: Sequence[int]) -> Trace:
        """Converts the look's first reading at each frequency to Γ, or NaN if missing or unusable."""
        gamma, u95 = np.full(len(frequencies), complex(np.nan)), np.full(len(frequencies), np.nan)
        if rows := [row for row, freq_hz in enumerate(frequencies) if look.get(freq_hz)]:
            samples = [look[frequencies[row]][0] for row in rows]
            result = self.converter.tracker.measure(
                [frequencies[row] for row in rows],
                [sample.volts for sample in samples],
                self.now,
                temp_c=np.array([sample.temp_c for sample in samples], dtype=float),
                flags=[sample.flags for sample in samples],
                average=self.average,
                without=self.without,
                pooled=False,
                foreign=self.converter.foreign,
            )
            usable = (result.quality & _UNUSABLE == 0) & (result.u95 < _WIDEST_U95)
            gamma[rows], u95[rows] = (np.where(usable, one, np.nan) for one in (result.gamma, result.u95))
        return Trace(gamma, u95)
