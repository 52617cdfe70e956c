"""CSV as people and spreadsheets save it: finds the header and the separator, and reads the numbers."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from calib.errors import InputError
from calib.formats.names import load_name
from calib.formats.text import read_lines

MAX_TITLE_LINES = 100
LOWEST_HZ, HIGHEST_HZ = 1e3, 1e12
_SEPARATORS = ",;\t|"
VOLTS = ("v1", "v2", "v3", "v4")
_POWERS = ("p1", "p2", "p3", "p4")
_SPELLINGS = {
    "freqhz": "freq_hz",
    "frequencyhz": "freq_hz",
    "tempc": "temp_c",
    "temp°c": "temp_c",
    "visits": "visit_s",
}
_NOTHING = {"", "-", "nan", "na", "n/a", "#n/a", "null", "none"}
# Digit groups are taken as such only where they cannot be a decimal mark.
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:([,.])\d{3}(?:\1\d{3})+|,\d{3}(?=\.)|\.\d{3}(?=,)|(?:[ ']\d{3})+)(?!\d)"
)


def _column_name(cell: str) -> str:
    name = re.sub(r"[_\-()\[\]]", "", load_name(cell)).lstrip("#")
    return _SPELLINGS.get(name, name)


class Table:
    """The header is the first line that names the column `key`. Iterating streams the rows."""

    def __init__(self, path: Path | str, max_bytes: int, key: str) -> None:
        self._key = key
        self.path = path
        self.line = 0
        self._lines = read_lines(path, max_bytes)
        self._decimal_mark: str | None = None
        self._separator, self._header = self._find_header()
        self._index = {name: index for index, name in enumerate(self._header) if name}
        if twice := [name for name in self._index if self._header.count(name) > 1]:
            raise self.error(f"the column {twice[0]} appears twice")

    def __contains__(self, column: str) -> bool:
        return column in self._index

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {cause}")

    def _find_header(self) -> tuple[str, list[str]]:
        for text in islice(self._lines, MAX_TITLE_LINES):
            self.line += 1
            for separator in _SEPARATORS:
                names = [_column_name(cell) for cell in next(csv.reader([text], delimiter=separator), [])]
                if self._key in names and sum(map(bool, names)) > 1:
                    return separator, names
        raise InputError(
            f"{self.path}: no CSV header with a {self._key} column in the first {MAX_TITLE_LINES} lines"
        )

    def __iter__(self) -> Iterator[list[str]]:
        header_line, width = self.line, len(self._header)
        needed = 1 + max(self._index.values())
        rows = csv.reader(self._lines, delimiter=self._separator, skipinitialspace=True, strict=True)
        try:
            for row in rows:
                self.line = header_line + rows.line_num
                if not "".join(row).strip() or (row[0].startswith("#") and row[0].lower() not in _NOTHING):
                    continue
                if len(row) < needed or "".join(row[width:]).strip():
                    raise self.error(f"{len(row)} fields where the header has {width}")
                is_header = (
                    row[self._index[self._key]][:1].isalpha() and list(map(_column_name, row)) == self._header
                )
                if not is_header:  # as joined files repeat it
                    yield row
        except csv.Error as error:
            self.line = header_line + rows.line_num
            raise self.error(f"not valid CSV: {error}") from None

    def text(self, row: list[str], column: str) -> str:
        return row[self._index[column]].strip() if column in self._index else ""

    def number(self, row: list[str], column: str) -> float:
        """NaN where the cell is empty or the column absent."""
        cell = self.text(row, column)
        if self._decimal_mark == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        if cell.lower() in _NOTHING:
            return math.nan
        plain = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'").removeprefix("'")
        if grouped := _GROUPED.match(plain):
            plain = re.sub(r"[,.' ]", "", grouped[0]) + plain[grouped.end() :]
        try:
            value = float(plain.replace(",", ".").replace("_", "?"))
        except ValueError:
            raise self.error(f"{column} is {cell[:40]!r}, which is not a number") from None
        if mark := next((mark for mark in ".," if mark in plain), None):
            self._check_decimal_mark(mark, column, cell)
        return value

    def _check_decimal_mark(self, mark: str, column: str, cell: str) -> None:
        if self._decimal_mark not in (None, mark):
            raise self.error(f"{column} is {cell!r}, but the decimal mark so far was {self._decimal_mark!r}")
        # In a comma-separated file a quoted "1,234" is as likely to be a thousand as one and a bit.
        thousands = self._separator == "," and re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell)
        if thousands and self._decimal_mark is None:
            raise self.error(f"{column} is {cell!r}, which is ambiguous: write it without digit grouping")
        self._decimal_mark = mark

    def whole_number(self, row: list[str], column: str, default: int) -> int:
        value = self.number(row, column)
        if math.isnan(value):
            return default
        if not (0 <= value < 2**31 and value.is_integer()):
            raise self.error(f"{column} is {self.text(row, column)!r}, not a whole number from 0 up")
        return int(value)


class DetectorTable(Table):
    """A table of frequencies and the detectors' values."""

    def __init__(self, path: Path | str, max_bytes: int) -> None:
        super().__init__(path, max_bytes, key="freq_hz")
        volts, self.linear = (all(name in self for name in names) for names in (VOLTS[:3], _POWERS[:3]))
        if volts == self.linear:
            raise self.error(
                "the header needs either v1, v2, v3, v4 (volts) or p1, p2, p3, p4 (powers), or three"
            )
        own, other = (_POWERS, VOLTS) if self.linear else (VOLTS, _POWERS)
        self._detectors = [name for name in own if name in self]
        if len(self._detectors) < len(own) and (
            near := [n for n in self._index if n.startswith((own[3], other[3]))]
        ):
            raise self.error(f"the header needs {own[3]}, and has {near[0]}")

    def frequency(self, row: list[str]) -> int:
        value = self.number(row, "freq_hz")
        if not LOWEST_HZ <= value <= HIGHEST_HZ:
            raise self.error(f"freq_hz is {self.text(row, 'freq_hz')!r}: give it in Hz, from 1e3 to 1e12")
        return round(value)

    def detectors(self, row: list[str]) -> list[float]:
        return [self.number(row, column) for column in self._detectors]
