"""Text in whatever encoding and line ending it was saved with."""

import codecs
import io
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from calib.errors import InputError

MAX_BYTES = 128 * 1024**2
MAX_LINE = 64 * 1024
_AFTER_THE_MARK = 100  # so that any number with a decimal mark is longer than one without

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Ending:
    """Tells whether a file with no final newline stops in mid-number, from the numbers that end its lines."""

    def __init__(self) -> None:
        self._fewest = math.inf
        self._seen = 0

    def is_cut(self, last_word: str, line: str) -> bool:
        """Says whether this line's last number looks cut short. It learns from each line, so call it for all.

        The number is cut if no newline follows it, and it has fewer decimals, or else digits, than each of
        two or more before it.
        """
        whole, *fraction = re.split("[.,]", last_word.strip(), maxsplit=1)
        length = _AFTER_THE_MARK + len(fraction[0]) if fraction else len(whole.lstrip("+-"))
        cut = self._seen >= 2 and length < self._fewest and line.endswith(last_word)
        self._fewest, self._seen = min(self._fewest, length), self._seen + 1
        return cut


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Decodes as Windows-1252 the bytes that a codec has refused. It is a `codecs` error handler."""
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("sixport-legacy", _as_windows_1252)


def _encoding(head: bytes) -> str:
    """Guesses a file's encoding from its first bytes: by a byte-order mark or zeros, or else UTF-8."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) // 4 else "utf-8-sig"


@contextmanager
def _opened(path: Path | str, max_bytes: int) -> Iterator[TextIO]:
    """Opens a file as text in its own encoding. Raises InputError if it is unreadable, huge or a workbook."""
    try:
        raw = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    with raw:
        if os.fstat(raw.fileno()).st_size > max_bytes:
            raise _too_large(path, max_bytes)
        if raw.peek(4).startswith(_WORKBOOKS):
            raise InputError(f"{path} is a workbook or an archive: save the sheet as CSV")
        yield io.TextIOWrapper(raw, _encoding(raw.peek(256)[:256]), errors="sixport-legacy")


def _too_large(path: Path | str, max_bytes: int) -> InputError:
    return InputError(f"{path} is larger than the limit of {max_bytes // 1024**2} MiB")


def read_text(path: Path | str, max_bytes: int = MAX_BYTES) -> str:
    """Reads a whole text file in any usual encoding. Raises InputError if it is unreadable or too large."""
    with _opened(path, max_bytes) as stream:
        text = stream.read(max_bytes + 1)
    if len(text) > max_bytes:
        raise _too_large(path, max_bytes)
    return text


def read_and_tell_guess(path: Path | str, max_bytes: int) -> tuple[str, bool]:
    """Returns a small file's text, and True if that is not Unicode and so was taken to be Windows-1252.

    Raises InputError if the file is larger than `max_bytes`.
    """
    with _opened(path, max_bytes) as stream:
        data, encoding = stream.buffer.read(max_bytes + 1), stream.encoding
    if len(data) > max_bytes:
        raise _too_large(path, max_bytes)
    text = data.decode(encoding, "sixport-legacy")
    return re.sub(r"\r\n?", "\n", text), text != data.decode(encoding, "ignore")


def read_lines(path: Path | str, max_bytes: int = MAX_BYTES) -> Iterator[str]:
    """Yields a text file's lines in constant memory. Raises InputError if it or a line is too long.

    It strips the byte-order marks that joined files have inside, and the Ctrl-Z with which DOS ends a file.
    """
    total = number = 0
    with _opened(path, max_bytes) as stream:
        while line := stream.readline(MAX_LINE + 1):
            total, number = total + len(line), number + 1
            if len(line) > MAX_LINE:
                raise InputError(f"{path}, line {number}: longer than the limit of {MAX_LINE} characters")
            if total > max_bytes:
                raise _too_large(path, max_bytes)
            yield line.strip("\ufeff\x1a")
