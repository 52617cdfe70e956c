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
    """What a handler returns to have `fetch` called off the main thread. Its result is the reply's data."""

    fetch: Callable[[], Data]


class Errands:
    """Runs errands one at a time, each on a thread of its own.

    A caller hears `running` after every `silence_s`, so that it does not give up.
    """

    def __init__(self, reply: Reply, clock: Clock, wake: Callable[[], None], silence_s: float) -> None:
        self._reply = reply
        self._clock = clock
        self._wake = wake
        self._silence_s = silence_s
        self._queue: deque[tuple[Job, Request]] = deque()  # the first is running
        self._heard_at = 0.0

    def has(self, name: str, request: Request) -> bool:
        """Says whether this command, by its name and id, is running or waiting."""
        return any((job.name, own.id) == (name, request.id) for job, own in self._queue)

    def add(self, name: str, request: Request, errand: Errand) -> None:
        """Queues an errand, and starts it if no other is running. Raises JobError if too many are waiting."""
        if len(self._queue) >= MOST_WAITING:
            raise JobError(f"busy: {MOST_WAITING} commands are waiting for their answers")
        job = Job(name, lambda _: partial(dict, errand.fetch()), self._wake, self._clock)
        self._queue.append((job, request))
        if len(self._queue) == 1:
            self._heard_at = self._clock.monotonic()
            self._clock.start(job.thread)

    def tick(self) -> tuple[Job, Request] | None:
        """Returns an errand that has ended, as its job and request, and starts the next.

        If none has ended it returns None, and tells the waiting callers `running` when that is due.
        """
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
        """Empties the queue, and returns the name and request of each errand that is left unanswered."""
        abandoned, self._queue = self._queue, deque()
        return [(job.name, request) for job, request in abandoned]
