"""A job: a function on a thread of its own that reports progress and can be cancelled."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from daemon.jobs.forecast import Forecast
from daemon.runtime.clock import Clock

Data = dict[str, Any]
# Work on the job's thread only measures and computes. It returns its conclusion as a function,
# which the main loop calls: that is where state changes, and so needs no lock.
Conclusion = Callable[[], Data]


class JobError(Exception):
    """The command cannot be carried out. The message goes to the caller."""


@dataclass(frozen=True)
class Prompt:
    """What a job needs a person to do. `problem` is why the last try was not taken."""

    load: str
    message: str
    problem: str | None
    optional: bool


@dataclass(frozen=True)
class Answer:
    """A person's reply to a prompt: go on, `redo` an earlier load, `skip` this one, or `force` it."""

    redo: str | None = None
    skip: bool = False
    force: bool = False


class Job:
    """Runs `work` on its own `thread`, which the caller starts. `outcome` gets its conclusion or error.

    To cancel it, set `cancelled_because`. `wake` tells the main loop that there is news.
    """

    def __init__(
        self,
        name: str,
        work: Callable[["Job"], Conclusion],
        wake: Callable[[], None],
        clock: Clock | None = None,
    ) -> None:
        self.name = name
        self.clock = clock or Clock()
        self.progress = (0.0, "starting")
        self.forecast = Forecast()
        self.outcome: Future[Conclusion] = Future()
        self.cancelled_because: str | None = None
        self.prompt: Prompt | None = None
        self.by_hand = False
        self.findings: deque[Callable[[], None]] = deque()
        self._answer, self._answered = Answer(), threading.Event()
        self._work = work
        self._wake = wake
        self.thread = threading.Thread(target=self._run, name=name, daemon=True)

    def report(self, fraction: float, stage: str) -> None:
        """Sets the job's progress, from 0 to 1, and the name of its stage, for the main loop to publish."""
        self.progress = (fraction, stage)

    def found(self, record: Callable[[], None]) -> None:
        """Has the main loop call `record` at once, for a finding that holds even if the job never ends."""
        self.findings.append(record)
        self._wake()

    def check(self) -> None:
        """Raises JobError if the job has been cancelled."""
        if self.cancelled_because:
            raise JobError(self.cancelled_because)

    def ask(self, prompt: Prompt, timeout_s: float) -> Answer:
        """Shows a prompt, and blocks until a person answers.

        Raises JobError on a timeout or a cancellation.
        """
        asked = self.clock.monotonic()
        self._answered.clear()
        self.prompt, self.by_hand = prompt, True
        self._wake()
        while self.clock.monotonic() < asked + timeout_s:
            self.check()
            if self.clock.wait(self._answered, 0.1):
                self.forecast.waited(self.clock.monotonic() - asked)
                return self._answer
        self.prompt = None
        raise JobError(f"timed out after {timeout_s:g} s of waiting for {prompt.load}")

    def answer(self, answer: Answer) -> None:
        """Hands a person's answer to the job that is waiting in `ask`."""
        self.prompt, self._answer = None, answer
        self._answered.set()

    def _run(self) -> None:
        try:
            self.outcome.set_result(self._work(self))
        except Exception as error:
            self.outcome.set_exception(error)
        self._wake()
