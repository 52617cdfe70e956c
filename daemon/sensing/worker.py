"""Analyses in a child process of low priority, so that no fit holds up polling or stays in the daemon."""

import logging
import pickle
import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from calib.sensing.sweep import Sweep
from daemon.runtime.clock import Clock
from daemon.sensing.child import LONGEST_S, Child, Options, Outcomes

log = logging.getLogger(__name__)

# Past either of these, the oldest sweep is skipped, so that results stay current when fits are slow.
MOST_WAITING, LONGEST_WAIT_S = 32, 3.0
CHILD_ENDED = "the analysis process ended, and is started again"

Label = TypeVar("Label")


class Worker(Generic[Label]):
    """A thread that passes sweeps to the child, one at a time, and starts a new child if that dies.

    Outcomes arrive in `done`, in order, each with the label that its sweep was given. `wake` is called after
    each.
    """

    def __init__(
        self, wake: Callable[[], None], clock: Clock | None = None, start_child: Callable[[], Child] = Child
    ) -> None:
        self.done: deque[tuple[Label, Outcomes]] = deque()
        self.skipped = 0
        self._wake = wake
        self._clock = clock or Clock()
        self._start_child = start_child
        self._waiting: deque[tuple[float, Label, Sweep, Options]] = deque()
        self._lock = threading.Lock()  # over `_waiting` and `skipped`
        self._changed = threading.Event()
        self._stopping = False
        self._child: Child | None = None
        self._asked_at: float | None = None
        self.thread = threading.Thread(target=self._run, name="analysis", daemon=True)

    def submit(self, label: Label, sweep: Sweep, options: Options) -> None:
        """Queues a sweep without waiting. If the queue is full, the oldest sweep is skipped."""
        with self._lock:
            if len(self._waiting) >= MOST_WAITING:
                self._waiting.popleft()
                self.skipped += 1
            self._waiting.append((self._clock.monotonic(), label, sweep, options))
        self._changed.set()

    def kill_if_overdue(self, now: float) -> bool:
        """Kills the child if it has spent too long on one sweep, and returns whether it has.

        The child's own SIGALRM does not end it if it is stopped, or hangs on the disk.
        """
        child, asked_at = self._child, self._asked_at
        overdue = asked_at is not None and now - asked_at > LONGEST_S
        if overdue and child:
            child.kill()
        return overdue

    def stop(self, timeout_s: float) -> None:
        """Tells the thread to finish the waiting sweeps and end the child, and waits up to `timeout_s`."""
        self._stopping = True
        self._changed.set()
        self._clock.join(self.thread, timeout_s)

    def _run(self) -> None:
        """Analyses the waiting sweeps into `done`. On stopping it finishes them, and ends the child."""
        while self._waiting or not self._stopping:
            self._changed.clear()
            if task := self._next():
                label, sweep, options = task
                self._asked_at = self._clock.monotonic()
                self.done.append((label, self._ask(sweep, options)))
                self._asked_at = None
                self._wake()
            elif not self._stopping:
                self._clock.wait(self._changed)
        self._end_child()

    def _next(self) -> tuple[Label, Sweep, Options] | None:
        """Takes the next sweep from the queue, or None. Overdue ones are skipped, except the newest."""
        with self._lock:
            while len(self._waiting) > 1 and self._clock.monotonic() - self._waiting[0][0] > LONGEST_WAIT_S:
                self._waiting.popleft()
                self.skipped += 1
            return self._waiting.popleft()[1:] if self._waiting else None

    def _ask(self, sweep: Sweep, options: Options) -> Outcomes:
        """Has the child analyse a sweep, starting it if need be. If it dies, outcomes are `CHILD_ENDED`."""
        try:
            child = self._child = self._child or self._start_child()
            return child.ask(sweep, options)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            log.warning("the analysis failed: %r; its process ended with status %s", error, self._end_child())
            return dict.fromkeys(options, CHILD_ENDED)

    def _end_child(self) -> int | None:
        """Ends the child, and returns its exit status, or None if there is no child."""
        child, self._child = self._child, None
        return child.end() if child else None
