"""A job: a function on a thread of its own that reports progress and can be cancelled."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

Data = dict[str, Any]
# Work on the job's thread only measures and computes. It returns its conclusion as a function,
# which the main loop calls: that is where state changes, and so needs no lock.
Conclusion = Callable[[], Data]


class JobError(Exception):
    """The command cannot be carried out. The message goes to the caller."""


class Job:
    def __init__(self, name: str, work: Callable[["Job"], Conclusion], wake: Callable[[], None]) -> None:
        self.name = name
        self.progress = (0.0, "starting")
        self.outcome: Future[Conclusion] = Future()
        self.cancelled_because: str | None = None
        self._work = work
        self._wake = wake
        self.thread = threading.Thread(target=self._run, name=name, daemon=True)

    def report(self, fraction: float, stage: str) -> None:
        self.progress = (fraction, stage)

    def check(self) -> None:
        if self.cancelled_because:
            raise JobError(self.cancelled_because)

    def _run(self) -> None:
        try:
            self.outcome.set_result(self._work(self))
        except Exception as error:
            self.outcome.set_exception(error)
        self._wake()
