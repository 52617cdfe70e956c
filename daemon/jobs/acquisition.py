"""Measures loads for a job, between the device's readings."""

import threading
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain

from calib import Capture
from daemon.jobs.job import Job, JobError
from daemon.measuring.loads import LoadRequest, capture_of
from daemon.measuring.poller import Poller
from hw import Identity, LinkError, PartFault, Sample

Rows = dict[str, list[tuple[LoadRequest, Sample]]]  # by the load's name in the capture
Steps = Sequence[tuple[str, LoadRequest]]
_BOARD_PATIENCE_S = 30.0  # a reset, a re-plugged cable or a part that comes back does not spoil a calibration


@dataclass(frozen=True)
class Acquisition:
    """Measures loads on one board through the poller, for a job, and reports the job's progress.

    Its methods block, and raise JobError if the job is cancelled or the board stays away too long.
    """

    job: Job
    poller: Poller
    board: Identity

    def measure(self, probe: LoadRequest) -> list[Sample]:
        """Makes one request, and returns a sample for each of its repeats."""
        (samples,) = self._measure_each([probe])
        return samples

    def _measure_each(self, probes: Sequence[LoadRequest]) -> Generator[list[Sample], None, None]:
        """Yields each request's samples in order, and submits some ahead to keep the board's window full."""
        ahead: deque[Future[list[Sample]]] = deque()
        try:
            for done, probe in enumerate(probes):
                yield self._answer_to(probe, ahead, probes[done : done + 2 * self.poller.window - 1])
        finally:
            _cancel(ahead)

    def _answer_to(
        self, probe: LoadRequest, ahead: deque[Future[list[Sample]]], due: Sequence[LoadRequest]
    ) -> list[Sample]:
        """Waits for one request's samples, and asks again after a lost link or a failed part, for a while.

        `due` begins with `probe`, and `ahead` holds the futures of as many of them as are submitted.
        """
        clock = self.job.clock
        began = clock.monotonic()
        give_up, cause = began + _BOARD_PATIENCE_S, "it keeps failing"
        while clock.monotonic() < give_up:
            self.job.check()
            ahead.extend([self.poller.submit(later, self.board.serial) for later in due[len(ahead) :]])
            self._await(future := ahead.popleft(), give_up)
            if not future.cancel() and future.done():
                if isinstance(error := future.exception(), PartFault):
                    cause = str(error)
                elif not isinstance(error, LinkError):
                    self.job.forecast.measured(probe.repeats, clock.monotonic() - began)
                    return future.result()
            _cancel(ahead)  # or they would be measured before this one
        raise JobError(f"lost the board while measuring {probe.load}: {self.poller.problem or cause}")

    def _await(self, future: Future[list[Sample]], give_up: float) -> None:
        """Waits until the future is done or the job is cancelled, or the board is absent after `give_up`.

        A board that is only slow may take as long as it needs.
        """
        clock, done = self.job.clock, threading.Event()
        future.add_done_callback(lambda _: done.set())
        while not clock.wait(done, 0.1) and not self.job.cancelled_because:
            if clock.monotonic() > give_up and self.poller.driver is None:
                return

    def acquire(self, loads: Mapping[str, Sequence[LoadRequest]], start: float, end: float) -> Rows:
        """Measures each load's requests, and returns the samples by load.

        Meanwhile the job's progress goes from `start` to `end`.
        """
        rows: Rows = {name: [] for name in loads}
        for name, request, sample in self._visits(in_turn(loads), start, end):
            rows[name].append((request, sample))
        return rows

    def _visits(self, steps: Steps, start: float, end: float) -> Iterator[tuple[str, LoadRequest, Sample]]:
        """Measures the steps, and yields each sample with its load's name and time-stamped request.

        Meanwhile it keeps the job's progress and forecast up to date.
        """
        forecast = self.job.forecast
        forecast.readings_left = max(forecast.readings_left, readings_in(steps))
        with closing(self._measure_each([request for _, request in steps])) as answers:
            for done, (name, request) in enumerate(steps):
                self.job.report(start + (end - start) * done / len(steps), f"measuring {name}")
                samples = next(answers)
                forecast.readings_left -= request.repeats
                made = replace(request, made_s=round(self.job.clock.monotonic(), 6))
                yield from ((name, made, sample) for sample in samples)

    def record(self, steps: Steps, start: float, end: float, earlier: Rows | None = None) -> Capture:
        """Measures the steps, and returns them as a capture, after any `earlier` rows.

        The samples go straight into arrays, which suits many readings. The job's progress goes from `start`
        to `end`.
        """
        return capture_of(self.board, chain(_flat(earlier or {}), self._visits(steps, start, end)))

    def capture(self, rows: Rows) -> Capture:
        """Builds a capture from rows that have been measured already."""
        return capture_of(self.board, _flat(rows))


def _cancel(futures: deque[Future[list[Sample]]]) -> None:
    while futures:
        futures.pop().cancel()


def in_turn(loads: Mapping[str, Sequence[LoadRequest]]) -> Steps:
    """Flattens requests by load into steps: pairs of a load's name and a request, one load after another."""
    return [(name, request) for name, requests in loads.items() for request in requests]


def readings_in(steps: Steps) -> int:
    return sum(request.repeats for _, request in steps)


def _flat(rows: Rows) -> Iterator[tuple[str, LoadRequest, Sample]]:
    return ((name, *row) for name, of_load in rows.items() for row in of_load)
