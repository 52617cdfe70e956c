"""Chooses the frequencies at which a design is tried."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import TypeVar

import numpy as np

from calib.arrays import Reals
from calib.measure.geometry import ambiguous_share
from daemon.design.limits import matrix_of, noise_gain
from sim import Board
from sim.scattering import ScatteringJunction

MOST_POINTS = 1001
_BUILT_IN_POINTS = 35  # 50 MHz apart
_HALVINGS = 12
_WORSE = 1.5  # the factor by which a skipped frequency must magnify noise more than both its neighbours

_Item = TypeVar("_Item")


def at_most(count: int, items: Sequence[_Item]) -> list[_Item]:
    """Picks up to `count` of the items, evenly spaced and with both ends."""
    return [items[round(index)] for index in np.linspace(0, len(items) - 1, min(count, len(items)))]


def _mirrors_between(board: Board, frequencies: Sequence[int]) -> Iterator[int]:
    """Finds where four q-points pass through one circle that cuts the chart, between two sound frequencies.

    Two passive loads read alike there, in a band so narrow that a grid would miss it. The determinant of the
    junction's matrix changes its sign at that place.
    """

    def matrix(freq_hz: int) -> Reals:
        return matrix_of(np.array(board.q_points(freq_hz)))

    def side(freq_hz: int) -> bool:
        return bool(np.linalg.det(matrix(freq_hz)) > 0)

    for ends in pairwise(frequencies):
        low, high = ends
        if side(low) == side(high) or ambiguous_share(matrix(low)) or ambiguous_share(matrix(high)):
            continue
        for _ in range(_HALVINGS):
            middle = (low + high) // 2
            low, high = (middle, high) if side(middle) == side(low) else (low, middle)
        roundest_first = (round(low, digits) for digits in range(-9, 1))
        yield from islice(
            (hz for hz in roundest_first if ends[0] < hz < ends[1] and ambiguous_share(matrix(hz))), 1
        )


def _worst_between(board: Board, frequencies: Sequence[int], skipped: Sequence[int]) -> Iterator[int]:
    """Finds, in each gap, the skipped frequency with the worst q-points, if they are worse than the ends'."""

    def gain(freq_hz: int) -> float:
        return noise_gain(np.array(board.q_points(freq_hz)))

    for low, high in pairwise(frequencies):
        if between := skipped[bisect_right(skipped, low) : bisect_left(skipped, high)]:
            worst = max(between, key=gain)
            if gain(worst) > _WORSE * max(gain(low), gain(high)):
                yield worst


def frequencies_of(board: Board, count: int | None = None) -> list[int]:
    """Returns the frequencies to try: `count` across the band, or else those of the junction's file.

    Any between them at which the q-points are much worse are added. A board that prints lines has only its
    one frequency.
    """
    low, high = board.band_hz
    if board.config.protocol == "lines":
        return [board.config.lines.freq_hz]
    own = board.junction.frequencies_hz if isinstance(board.junction, ScatteringJunction) else ()
    if count is None and own:
        grid = at_most(MOST_POINTS, sorted({low, *(hz for hz in own if low < hz < high), high}))
    elif steps := (count or _BUILT_IN_POINTS) - 1:
        digits = 2 - len(str((high - low) // steps))  # round to a tenth of a step or better
        grid = sorted({low, *(round(low + (high - low) * k // steps, digits) for k in range(1, steps)), high})
    else:
        grid = [(low + high) // 2]
    with np.errstate(all="ignore"):
        mirrors = _mirrors_between(board, grid) if board.junction.detectors == 4 else ()
        grid = sorted({*grid, *mirrors})
        return sorted({*grid, *_worst_between(board, grid, own)})
