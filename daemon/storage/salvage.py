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


def _beside(path: Path, ending: str = "") -> list[Path]:
    return list(path.parent.glob(f"{path.name}-{ending}*"))


def _sent_up_to(path: Path) -> int:
    marks = (re.search(r"-sent(-?\d+)$", mark.name) for mark in _beside(path, "sent"))
    return min((int(mark[1]) for mark in marks if mark), default=BEFORE_ALL_ROWS)


class Salvage:
    def __init__(self, spool_path: Path) -> None:
        self._spool_path = spool_path
        self._damaged_path = spool_path.with_suffix(".damaged")
        self._files: list[DamagedSpool] = []
        self._marked: dict[DamagedSpool, int] = {}

    @property
    def problem(self) -> str | None:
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
        return sum(file.left for file in self._files)

    @property
    def next_file(self) -> DamagedSpool | None:
        """The one that all newer readings wait for."""
        return next((file for file in self._files if not (file.is_exhausted or file.is_out_of_reach)), None)

    def upcoming(self) -> list[Message]:
        return [message for file in self._files for message in file.upcoming()]

    def _on_disk(self) -> dict[int, Path]:
        first = self._spool_path.with_suffix(".salvaging")
        endings = {path.name.removeprefix(first.name): path for path in first.parent.glob(f"{first.name}*")}
        return {int(end or 1): path for end, path in endings.items() if not end or end.isdecimal()}

    def resume(self) -> None:
        """Takes up what an earlier run left. Call it before the spool is opened. Raises OSError."""
        paths = [path for _, path in sorted(self._on_disk().items())]
        if paths and not self._spool_path.exists():
            self._move_log_to(paths[-1])  # a kill may have come between the two moves
        known = {file.path for file in self._files}
        self._files += [DamagedSpool(path, _sent_up_to(path)) for path in paths if path not in known]

    def set_aside(self, cursor: int) -> DamagedSpool:
        """Takes the closed spool's file, whose rows up to `cursor` are already read. Raises OSError."""
        on_disk = self._on_disk()
        if len(on_disk) >= _MOST_FILES:
            raise OSError("too many damaged files")
        path = self._spool_path.with_suffix(f".salvaging{max(on_disk) + 1 if on_disk else ''}")
        for leftover in _beside(path):
            leftover.unlink()
        self._spool_path.replace(path)
        self._move_log_to(path)
        self._files.append(DamagedSpool(path, cursor))
        return self._files[-1]

    def _move_log_to(self, path: Path) -> None:
        if not (target := Path(f"{path}-wal")).exists():
            with suppress(FileNotFoundError):
                Path(f"{self._spool_path}-wal").replace(target)

    def read_on(self, now: float) -> None:
        for file in self._files:
            file.read_on(now)

    def settle(self, unacknowledged: Mapping[DamagedSpool, int]) -> int:
        """Notes how far each file is delivered, given its oldest row that is still on its way.

        Puts away those that are done, and returns how many of their readings are lost.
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
        if row != self._marked.get(file, BEFORE_ALL_ROWS):
            mark = Path(f"{file.path}-sent{row}")
            if earlier := _beside(file.path, "sent"):
                earlier[0].replace(mark)
            else:
                mark.touch()
            self._marked[file] = row

    def _put_away(self, file: DamagedSpool) -> None:
        name = self._spool_path.name
        if file.is_sound:
            file.path.unlink()
            log.warning("%s could be read after all, and every reading in it is delivered", name)
        else:
            file.path.replace(self._damaged_path)
            log.warning("%s was corrupt: %d readings could not be salvaged", name, file.lost)
            # Its name alone keeps the alarm up. A bad sector stays in it, so that no other file gets that.
            if file.was_all_read and not has_room(self._damaged_path.parent, SPARE_BYTES):
                with suppress(OSError):
                    os.truncate(self._damaged_path, 0)
        self._forget(file)

    def _forget(self, file: DamagedSpool) -> None:
        self._files.remove(file)
        self._marked.pop(file, None)
        with suppress(OSError):
            for leftover in _beside(file.path):
                leftover.unlink()
