"""A device that moves at each of its readings, and remembers where it was."""

import time

import numpy as np

from bench.days import wandering
from tests.support.plant import seconds


class MovingDevice:
    """Moves `step` along a path over the chart. The board must take one request at a time."""

    def __init__(self, board, step):
        self._board, self._step = board, step
        self._moves = []  # the time, Γ and temperature of each

    def on_request(self, request):
        if request.load == "dut":
            self._board.dut = wandering(self._step * len(self._moves))
            self._moves.append((time.time(), self._board.dut, self._board.temp_c))

    def truth_of(self, readings):
        """Returns the true Γ and temperature of each published reading.

        They are matched by time and not by count, since the switch's test reads the device unpublished.
        """
        times, gamma, temp_c = map(np.array, zip(*self._moves[:], strict=True))
        latest = np.searchsorted(times, [seconds(reading) for reading in readings]) - 1
        return gamma[latest], temp_c[latest]
