"""Capture files: the readings of known and unknown loads from which a calibration is solved."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from calib import Capture
from calib.errors import InputError
from calib.formats.atomic import replacing
from calib.formats.cells import csv_text
from calib.formats.names import load_name
from calib.formats.table import DetectorTable
from calib.formats.text import MAX_BYTES

FORMAT_VERSION = 1
_BLOCK_ROWS = 2048
_STEP_WORDS = {"true": True, "yes": True, "in": True, "false": False, "no": False, "out": False}
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def _step(table: DetectorTable, row: list[str]) -> bool:
    """Reads whether the step attenuator was in. The cell may hold 0, 1 or one of `_STEP_WORDS`.

    Raises InputError for anything else.
    """
    word = table.text(row, "step").lower()
    step = _STEP_WORDS[word] if word in _STEP_WORDS else table.whole_number(row, "step", 0)
    if step > 1:
        raise table.error(f"step is {word!r}: it is 1 with the attenuator in, else 0")
    return bool(step)


def _parse_row(table: DetectorTable, row: list[str]) -> tuple[Any, ...]:
    """Returns a row's (freq_hz, load, values, level, step, temp_c, flags, visit_s). No level gives −1.

    Raises InputError for a bad cell, or a row from a newer release.
    """
    if (version := table.whole_number(row, "format", 1)) > FORMAT_VERSION:
        raise table.error(f"format {version} is from a newer release of sixport")
    load, values = load_name(table.text(row, "load").removeprefix("'")), table.detectors(row)
    if not load:
        raise table.error("the load has no name")
    if not all(map(math.isfinite, values)):
        raise table.error("a detector's value is missing or not finite")
    level = table.whole_number(row, "level", -1)
    temp_c, flags = table.number(row, "temp_c"), table.whole_number(row, "flags", 0)
    return (
        table.frequency(row),
        load,
        values,
        level,
        _step(table, row),
        temp_c,
        flags,
        table.number(row, "visit_s"),
    )


def read_capture(path: Path | str, warn: Callable[[str], None] | None = None) -> Capture:
    """Reads a capture file. `warn` is told if a spreadsheet seems to have rounded its frequencies.

    Raises InputError for a faulty file, or one with no rows.
    """
    table = DetectorTable(path, MAX_BYTES)
    if "load" not in table:
        raise table.error("the header has no load column")
    rows = [_parse_row(table, row) for row in table]
    if not rows:
        raise InputError(f"{path}: there are no rows below the header")
    table.warn_if_rounded(warn)
    freq_hz, load, values, level, step, temp_c, flags, visit_s = map(np.array, zip(*rows, strict=True))
    # Rows with no level are all at one level, which need not be any of those that are numbered.
    level[level < 0] = level.max() + 1
    return Capture(
        freq_hz,
        load,
        values,
        linear=table.linear,
        level=level,
        step=step,
        temp_c=temp_c,
        flags=flags,
        visit_s=None if np.isnan(visit_s).all() else visit_s,
    )


def write_capture(capture: Capture, path: Path | str) -> None:
    """Writes a capture as a CSV file, atomically."""
    with replacing(path) as stream:
        for start in range(0, len(capture.load), _BLOCK_ROWS):
            stream.write(_lines(capture.only(slice(start, start + _BLOCK_ROWS)), header=start == 0).encode())


def _lines(capture: Capture, *, header: bool) -> str:
    """Returns the capture's rows as CSV text, below a line of headings if `header` is set."""
    rows = len(capture.load)

    def listed(column: Any) -> list[Any]:
        cells = [math.nan] * rows if column is None else np.asarray(column, dtype=float).tolist()
        return ["" if math.isnan(cell) else int(cell) if cell.is_integer() else cell for cell in cells]

    letter = "p" if capture.linear else "v"
    columns = {
        "freq_hz": listed(capture.freq_hz),
        # A spreadsheet would run a name that starts like a formula.
        "load": [f"'{name}" if name.startswith(_FORMULA_STARTS) else name for name in map(str, capture.load)],
        "level": listed(capture.level),
        "step": listed(capture.step),
        **{f"{letter}{index + 1}": listed(capture.values[:, index]) for index in range(capture.detectors)},
        "temp_c": listed(capture.temp_c),
        "flags": listed(capture.flags),
        "format": [FORMAT_VERSION] * rows,
        "visit_s": listed(capture.visit_s),
    }
    lines = list(zip(*columns.values(), strict=True))
    return csv_text([list(columns), *lines] if header else lines)
