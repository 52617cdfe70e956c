"""One daemon to a state folder."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from calib.errors import InputError


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Locks the folder itself: that works on a read-only disk, and ends with the process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise InputError(f"state_dir: cannot use {folder}: {error.strerror}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OSError(f"state_dir: another sixport daemon is using {folder}") from None
        yield
    finally:
        os.close(descriptor)
