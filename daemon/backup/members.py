"""Lists the files of a backup in whatever form it comes: as it was written, unpacked, or zipped again."""

import io
import re
import stat
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from calib.errors import InputError

_ENCRYPTED = 1
# What Finder and Explorer add to a folder, or to a zip file of it.
_CLUTTER = re.compile(r"(^|/)(__MACOSX(/|$)|(\._[^/]*|\.DS_Store|Thumbs\.db|desktop\.ini)$)", re.IGNORECASE)


class Member(NamedTuple):
    """One file of a backup: its path, its size when unpacked, and a function that opens it."""

    name: str
    size: int
    open: Callable[[], IO[bytes]]


def is_plain(name: str) -> bool:
    """Says whether a path is safe to unpack: printable, short, and leading only downwards on any system."""
    steps = name.split("/")
    short = len(name) <= 1000 and all(len(step.encode(errors="replace")) <= 200 for step in steps)
    return name.isprintable() and "\\" not in name and short and not {"", ".", ".."} & set(steps)


def _require_file_or_folder(name: str, mode: int) -> None:
    if stat.S_IFMT(mode) not in (0, stat.S_IFREG, stat.S_IFDIR):
        raise InputError(f"{name} is a link or a device")


def of_zip(archive: zipfile.ZipFile, file_bytes: int) -> Iterator[Member]:
    """Yields the files of a zip of `file_bytes`, without the clutter that Finder and Explorer add.

    Raises InputError for an unsafe path, a link or a device, or a member that is encrypted or oddly packed.
    """
    for info in archive.infolist():
        # PowerShell writes backslashes, and `tar -a` begins each name with "./".
        name = info.orig_filename.replace("\\", "/").removeprefix("./")
        if not name or _CLUTTER.search(name):
            continue
        # Letters outside ASCII may be in any code page, and such a name is never used for writing.
        if not is_plain(re.sub(r"[^\0-\x7f]+", "_", name.removesuffix("/"))):
            raise InputError(f"the path {name!r} leads outside, or is no plain name")
        if not 0 <= info.header_offset < file_bytes:
            raise InputError(f"it is damaged: {name} lies outside the file")
        _require_file_or_folder(name, info.external_attr >> 16)
        # zipfile sets no bound to what the other methods unpack at a time.
        deflated = info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if info.flag_bits & _ENCRYPTED or not deflated:
            raise InputError(f"{name} is encrypted, or is packed otherwise than with deflate")
        if not name.endswith("/"):
            yield Member(name, info.file_size, partial(archive.open, info))


def of_folder(folder: Path) -> Iterator[Member]:
    """Yields the files under a folder, without the clutter. Raises InputError for a link or a device."""
    waiting = [folder]
    while waiting:
        for path in sorted(waiting.pop().iterdir()):
            if _CLUTTER.search(name := path.relative_to(folder).as_posix()):
                continue
            _require_file_or_folder(name, (found := path.lstat()).st_mode)
            if path.is_dir():
                waiting.append(path)
            else:
                yield Member(name, found.st_size, partial(io.FileIO, path))
