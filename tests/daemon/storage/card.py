"""A card with bad sectors or no room, under the real SQLite, which lets a test replace its system calls."""

import _sqlite3
import ctypes
import errno
import os
import random
import shutil
from contextlib import contextmanager
from ctypes import c_char_p, c_int, c_int64, c_size_t, c_ssize_t, c_void_p
from types import SimpleNamespace

from tests.support.tools import missing

_TRANSFER = ctypes.CFUNCTYPE(c_ssize_t, c_int, c_void_p, c_size_t, c_int64, use_errno=True)


class _Vfs(ctypes.Structure):
    """https://www.sqlite.org/c3ref/vfs.html"""

    _fields_ = (
        ("sizes", c_int * 3),
        ("others", c_void_p * 16),
        ("set_call", ctypes.CFUNCTYPE(c_int, c_void_p, c_char_p, c_void_p)),
        ("get_call", ctypes.CFUNCTYPE(c_void_p, c_void_p, c_char_p)),
    )


@contextmanager
def _failing(call, error_of):
    library = ctypes.CDLL(getattr(_sqlite3, "__file__", None))
    if not hasattr(library, "sqlite3_vfs_find"):
        missing("a Python that shares its SQLite")
    library.sqlite3_vfs_find.restype = ctypes.POINTER(_Vfs)
    vfs = library.sqlite3_vfs_find(None)
    name = next(name for name in (call, call + b"64") if vfs.contents.get_call(vfs, name))
    real = _TRANSFER(vfs.contents.get_call(vfs, name))

    @_TRANSFER
    def replacement(descriptor, buffer, size, at):
        if error := error_of(descriptor, size, at):
            ctypes.set_errno(error)
            return -1
        return real(descriptor, buffer, size, at)

    vfs.contents.set_call(vfs, name, ctypes.cast(replacement, c_void_p))
    try:
        yield
    finally:
        vfs.contents.set_call(vfs, name, None)


class Card:
    def __init__(self):
        self.free = 10**9
        self.fails_at_random = 0.0  # the share of all reads
        self._rng = random.Random(1)
        self._bad = []

    def spoil(self, path, at=0, size=10**12):
        """The sectors stay with the file when it is renamed. It is held open, so no other gets its inode."""
        self._bad.append((path.open("rb"), at, at + size))

    def heal(self):
        while self._bad:
            self._bad.pop()[0].close()

    def _read_error(self, descriptor, size, at):
        for file, start, end in self._bad:
            if os.path.sameopenfile(descriptor, file.fileno()) and at < end and at + size > start:
                return errno.EIO
        return errno.EIO if self._rng.random() < self.fails_at_random else None

    def _write_error(self, descriptor, size, at):
        return errno.ENOSPC if not self.free and at + size > os.fstat(descriptor).st_size else None

    @contextmanager
    def inserted(self, monkeypatch):
        def pread(descriptor, size, at, real=os.pread):
            if error := self._read_error(descriptor, size, at):
                raise OSError(error, os.strerror(error))
            return real(descriptor, size, at)

        monkeypatch.setattr(os, "pread", pread)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=8e9, free=self.free))
        with _failing(b"pread", self._read_error), _failing(b"pwrite", self._write_error):
            yield self
        self.heal()
