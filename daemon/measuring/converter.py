"""Turns volts into Γ with one calibration, as tracked, and moves it to the far end of the fixture."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calib import Measurement, Tracker
from calib.measure.fixture import Fixture
from daemon.measuring.poller import Acquired


@dataclass(frozen=True)
class Converter:
    """All that is needed to turn volts into the published Γ with one calibration."""

    tracker: Tracker
    fixture: Fixture | None
    u95_limit: float
    foreign: bool  # whether a foreign wave is taken out

    def measure(self, batch: Sequence[Acquired], average: int, without: int | None) -> Measurement:
        """Converts raw readings to Γ at the calibration's own plane, corrected for drift.

        `average` is the number of conversions in each reading, and `without` a detector to leave out.
        """
        return self.tracker.measure(
            [raw.freq_hz for raw in batch],
            [raw.sample.volts for raw in batch],
            [raw.steady_s for raw in batch],
            temp_c=np.array([raw.sample.temp_c for raw in batch], dtype=float),
            flags=[raw.sample.flags for raw in batch],
            average=average,
            without=without,
            foreign=self.foreign,
        )

    def as_published(self, freq_hz: ArrayLike, result: Measurement) -> Measurement:
        """Moves Γ to the far end of any fixture, and flags each reading whose u95 is over the limit."""
        if self.fixture:
            result = self.fixture.deembed(np.asarray(freq_hz), result)
        return result.limited_to(self.u95_limit)
