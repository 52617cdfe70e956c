"""Frequencies as people write them in a file of settings."""

import re
from typing import Any

import numpy as np
from pydantic import BeforeValidator

from calib.formats.columns import HERTZ

_WITH_UNIT = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?)\s*([kmg]?hz|)\s*", re.IGNORECASE)
_MOST_POINTS = 100_000


def hertz(value: Any) -> Any:
    """Anything but text is left for the field's own checks."""
    if not isinstance(value, str):
        return value
    if not (match := _WITH_UNIT.fullmatch(value)):
        raise ValueError('write a frequency as 2.4e9, or as "2.4 GHz"')
    size = float(match[1]) * HERTZ.get(match[2].lower(), 1)
    return round(size) if np.isfinite(size) else size


def frequency_list(value: Any) -> Any:
    """From one frequency, or from `{ start, stop, points }`."""
    if not isinstance(value, dict):
        return [value] if isinstance(value, str | int | float) else value
    if set(value) != {"start", "stop", "points"}:
        raise ValueError("a range has just the keys start, stop and points")
    start, stop, points = hertz(value["start"]), hertz(value["stop"]), value["points"]
    if not all(type(end) in (int, float) for end in (start, stop)) or not 0 < start < stop < 1e15:
        raise ValueError("start and stop are frequencies, and stop is the higher")
    if type(points) is not int or not 2 <= points <= _MOST_POINTS:
        raise ValueError("points is a whole number, 2 or more")
    return np.rint(np.linspace(start, stop, points)).astype(np.int64).tolist()


IN_HERTZ = BeforeValidator(hertz)
