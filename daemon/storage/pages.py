"""Reads the rows out of a damaged SQLite file page by page, where SQLite stops at the first bad one.

The layout is that of https://www.sqlite.org/fileformat.html. Each row's own checksum must vouch for it.
"""

import os
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

PAGE = 4096
_LEAF, _INTERIOR = 0x0D, 0x05
_FREELIST_AT = 32
_WAL_HEADER, _FRAME_HEADER = 32, 24
_LEAST_IN_A_LEAF, _MOST_IN_A_LEAF = (PAGE - 12) * 32 // 255 - 23, PAGE - 35
_LARGEST_ROW = 1 << 18
_REAL, _ZERO, _ONE, _FIRST_BLOB = 7, 8, 9, 12  # types of a column; those below are whole numbers
_WIDTHS = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)

Decoded = TypeVar("Decoded")


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """Seven bits a byte; a ninth byte has eight, and makes the number a signed one of 64."""
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    return int.from_bytes((value << 8 | data[at + 8]).to_bytes(8), signed=True), at + 9


def _columns(record: bytes) -> Iterator[Any]:
    """A record is a header with the type of each column, and then the columns. Text comes as bytes."""
    header, at = _varint(record, 0)
    start = header
    while at < header:
        kind, at = _varint(record, at)
        end = start + (_WIDTHS[kind] if kind < _FIRST_BLOB else (kind - _FIRST_BLOB) // 2)
        value, start = record[start:end], end
        if kind >= _FIRST_BLOB:
            yield value
        elif kind == _REAL:
            yield struct.unpack(">d", value)[0]
        else:
            yield kind - _ZERO if kind in (_ZERO, _ONE) else int.from_bytes(value, signed=True)


class Pages(Generic[Decoded]):
    """`decode` takes a row's number and its columns, and raises ValueError or TypeError at damage."""

    def __init__(self, path: Path, decode: Callable[[int, list[Any]], Decoded]) -> None:
        self._path, self._wal, self._decode = path, Path(f"{path}-wal"), decode
        self._newer = dict(self._wal_frames())
        self._free = self._free_pages()
        self._unknown: set[int] = set()
        self._continuations: set[int] = set()

    def _wal_frames(self) -> Iterator[tuple[int, bytes]]:
        """Pages that had yet to reach the main file. Those with another salt are left over from before."""
        with suppress(OSError):
            log = self._wal.read_bytes()
            for at in range(_WAL_HEADER, len(log) - PAGE - _FRAME_HEADER + 1, PAGE + _FRAME_HEADER):
                if log[at + 8 : at + 16] == log[16:24]:
                    yield (
                        int.from_bytes(log[at : at + 4]),
                        log[at + _FRAME_HEADER : at + _FRAME_HEADER + PAGE],
                    )

    def _page(self, number: int) -> bytes:
        if number in self._newer:
            return self._newer[number]
        try:
            with self._path.open("rb", buffering=0) as file:
                return os.pread(file.fileno(), PAGE, (number - 1) * PAGE).ljust(PAGE, b"\0")
        except OSError:
            return bytes(PAGE)

    def _free_pages(self) -> set[int]:
        """They may still hold rows that were deleted long ago."""
        free: set[int] = set()
        first = self._page(1)
        trunk = struct.unpack_from(">I", first, _FREELIST_AT)[0] if first.startswith(b"SQLite") else 0
        while trunk and trunk not in free:
            following, count, *leaves = struct.unpack(f">{PAGE // 4}I", self._page(trunk))
            if count > len(leaves):
                break
            free |= {trunk, *leaves[:count]}
            trunk = following
        return free

    def _cell(self, page: bytes, at: int) -> Decoded:
        """Its size, its row number and its record, whose end lies in a chain of pages if it is long."""
        size, at = _varint(page, at)
        row, at = _varint(page, at)
        if not 0 < size < _LARGEST_ROW:
            raise ValueError("no row has this size")
        here = size
        if size > _MOST_IN_A_LEAF:
            here = _LEAST_IN_A_LEAF + (size - _LEAST_IN_A_LEAF) % (PAGE - 4)
            here = here if here <= _MOST_IN_A_LEAF else _LEAST_IN_A_LEAF
        record, link, chained = page[at : at + here], page[at + here : at + here + 4], []
        while len(record) < size:
            chained.append(int.from_bytes(link))
            following = self._page(max(chained[-1], 1))
            record, link = record + following[4:], following[:4]
        decoded = self._decode(row, list(_columns(record)))
        self._continuations.update(chained)
        return decoded

    def __iter__(self) -> Iterator[list[Decoded]]:
        """The rows of each page that has any."""
        for number in range(2, max([self._path.stat().st_size // PAGE, *self._newer]) + 1):
            if number in self._free:
                continue
            page, rows = self._page(number), []
            if page[0] not in (_LEAF, _INTERIOR):
                self._unknown.add(number)
            for index in range(min(int.from_bytes(page[3:5]), PAGE // 8) if page[0] == _LEAF else 0):
                with suppress(ValueError, TypeError, IndexError, struct.error):
                    rows.append(self._cell(page, int.from_bytes(page[8 + 2 * index : 10 + 2 * index])))
            if rows:
                yield rows

    @property
    def unreadable(self) -> int:
        """How many of the pages so far were of no use."""
        return len(self._unknown - self._continuations)
