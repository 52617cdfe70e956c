"""Readings files in, results out, a block at a time."""

import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calib import Measurement
from calib.errors import InputError
from calib.formats.table import DetectorTable

MAX_BYTES = 64 * 1024**3
RESULTS_HEADER = "freq_hz,re,im,u95,quality,residual\n"
_BLOCK_ROWS = 8192


class Block(NamedTuple):
    freq_hz: NDArray[np.int64]
    values: NDArray[np.float64]
    flags: NDArray[np.int64]
    linear: bool
    temp_c: NDArray[np.float64] | None = None


def _temperature(table: DetectorTable, row: list[str]) -> float:
    """It only widens u95, so a thermometer's complaint in its place does not cost the row."""
    try:
        return table.number(row, "temp_c") if "temp_c" in table else math.nan
    except InputError:
        return math.nan


def read_blocks(path: Path | str) -> Iterator[Block]:
    """An empty detector cell becomes NaN, and so a row with no result."""
    table = DetectorTable(path, MAX_BYTES)
    parsed = (
        (
            table.frequency(row),
            table.detectors(row),
            table.whole_number(row, "flags", 0),
            _temperature(table, row),
        )
        for row in table
    )
    rows = list(islice(parsed, _BLOCK_ROWS))
    if not rows:
        raise InputError(f"{path}: there are no rows below the header")
    while rows:
        freq_hz, values, flags, temp_c = map(np.array, zip(*rows, strict=True))
        yield Block(freq_hz, values, flags, table.linear, temp_c if np.isfinite(temp_c).any() else None)
        rows = list(islice(parsed, _BLOCK_ROWS))


def result_lines(freq_hz: NDArray[np.int64], result: Measurement) -> str:
    columns = (freq_hz, result.gamma, result.u95, result.quality, result.residual)
    return "".join(
        f"{freq},{gamma.real:.10g},{gamma.imag:.10g},{u95:.4g},{quality},{residual:.3g}\n".replace("nan", "")
        if math.isfinite(gamma.real)
        else f"{freq},,,,{quality},\n"
        for freq, gamma, u95, quality, residual in zip(*(column.tolist() for column in columns), strict=True)
    )
