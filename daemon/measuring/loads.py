"""Readings of loads other than the device: how they are asked for, and the capture that they make."""

import math
from array import array
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from calib import Capture
from calib.capture import DARK
from calib.formats.names import load_name
from hw import Identity, Sample

DEVICE = "dut"


@dataclass(frozen=True, slots=True)
class LoadRequest:
    """A request for repeated readings of one load. `made_s` is when they were taken, once they have been.

    A `level` of None is the source's usual level, and `step` switches the step attenuator in.
    """

    freq_hz: int
    load: str
    repeats: int
    level: int | None = None
    step: bool = False
    made_s: float = 0.0


def switchable(board: Identity) -> dict[str, str]:
    """Maps the standard name of each internal load, including the dark, to the board's own spelling."""
    return {load_name(load): load for load in board.loads if load != DEVICE}


def lit_loads(board: Identity) -> list[str]:
    """Lists the internal loads other than the dark, as the board spells them."""
    return [own for name, own in switchable(board).items() if name != DARK]


def shield_for(board: Identity, load: str) -> str | None:
    """Returns an internal load to select before reading the dark, or None if `load` is not the dark.

    The dark may leave the switch where it is, and the device may bring a foreign wave in. A board with no
    other internal load also gives None.
    """
    return next(iter(lit_loads(board)), None) if load_name(load) == DARK else None


def capture_of(board: Identity, rows: Iterable[tuple[str, LoadRequest, Sample]]) -> Capture:
    """Builds a capture from rows of a load's name, the request for it, and one sample."""
    names, numbers = [], array("d")
    for name, request, sample in rows:
        level = board.level if request.level is None else request.level
        temp_c = math.nan if sample.temp_c is None else sample.temp_c
        numbers.extend(
            (request.freq_hz, level, request.step, temp_c, sample.flags, request.made_s, *sample.volts)
        )
        names.append(name)
    table = np.frombuffer(numbers).reshape(len(names), -1)
    freq_hz, levels, steps, temperatures, flags, visit_s = table[:, :6].T
    return Capture(
        freq_hz,
        np.array(names),
        table[:, 6:],
        level=levels,
        step=steps,
        temp_c=temperatures,
        flags=flags,
        visit_s=visit_s,
    )
