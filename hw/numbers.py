"""Lines of plain numbers: reading one, and telling the damaged ones among several without a checksum."""

import math
import re
from collections.abc import Sequence
from statistics import median

from hw.protocol import MAX_LINE

Row = tuple[float, ...]

_STAMP = re.compile(
    r"\s*\[?(\d{4}-\d\d-\d\d[T ]|\d\d?[/.]\d\d?[/.]\d{2,4} )?"
    r"\d\d?:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?\]?\s*(->|[,;:>|])?"
)
_FIELD = re.compile(
    r"""(?P<label>([A-Za-z_][\w ]*?|\#?(?P<channel>\d{1,2})\]?)\ ?(\([^()]*\)|\[[^\[\]]*\])?\s*[:=][\s\[({]*
        |(?P<bare>[A-Za-z_]+\d+)\s+)?
    (?P<number>[-+]?((\d{1,30}(\.\d*)?|\.\d+)([eE][-+]?\d{1,2})?|(?i:nan|inf|ovf|null)))
    (\s*(?P<unit>[mμµu]?[VW]|dBm?|°?C|%|[mu]?s|[kMG]?Hz|counts)(?![\w:=]))?
    [\s\])}]*?(\s*[,;|]\s*|\s+|$)[\s\[({]*""",
    re.VERBOSE,
)

_SPREADS = 12  # median absolute deviations: 8 σ of Gaussian noise
# A quiet ADC repeats itself, so that the spread is zero. Its next code up or down is still no damage.
_LEAST_FRACTION = 0.005
_LEAST_COUNTS = 2
_COARSEST_STEP = 1 / 16
_ROUNDED = 1.3  # printed in whole mV, a step of 4.9 is now 4 and now 5


def parse_fields(line: bytes) -> tuple[Row, tuple[str, ...]] | None:
    """Returns the numbers on a line and the unit printed after each, or None if it is no line of numbers.

    Labels and a time stamp are skipped. A number that a sketch could not print, such as `ovf`, is NaN.
    """
    if len(line) >= MAX_LINE:
        return None
    text = re.sub("[\"']", "", line.decode(errors="replace"))
    text = text[stamp.end() :] if (stamp := _STAMP.match(text)) else text
    text = (text.replace(",", ".") if ";" in text else text).lstrip(" \t[({<").rstrip(" \t>")
    fields, at = [], 0
    while at < len(text):
        if not (field := _FIELD.match(text, at)):
            return None
        fields.append(field)
        at = field.end()
    # A word with no colon labels a number only if all do; else it is a banner.
    if len({field["bare"] is None for field in fields}) != 1:
        return None
    # One number before a colon is a time or a line's count, and a channel twice is two lines run together.
    channels = [field["channel"] for field in fields if field["channel"]]
    if len(channels) == 1 or len(set(channels)) < len(channels):
        return None
    numbers = (math.nan if field["number"][-1].isalpha() else float(field["number"]) for field in fields)
    return tuple(numbers), tuple(field["unit"] or "" for field in fields)


def parse_row(line: bytes) -> Row | None:
    """Returns the numbers on a line, or None unless all its fields are finite numbers."""
    fields = parse_fields(line)
    return fields[0] if fields and all(map(math.isfinite, fields[0])) else None


def _step(offsets: Sequence[float], rows: int, largest: float) -> float:
    """Estimates the ADC's step from the values' offsets from their medians, or returns 0 if none shows.

    Where a board prints volts, the step is a small offset that keeps recurring, as damage does not.
    """
    small, often = sorted(one for one in offsets if 0 < one <= _COARSEST_STEP * largest), max(3, rows // 4)
    return next(
        (low for low, high in zip(small, small[often - 1 :], strict=False) if high <= _ROUNDED * low), 0.0
    )


def agreeing(rows: Sequence[Row], columns: Sequence[int]) -> list[Row]:
    """Returns the rows that lie within the noise of the median in each of these columns."""
    centres = {column: median(row[column] for row in rows) for column in columns}
    largest = max(map(abs, centres.values()))
    offsets = [abs(row[column] - centre) for column, centre in centres.items() for row in rows]
    step = _step(offsets, len(rows), largest)
    least = max(_LEAST_FRACTION * largest, _LEAST_COUNTS * _ROUNDED * step)
    kept = list(rows)
    for column, centre in centres.items():
        values = [row[column] for row in rows]
        counts = _LEAST_COUNTS if all(value.is_integer() for value in values) else 0
        tolerance = max(_SPREADS * median(abs(value - centre) for value in values), least, counts)
        kept = [row for row in kept if abs(row[column] - centre) <= tolerance]
    return kept
