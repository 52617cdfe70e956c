"""A user's own table, from a result to a quantity such as moisture."""

import math
from collections.abc import Sequence

import numpy as np

from calib.arrays import Reals
from calib.errors import InputError
from calib.sensing.sweep import NoResult

# Of the table's width. Noise may take a result past an end by its u95, but a wide u95 excuses only this much.
_PAST_AN_END = 0.05


class Lookup:
    """A table that interpolates in straight lines between rows of (result, quantity), given in any order."""

    def __init__(self, rows: Sequence[Sequence[float]]) -> None:
        """Takes rows of (result, value).

        Raises InputError without two finite rows, or if a result repeats.
        """
        table = np.array(sorted(map(tuple, rows)), dtype=float).reshape(-1, 2)
        if len(table) < 2 or not np.isfinite(table).all():
            raise InputError("the table needs at least two rows of two numbers")
        self._results, self._values = table.T
        twice = self._results[1:][np.diff(self._results) == 0]
        if twice.size:
            raise InputError(f"the table has {twice[0]:g} twice")

    def __call__(self, result: float, u95: float | None) -> tuple[float, float | None]:
        """Converts a result and its u95 to the quantity and its u95.

        Nothing is extrapolated. Raises `NoResult` if the result is past an end by more than its u95 excuses,
        or if that u95 is wider than the table.
        """
        low, high, reach = self._results[0], self._results[-1], u95 or 0.0
        if reach > high - low:
            raise NoResult("is less certain than the whole table is wide")
        slack = min(reach, _PAST_AN_END * (high - low))
        if not low - slack <= result <= high + slack:
            raise NoResult(f"{result:.6g} is outside the table, which runs from {low:g} to {high:g}")
        value = float(np.interp(result, self._results, self._values))
        return value, None if u95 is None else self.spread(result, u95)

    def spread(self, result: float, u95: float) -> float:
        """Gives how far the quantity moves within the table, while the result moves by its u95.

        Straight lines have their extremes at the ends of that interval, or at the rows within it.
        """
        at = min(max(result, self._results[0]), self._results[-1])
        passed = self._results[np.abs(self._results - at) < u95]
        value, *around = np.interp([at, at - u95, at + u95, *passed], self._results, self._values)
        return float(np.abs(np.subtract(around, value)).max())

    def bend(self, result: float) -> float | None:
        """Estimates the error of interpolating in a straight line at `result`, or None with only two rows.

        Between rows x₀ and x₁, a parabola departs from it by y[x₀, x₁, x₂]·(x − x₀)·(x − x₁), with the
        second divided difference that a neighbouring row x₂ gives. The larger of the two sides is doubled,
        since the curve's bend is known only from that neighbour.
        """
        x, slopes = self._results, np.diff(self._values) / np.diff(self._results)
        if len(x) < 3:
            return None
        at = min(max(result, x[0]), x[-1])
        row = min(int(np.searchsorted(x, at, side="right")) - 1, len(x) - 2)
        bends = np.abs(np.diff(slopes) / (x[2:] - x[:-2]))  # of each three rows in turn
        either_side = bends[max(row - 1, 0) : row + 1]
        return float(2 * either_side.max() * (at - x[row]) * (x[row + 1] - at))

    def bounds(self, result: float, u95: float) -> tuple[float, float]:
        """Gives the least and the most that the quantity can be, which may be infinite outside the table.

        Past an end, all that is assumed is that the quantity does not turn back.
        """
        passed = self._results[np.abs(self._results - result) < u95]
        values = np.interp([result - u95, result + u95, *passed], self._results, self._values).tolist()
        if result - u95 < self._results[0]:
            values += _onwards(self._values[::-1])
        if result + u95 > self._results[-1]:
            values += _onwards(self._values)
        return min(values), max(values)


def _onwards(values: Reals) -> list[float]:
    """Gives the infinity towards which these values head at their end, or both if they end level."""
    step = values[-1] - values[-2]
    return [math.copysign(math.inf, step)] if step else [-math.inf, math.inf]
