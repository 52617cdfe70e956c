"""Readings of loads other than the device: how they are asked for, and the capture that they make."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib import Capture
from calib.formats.names import load_name
from hw import Identity, Sample

DEVICE = "dut"


@dataclass(frozen=True)
class LoadRequest:
    """Repeated readings of one load. `made_s` is when they were taken, once they have been."""

    freq_hz: int
    load: str
    repeats: int
    level: int | None = None
    step: bool = False
    made_s: float = 0.0


def switchable(board: Identity) -> dict[str, str]:
    """The board's own spelling of each internal load."""
    return {load_name(load): load for load in board.loads if load != DEVICE}


def capture_of(board: Identity, rows: Sequence[tuple[str, LoadRequest, Sample]]) -> Capture:
    names, requests, samples = zip(*rows, strict=True)
    return Capture(
        np.array([request.freq_hz for request in requests]),
        np.array(names),
        np.array([sample.volts for sample in samples]),
        level=np.array([board.level if request.level is None else request.level for request in requests]),
        step=np.array([request.step for request in requests]),
        temp_c=np.array([math.nan if sample.temp_c is None else sample.temp_c for sample in samples]),
        flags=np.array([sample.flags for sample in samples]),
        visit_s=np.array([request.made_s for request in requests]),
    )
