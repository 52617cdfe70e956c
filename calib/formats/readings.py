"""Readings files in, results out, a block at a time."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calib import Measurement
from calib.errors import InputError
from calib.formats.cells import as_text, csv_text
from calib.formats.table import DetectorTable, Rounded

MAX_BYTES = 64 * 1024**3
RESULTS_HEADER = "freq_hz,re,im,u95,quality,residual\n"
_BLOCK_ROWS = 8192


class Block(NamedTuple):
    """Successive rows of a readings file. `values` are volts, or powers if `linear`."""

    freq_hz: NDArray[np.int64]
    values: NDArray[np.float64]
    flags: NDArray[np.int64]
    linear: bool
    temp_c: NDArray[np.float64] | None = None
    others: Sequence[list[str]] = ()  # each row's cells in the user's own columns


def _temperature(table: DetectorTable, row: list[str]) -> float:
    """Reads a row's temperature, or returns NaN if it is absent or no number.

    It only widens u95, so a thermometer's error text in its place does not cost the row.
    """
    try:
        return table.number(row, "temp_c") if "temp_c" in table else math.nan
    except InputError:
        return math.nan


class Readings:
    """A readings file, which yields its rows in blocks when iterated.

    An empty detector cell becomes NaN, and so a row with no result.
    """

    def __init__(self, path: Path | str) -> None:
        self._table = table = DetectorTable(path, MAX_BYTES, may_be_torn=True)
        self._others = table.other_positions

    @property
    def torn(self) -> InputError | None:
        """The error for an unfinished last row that was left out, once it has been reached; or else None."""
        return self._table.torn

    def ambiguous(self, calibrated_hz: Sequence[int]) -> list[Rounded]:
        """Lists the rounded frequencies so far that may stand for another of the calibrated ones."""
        known = np.array(calibrated_hz)
        return [
            one
            for one in self._table.rounded()
            if ((np.abs(known - one.freq_hz) <= one.reach_hz) & (known != one.freq_hz)).any()
        ]

    def results_header(self, last: Sequence[str] = ()) -> str:
        """Returns the header line of the results: their own columns, the user's, and then those in `last`."""
        own = RESULTS_HEADER.strip().split(",")
        names = (self._table.headings[index].strip() for index in self._others)
        renamed = (as_text(name) + ("_in" if name.lower() in (*own, "z0") else "") for name in names)
        return csv_text([[*own, *renamed, *last]])

    def _rows(self) -> Iterator[tuple[int, list[float], int, float, list[str]]]:
        """Yields each row as (freq_hz, detector values, flags, temperature, the user's other cells)."""
        table = self._table
        for row in table:
            try:
                numbers = table.frequency(row), table.detectors(row), table.whole_number(row, "flags", 0)
            except InputError as error:
                table.give_up_torn(error)
            else:
                yield *numbers, _temperature(table, row), [row[index] for index in self._others]

    def __iter__(self) -> Iterator[Block]:
        """Yields the rows in blocks. Raises InputError if the file has no whole row."""
        parsed = self._rows()
        if not (rows := list(islice(parsed, _BLOCK_ROWS))):
            raise self.torn or InputError(f"{self._table.path}: there are no rows below the header")
        while rows:
            *columns, others = zip(*rows, strict=True)
            freq_hz, values, flags, temp_c = map(np.array, columns)
            known = temp_c if np.isfinite(temp_c).any() else None
            yield Block(freq_hz, values, flags, self._table.linear, known, others)
            rows = list(islice(parsed, _BLOCK_ROWS))


def read_blocks(path: Path | str) -> Iterator[Block]:
    """Yields the rows of a readings file in blocks. Raises InputError at the end if the last row is torn."""
    readings = Readings(path)
    yield from readings
    if readings.torn:
        raise readings.torn


def result_lines(freq_hz: NDArray[np.int64], result: Measurement, others: Sequence[list[str]] = ()) -> str:
    """Formats results as CSV lines, each followed by its row's cells in `others`. NaN is an empty cell."""
    columns = (freq_hz, result.gamma, result.u95, result.quality, result.residual)
    lines = [
        f"{freq},{gamma.real:.10g},{gamma.imag:.10g},{u95:.4g},{quality},{residual:.3g}".replace("nan", "")
        for freq, gamma, u95, quality, residual in zip(*(column.tolist() for column in columns), strict=True)
    ]
    if not (others and others[0]):
        return "".join(f"{line}\n" for line in lines)
    return csv_text(
        [*line.split(","), *map(as_text, cells)] for line, cells in zip(lines, others, strict=True)
    )
