"""Starts `sixport` by forking a process that has already done the subcommand's imports.

The imports take over half a second of CPU, and the tests start some hundreds of processes. A fork is a real
process, with its own signals, exit status and shutdown. Forking is off outside pytest, since benchmarks
measure a whole start and its memory.
"""

import gc
import importlib
import json
import os
import select
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from daemon.runtime.memory import load_less

AFRESH = (sys.executable, "-m", "daemon")

# Each has a parent of its own, so that no subcommand finds a module which only another imports.
_IMPORTS = {
    "run": ["daemon.cli.run", "daemon.service"],
    "ctl": ["daemon.cli.ctl"],
    "watch": ["daemon.cli.watch"],
    "apply": ["daemon.cli.apply"],
}
_parents = None  # by subcommand, while forking is on


@contextmanager
def forking():
    global _parents
    _parents = {}
    try:
        yield
    finally:
        parents, _parents = _parents, None
        for parent in parents.values():
            parent.close()


def start(arguments, env, stdout, stderr):
    """Starts `sixport` with its output in the two open files, as a fork if that makes no difference."""
    name, *_ = arguments = list(map(str, arguments))
    if _parents is not None and name in _IMPORTS:
        if name not in _parents:
            _parents[name] = _Parent(name, env)
        if _read_at_start(env) == _read_at_start(_parents[name].env):
            return _parents[name].fork(arguments, env, stdout, stderr)
    return subprocess.Popen([*AFRESH, *arguments], env=env, stdout=stdout, stderr=stderr)


def _read_at_start(env):
    """The variables that Python or a library may have read before the fork."""
    return {key: value for key, value in env.items() if not key.startswith(("SIXPORT_", "PYTEST_"))}


class _Parent:
    def __init__(self, name, env):
        self.env = env
        self._requests, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__, name],
                stdin=theirs,
                stdout=subprocess.DEVNULL,
                env=env,
                cwd=Path(__file__).parents[2],
            )

    def fork(self, arguments, env, stdout, stderr):
        ours, theirs = socket.socketpair()
        with ours, theirs:
            socket.send_fds(self._requests, [b"."], [theirs.fileno(), stdout.fileno(), stderr.fileno()])
            theirs.close()
            ours.sendall(json.dumps([arguments, env, str(Path.cwd())]).encode() + b"\n")
            return _Fork(arguments, ours.makefile("rb", buffering=0))

    def close(self):
        self._requests.close()
        self._process.wait()


class _Fork:
    """As much of `subprocess.Popen` as the tests use. `news` gives the pid, and later the exit status."""

    def __init__(self, arguments, news):
        self.args, self._news = arguments, news
        self.pid, self.returncode = int(news.readline()), None

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._news], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._news:
                self.returncode = int(self._news.readline())
        return self.returncode

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)


def _serve():
    """Forks at each request. It returns only in a fork, with the descriptors that came with the request."""
    with socket.socket(fileno=os.dup(0)) as requests, Path(os.devnull).open() as nothing:
        os.dup2(nothing.fileno(), 0)
        while descriptors := socket.recv_fds(requests, 1, 3)[1]:
            if not os.fork():
                return descriptors
            for descriptor in descriptors:
                os.close(descriptor)
            _reap()
    _reap()
    sys.exit()


def _reap():
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _become_sixport(news, stdout, stderr):
    """Forks once more and returns in the child. This process stays to report the child's exit status."""
    with socket.socket(fileno=news) as test, test.makefile("rb") as request:
        arguments, env, folder = json.loads(request.readline())
        if pid := os.fork():
            try:
                test.sendall(b"%d\n" % pid)
                test.sendall(b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
            finally:
                os._exit(0)
    for given, standard in ((stdout, 1), (stderr, 2)):
        os.dup2(given, standard)
        os.close(given)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(env)
    sys.argv[1:] = arguments


if __name__ == "__main__":
    if sys.argv[1] == "run":
        load_less()  # as `sixport run` does before its imports
    for module in _IMPORTS[sys.argv[1]]:
        importlib.import_module(module)
    gc.freeze()  # or a fork's first collection copies every page
    on_ctrl_c = signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends when the tests let go of it
    _become_sixport(*_serve())
    signal.signal(signal.SIGINT, on_ctrl_c)
    importlib.import_module("daemon.__main__")
