"""Tells a sector that is lost from a disk that is only away, so that a passing error costs nothing."""

import os
import sqlite3
from contextlib import suppress
from pathlib import Path

PATIENCE_S = 10.0  # how long read errors must last before a sector is given up
RETRY_S = 2.0
_TRIES = 4  # at once: a failing card or reader also fails at random, on sectors that are sound
_PROBES = 8
_UNREADABLE = (sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_IOERR_SHORT_READ, sqlite3.SQLITE_IOERR_CORRUPTFS)


def is_damage(error: Exception) -> bool:
    """Returns whether an SQLite error means that the file is corrupt or has an unreadable part.

    SQLite reports the same EIO as corruption or as one of several I/O errors, by where it meets it.
    """
    code = getattr(error, "sqlite_errorcode", 0)
    return code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or code in _UNREADABLE


def size_of(path: Path) -> int:
    """Returns a file's size in bytes, or 0 if it does not exist."""
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


class Sectors:
    """Reads parts of files from a failing disk, and counts in `given_up` the parts that are lost.

    A read error is raised, unless the sector is given up. That happens only once the caller sets `gives_up`,
    and only while some part of a control file can be read, which shows that the disk is there.
    """

    def __init__(self, *witnesses: Path) -> None:
        self.gives_up = False
        self.given_up = 0
        self.control_files = list(witnesses)

    @property
    def witnesses(self) -> list[Path]:
        """The released name of `control_files`."""
        return self.control_files

    @witnesses.setter
    def witnesses(self, paths: list[Path]) -> None:
        self.control_files = paths

    def read(self, path: Path, at: int, size: int) -> bytes:
        """Reads `size` bytes at offset `at`, with a few tries. Raises OSError, unless it gives them up.

        What is given up, or lies past the end of the file, reads as zeros.
        """
        for tries_left in reversed(range(_TRIES)):
            try:
                with path.open("rb", buffering=0) as file:
                    return os.pread(file.fileno(), size, at).ljust(size, b"\0")
            except OSError:
                goes_on = any(map(_is_readable, self.control_files)) if self.gives_up else tries_left
                if not goes_on:
                    raise
        self.given_up += 1
        return bytes(size)


def _is_readable(path: Path) -> bool:
    """Says whether any of a few places, spread over the file, can be read from the disk itself."""
    with suppress(OSError), path.open("rb", buffering=0) as file:
        if hasattr(os, "posix_fadvise"):  # or the kernel's cache would answer for a disk that is away
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        last = max(size_of(path) - 1, 0)
        for probe in range(_PROBES + 1):
            with suppress(OSError):
                if os.pread(file.fileno(), 1, last * probe // _PROBES):
                    return True
    return False
