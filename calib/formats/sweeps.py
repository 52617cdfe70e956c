"""Reads the CSV file of Γ that `sixport apply` writes, and cuts its rows into sweeps."""

import math
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from functools import reduce
from itertools import pairwise
from operator import or_
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calib import Quality
from calib.arrays import Complexes, Integers, Mask, Reals, median
from calib.errors import InputError
from calib.formats.table import IN_FULL, FrequencyTable
from calib.formats.text import MAX_BYTES

USUAL_Z0 = 50.0  # `apply` writes a column z0 for any other


class Rows(NamedTuple):
    """A single sweep, with an entry for each of the file's frequencies, in rising order.

    `time` is the text of its last row. That is empty, and the seconds are NaN, if the file has no times.
    """

    freq_hz: Integers
    gamma: Complexes
    u95: Reals
    quality: list[int]
    time: str
    began_s: float
    ended_s: float


def is_table(path: Path) -> bool:
    """Says whether a file is a CSV table of Γ rather than Touchstone, whose comments may name columns too."""
    if not path.is_file():  # a pipe can be read only once
        return False
    try:
        table = FrequencyTable(path, MAX_BYTES)
    except InputError:
        return False
    return not table.headings[0].lstrip().startswith("!") and (
        "u95" in table or path.suffix.lower() == ".csv"
    )


def _seconds(text: str) -> float:
    """Converts an ISO 8601 time, in UTC unless it says otherwise, to Unix seconds. Other text gives NaN."""
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        return math.nan  # the column is the user's own, and may hold anything
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


def _pauses(place: Integers, time_s: Reals) -> Mask:
    """Finds the steps between rows that take longer than the usual time from one sweep to the next."""
    order = np.argsort(place, kind="stable")
    is_next_sweep = (np.diff(place[order]) == 0) & (np.diff(order) > 1)
    return np.asarray(np.abs(np.diff(time_s)) > median(np.abs(np.diff(time_s[order]))[is_next_sweep]))


def _starts(freq_hz: Integers, time_s: Reals, polled_hz: Sequence[int]) -> Integers:
    """Finds the rows at which the order of the frequencies starts over, or which follow a pause.

    A record may begin in mid-sweep, so its first row need not show where a sweep starts. The order is the
    first of these that fits as well as any, but for one cut in each record: as polled, rising, falling, and
    as first seen.
    """
    known, first_rows, place = np.unique(freq_hz, return_index=True, return_inverse=True)
    if len(known) == 1:
        return np.arange(len(freq_hz))
    if np.count_nonzero(np.diff(place)) == len(known) - 1:  # no frequency comes back
        return np.zeros(1, dtype=np.int64)
    ranks = [place, -place, first_rows[place]]
    if sorted(polled_hz) == known.tolist():
        ranks.insert(0, np.argsort(polled_hz)[place])
    pauses = _pauses(place, time_s)
    cuts = [pauses | (np.diff(rank) < 0) for rank in ranks]
    most = min(cut.sum() for cut in cuts) + pauses.sum() + 1
    return np.flatnonzero(np.append(True, next(cut for cut in cuts if cut.sum() <= most)))


class SweepTable:
    """A CSV file of Γ, read whole, which can be cut into sweeps.

    `z0` is None if the file names no impedance. `warn` is told of rounded frequencies.
    """

    def __init__(self, path: Path | str, warn: Callable[[str], None] | None = None) -> None:
        """Reads the whole file. Raises InputError if it is faulty, or has no rows."""
        table = FrequencyTable(path, MAX_BYTES)
        if absent := [name for name in ("re", "im", "u95") if name not in table]:
            raise table.error(
                f"there is no column {absent[0]}: turn readings into Γ with sixport apply first"
            )
        rows = [self._parsed(table, row) for row in table]
        if not rows:
            raise InputError(f"{path}: there are no rows below the header")
        *columns, self._times, impedances = zip(*rows, strict=True)
        self._freq_hz, self._gamma, self._u95, self._quality = map(np.array, columns)
        self._time_s = np.array([_seconds(text) for text in self._times])
        stated = {z0 for z0 in impedances if not math.isnan(z0)}
        if len(stated) > 1 or not all(0 < z0 < math.inf for z0 in stated):
            raise InputError(f"{path}: z0 must be one positive impedance for the whole file")
        self.z0: float | None = next(iter(stated), None)
        repeated = set(self._freq_hz[1:][np.diff(self._freq_hz) == 0].tolist())
        if merged := [
            one.text for one in table.rounded() if one.by_a_spreadsheet and one.freq_hz in repeated
        ]:
            raise InputError(f"{path}: several rows in turn have the frequency {merged[0]}: {IN_FULL}")
        table.warn_if_rounded(warn)

    @staticmethod
    def _parsed(table: FrequencyTable, row: list[str]) -> tuple[int, complex, float, int, str, float]:
        """Returns a row's (freq_hz, Γ, u95, quality, time, z0). A row that lacks Γ or u95 is flagged.

        Raises InputError for a bad cell, such as a u95 that is not above 0.
        """
        re, im, u95, z0 = (table.number(row, name) for name in ("re", "im", "u95", "z0"))
        quality = table.whole_number(row, "quality", 0)
        if not math.isfinite(re + im + u95):
            re, quality = math.nan, quality or Quality.NO_RESULT.value
        elif u95 <= 0:
            raise table.error("u95 must be above 0")
        return table.frequency(row), complex(re, im), u95, quality, table.text(row, "time"), z0

    @property
    def measured_hz(self) -> Reals:
        """The frequencies that have a good reading in any sweep."""
        return np.unique(self._freq_hz[self._quality == 0]).astype(float)

    def sweeps(self, polled_hz: Sequence[int] = ()) -> Iterator[Rows]:
        """Yields the sweeps in the file's order. `polled_hz` is the order of polling, if that is known.

        Repeats of a frequency are averaged, and a frequency that a sweep lacks is flagged as having no
        result.
        """
        freq_hz = np.unique(self._freq_hz)
        starts = _starts(self._freq_hz, self._time_s, polled_hz).tolist()
        for start, stop in pairwise([*starts, len(self._freq_hz)]):
            gamma, u95 = np.full(len(freq_hz), complex(math.nan)), np.full(len(freq_hz), math.nan)
            quality = [Quality.NO_RESULT.value] * len(freq_hz)
            changes = 1 + np.flatnonzero(np.diff(self._freq_hz[start:stop]))
            for rows in np.split(np.arange(start, stop), changes):
                at = int(freq_hz.searchsorted(self._freq_hz[rows[0]]))
                gamma[at], u95[at], quality[at] = self._mean(rows)
            began_s, ended_s = self._time_s[[start, stop - 1]].tolist()
            yield Rows(freq_hz, gamma, u95, quality, self._times[stop - 1], began_s, ended_s)

    def _mean(self, repeats: Integers) -> tuple[complex, float, int]:
        """Averages repeated rows, only the good ones if there are any, and returns (Γ, u95, quality).

        Averaging does not reduce u95, since it is not only noise.
        """
        good = repeats[self._quality[repeats] == 0]
        rows = good if len(good) else repeats
        return self._gamma[rows].mean(), self._u95[rows].mean(), reduce(or_, self._quality[rows].tolist())
