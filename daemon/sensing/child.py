"""The process in which sweeps are analysed, and the daemon's end of the pipes to it."""

import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

from calib.sensing.sweep import Sweep

LONGEST_S = 60  # for one sweep

Options = dict[str, dict[str, Any]]  # by kind
Outcomes = dict[str, dict[str, Any] | str]


class Child:
    """The daemon's handle on the process that analyses sweeps, which the constructor starts.

    The two exchange pickles, which never leave this daemon and its own child.
    """

    def __init__(self) -> None:
        pipe = subprocess.PIPE
        command = [sys.executable, "-P", "-m", __name__]
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True)

    def ask(self, sweep: Sweep, options: Options) -> Outcomes:
        """Sends a sweep to the child, and blocks until it returns each analysis's outcome.

        Raises OSError, EOFError or `pickle.UnpicklingError` if the child has died.
        """
        assert self._process.stdin and self._process.stdout
        pickle.dump((sweep, options), self._process.stdin)
        self._process.stdin.flush()
        return dict(pickle.load(self._process.stdout))

    def kill(self) -> None:
        """Kills the child, which makes a waiting `ask` fail. Any thread may call it."""
        self._process.kill()

    def end(self) -> int:
        """Kills the child, closes its pipes, waits for it, and returns its exit status."""
        with suppress(OSError), self._process:
            self.kill()
        return self._process.returncode


def _serve() -> None:
    """Runs the child: analyses each sweep from stdin and writes the outcomes to stdout, until stdin ends."""
    # systemd signals the whole unit, and the last sweeps are still to be done then.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.nice(10)
    from daemon.sensing.kinds import analyzed

    with suppress(EOFError):
        while True:
            sweep, options = pickle.load(sys.stdin.buffer)
            signal.alarm(LONGEST_S)  # this holds even if the daemon is killed
            outcomes = {kind: analyzed(kind, sweep, own) for kind, own in options.items()}
            signal.alarm(0)
            pickle.dump(outcomes, sys.stdout.buffer)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
