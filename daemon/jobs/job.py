"""A job: a function on a thread of its own that reports progress and can be cancelled."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from daemon.jobs.forecast import Forecast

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
    redo: str | None = None
    skip: bool = False
    force: bool = False


class Job:
    def __init__(self, name: str, work: Callable[["Job"], Conclusion], wake: Callable[[], None]) -> None:
        self.name = name
        self.progress = (0.0, "starting")
        self.forecast = Forecast()
        self.outcome: Future[Conclusion] = Future()
        self.cancelled_because: str | None = None
        self.prompt: Prompt | None = None
        self.by_hand = False
        self._answers: queue.SimpleQueue[Answer] = queue.SimpleQueue()
        self._work = work
        self._wake = wake
        self.thread = threading.Thread(target=self._run, name=name, daemon=True)

    def report(self, fraction: float, stage: str) -> None:
        self.progress = (fraction, stage)

    def check(self) -> None:
        if self.cancelled_because:
            raise JobError(self.cancelled_because)

    def ask(self, prompt: Prompt, timeout_s: float) -> Answer:
        asked = time.monotonic()
        self.prompt, self.by_hand = prompt, True
        self._wake()
        while time.monotonic() < asked + timeout_s:
            self.check()
            with suppress(queue.Empty):
                answer = self._answers.get(timeout=0.1)
                self.forecast.waited(time.monotonic() - asked)
                return answer
        raise JobError(f"timed out after {timeout_s:g} s of waiting for {prompt.load}")

    def answer(self, answer: Answer) -> None:
        self.prompt = None
        self._answers.put(answer)

    def _run(self) -> None:
        try:
            self.outcome.set_result(self._work(self))
        except Exception as error:
            self.outcome.set_exception(error)
        self._wake()
