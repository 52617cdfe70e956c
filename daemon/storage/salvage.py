"""The damaged files of a spool, oldest first. They are delivered from where they lie, which needs no room.

They are `spool.salvaging`, `spool.salvaging2` and so on. Beside each may lie its log, `-wal`, and an empty
file, `-sent<row>`, whose name says how far it is delivered: a full disk still takes a new name.
"""

import logging
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from daemon.storage.damaged_spool import DamagedSpool
from daemon.storage.spool import BEFORE_ALL_ROWS, SPARE_BYTES, Message, has_room

log = logging.getLogger(__name__)

_MOST_FILES = 16  # a disk that spoils every new file must not fill up with them


def _side_files(path: Path, ending: str = "") -> list[Path]:
    """Returns the files whose names are that of `path`, a hyphen, `ending` and anything more."""
    return list(path.parent.glob(f"{path.name}-{ending}*"))


def _sent_up_to(path: Path) -> int:
    """Returns the last delivered row of a damaged file, as the name of its `-sent` file gives it."""
    marks = (re.search(r"-sent(-?\d+)$", mark.name) for mark in _side_files(path, "sent"))
    return min((int(mark[1]) for mark in marks if mark), default=BEFORE_ALL_ROWS)


class Salvage:
    """Sets a spool's damaged files aside, reads them, and keeps track of how far each is delivered."""

    def __init__(self, spool_path: Path) -> None:
        self._spool_path = spool_path
        self._damaged_path = spool_path.with_suffix(".damaged")
        self._files: list[DamagedSpool] = []
        self._marked: dict[DamagedSpool, int] = {}

    @property
    def problem(self) -> str | None:
        """The text for the alarm while a damaged file is being salvaged or still lies there, or None."""
        for file in self._files:
            if file.is_out_of_reach:
                return f"{file.path.name} cannot be read ({file.error}); delete it to give its readings up"
        if self._files:
            return f"{self._spool_path.name} was corrupt or unreadable, and is being salvaged"
        if os.path.exists(self._damaged_path):  # noqa: PTH110, since Path.exists raises at an I/O error
            name = self._damaged_path.name
            return f"a corrupt spool was salvaged and set aside; delete {name} to clear this"
        return None

    @property
    def is_under_way(self) -> bool:
        return bool(self._files)

    @property
    def left(self) -> int:
        """The number of messages found in the damaged files that are not yet taken."""
        return sum(file.left for file in self._files)

    @property
    def next_file(self) -> DamagedSpool | None:
        """The oldest damaged file that may still give messages, which all newer readings wait for."""
        return next((file for file in self._files if not (file.is_exhausted or file.is_out_of_reach)), None)

    def upcoming(self) -> list[Message]:
        """Returns the messages that are ready in all the damaged files, without taking them."""
        return [message for file in self._files for message in file.upcoming()]

    def _on_disk(self) -> dict[int, Path]:
        """Returns the paths of the files that are being salvaged, by their numbers from 1."""
        first = self._spool_path.with_suffix(".salvaging")
        endings = {path.name.removeprefix(first.name): path for path in first.parent.glob(f"{first.name}*")}
        return {int(end or 1): path for end, path in endings.items() if not end or end.isdecimal()}

    def resume(self) -> None:
        """Takes up the damaged files that an earlier run left. Raises OSError.

        Call it before the spool is opened. If the spool's file is missing, any write-ahead log that it left
        is moved to the last damaged file, unless that has its own.
        """
        paths = [path for _, path in sorted(self._on_disk().items())]
        if paths and not self._spool_path.exists():
            self._move_log_to(paths[-1])  # a kill may have come between the two moves
        known = {file.path for file in self._files}
        self._files += [DamagedSpool(path, _sent_up_to(path)) for path in paths if path not in known]

    def set_aside(self, cursor: int) -> DamagedSpool:
        """Renames the closed spool's file and its log for salvage, and returns a reader of them.

        The rows up to `cursor` are already read, and are skipped. Raises OSError.
        """
        on_disk = self._on_disk()
        if len(on_disk) >= _MOST_FILES:
            raise OSError("too many damaged files")
        path = self._spool_path.with_suffix(f".salvaging{max(on_disk) + 1 if on_disk else ''}")
        for leftover in _side_files(path):
            leftover.unlink()
        self._spool_path.replace(path)
        self._move_log_to(path)
        self._files.append(DamagedSpool(path, cursor))
        return self._files[-1]

    def _move_log_to(self, path: Path) -> None:
        """Makes the spool's write-ahead log that of the file at `path`, unless that file has a log."""
        if not (target := Path(f"{path}-wal")).exists():
            with suppress(FileNotFoundError):
                Path(f"{self._spool_path}-wal").replace(target)

    def read_on(self, now: float) -> None:
        """Reads a little further in each damaged file."""
        for file in self._files:
            file.read_on(now)

    def settle(self, unacknowledged: Mapping[DamagedSpool, int]) -> int:
        """Notes on the disk how far each file is delivered, and puts away the files that are finished.

        `unacknowledged` has each file's oldest row that is still on its way to the broker. Returns how many
        readings are lost from the files that have just finished, or were deleted.
        """
        lost = 0
        for file in list(self._files):
            with suppress(OSError):  # it is tried again, and a restart would only send some rows twice
                if not file.path.exists():
                    lost += file.left
                    self._forget(file)
                elif file in unacknowledged:
                    self._mark(file, min(unacknowledged[file] - 1, file.cursor))
                elif file.is_exhausted:
                    self._put_away(file)
                    lost += file.lost
                else:
                    self._mark(file, file.cursor)
        return lost

    def _mark(self, file: DamagedSpool, row: int) -> None:
        """Notes that a file is delivered up to `row`, in the name of its `-sent` file."""
        if row != self._marked.get(file, BEFORE_ALL_ROWS):
            mark = Path(f"{file.path}-sent{row}")
            if earlier := _side_files(file.path, "sent"):
                earlier[0].replace(mark)
            else:
                mark.touch()
            self._marked[file] = row

    def _put_away(self, file: DamagedSpool) -> None:
        """Deletes a finished file if it proved sound, or else keeps it as `.damaged`. Logs which."""
        name = self._spool_path.name
        if file.is_sound:
            file.path.unlink()
            log.warning("%s could be read after all, and every reading in it is delivered", name)
        else:
            file.path.replace(self._damaged_path)
            log.warning("%s was corrupt: %d readings could not be salvaged", name, file.lost)
            # The name alone keeps the alarm up, so on a full disk the file is emptied. One with a bad
            # sector is left whole, so that no other file is given that sector.
            if file.was_all_read and not has_room(self._damaged_path.parent, SPARE_BYTES):
                with suppress(OSError):
                    os.truncate(self._damaged_path, 0)
        self._forget(file)

    def _forget(self, file: DamagedSpool) -> None:
        """Stops following a file, and deletes its log and its `-sent` file."""
        self._files.remove(file)
        self._marked.pop(file, None)
        with suppress(OSError):
            for leftover in _side_files(file.path):
                leftover.unlink()
