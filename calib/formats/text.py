"""Text in whatever encoding and line ending it was saved with."""

import codecs
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from calib.errors import InputError

MAX_BYTES = 128 * 1024**2
MAX_LINE = 64 * 1024

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("sixport-legacy", _as_windows_1252)


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) // 4 else "utf-8-sig"


@contextmanager
def _opened(path: Path | str, max_bytes: int) -> Iterator[TextIO]:
    try:
        raw = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    with raw:
        if os.fstat(raw.fileno()).st_size > max_bytes:
            raise _too_large(path, max_bytes)
        yield io.TextIOWrapper(raw, _encoding(raw.peek(256)[:256]), errors="sixport-legacy")


def _too_large(path: Path | str, max_bytes: int) -> InputError:
    return InputError(f"{path} is larger than the limit of {max_bytes // 1024**2} MiB")


def read_text(path: Path | str, max_bytes: int = MAX_BYTES) -> str:
    with _opened(path, max_bytes) as stream:
        text = stream.read(max_bytes + 1)
    if len(text) > max_bytes:
        raise _too_large(path, max_bytes)
    return text


def read_lines(path: Path | str, max_bytes: int = MAX_BYTES) -> Iterator[str]:
    """Streams, in constant memory. Joined files leave byte-order marks inside, and DOS a final Ctrl-Z."""
    total = number = 0
    with _opened(path, max_bytes) as stream:
        while line := stream.readline(MAX_LINE + 1):
            total, number = total + len(line), number + 1
            if len(line) > MAX_LINE:
                raise InputError(f"{path}, line {number}: longer than the limit of {MAX_LINE} characters")
            if total > max_bytes:
                raise _too_large(path, max_bytes)
            yield line.strip("\ufeff\x1a")
