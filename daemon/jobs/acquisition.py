"""Measures loads for a job, between the device's readings."""

import math
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import wait
from dataclasses import dataclass

import numpy as np

from calib import Capture
from daemon.jobs.job import Job, JobError
from daemon.measuring.poller import LoadRequest, Poller
from hw import Identity, LinkError, Sample

Rows = dict[str, list[tuple[LoadRequest, Sample]]]  # by the load's name in the capture
_BOARD_PATIENCE_S = 30.0  # a reset or a re-plugged cable does not spoil a calibration


@dataclass(frozen=True)
class Acquisition:
    job: Job
    poller: Poller
    board: Identity

    def measure(self, probe: LoadRequest) -> list[Sample]:
        give_up = time.monotonic() + _BOARD_PATIENCE_S
        while time.monotonic() < give_up:
            self.job.check()
            future = self.poller.submit(probe, self.board.serial)
            while not wait([future], 0.1).done and not self.job.cancelled_because:
                if time.monotonic() > give_up and self.poller.driver is None:
                    break
            if not future.cancel() and future.done() and not isinstance(future.exception(), LinkError):
                return future.result()
        cause = self.poller.problem or "it keeps failing"
        raise JobError(f"lost the board while measuring {probe.load}: {cause}")

    def acquire(self, loads: Mapping[str, Sequence[LoadRequest]], start: float, end: float) -> Rows:
        """Meanwhile the job's progress goes from `start` to `end`."""
        rows: Rows = {name: [] for name in loads}
        steps = [(name, request) for name, requests in loads.items() for request in requests]
        for done, (name, request) in enumerate(steps):
            self.job.report(start + (end - start) * done / len(steps), f"measuring {name}")
            rows[name] += [(request, sample) for sample in self.measure(request)]
        return rows

    def capture(self, rows: Rows) -> Capture:
        requests, samples = zip(*(row for of_load in rows.values() for row in of_load), strict=True)
        return Capture(
            np.array([request.freq_hz for request in requests]),
            np.array([name for name, of_load in rows.items() for _ in of_load]),
            np.array([sample.volts for sample in samples]),
            level=np.array(
                [self.board.level if request.level is None else request.level for request in requests]
            ),
            step=np.array([request.step for request in requests]),
            temp_c=np.array([math.nan if sample.temp_c is None else sample.temp_c for sample in samples]),
            flags=np.array([sample.flags for sample in samples]),
        )
