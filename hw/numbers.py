"""Lines of plain numbers: reading one, and telling the damaged ones among several without a checksum."""

import re
from collections.abc import Sequence
from statistics import median

from hw.protocol import MAX_LINE

Row = tuple[float, ...]

_LABEL = re.compile(rb"(?<![\w.+-])[A-Za-z_]\w*[ \t]*[:=][ \t]*")
_SEPARATOR = re.compile(rb"[ \t]*[,;][ \t]*|[ \t]+")
_NUMBER = re.compile(rb"[-+]?(\d{1,30}(\.\d*)?|\.\d+)([eE][-+]?\d{1,2})?")

_SPREADS = 12  # median absolute deviations: 8 σ of Gaussian noise
# A quiet ADC repeats itself, so that the spread is zero. Its next code up or down is still no damage.
_LEAST_FRACTION = 0.005
_LEAST_COUNTS = 2


def parse_row(line: bytes) -> Row | None:
    """The numbers on a line, or None if anything but labels and separators is on it too."""
    if len(line) >= MAX_LINE:
        return None
    text = _LABEL.sub(b"", line).strip(b" \t").removesuffix(b",").removesuffix(b";").rstrip(b" \t")
    if b";" in text:
        text = text.replace(b",", b".")
    fields = _SEPARATOR.split(text)
    return tuple(map(float, fields)) if all(map(_NUMBER.fullmatch, fields)) else None


def agreeing(rows: Sequence[Row], columns: Sequence[int]) -> list[Row]:
    """The rows that lie within the noise of the median in each of these columns."""
    centres = {column: median(row[column] for row in rows) for column in columns}
    least = _LEAST_FRACTION * max(map(abs, centres.values()))
    kept = list(rows)
    for column, centre in centres.items():
        values = [row[column] for row in rows]
        counts = _LEAST_COUNTS if all(value.is_integer() for value in values) else 0
        tolerance = max(_SPREADS * median(abs(value - centre) for value in values), least, counts)
        kept = [row for row in kept if abs(row[column] - centre) <= tolerance]
    return kept
