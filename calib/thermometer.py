"""Tells a one-wire thermometer's error values from temperatures, in a column of recorded readings.

The drivers do the same for a board's readings as they come: see `hw.thermometer`.
"""

from collections.abc import Iterator

import numpy as np

from calib.arrays import Reals

COLDEST_C, HOTTEST_C = -70.0, 160.0  # beyond what any board survives; a DS18B20 that is cut off gives −127
_POWER_ON_C = 85.0  # what a DS18B20 holds until its first conversion
_LARGEST_STEP_C = 10.0  # from one reading to the next, on the way to a true 85 °C


def believed(temp_c: Reals, before_c: float = np.nan) -> Reals:
    """Returns the temperatures with NaN in place of error values. `before_c` is the last one believed.

    Exactly 85 °C is believed if the last other temperature was near it; at the start, the first other one.
    """
    temp_c = np.where((temp_c > COLDEST_C) & (temp_c < HOTTEST_C), temp_c, np.nan)
    at_power_on = temp_c == _POWER_ON_C
    others = np.append(before_c, np.where(at_power_on, np.nan, temp_c))
    known = others[np.isfinite(others)]
    if not len(known):
        return temp_c
    neighbour = held(others, float(known[0]))[1:]
    return np.where(at_power_on & (np.abs(neighbour - _POWER_ON_C) > _LARGEST_STEP_C), np.nan, temp_c)


def held(temp_c: Reals, before_c: float) -> Reals:
    """Replaces each NaN by the last temperature before it, or by `before_c` at the start."""
    padded = np.append(before_c, temp_c)
    latest = np.maximum.accumulate(np.where(np.isfinite(padded), np.arange(len(padded)), 0))
    return np.asarray(padded[latest][1:])


def thermometer_warnings(temp_c: Reals | None) -> Iterator[str]:
    """Yields a warning if a capture's temperatures have error values, and one if they stay at 85 °C."""
    if temp_c is None:
        return
    kept = believed(temp_c)
    if len(errors := temp_c[np.isfinite(temp_c) & np.isnan(kept)]):
        yield (
            f"the thermometer gave error values such as {errors[0]:g} °C in {len(errors)} rows, "
            "which are ignored: check its wiring and supply"
        )
    if set(kept[np.isfinite(kept)].tolist()) == {_POWER_ON_C}:
        yield (
            "the thermometer read exactly 85 °C throughout, as one does that never converts: "
            "unless the board was that hot, check the thermometer's supply and calibrate again"
        )
