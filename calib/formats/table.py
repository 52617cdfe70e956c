"""CSV as people and spreadsheets save it: finds the header and the separator, and reads the numbers."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from calib.errors import InputError
from calib.formats.columns import Column, column_of, is_unit_of
from calib.formats.text import Ending, read_lines

MAX_TITLE_LINES = 100
LOWEST_HZ, HIGHEST_HZ = 1e5, 1e12
_SEPARATORS = ",;\t| "
VOLTS = ("v1", "v2", "v3", "v4")
_POWERS = ("p1", "p2", "p3", "p4")
_USED_COLUMNS = {
    "freq_hz",
    *VOLTS,
    *_POWERS,
    "v",
    "dbm",
    "load",
    "level",
    "step",
    "temp_c",
    "flags",
    "format",
    "visit_s",
}
_EMPTY_CELLS = {"", "-", "nan", "na", "n/a", "#n/a", "null", "none"}
_SHEET_ERROR = re.compile(r"#[A-Z][A-Z/0]*[!?]")
_SHORTENED = re.compile(r"([1-9]\d*)[.,]?(\d*)[Ee]\+\d\d?")
_MOST_SHORTENED = 6  # digits, which is all that a spreadsheet's general format shows beside an exponent
IN_FULL = "format the column as a number with all its digits, and save the file again from its original"
# Digit groups are taken as such only where they cannot be a decimal mark.
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:([,.])\d{3}(?:\1\d{3})+|,\d{3}(?=\.)|\.\d{3}(?=,)|(?:[ ']\d{3})+)(?!\d)"
)


class Rounded(NamedTuple):
    """A frequency that its cell may have rounded. The true one lies within `reach_hz` to either side."""

    freq_hz: int
    text: str
    reach_hz: float

    @property
    def by_a_spreadsheet(self) -> bool:
        """Whether a spreadsheet seems to have written the cell, as its capital E shows.

        R and C's %g write a small e, even for a number that is exact.
        """
        return "E" in self.text


def _cells(text: str, separator: str) -> list[str]:
    return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])


def _headings(text: str, separator: str) -> list[str]:
    """Splits a header line into headings. Between spaces, a unit in brackets stays with its heading."""
    if separator != " ":
        return _cells(text, separator)
    return re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", text.lstrip("#% "))


class Table:
    """A CSV file whose rows are streamed by iterating. Its header is the first line with the column `key`.

    With `may_be_torn`, a last row that a power cut has left unfinished is dropped, and `torn` says so.
    """

    def __init__(self, path: Path | str, max_bytes: int, key: str, *, may_be_torn: bool = False) -> None:
        """Reads the header and any units. Raises InputError for a doubled column or a wrong unit."""
        self._key = key
        self.path = path
        self.line = 0
        self.torn: InputError | None = None
        self._may_be_torn, self._text, self._cut_short = may_be_torn, "", False
        self._lines: Iterator[str] = read_lines(path, max_bytes)
        self._decimal_mark: str | None = None
        self._separator, self.headings = self._find_header()
        self._units = self._row_of_units()
        columns = list(map(column_of, self.headings, [*self._units, *[""] * len(self.headings)]))
        self._index: dict[str, int] = {}
        for index, column in sorted(enumerate(columns), key=lambda pair: not pair[1].plain):
            rival = columns[self._index.setdefault(column.name, index)]
            if column.name in _USED_COLUMNS and rival is not column and rival.plain == column.plain:
                raise self.error(f"the column {column.name} appears twice")
        self._index.pop("", None)
        self._conversions = {name: columns[index].convert for name, index in self._index.items()}
        for name in {key, *VOLTS, *_POWERS} & set(self._index) if self._units else ():
            unit, heading = self._units[self._index[name]].strip(" -"), self.headings[self._index[name]]
            if unit and not is_unit_of(name, unit):
                raise self.error(f"{unit[:20]!r} is not a unit of {name}")
            if unit and self._conversions[name] is not column_of(name.removesuffix("_hz"), unit).convert:
                raise self.error(f"the unit {unit} contradicts the heading {heading}")

    def __contains__(self, column: str) -> bool:
        return column in self._index

    def position(self, column: str) -> int:
        """Returns the index of a column, by its standard name. Raises KeyError if the table lacks it."""
        return self._index[column]

    def error(self, cause: str) -> InputError:
        """Returns, for the caller to raise, an InputError that names the file and the current line."""
        return InputError(f"{self.path}, line {self.line}: {cause}")

    def _find_header(self) -> tuple[str, list[str]]:
        """Reads up to the header, and returns its separator and headings. Raises InputError if none comes."""
        for text in islice(self._lines, MAX_TITLE_LINES):
            self.line += 1
            for separator in _SEPARATORS:
                headings = _headings(text, separator)
                columns = [column for column in map(column_of, headings) if column.name]
                names = {column.name for column in columns}
                # A title may well say "frequency", so a loose spelling needs a detector's column beside it.
                certain = separator != " " and Column(self._key) in columns and len(columns) > 1
                if certain or (
                    self._key in names
                    and names & {"v", "v1", "p1"}
                    and (separator != " " or not set(text) & set(",;|"))
                ):
                    return separator, headings
        raise InputError(
            f"{self.path}: no CSV header with a {self._key} column in the first {MAX_TITLE_LINES} lines"
        )

    def _row_of_units(self) -> list[str]:
        """Takes the line below the header if it holds units, and returns its cells; or else returns []."""
        text = next(self._lines, "")
        cells = [
            *_cells(text.strip() if self._separator == " " else text, self._separator),
            *[""] * len(self.headings),
        ]
        named = [(column_of(heading).name, cell) for heading, cell in zip(self.headings, cells, strict=False)]
        is_data = any(name == self._key and re.match(r"\s*[-+.]?\d", cell) for name, cell in named)
        if not is_data and any(is_unit_of(name, cell) for name, cell in named):
            self.line += 1
            return cells[: len(self.headings)]
        self._lines = chain([text], self._lines)
        return []

    def _texts(self) -> Iterator[str]:
        """Yields each line, and keeps it in `_text`. Zeros that a power cut left at the end are cut off."""
        for text in self._lines:
            self._text = text
            if self._may_be_torn and "\0" in self._text and not self._text.endswith("\n"):
                self._text = self._text.rstrip("\0")
                self._cut_short = True
            yield " ".join(self._text.split()) if self._separator == " " else self._text

    def __iter__(self) -> Iterator[list[str]]:
        """Yields the cells of each row of data. Raises InputError for a row that is malformed."""
        header_line, width, ending = self.line, len(self.headings), Ending()
        needed = 1 + max(self._index.values())
        numeric_end = self._may_be_torn and column_of(self.headings[-1]).name in (self._key, *VOLTS, *_POWERS)
        rows = csv.reader(self._texts(), delimiter=self._separator, skipinitialspace=True, strict=True)
        try:
            for row in rows:
                self.line = header_line + rows.line_num
                if not "".join(row).strip() or self._is_no_data(row, needed):
                    continue
                self._cut_short |= numeric_end and len(row) == width and ending.is_cut(row[-1], self._text)
                if self._cut_short or len(row) < needed or "".join(row[width:]).strip():
                    cause = (
                        "it stops in mid-number"
                        if self._cut_short
                        else f"{len(row)} fields where the header has {width}"
                    )
                    if self.give_up_torn(self.error(cause)):
                        return
                yield row
        except csv.Error as error:
            self.line = header_line + rows.line_num
            self.give_up_torn(self.error(f"not valid CSV: {error}"))
        if self._cut_short:
            self.torn = self.torn or self.error("it ends in zeros")

    def give_up_torn(self, error: InputError) -> bool:
        """Keeps the error in `torn` and returns True if the current row is a log's unfinished last one.

        For any other row, or without `may_be_torn`, it raises the error.
        """
        if not self._may_be_torn or self._text.endswith("\n"):
            raise error
        self.torn = error
        return True

    def _is_no_data(self, row: list[str], needed: int) -> bool:
        """Says whether a row is a comment, or the header or its units again, as in joined files.

        Raises InputError if the header comes again with other units.
        """
        if (
            row[0].startswith("#")
            and row[0].lower() not in _EMPTY_CELLS
            and not _SHEET_ERROR.fullmatch(row[0])
        ):
            # In a column of the user's own, "#12" is data.
            return len(row) < needed or column_of(self.headings[0]).name in _USED_COLUMNS
        if len(row) < needed or row[self._index[self._key]][:1].isdigit():
            return False
        cells = _headings(self._text, " ") if self._separator == " " else row
        repeated = [column_of(cell).name for cell in cells] == [
            column_of(cell).name for cell in self.headings
        ]
        if repeated and [column_of(cell).convert for cell in cells] != [
            column_of(cell).convert for cell in self.headings
        ]:
            raise self.error("the header is repeated with other units: keep such files apart")
        return repeated or row == self._units

    def text(self, row: list[str], column: str) -> str:
        """Returns a row's cell in this column, stripped, or "" if the table has no such column."""
        return row[self._index[column]].strip() if column in self._index else ""

    def number(self, row: list[str], column: str) -> float:
        """Reads a cell as a number in the column's standard unit. Raises InputError if it is no number.

        An empty cell or an absent column gives NaN.
        """
        value, convert = self._number(row, column), self._conversions.get(column)
        return convert(value) if convert else value

    def _number(self, row: list[str], column: str) -> float:
        """Parses a cell with either decimal mark and any digit grouping, but converts no unit.

        An empty cell gives NaN. Raises InputError for one that is not a number.
        """
        cell = self.text(row, column)
        if self._decimal_mark == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        if cell.lower() in _EMPTY_CELLS:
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
        """Records the file's decimal mark. Raises InputError if it changes, or could be digit grouping."""
        if self._decimal_mark not in (None, mark):
            raise self.error(f"{column} is {cell!r}, but the decimal mark so far was {self._decimal_mark!r}")
        # In a comma-separated file a quoted "1,234" is as likely to be a thousand as one and a bit.
        thousands = self._separator == "," and re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell)
        if thousands and self._decimal_mark is None:
            raise self.error(f"{column} is {cell!r}, which is ambiguous: write it without digit grouping")
        self._decimal_mark = mark

    def whole_number(self, row: list[str], column: str, default: int) -> int:
        """Reads a cell as a whole number from 0 up, or raises InputError. An empty cell gives `default`."""
        value = self.number(row, column)
        if math.isnan(value):
            return default
        if not (0 <= value < 2**31 and value.is_integer()):
            raise self.error(f"{column} is {self.text(row, column)!r}, not a whole number from 0 up")
        return int(value)


