"""Commands that only read, but take too long for the main loop. They run in turn, beside any job."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from daemon.commands.gate import Reply
from daemon.commands.requests import Request
from daemon.jobs.job import Data, Job, JobError
from daemon.runtime.clock import Clock

MOST_WAITING = 64


@dataclass(frozen=True)
class Errand:
    fetch: Callable[[], Data]


class Errands:
    """A caller hears `running` after every `silence_s`, so that it does not give up."""

    def __init__(self, reply: Reply, clock: Clock, wake: Callable[[], None], silence_s: float) -> None:
        self._reply = reply
        self._clock = clock
        self._wake = wake
        self._silence_s = silence_s
        self._queue: deque[tuple[Job, Request]] = deque()  # the first is running
        self._heard_at = 0.0

    def has(self, name: str, request: Request) -> bool:
        return any((job.name, own.id) == (name, request.id) for job, own in self._queue)

    def add(self, name: str, request: Request, errand: Errand) -> None:
        if len(self._queue) >= MOST_WAITING:
            raise JobError(f"busy: {MOST_WAITING} commands are waiting for their answers")
        job = Job(name, lambda _: partial(dict, errand.fetch()), self._wake, self._clock)
        self._queue.append((job, request))
        if len(self._queue) == 1:
            self._heard_at = self._clock.monotonic()
            self._clock.start(job.thread)

    def tick(self) -> tuple[Job, Request] | None:
        """Returns one that has ended."""
        if not self._queue:
            return None
        if self._queue[0][0].outcome.done():
            ended = self._queue.popleft()
            if self._queue:
                self._clock.start(self._queue[0][0].thread)
            return ended
        if (now := self._clock.monotonic()) - self._heard_at >= self._silence_s:
            self._heard_at = now
            for job, request in self._queue:
                self._reply(
                    job.name, {"id": request.id, "status": "running", "progress": 0.0, "stage": "reading"}
                )
        return None

    def abandon(self) -> list[tuple[str, Request]]:
        abandoned, self._queue = self._queue, deque()
        return [(job.name, request) for job, request in abandoned]
