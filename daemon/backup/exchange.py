"""Puts files in the place of others, so that a kill at any moment loses nothing and shows.

What is replaced moves into the folder `restoring`, and no daemon starts while that exists. The last step
renames it to `replaced/<number>`. Every step before that can be repeated.
"""

import os
import pwd
import shutil
from contextlib import suppress
from pathlib import Path

from calib.formats.atomic import replacing, sync_folder, write_atomically
from daemon.backup.archive import files_in
from daemon.storage.lock import RESTORING
from daemon.storage.names import CALIBRATIONS, PROBE, STATE_FILE
from daemon.storage.record import EVENTS_FILE

# Not device-away: only a person's word ends that.
_REPLACED = (CALIBRATIONS, STATE_FILE, f"{STATE_FILE}.copy", PROBE, f"{EVENTS_FILE}-journal", EVENTS_FILE)
_ALL_MOVED = "all-moved"
_SERVICE_USER = "sixport"


def _set_owner(path: Path, owner: os.stat_result) -> None:
    """Gives a path the user and group of `owner`, if allowed. Only root can, and only root needs to."""
    with suppress(PermissionError):
        os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def _make_folder(path: Path, mode: int, owner: os.stat_result | None = None) -> None:
    """Makes a folder and any missing parents durably, each with this mode and, if given, this owner."""
    if not path.is_dir():
        _make_folder(path.parent, mode, owner)
        path.mkdir()
        path.chmod(mode)  # whatever the umask
        sync_folder(path.parent)
        if owner:
            _set_owner(path, owner)


def make_state_folder(folder: Path) -> None:
    """Makes the state folder if it is missing, with the mode and owner that the systemd unit would give."""
    if not folder.exists():
        _make_folder(folder.parent, 0o755)
        _make_folder(folder, 0o750)
        with suppress(KeyError, PermissionError):
            user = pwd.getpwnam(_SERVICE_USER)
            os.chown(folder, user.pw_uid, user.pw_gid)


class Exchange:
    """Replaces the state in a folder: call `clear`, `install`, any `put_outside`, and then `finish`.

    The caller holds the folder's lock. What is put into the folder gets the folder's owner.
    """

    def __init__(self, folder: Path) -> None:
        self.old = folder / RESTORING
        self._folder = folder
        self._owner = folder.stat()

    def clear(self) -> None:
        """Moves the present state out of the folder into `old`.

        If an earlier attempt has done that, `old` stays as it is, and what that attempt installed is deleted.
        """
        _make_folder(self.old, 0o750, self._owner)
        all_moved = (self.old / _ALL_MOVED).exists()
        for path in (self._folder / name for name in _REPLACED):
            if not all_moved and os.path.lexists(path):
                path.rename(self.old / path.name)
            elif path.is_dir():  # from here on, it is what an unfinished attempt has put there
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
        sync_folder(self._folder)
        write_atomically(self.old / _ALL_MOVED, b"")

    def install(self, source: Path, time: float) -> None:
        """Copies the files of `source` into the state folder.

        The files get the backup's `time`, by which the next restore tells which is the newer.
        """
        for name in files_in(source):
            _make_folder((target := self._folder / name).parent, 0o750, self._owner)
            with (source / name).open("rb") as stream, replacing(target) as sink:
                shutil.copyfileobj(stream, sink)
            target.chmod(0o640)
            os.utime(target, (time, time))
        # Whole trees, since an attempt that was killed may have left some of them owned by root.
        for name in {name.partition("/")[0] for name in files_in(source)}:
            for path in (self._folder / name, *(self._folder / name).glob("**/*")):
                _set_owner(path, self._owner)

    def put_outside(self, home: Path, name: str, content: bytes) -> None:
        """Writes a file of the configuration under `home`, and keeps a copy in `old` of any that it replaces.

        A replaced file's mode and owner stay. A new file can be read by all, since it has no secret.
        """
        target, kept = home / name, self.old / "configuration" / name
        before = target.stat() if target.exists() else None
        if before and not kept.exists():
            _make_folder(kept.parent, 0o700)  # it may have a password
            write_atomically(kept, target.read_bytes())
        _make_folder(target.parent, 0o755)
        with replacing(target) as stream:
            os.fchmod(stream.fileno(), before.st_mode & 0o777 if before else 0o644)
            if before:
                with suppress(PermissionError):
                    os.fchown(stream.fileno(), before.st_uid, before.st_gid)
            stream.write(content)

    def finish(self) -> Path | None:
        """Ends the restore by renaming `old` to `replaced/<number>`, so that a daemon may start again.

        Returns that folder, or None if nothing was replaced.
        """
        shelf = self._folder / "replaced"
        _make_folder(shelf, 0o750, self._owner)
        number = max((int(path.name) for path in shelf.iterdir() if path.name.isdecimal()), default=0) + 1
        kept = self.old.rename(shelf / str(number))
        sync_folder(self._folder)
        sync_folder(shelf)
        (kept / _ALL_MOVED).unlink()
        with suppress(OSError):
            kept.rmdir()
            shelf.rmdir()
        return kept if kept.exists() else None
