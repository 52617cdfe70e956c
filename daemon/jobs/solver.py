"""Solves in a child process, so that polling goes on and a stuck fit can be killed."""

import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from typing import Any

from calib import Calibration, Capture, Kit
from calib.errors import CalibrationError, InputError
from calib.formats import calibration as calibration_file
from daemon.jobs.job import Job, JobError

_REFUSED = 3
_GRACE_S = 5.0  # for the child to start, and to end by itself


def solve(job: Job, capture: Capture, kit: Kit, timeout_s: float, **options: Any) -> Calibration:
    """Runs `calib.calibrate` in a child process, and returns its calibration.

    Raises JobError if the solver refuses, dies or takes too long, or the job is cancelled. The pickle never
    leaves this daemon and its own child.
    """
    command = [sys.executable, "-P", "-m", __name__, str(math.ceil(timeout_s))]
    pipe = subprocess.PIPE
    with tempfile.TemporaryFile() as problem:
        pickle.dump((capture, kit, options), problem)
        problem.seek(0)
        child = subprocess.Popen(command, stdin=problem, stdout=pipe, stderr=pipe, start_new_session=True)
    try:
        answer, complaint = _wait(job, child, timeout_s)
    except BaseException:
        child.kill()
        # Reaped on a thread: a child that hangs on the disk cannot be killed, and must not hold up the job.
        threading.Thread(target=child.communicate, name="reaper", daemon=True).start()
        raise
    if child.returncode == 0:
        return calibration_file.loads(answer, source="the solver's answer")
    if child.returncode == _REFUSED:
        raise JobError(answer)
    if child.returncode == -signal.SIGALRM:
        raise _overdue(timeout_s)
    last_line = complaint.strip().rpartition("\n")[2]
    raise JobError(f"the solver ended with status {child.returncode} {last_line}".strip())


def _wait(job: Job, child: subprocess.Popen[bytes], timeout_s: float) -> tuple[str, str]:
    """Waits for the child to end, and returns its stdout and stderr. Raises JobError if overdue or cancelled.

    The parent needs a deadline too: a child that is stopped or stuck in the kernel never gets its own alarm.
    """
    deadline = job.clock.monotonic() + timeout_s + _GRACE_S
    while job.clock.monotonic() < deadline:
        job.check()
        with suppress(subprocess.TimeoutExpired):
            answer, complaint = child.communicate(timeout=0.1)
            return answer.decode(), complaint.decode(errors="replace")
    raise _overdue(timeout_s)


def _overdue(timeout_s: float) -> JobError:
    return JobError(f"the solver did not finish in {timeout_s:g} s")


def _child(timeout_s: int) -> int:
    """Solves the pickled problem on stdin, and writes the calibration or the refusal to stdout.

    This is the child process's main function, and returns its exit status.
    """
    # The child keeps its own deadline, which holds even if the daemon is killed.
    signal.alarm(timeout_s)
    os.nice(5)
    from calib import calibrate

    capture, kit, options = pickle.load(sys.stdin.buffer)
    try:
        answer, status = calibration_file.dumps(calibrate(capture, kit, **options)), 0
    except (CalibrationError, InputError) as error:
        answer, status = str(error), _REFUSED
    sys.stdout.buffer.write(answer.encode())
    return status


if __name__ == "__main__":
    sys.exit(_child(int(sys.argv[1])))
