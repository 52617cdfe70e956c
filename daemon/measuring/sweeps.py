"""Gathers the readings of each pass through the frequencies into one sweep."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

from calib import Quality
from calib.measure.plane import Plane
from daemon.conditions import DOUBTFUL, Use
from daemon.measuring.poller import Pass
from daemon.measuring.readings import Converted
from daemon.payloads import Reading, SweepMessage

_DECIMALS = 7  # far below any noise, and it halves the message


class Swept(NamedTuple):
    """A finished sweep's message, with what the analyses and the record need beside it.

    `foreign_db` is None for a flagged reading, and NaN where no wave shows.

    `uses` has, by frequency, what a threshold may do with a reading, where that is known beside its flags.
    """

    message: SweepMessage
    ended_s: float  # on the monotonic clock
    plane: Plane
    temp_c: Sequence[float] = ()
    foreign_db: Sequence[float | None] = ()
    uses: Mapping[int, Use] = {}
    z0: float = 50.0


def _foreign_db(reading: Reading) -> float | None:
    """Returns a reading's foreign wave in dB: NaN if it shows none, and None if the reading is doubtful."""
    if reading["quality"] & DOUBTFUL:
        return None
    return math.nan if reading["foreign_db"] is None else reading["foreign_db"]


class Sweeps:
    """Collects readings into sweeps, and leaves each finished one in `ended` for the caller to take."""

    def __init__(self) -> None:
        self.count = 0
        self.ended: deque[Swept] = deque()
        self._pass, self._cal = Pass(()), ""
        self._plane: Plane | None = None
        self._began_s = self._latest_s = 0.0
        self._readings: dict[int, Converted] = {}

    def add(self, converted: Converted) -> None:
        """Adds a reading to the sweep in hand, and ends that sweep if its pass is complete.

        A reading of another pass begins a new sweep. So does one of another calibration, whose errors and
        perhaps plane are not the old one's.
        """
        raw, reading, plane = converted.raw, converted.reading, converted.plane
        if raw.of_pass is not self._pass or reading["cal"] != self._cal:
            self.end()
            self._pass, self._cal, self._began_s = raw.of_pass, reading["cal"], raw.steady_s
        self._readings[raw.freq_hz], self._latest_s, self._plane = converted, raw.steady_s, plane
        reached_end = any(last_hz in self._readings for last_hz in self._pass.frequencies_hz[-1:])
        if reached_end and not raw.pass_goes_on:
            self.end()

    def end(self) -> None:
        """Ends the sweep in hand, if any, and appends it to `ended`. Missing frequencies are flagged."""
        if not (self._readings and self._plane):
            return
        last, frequencies = next(reversed(self._readings.values())).reading, sorted(self._pass.frequencies_hz)
        re, im, u95, u95_shared, flags = map(list, zip(*map(self._point, frequencies), strict=True))
        message: SweepMessage = {
            "time": last["time"],
            "time_synced": last["time_synced"],
            "run": last["run"],
            "seq": self.count,
            "cal": last["cal"],
            "quality": reduce(or_, flags),
            "duration_s": round(self._latest_s - self._began_s, 3),
            "freq_hz": frequencies,
            "re": re,
            "im": im,
            "u95": u95,
            "u95_shared": u95_shared,
            "flags": flags,
        }
        readings = [converted.reading for converted in self._readings.values()]
        temp_c = [reading["temp_c"] for reading in readings if reading["temp_c"] is not None]
        foreign_db = [_foreign_db(reading) for reading in readings if "foreign_db" in reading]
        uses = {freq_hz: one.use for freq_hz, one in self._readings.items() if one.use is not None}
        z0 = self._readings[last["freq_hz"]].z0
        self.ended.append(Swept(message, self._latest_s, self._plane, temp_c, foreign_db, uses, z0))
        self.count, self._readings = self.count + 1, {}

    def _point(self, freq_hz: int) -> tuple[float | int | None, ...]:
        """Returns re, im, u95, the shared part of u95, and the flags at one frequency.

        Unknown values are None.
        """
        if freq_hz not in self._readings:
            return None, None, None, None, Quality.NO_RESULT.value
        reading, shared = self._readings[freq_hz].reading, self._readings[freq_hz].shared
        re, im, u95 = reading["re"], reading["im"], reading["u95"]
        if re is None or im is None or u95 is None:
            return None, None, None, None, reading["quality"]
        values = (re, im, max(u95, 10**-_DECIMALS), u95 * math.sqrt(max(shared, 0)))
        return *(round(value, _DECIMALS) for value in values), reading["quality"]
