"""Reads the rows out of a damaged spool page by page, where SQLite stops at the first bad one.

The layout is that of https://www.sqlite.org/fileformat.html. Each row's own checksum vouches for it.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice, pairwise
from pathlib import Path

from daemon.storage.spool import Message, Spool

_PAGE = 4096
_LEAF, _INTERIOR = 0x0D, 0x05
_FREELIST_AT = 32
_WAL_HEADER, _FRAME_HEADER = 32, 24
_LEAST_IN_A_LEAF, _MOST_IN_A_LEAF = (_PAGE - 12) * 32 // 255 - 23, _PAGE - 35
_LARGEST_ROW = 1 << 18
_PAGES_AT_ONCE = 64
_WIDEST_GAP = 1 << 30  # a wider one parts the rows of an earlier salvage from the later ones
_MOST_ROWS_IN_A_PAGE = _PAGE // 400


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """Seven bits a byte; a ninth byte has eight, and makes the number a signed one of 64."""
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    return int.from_bytes((value << 8 | data[at + 8]).to_bytes(8), signed=True), at + 9


def _message(row: int, record: bytes) -> Message:
    """A record is a header with the type of each column, and then the columns."""
    header, at = _varint(record, 0)
    kinds = []
    while at < header:
        kind, at = _varint(record, at)
        kinds.append(kind)
    _, topic_kind, payload_kind, crc_kind = kinds
    middle = at + (topic_kind - 13) // 2
    end = middle + (payload_kind - 12) // 2
    crc = int.from_bytes(record[end : end + (6 if crc_kind == 5 else crc_kind)])
    if not at < middle < end or zlib.crc32(record[at:end]) != crc:
        raise ValueError("the checksum does not match")
    return Message(record[at:middle].decode(), record[middle:end], row)


class DamagedSpool:
    def __init__(self, path: Path) -> None:
        self._path, self._wal = path, Path(f"{path}-wal")
        self._newer = dict(self._wal_frames())
        self._free = self._free_pages()
        self._unreadable: set[int] = set()
        self._continuations: set[int] = set()
        self._spans: list[tuple[int, int, int]] = []  # of each page: its first and last row, and how many
        self._pages = self._rows_by_page()
        self._pending: list[Message] = []

    def _wal_frames(self) -> Iterator[tuple[int, bytes]]:
        """Pages that had yet to reach the main file. Those with another salt are left over from before."""
        with suppress(OSError):
            log = self._wal.read_bytes()
            for at in range(_WAL_HEADER, len(log) - _PAGE - _FRAME_HEADER + 1, _PAGE + _FRAME_HEADER):
                if log[at + 8 : at + 16] == log[16:24]:
                    yield (
                        int.from_bytes(log[at : at + 4]),
                        log[at + _FRAME_HEADER : at + _FRAME_HEADER + _PAGE],
                    )

    def _page(self, number: int) -> bytes:
        if number in self._newer:
            return self._newer[number]
        try:
            with self._path.open("rb", buffering=0) as file:
                return os.pread(file.fileno(), _PAGE, (number - 1) * _PAGE).ljust(_PAGE, b"\0")
        except OSError:
            return bytes(_PAGE)

    def _free_pages(self) -> set[int]:
        """They may still hold readings that were delivered long ago."""
        free: set[int] = set()
        first = self._page(1)
        trunk = struct.unpack_from(">I", first, _FREELIST_AT)[0] if first.startswith(b"SQLite") else 0
        while trunk and trunk not in free:
            following, count, *leaves = struct.unpack(f">{_PAGE // 4}I", self._page(trunk))
            if count > len(leaves):
                break
            free |= {trunk, *leaves[:count]}
            trunk = following
        return free

    def _cell(self, page: bytes, at: int) -> Message:
        """Its size, its row number and its record, whose end lies in a chain of pages if it is long."""
        size, at = _varint(page, at)
        row, at = _varint(page, at)
        if not 0 < size < _LARGEST_ROW:
            raise ValueError("no row has this size")
        here = size
        if size > _MOST_IN_A_LEAF:
            here = _LEAST_IN_A_LEAF + (size - _LEAST_IN_A_LEAF) % (_PAGE - 4)
            here = here if here <= _MOST_IN_A_LEAF else _LEAST_IN_A_LEAF
        record, link, chained = page[at : at + here], page[at + here : at + here + 4], []
        while len(record) < size:
            chained.append(int.from_bytes(link))
            following = self._page(max(chained[-1], 1))
            record, link = record + following[4:], following[:4]
        message = _message(row, record)
        self._continuations.update(chained)
        return message

    def _rows_by_page(self) -> Iterator[list[Message]]:
        for number in range(2, max([self._path.stat().st_size // _PAGE, *self._newer]) + 1):
            if number in self._free:
                continue
            page, messages = self._page(number), []
            if page[0] not in (_LEAF, _INTERIOR):
                self._unreadable.add(number)
            for index in range(min(int.from_bytes(page[3:5]), _PAGE // 8) if page[0] == _LEAF else 0):
                with suppress(ValueError, IndexError):
                    messages.append(self._cell(page, int.from_bytes(page[8 + 2 * index : 10 + 2 * index])))
            if rows := [message.row or 0 for message in messages]:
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
        return gaps or len(self._unreadable - self._continuations) * _MOST_ROWS_IN_A_PAGE
