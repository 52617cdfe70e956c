"""The files of a pair of six-ports: readings of eight detectors in, and S-parameters out."""

from pathlib import Path

import numpy as np

from calib.errors import InputError
from calib.formats.cells import csv_text
from calib.formats.columns import column_of
from calib.formats.table import DetectorTable
from calib.formats.text import MAX_BYTES
from calib.twoport.ports import PairReadings
from calib.twoport.result import TwoPort

_HEADER = ["freq_hz", *(f"{s}_{part}" for s in ("s11", "s21", "s22") for part in ("re", "im", "u95"))]


def read_pair(path: Path | str) -> PairReadings:
    """Reads a file with the first six-port's detectors as 1 to 4, and the second's as 5 to 8.

    Raises InputError for a faulty file, or one with no rows.
    """
    table = DetectorTable(path, MAX_BYTES)
    named = [column_of(heading).name for heading in table.headings]
    first = "p" if table.linear else "v"
    letters = [letter for letter in "vp" if all(named.count(f"{letter}{k}") == 1 for k in range(5, 9))]
    if len(letters) != 1 or f"{first}4" not in table:
        raise table.error(
            "two six-ports need the columns v1 to v8 (volts) or p1 to p8 (powers), once each; "
            "a five-port will not do"
        )
    second = [f"{letters[0]}{k}" for k in range(5, 9)]
    rows = [
        (
            table.frequency(row),
            [*table.detectors(row), *(table.number(row, name) for name in second)],
            table.whole_number(row, "flags", 0),
        )
        for row in table
    ]
    if not rows:
        raise InputError(f"{path}: there are no rows below the header")
    freq_hz, values, flags = zip(*rows, strict=True)
    return PairReadings(freq_hz, values, linear=(table.linear, letters == ["p"]), flags=flags)


def two_port_csv(result: TwoPort) -> str:
    """Returns a row for each frequency, with empty cells where there is no result."""
    rows = [[*_HEADER, "quality", "cause"]]
    for row, freq_hz in enumerate(result.freq_hz):
        numbers = np.c_[result.s[row].real, result.s[row].imag, result.u95[row]].ravel()
        cells = ["" if np.isnan(number) else f"{number:.7g}" for number in numbers]
        rows.append([str(freq_hz), *cells, str(result.quality[row]), "; ".join(result.causes[row])])
    return csv_text(rows)


def two_port_touchstone(result: TwoPort) -> str:
    """Returns a Touchstone 1 file. Its readers ignore comments, so a flagged row is commented out whole."""
    lines = [
        "! sixport: S12 is taken to equal S21. u95 is of S11, S21 and S22",
        *(f"! Warning: {warning}" for warning in result.warnings),
        f"# Hz S RI R {result.z0:g}",
    ]
    for freq_hz, s, u95, quality in zip(result.freq_hz, result.s, result.u95, result.quality, strict=True):
        numbers = " ".join(f"{value.real:.7g} {value.imag:.7g}" for value in s[[0, 1, 1, 2]])
        data = f"{numbers} ! u95={','.join(f'{u:.4g}' for u in u95)}" if np.isfinite(s).all() else "no result"
        lines.append(f"{'! ' if quality else ''}{freq_hz} {data} quality={quality}")
    return "\n".join(lines) + "\n"
