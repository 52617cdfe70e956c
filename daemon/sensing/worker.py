"""Analyses in a child process of low priority, so that no fit holds up polling or stays in the daemon."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Generic, TypeVar

from calib.sensing.sweep import Sweep

log = logging.getLogger(__name__)

# Past either of these, the oldest sweep is skipped, so that results stay current when fits are slow.
MOST_WAITING, LONGEST_WAIT_S = 32, 3.0
_LONGEST_S = 60

Options = dict[str, dict[str, Any]]  # by kind
Outcomes = dict[str, dict[str, Any] | str]
Label = TypeVar("Label")


class Worker(Generic[Label]):
    """Outcomes arrive in `done`, in order, each with the label that its sweep was given."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self.done: deque[tuple[Label, Outcomes]] = deque()
        self.skipped = 0
        self._wake = wake
        self._waiting: deque[tuple[float, Label, Sweep, Options]] = deque()
        self._changed = threading.Condition()
        self._stopping = False
        self._child: subprocess.Popen[bytes] | None = None
        self.thread = threading.Thread(target=self._run, name="analysis", daemon=True)

    def submit(self, label: Label, sweep: Sweep, options: Options) -> None:
        with self._changed:
            if len(self._waiting) >= MOST_WAITING:
                self._waiting.popleft()
                self.skipped += 1
            self._waiting.append((time.monotonic(), label, sweep, options))
            self._changed.notify()

    def stop(self, timeout_s: float) -> None:
        """Gives what is waiting that long. The child ends when its input does."""
        with self._changed:
            self._stopping = True
            self._changed.notify()
        self.thread.join(timeout_s)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._stopping)
                if not self._waiting:
                    break
                while len(self._waiting) > 1 and time.monotonic() - self._waiting[0][0] > LONGEST_WAIT_S:
                    self._waiting.popleft()
                    self.skipped += 1
                _, label, sweep, options = self._waiting.popleft()
            self.done.append((label, self._ask(sweep, options)))
            self._wake()
        self._end_child()

    def _ask(self, sweep: Sweep, options: Options) -> Outcomes:
        """The pickles never leave this daemon and its own child."""
        try:
            child = self._child = self._child or subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,
            )
            assert child.stdin and child.stdout
            pickle.dump((sweep, options), child.stdin)
            child.stdin.flush()
            return dict(pickle.load(child.stdout))
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            log.warning("the analysis failed: %r; its process ended with status %s", error, self._end_child())
            return dict.fromkeys(options, "the analysis process ended, and is started again")

    def _end_child(self) -> int | None:
        child, self._child = self._child, None
        if child:
            with suppress(OSError), child:
                child.kill()
        return child.returncode if child else None


def _serve() -> None:
    # systemd signals the whole unit, and the last sweeps are still to be done then.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.nice(10)
    from daemon.sensing.kinds import analyzed

    with suppress(EOFError):
        while True:
            sweep, options = pickle.load(sys.stdin.buffer)
            signal.alarm(_LONGEST_S)
            outcomes = {kind: analyzed(kind, sweep, own) for kind, own in options.items()}
            signal.alarm(0)
            pickle.dump(outcomes, sys.stdout.buffer)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
