"""One daemon to a state folder, and none to one that is half restored."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from calib.errors import InputError

RESTORING = "restoring"


def require_whole(folder: Path) -> None:
    """Raises InputError if a restore into the state folder was begun and has not finished."""
    if os.path.lexists(folder / RESTORING):
        raise InputError(f"state_dir: a restore into {folder} has not finished: run `sixport restore` again")


@contextmanager
def exclusive(folder: Path, *, restoring: bool = False) -> Iterator[None]:
    """Creates the state folder if need be, and locks it for the length of the `with` block.

    The lock is on the folder itself, so it works on a read-only disk and ends with the process. Raises
    OSError if another process holds it, and InputError if the folder is unusable or, unless `restoring`, half
    restored.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise InputError(f"state_dir: cannot use {folder}: {error.strerror}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            remedy = ": stop it first" if restoring else ""
            raise OSError(f"state_dir: another sixport daemon is using {folder}{remedy}") from None
        if not restoring:
            require_whole(folder)
        yield
    finally:
        os.close(descriptor)
