"""A clock that only moves when every thread waits, and lets one thread run at a time.

The daemon's real threads therefore interleave in the same way for the same seed, and an hour takes seconds.
"""

import math
import threading

from daemon.runtime.clock import Clock

_EPOCH_S = 1_900_000_000.0


class Killed(BaseException):
    """Ends a thread where it waits, as `kill -9` would."""


class _Turn:
    def __init__(self):
        self.baton = threading.Lock()
        self.baton.acquire()
        self.ready, self.deadline = lambda: True, math.inf
        self.killed = False


class TurnedClock(Clock):
    def __init__(self):
        super().__init__()
        self.now, self.wall_shift_s, self.is_set = 0.0, 0.0, True
        self.crashes = []
        self._own = threading.current_thread()
        self._turns = {self._own: _Turn()}  # in the order in which they began to wait

    def monotonic(self):
        return self.now

    def wall(self):
        return _EPOCH_S + self.now + self.wall_shift_s

    def synchronized(self):
        return self.is_set

    def sleep(self, seconds):
        self.until(lambda: False, seconds)

    def wait(self, event, seconds=None):
        return self.until(event.is_set, math.inf if seconds is None else seconds)

    def join(self, thread, seconds):
        self.until(lambda: thread not in self._turns, seconds)

    def is_running(self, thread):
        return thread in self._turns

    def until(self, ready, seconds):
        thread = threading.current_thread()
        turn = self._turns[thread] = self._turns.pop(thread)
        if not turn.killed:
            turn.ready, turn.deadline = ready, self.now + seconds
            self._next().baton.release()
            turn.baton.acquire()
        if turn.killed:
            raise Killed
        return ready()

    def start(self, thread):
        turn, work = _Turn(), thread.run

        def run():
            turn.baton.acquire()
            try:
                if not turn.killed:
                    work()
            except Killed:
                pass
            except BaseException as error:
                self.crashes.append(error)
            del self._turns[thread]
            self._next().baton.release()

        self._turns[thread], thread.run = turn, run
        thread.start()

    def kill_all(self):
        for thread, turn in self._turns.items():
            turn.killed = thread is not self._own
        self.until(lambda: len(self._turns) == 1, math.inf)

    def _next(self):
        for turn in self._turns.values():
            if turn.killed or turn.deadline <= self.now or turn.ready():
                return turn
        turn = min(self._turns.values(), key=lambda turn: turn.deadline)
        self.now = turn.deadline
        return turn
