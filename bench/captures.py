"""Captures taken directly from the simulated board."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from calib import Capture
from sim import Board

_SWEPT = ("open", "short", "match", "ring1", "ring3", "ring5", "ring7")


def board_capture(board: Board, frequencies: Sequence[int], *, sweep: bool = True) -> Capture:
    identity, first = board.identity, frequencies[:1]
    states = [(first[0], "dark", identity.level, False)] * 32
    if sweep:
        states += list(product(first, _SWEPT, range(identity.levels), (False, True))) * 2
    states += list(product(frequencies, identity.loads[2:], [identity.level], [False])) * 4
    samples = [board.measure(freq_hz, load, level=level, step=step) for freq_hz, load, level, step in states]
    freq_hz, load, level, step = map(np.array, zip(*states, strict=True))
    volts, flags = (
        np.array([sample.volts for sample in samples]),
        np.array([sample.flags for sample in samples]),
    )
    return Capture(freq_hz, load, volts, level=level, step=step, flags=flags)
