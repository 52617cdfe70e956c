"""Which loads to measure for a calibration, and measuring them between the device's readings."""

import math
import re
import time
from collections.abc import Sequence
from concurrent.futures import wait

import numpy as np

from calib import Capture, Kit
from daemon.jobs.job import Job, JobError
from daemon.poller import DEVICE, Poller, Probe
from hw import Identity, LinkError, Sample

DARK = "dark"
_DARK_REPEATS = 32
_SWEEP_REPEATS = 2
_SMALLEST_RING = 5
_BOARD_PATIENCE_S = 30.0  # a reset or a re-plugged cable does not spoil a calibration


def _ring(board: Identity, kit: Kit) -> list[str]:
    return (
        list(kit.ring.loads) if kit.ring else [name for name in board.loads if re.fullmatch(r"ring\d+", name)]
    )


def obstacle(board: Identity, kit: Kit, *, linearize: bool) -> str | None:
    """Why this board cannot calibrate by itself with this kit, if it cannot."""
    ring = _ring(board, kit)
    needed = [*kit.standards, *kit.verify, *ring, *([DARK] if linearize else [])]
    if missing := [name for name in needed if name not in board.loads]:
        return f"the board cannot switch to {', '.join(missing)}"
    if len(ring) < _SMALLEST_RING:
        return f"the board has {len(ring)} ring loads, and {_SMALLEST_RING} are needed"
    if linearize and not board.has_step:
        return "the board has no step attenuator, so its detectors cannot be linearized"
    return None


def calibration_probes(
    board: Identity, kit: Kit, frequencies: Sequence[int], repeats: int, *, linearize: bool
) -> list[Probe]:
    """Every load that the board has: those that the kit does not know still constrain the fit."""
    middle_hz = sorted(frequencies)[len(frequencies) // 2]
    probes = [Probe(middle_hz, DARK, _DARK_REPEATS)] if DARK in board.loads else []
    if linearize:
        probes += [
            Probe(middle_hz, load, _SWEEP_REPEATS, level, step)
            for load in (*kit.standards, *_ring(board, kit)[::2])
            for level in range(board.levels)
            for step in (False, True)
        ]
    loads = [name for name in board.loads if name not in (DEVICE, DARK)]
    return probes + [Probe(freq_hz, load, repeats) for freq_hz in frequencies for load in loads]


def acquire(job: Job, poller: Poller, board: Identity, probes: Sequence[Probe], share: float) -> Capture:
    """`share` is the part of the job's progress that this stands for."""
    rows: list[tuple[Probe, Sample]] = []
    for done, probe in enumerate(probes):
        job.report(share * done / len(probes), f"measuring {probe.load}")
        rows += [(probe, sample) for sample in _measure(job, poller, board, probe)]
    return Capture(
        np.array([probe.freq_hz for probe, _ in rows], dtype=float),
        np.array([probe.load for probe, _ in rows]),
        np.array([sample.volts for _, sample in rows]),
        level=np.array([board.level if probe.level is None else probe.level for probe, _ in rows]),
        step=np.array([probe.step for probe, _ in rows]),
        temp_c=np.array([math.nan if sample.temp_c is None else sample.temp_c for _, sample in rows]),
        flags=np.array([sample.flags for _, sample in rows]),
    )


def _measure(job: Job, poller: Poller, board: Identity, probe: Probe) -> list[Sample]:
    give_up = time.monotonic() + _BOARD_PATIENCE_S
    while time.monotonic() < give_up:
        job.check()
        future = poller.submit(probe, board.serial)
        while not wait([future], 0.1).done and not job.cancelled_because:
            if time.monotonic() > give_up and poller.driver is None:
                break
        if not future.cancel() and future.done() and not isinstance(future.exception(), LinkError):
            return future.result()
    raise JobError(f"lost the board while measuring {probe.load}: {poller.problem or 'it keeps failing'}")