class FrequencyTable(Table):
    """A table with a frequency in each row, which notes whether a spreadsheet has shortened them."""

    def __init__(self, path: Path | str, max_bytes: int, *, may_be_torn: bool = False) -> None:
        super().__init__(path, max_bytes, key="freq_hz", may_be_torn=may_be_torn)
        self._most_digits = 0  # of the shortened frequencies so far. One with fewer merely ends in zeros
        self._shortened: dict[int, str] = {}

    def frequency(self, row: list[str]) -> int:
        """Reads a row's frequency in Hz, and notes if it looks rounded. Raises InputError if out of range."""
        value = self.number(row, "freq_hz")
        if not LOWEST_HZ <= value <= HIGHEST_HZ:
            unit = "ghz" if value < 200 else "mhz"
            hint = f", or head the column freq_{unit}" if 0 < value < LOWEST_HZ else ""
            raise self.error(
                f"freq_hz is {self.text(row, 'freq_hz')!r}: give it in Hz, from 1e5 to 1e12{hint}"
            )
        if shortened := _SHORTENED.fullmatch(self.text(row, "freq_hz")):
            self._most_digits = max(self._most_digits, len(shortened[1] + shortened[2]))
            self._shortened[round(value)] = shortened[0]
        return round(value)

    def rounded(self) -> Iterator[Rounded]:
        """Lists the frequencies so far that are written with an exponent and few digits, such as 2.44E+09."""
        for freq_hz, text in self._shortened.items() if self._most_digits <= _MOST_SHORTENED else ():
            yield Rounded(freq_hz, text, 10 ** (len(str(freq_hz)) - self._most_digits) / 2)

    def warn_if_rounded(self, warn: Callable[[str], None] | None) -> None:
        """Tells `warn` of the first frequency so far that a spreadsheet seems to have shortened."""
        if warn and (one := next((one for one in self.rounded() if one.by_a_spreadsheet), None)):
            warn(
                f"{self.path}: {one.text} is taken as exactly {one.freq_hz} Hz. If it was rounded, {IN_FULL}"
            )


class DetectorTable(FrequencyTable):
    """A table of frequencies and the detectors' values."""

    def __init__(self, path: Path | str, max_bytes: int, *, may_be_torn: bool = False) -> None:
        """Finds the detectors' columns. Raises InputError unless they are either volts or powers."""
        super().__init__(path, max_bytes, may_be_torn=may_be_torn)
        volts, self.linear = (all(name in self for name in names) for names in (VOLTS[:3], _POWERS[:3]))
        if volts and self.linear:  # the manual's spelling wins over a column of notes
            volts, self.linear = (column_of(self.headings[self.position(n)]).plain for n in ("v1", "p1"))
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

    @property
    def other_positions(self) -> list[int]:
        """The indices of the named columns that are neither the frequency nor a detector."""
        used = {self.position(name) for name in ("freq_hz", *self._detectors)}
        return [index for index, heading in enumerate(self.headings) if heading.strip() and index not in used]

    def detectors(self, row: list[str]) -> list[float]:
        """Reads a row's detector values: volts, or powers if `linear`. An empty cell gives NaN."""
        return [self.number(row, column) for column in self._detectors]
