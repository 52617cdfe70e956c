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
    """Sends numbered requests on a link, and matches the replies to them.

    A board answers in order. So a reply shows at once that any unanswered request before it was lost.
    """

    def __init__(self, link: Link, timeout_s: float) -> None:
        self.counters = Counters()
        self.heard = False  # whether any byte has come since this was last cleared
        self.in_step = False  # False until a reply has come, and again after a silence
        self._link = link
        self._timeout_s = timeout_s
        # A reply meant for an earlier process may be on its way, so each starts at a number of its own.
        self._seq = int.from_bytes(os.urandom(2))
        self._buffer = LineBuffer()
        self._awaited: dict[int, bytes] = {}  # by number, oldest first
        self._given_up: set[int] = set()  # the numbers of a timed-out window, which may still be answered
        self._outcomes: deque[bytes | None] = deque()

    def send(self, message: bytes) -> None:
        """Sends a message under the next sequence number, and notes that its reply is awaited."""
        if not self._awaited:
            self._buffer = LineBuffer()
        self._seq = seq = (self._seq + 1) % protocol.SEQUENCES
        # After trouble the board may hold part of a line, which would spoil this one.
        line = (b"" if self.in_step else b"\n") + protocol.frame(seq, message)
        self._link.write(line, time.monotonic() + self._timeout_s)
        self._awaited[seq] = message

    def reply(self) -> bytes | None:
        """Waits for the reply to the oldest request not yet dealt with. Returns None if it was lost."""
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
        """Sends a message, and yields every reply under its number until the time is up.

        The caller stops at the reply that it accepts.
        """
        self.send(message)
        deadline, _ = time.monotonic() + self._timeout_s, self._awaited.popitem()
        while time.monotonic() < deadline:
            for seq, reply in self._frames(deadline):
                if seq == self._seq and reply != message:
                    self.in_step = True
                    yield reply
        self.in_step = False

    def _accept(self, seq: int, reply: bytes) -> None:
        """Queues the reply to an awaited request, after a None for each earlier one, which must be lost."""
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
        """Counts a timeout, and marks every awaited request as lost.

        All are given up, since a reply that comes after a silence has no true time.
        """
        self.counters.timeouts += 1
        self.in_step = False
        if len(self._awaited) > 1:
            self._given_up = set(self._awaited)
        self._outcomes.extend([None] * len(self._awaited))
        self._awaited.clear()

    def _frames(self, deadline: float) -> Iterator[tuple[int, bytes]]:
        """Reads once from the link, and yields (number, message) for each intact line that this completes."""
        data = self._link.read(deadline)
        self.heard |= bool(data)
        for line in self._buffer.feed(data):
            if not (found := protocol.unframe(line)):
                self.counters.bad_lines += bool(line.strip())
                found = self._after_debris(line)
            if found:
                yield found

    def _after_debris(self, line: bytes) -> tuple[int, bytes] | None:
        """Recovers an awaited reply from the end of a damaged line, as (number, message), or returns None.

        A reply that has lost its end runs into the next, which its CRC can still vouch for.
        """
        starts = (line.rfind(b"%d OK " % seq) for seq in list(self._awaited)[1:])
        return next(filter(None, (protocol.unframe(line[start:]) for start in starts if start > 0)), None)
