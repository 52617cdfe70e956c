"""Reads the rows out of a damaged SQLite file page by page, where SQLite stops at the first bad one.

The layout is that of https://www.sqlite.org/fileformat.html. Each row's own checksum must vouch for it.
"""

import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

from daemon.storage.sectors import Sectors, size_of

PAGE = 4096
_LEAF, _INTERIOR = 0x0D, 0x05
_MAGIC = b"SQLite format 3\0"
_PAGE_COUNT_AT, _FREELIST_AT, _FREE_COUNT_AT = 28, 32, 36
_WAL_HEADER, _FRAME_HEADER = 32, 24
_LEAST_IN_A_LEAF, _MOST_IN_A_LEAF = (PAGE - 12) * 32 // 255 - 23, PAGE - 35
_LARGEST_ROW = 1 << 18
_REAL, _ZERO, _ONE, _FIRST_BLOB = 7, 8, 9, 12  # types of a column; those below are whole numbers
_WIDTHS = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)

Decoded = TypeVar("Decoded")


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """Decodes SQLite's variable-length integer at `at`. Returns its value and the offset after it.

    Each byte gives seven bits. A ninth byte gives eight, and makes the number a signed one of 64 bits.
    """
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    return int.from_bytes((value << 8 | data[at + 8]).to_bytes(8), signed=True), at + 9


def _columns(record: bytes) -> Iterator[Any]:
    """Yields the value of each column of an SQLite record. Text comes as bytes, and NULL as 0.

    A record is a header with the type of each column, and then the columns.
    """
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
    """Reads and decodes the rows of an SQLite file and its write-ahead log, without SQLite.

    `decode` takes a row's number and its columns. It returns None for a row of another table, and raises
    ValueError or TypeError at damage. A call that raises OSError can be repeated.
    """

    def __init__(self, path: Path, decode: Callable[[int, list[Any]], Decoded | None]) -> None:
        self._path, self._wal, self._decode = path, Path(f"{path}-wal"), decode
        self.sectors = Sectors(self._path, self._wal)
        self._in_wal: dict[int, list[int]] = {}
        self._free: set[int] = set()
        self._undecoded: set[int] = set()
        self._overflow_pages: set[int] = set()
        self._header_fits = True
        self.knows_free_pages = True  # if not, they cannot be told from damaged ones

    def open(self) -> range:
        """Reads the log's index, the header and the list of free pages. Returns the pages to give `rows`."""
        self._in_wal = {}
        for number, at in self._wal_frames():
            self._in_wal.setdefault(number, []).append(at)
        last = max([size_of(self._path) // PAGE, *self._in_wal])
        if last or size_of(self._path):
            first = self._page(1)
            stated = struct.unpack_from(">I", first, _PAGE_COUNT_AT)[0]
            has_header = first.startswith(_MAGIC)
            self._header_fits = has_header and stated <= last
            # With part of the log lost, the list may be an old one, and name pages that are in use again.
            self._free = set() if self.sectors.given_up else self._free_pages(first)
            free_count = struct.unpack_from(">I", first, _FREE_COUNT_AT)[0]
            self.knows_free_pages = has_header and len(self._free) >= free_count
        return range(2, last + 1)

    def __iter__(self) -> Iterator[list[Decoded]]:
        """Yields the rows of each page that has any, with no wait for a read error to pass."""
        self.sectors.gives_up = True
        return filter(None, map(self.rows, self.open()))

    def _wal_frames(self) -> Iterator[tuple[int, int]]:
        """Yields (page number, offset in the log) for each page in the write-ahead log, oldest first.

        Frames with another salt than the first frame's are stale, and are skipped. The salt is not taken from
        the log's own header, since that may be what is damaged.
        """
        size, current = size_of(self._wal), None
        most_pages = (size_of(self._path) + size) // PAGE
        for at in range(_WAL_HEADER, size - PAGE - _FRAME_HEADER + 1, PAGE + _FRAME_HEADER):
            number, _, salt = struct.unpack(">II8s8x", self.sectors.read(self._wal, at, _FRAME_HEADER))
            if 0 < number <= most_pages:
                current = current or salt
                if salt == current:
                    yield number, at + _FRAME_HEADER

    def _page(self, number: int) -> bytes:
        """Reads the newest readable copy of a page, since an older copy still has most of the rows."""
        for at in reversed(self._in_wal.get(number, ())):
            if any(page := self.sectors.read(self._wal, at, PAGE)) or not self.sectors.given_up:
                return page
        return self.sectors.read(self._path, (number - 1) * PAGE, PAGE)

    def _free_pages(self, first: bytes) -> set[int]:
        """Returns the numbers of the pages on SQLite's freelist, given the file's first page.

        They must be skipped, since they may still hold rows that were deleted long ago.
        """
        free: set[int] = set()
        trunk = struct.unpack_from(">I", first, _FREELIST_AT)[0] if first.startswith(_MAGIC) else 0
        while trunk and trunk not in free:
            following, count, *leaves = struct.unpack(f">{PAGE // 4}I", self._page(trunk))
            if count > len(leaves):
                break
            free |= {trunk, *leaves[:count]}
            trunk = following
        return free

    def _cell(self, page: bytes, at: int) -> Decoded | None:
        """Decodes the row in the cell at offset `at` of a leaf page, or returns None for another table's.

        A cell holds a size, a row number and a record. A long record goes on in a chain of overflow pages.
        """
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
        self._overflow_pages.update(chained)
        return decoded

    def rows(self, number: int) -> list[Decoded]:
        """Returns the intact rows in the page of that number, and notes the page if it shows damage."""
        if number in self._free:
            return []
        page, rows = self._page(number), []
        if page[0] not in (_LEAF, _INTERIOR):
            self._undecoded.add(number)
        for index in range(min(int.from_bytes(page[3:5]), PAGE // 8) if page[0] == _LEAF else 0):
            try:
                rows.append(self._cell(page, int.from_bytes(page[8 + 2 * index : 10 + 2 * index])))
            except (ValueError, TypeError, IndexError, struct.error):
                self._undecoded.add(number)
        return [row for row in rows if row is not None]

    @property
    def unreadable(self) -> int:
        """How many of the pages read so far were damaged, in whole or in part."""
        return len(self._undecoded - self._overflow_pages)

    @property
    def is_sound(self) -> bool:
        """Whether nothing was found wrong so far."""
        return self._header_fits and not (self.unreadable or self.sectors.given_up)
