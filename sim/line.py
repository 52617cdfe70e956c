"""The timing of a full-duplex serial link and of a board that does one thing at a time. No I/O."""

import math
import re
from collections import deque
from collections.abc import Iterator

from hw.protocol import BITS_PER_BYTE
from sim.config import BoardConfig

_LINES = re.compile(rb"[^\n]*\n|[^\n]+")


class Line:
    """Each queue holds lines, with the time at which their last byte arrives."""

    def __init__(self, config: BoardConfig) -> None:
        self.free_at = -math.inf  # when the board has sent its latest reply
        self._byte_s = BITS_PER_BYTE / config.baud if config.baud else 0.0
        self._delay_s = config.delay_s
        self._heard_at = -math.inf
        self._to_board: deque[tuple[float, bytes]] = deque()
        self._held: deque[tuple[float, bytes]] = deque()  # in the board, behind the request in hand
        self._to_host: deque[tuple[float, bytes]] = deque()

    @property
    def next_event(self) -> float:
        arrivals = [queue[0][0] for queue in (self._to_board, self._to_host) if queue]
        return min([*arrivals, self.free_at if self._held else math.inf])

    def from_host(self, data: bytes, now: float) -> None:
        for line in _LINES.findall(data):
            self._heard_at = max(self._heard_at, now + self._delay_s) + len(line) * self._byte_s
            self._to_board.append((self._heard_at, line))

    def requests(self, now: float, holds: int | None) -> Iterator[tuple[bytes, float]]:
        """Those that the board has taken up by now, and when. It loses any beyond the `holds` unanswered."""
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
        self.free_at = max(self.free_at, ready_at) + len(data) * self._byte_s
        self._to_host.append((self.free_at + self._delay_s, data))

    def replies(self, now: float) -> Iterator[bytes]:
        """Those that have reached the host by now."""
        while self._to_host and self._to_host[0][0] <= now:
            yield self._to_host.popleft()[1]
