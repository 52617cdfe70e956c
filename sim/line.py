"""The timing of a full-duplex serial link and of a board that does one thing at a time. No I/O."""

import math
import re
from collections import deque
from collections.abc import Iterator

from hw.protocol import BITS_PER_BYTE
from sim.config import BoardConfig

_LINES = re.compile(rb"[^\n]*\n|[^\n]+")


class Line:
    """A serial link and a board's queue of requests, which delay each line as real ones would.

    Each queue holds lines, with the time at which their last byte arrives.
    """

    def __init__(self, config: BoardConfig) -> None:
        self.free_at = -math.inf  # when the board has sent its latest reply
        self._byte_s = BITS_PER_BYTE / config.baud if config.baud else 0.0
        self._delay_s = config.delay_s
        self._last_arrival_at = -math.inf
        self._to_board: deque[tuple[float, bytes]] = deque()
        self._held: deque[tuple[float, bytes]] = deque()  # in the board, behind the request in hand
        self._to_host: deque[tuple[float, bytes]] = deque()

    @property
    def next_event(self) -> float:
        """The time at which a line next arrives, or a waiting request is taken up; infinite if never."""
        arrivals = [queue[0][0] for queue in (self._to_board, self._to_host) if queue]
        return min([*arrivals, self.free_at if self._held else math.inf])

    def from_host(self, data: bytes, now: float) -> None:
        """Puts the host's bytes on the wire to the board, behind those that are already on it."""
        for line in _LINES.findall(data):
            self._last_arrival_at = max(self._last_arrival_at, now + self._delay_s) + len(line) * self._byte_s
            self._to_board.append((self._last_arrival_at, line))

    def requests(self, now: float, holds: int | None) -> Iterator[tuple[bytes, float]]:
        """Yields each request that the board has taken up by `now`, with the time at which it did.

        A request that arrives while `holds` others are unanswered is lost.
        """
        while True:
            arrival = self._to_board[0][0] if self._to_board else math.inf
            if self._held and self.free_at <= min(now, arrival):
                arrived, line = self._held.popleft()
                yield line, max(arrived, self.free_at)
            elif arrival <= now:
                unanswered = len(self._held) + (self.free_at > arrival)
                request = self._to_board.popleft()
                if holds is None or unanswered < holds:
                    self._held.append(request)
            else:
                return

    def from_board(self, data: bytes, ready_at: float) -> None:
        """Puts a reply on the wire to the host, at `ready_at` or once the reply before it has been sent."""
        self.free_at = max(self.free_at, ready_at) + len(data) * self._byte_s
        self._to_host.append((self.free_at + self._delay_s, data))

    def replies(self, now: float) -> Iterator[bytes]:
        """Yields the replies that have reached the host by `now`, and removes them from the queue."""
        while self._to_host and self._to_host[0][0] <= now:
            yield self._to_host.popleft()[1]
