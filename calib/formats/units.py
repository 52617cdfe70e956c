"""Frequencies as people write them in a file of settings."""

from typing import Any

import numpy as np
from pydantic import BeforeValidator

from calib.values import hertz, in_hertz

__all__ = ["IN_HERTZ", "frequency_list", "hertz"]

_MOST_POINTS = 100_000


def frequency_list(value: Any) -> Any:
    """Expands one frequency, or a range `{ start, stop, points }`, to a list. Other values pass unchanged.

    Raises ValueError for a malformed range.
    """
    if not isinstance(value, dict):
        return [value] if isinstance(value, str | int | float) else value
    if set(value) != {"start", "stop", "points"}:
        raise ValueError("a range has just the keys start, stop and points")
    start, stop, points = in_hertz(value["start"], "start"), in_hertz(value["stop"], "stop"), value["points"]
    if not all(type(end) in (int, float) for end in (start, stop)) or not 0 < start < stop < 1e15:
        raise ValueError("start and stop are frequencies, and stop is the higher")
    if type(points) is not int or not 2 <= points <= _MOST_POINTS:
        raise ValueError("points is a whole number, 2 or more")
    return np.rint(np.linspace(start, stop, points)).astype(np.int64).tolist()


IN_HERTZ = BeforeValidator(hertz)
