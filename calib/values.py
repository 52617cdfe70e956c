"""The kinds of value in a table of settings: frequencies as people write them, and the table itself."""

import math
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_LOWEST_HZ = 1000
_WITH_UNIT = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?)\s*([kmg]?hz|)\s*", re.IGNORECASE)


def hertz(value: Any) -> Any:
    """Converts text such as "2.4 GHz" to a number of hertz, or raises ValueError.

    Anything but text is returned as it is, for the field's own checks.
    """
    if not isinstance(value, str):
        return value
    if not (match := _WITH_UNIT.fullmatch(value)):
        raise ValueError('write a frequency as 2.4e9, or as "2.4 GHz"')
    size = float(match[1]) * HERTZ.get(match[2].lower(), 1)
    return round(size) if _LOWEST_HZ <= size < math.inf else size


def in_hertz(value: Any, name: str = "this") -> Any:
    """Converts as `hertz` does, but raises ValueError for a number so small that it has lost its unit."""
    value = hertz(value)
    if type(value) in (int, float) and 0 < value < _LOWEST_HZ:
        raise ValueError(
            f'{name} is in Hz: write "{value:g} {"GHz" if value < 200 else "MHz"}" if that is meant'
        )
    return value


def _two_ends(value: Any) -> Any:
    """Passes a band on if it is a list of two items, and otherwise raises ValueError."""
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError('give its two ends, as ["2.4 GHz", "2.48 GHz"]')
    return value


def _rising(band: tuple[int, int]) -> tuple[int, int]:
    """Passes a band on if its lower end comes first, and otherwise raises ValueError."""
    if band[0] >= band[1]:
        raise ValueError("give the lower frequency first, and then a higher one")
    return band


Frequency = Annotated[int, Field(ge=_LOWEST_HZ, le=10**12), BeforeValidator(in_hertz)]
Band = Annotated[tuple[Frequency, Frequency], BeforeValidator(_two_ends), AfterValidator(_rising)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True, defer_build=True
    )
