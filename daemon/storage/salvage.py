"""Takes the messages out of a damaged spool, and counts those that are lost."""

import zlib
from collections.abc import Iterator
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

from daemon.storage.pages import PAGE, Pages
from daemon.storage.spool import Message, Spool

_PAGES_AT_ONCE = 64
_WIDEST_GAP = 1 << 30  # a wider one parts the rows of an earlier salvage from the later ones
_MOST_ROWS_IN_A_PAGE = PAGE // 400


def _message(row: int, columns: list[Any]) -> Message:
    _, topic, payload, crc = columns
    if not (topic and payload) or zlib.crc32(topic + payload) != crc:
        raise ValueError("the checksum does not match")
    return Message(topic.decode(), payload, row)


class DamagedSpool:
    def __init__(self, path: Path) -> None:
        self._file = Pages(path, _message)
        self._spans: list[tuple[int, int, int]] = []  # of each page: its first and last row, and how many
        self._pages = self._rows_by_page()
        self._pending: list[Message] = []

    def _rows_by_page(self) -> Iterator[list[Message]]:
        for messages in self._file:
            rows = [message.row or 0 for message in messages]
            self._spans.append((min(rows), max(rows), len(rows)))
            yield messages

    def restore_some(self, spool: Spool) -> bool:
        """A few pages at a time, so that readings go on meanwhile. False once there are no more."""
        self._pending = self._pending or list(chain.from_iterable(islice(self._pages, _PAGES_AT_ONCE)))
        if not self._pending:
            return False
        spool.restore(self._pending)
        self._pending = []
        return True

    @property
    def lost(self) -> int:
        """The gaps in the rows' numbers. A bad page at either end leaves none, and is counted as full."""
        spans = sorted(self._spans)
        between = (max(0, after[0] - before[1] - 1) for before, after in pairwise(spans))
        within = (last - first + 1 - count for first, last, count in spans)
        gaps = sum(gap for gap in chain(between, within) if gap < _WIDEST_GAP)
        return gaps or self._file.unreadable * _MOST_ROWS_IN_A_PAGE
