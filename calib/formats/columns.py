"""The ways in which people head a column, and the unit that a heading gives it."""

import re
from collections.abc import Callable
from typing import NamedTuple

from calib.formats.names import load_name
from calib.values import HERTZ

Conversion = Callable[[float], float]


def _times(factor: float) -> Conversion:
    """Returns a conversion that multiplies by `factor`."""
    return lambda value: value * factor


def _from_decibels(value: float) -> float:
    """Converts dB to a ratio of powers, capped so that it cannot overflow."""
    return float(10 ** min(value / 10, 300))


_AS_IT_IS = dict.fromkeys(("counts", "count", "lsb", "raw", "adc"))
_VOLTS = {"v": None, "volts": None, "mv": _times(1e-3), "uv": _times(1e-6), "μv": _times(1e-6), **_AS_IT_IS}
_POWERS = {"mw": None, "w": _times(1e3), "uw": _times(1e-3), "μw": _times(1e-3), "nw": _times(1e-6)}
_CELSIUS: dict[str, Conversion | None] = dict.fromkeys(("c", "°c", "degc", "celsius"))

# A column's spellings, its name, and its units.
_KINDS: list[tuple[str, str, dict[str, Conversion | None]]] = [
    (
        "frequency|freq|f",
        "freq_hz",
        {unit: _times(size) if size != 1 else None for unit, size in HERTZ.items()},
    ),
    ("(?:voltage|volts|v)([1-8])", "v", _VOLTS),
    ("(?:power|p)([1-8])", "p", {**_POWERS, "dbm": _from_decibels, "db": _from_decibels}),
    ("voltage|volts|vout|v", "v", _VOLTS),
    ("(?:power|pin|p)(?=dbm)|(?=dbm)", "dbm", {"dbm": None}),
    (
        "temperature|temp",
        "temp_c",
        _CELSIUS | dict.fromkeys(("f", "°f", "degf"), lambda value: (value - 32) / 1.8),
    ),
    ("visit(?=s)", "visit_s", {"s": None}),
]
_RELEASED = re.compile(r"freq(uency)?hz|[vp][1-8]|v|dbm|temp°?c")  # the spellings that count as `plain`


class Column(NamedTuple):
    """What a heading means: the column's standard name, and any conversion to its standard unit."""

    name: str
    convert: Conversion | None = None
    plain: bool = True  # spelt in the manual's way, which wins over a second column of the same meaning


def _folded(text: str) -> str:
    """Reduces a heading or a unit to lower case, with no spaces, separators, brackets or the word `in`."""
    return re.sub(r"[_\-/()\[\]]", "", load_name(re.sub(r"\bin\b", "", text))).lstrip("#")


def column_of(heading: str, unit: str = "") -> Column:
    """Works out which column a heading names, and in what unit. An unknown heading is only normalized.

    `unit` is from a row of units below the header.
    """
    text = _folded(heading)
    for spellings, name, units in _KINDS:
        for spelt in (text + _folded(unit), text):
            if match := re.fullmatch(f"(?:{spellings})({'|'.join(units)}|)", spelt):
                *number, found = match.groups()
                return Column(name + "".join(number), units.get(found), bool(_RELEASED.fullmatch(text)))
    return Column(text)


def is_unit_of(column: str, unit: str) -> bool:
    """Says whether `unit` is one of those that this column, given by its standard name, may have."""
    return any(_folded(unit) in units for _, name, units in _KINDS if name == column.rstrip("12345678"))
