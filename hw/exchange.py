"""Numbered requests on a link, and the replies to them among whatever else arrives."""

import os
import time
from collections import deque
from collections.abc import Iterator

from hw import protocol
from hw.driver import Counters
from hw.link import Link
from hw.protocol import LineBuffer


class Exchange:
    """A board answers in order. So a reply shows at once that any unanswered request before it was lost."""

    def __init__(self, link: Link, timeout_s: float) -> None:
        self.counters = Counters()
        self.heard = False  # anything at all, since this was last cleared
        self.in_step = False  # False until a reply has come, and again after a silence
        self._link = link
        self._timeout_s = timeout_s
        # A reply meant for an earlier process may be on its way, so each starts at a number of its own.
        self._seq = int.from_bytes(os.urandom(2))
        self._buffer = LineBuffer()
        self._awaited: dict[int, bytes] = {}  # by number, oldest first
        self._given_up: set[int] = set()  # a window of them, which the board may still be working on
        self._outcomes: deque[bytes | None] = deque()

    def send(self, message: bytes) -> None:
        if not self._awaited:
            self._buffer = LineBuffer()
        self._seq = seq = (self._seq + 1) % protocol.SEQUENCES
        # After trouble the board may hold part of a line, which would spoil this one.
        line = (b"" if self.in_step else b"\n") + protocol.frame(seq, message)
        self._link.write(line, time.monotonic() + self._timeout_s)
        self._awaited[seq] = message

    def reply(self) -> bytes | None:
        """To the oldest request whose outcome has not been taken. None if it was lost."""
        deadline = time.monotonic() + self._timeout_s
        while not self._outcomes:
            for seq, message in self._frames(deadline):
                if seq in self._awaited:
                    self._accept(seq, message)
                    continue
                self.counters.stale_replies += 1
                if seq in self._given_up:  # the board is at work again, and has not yet come to this one
                    self._given_up.remove(seq)
                    deadline = time.monotonic() + self._timeout_s
            if not self._outcomes and time.monotonic() >= deadline:
                self._give_up()
        return self._outcomes.popleft()

    def replies_to(self, message: bytes) -> Iterator[bytes]:
        """All that comes under one number until time is up. The caller stops at the one that it accepts."""
        self.send(message)
        deadline, _ = time.monotonic() + self._timeout_s, self._awaited.popitem()
        while time.monotonic() < deadline:
            for seq, reply in self._frames(deadline):
                if seq == self._seq and reply != message:
                    self.in_step = True
                    yield reply
        self.in_step = False

    def _accept(self, seq: int, reply: bytes) -> None:
        if reply == self._awaited[seq]:  # a half-duplex adapter echoes the request
            return
        for earlier in list(self._awaited):
            del self._awaited[earlier]
            if earlier == seq:
                break
            self._outcomes.append(None)
        self._outcomes.append(reply)
        self.in_step = True
        self._given_up.clear()

    def _give_up(self) -> None:
        """On all that are awaited, since a reply that comes after a silence has no true time."""
        self.counters.timeouts += 1
        self.in_step = False
        if len(self._awaited) > 1:
            self._given_up = set(self._awaited)
        self._outcomes.extend([None] * len(self._awaited))
        self._awaited.clear()

    def _frames(self, deadline: float) -> Iterator[tuple[int, bytes]]:
        """The intact lines that the next bytes complete."""
        data = self._link.read(deadline)
        self.heard |= bool(data)
        for line in self._buffer.feed(data):
            if not (found := protocol.unframe(line)):
                self.counters.bad_lines += bool(line.strip())
                found = self._after_debris(line)
            if found:
                yield found

    def _after_debris(self, line: bytes) -> tuple[int, bytes] | None:
        """A reply that has lost its end runs into the next, which its CRC can still vouch for."""
        starts = (line.rfind(b"%d OK " % seq) for seq in list(self._awaited)[1:])
        return next(filter(None, (protocol.unframe(line[start:]) for start in starts if start > 0)), None)
