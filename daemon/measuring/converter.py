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
    tracker: Tracker
    fixture: Fixture | None
    u95_limit: float
    foreign: bool  # whether a foreign wave is taken out

    def measure(self, batch: Sequence[Acquired], average: int, without: int | None) -> Measurement:
        """At the calibration's own plane."""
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
        """At the far end of the fixture, and held to the limit on u95."""
        if self.fixture:
            result = self.fixture.deembed(np.asarray(freq_hz), result)
        return result.limited_to(self.u95_limit)
