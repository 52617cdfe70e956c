"""The answers to recent commands, so that a repeated id does not run twice, even after a restart."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from calib.formats.atomic import write_atomically
from daemon.payloads import encode

FORMAT_VERSION = 1
REMEMBERED = 500
_MAX_BYTES = 16 << 20  # an exported calibration is a large answer


class Journal:
    """Keeps the answer to each command in a numbered file, or in memory while the disk refuses it."""

    def __init__(self, folder: Path) -> None:
        self.problem: str | None = None
        self._folder = folder
        self._paths = {path.stem[13:]: path for path in sorted(folder.glob("[0-9]" * 12 + "-*.json"))}
        self._sizes = {key: path.stat().st_size for key, path in self._paths.items()}
        self._unwritten: dict[str, bytes] = {}
        self._number = max((int(path.stem[:12]) for path in self._paths.values()), default=0)

    @staticmethod
    def _key(command: str, command_id: str | int) -> str:
        """Returns a hash of the command's name and id, which is safe in a file's name."""
        return hashlib.sha256(json.dumps([command, command_id]).encode()).hexdigest()[:32]

    def recall(self, command: str, command_id: str | int) -> dict[str, Any] | None:
        """Returns the recorded reply to this command and id, or None if there is no entry.

        An entry that cannot be read gives an error reply, so that the command still does not run twice.
        """
        key = self._key(command, command_id)
        if key not in self._paths:
            return None
        try:
            return dict(json.loads(self._unwritten.get(key) or self._paths[key].read_bytes())["reply"])
        except (OSError, ValueError, KeyError, TypeError):
            return {
                "id": command_id,
                "status": "error",
                "error": "this id has run before; its answer is lost",
            }

    def record(self, command: str, reply: dict[str, Any]) -> None:
        """Stores a reply under its command and id, and drops the oldest entries if there are too many."""
        key = self._key(command, reply["id"])
        self._number += 1
        self._paths.setdefault(key, self._folder / f"{self._number:012d}-{key}.json")
        self._unwritten[key] = content = encode(
            {"version": FORMAT_VERSION, "command": command, "reply": reply}
        )
        self._sizes[key] = len(content)
        self._forget_oldest()
        self.flush()

    def flush(self) -> None:
        """Writes the answers that are held in memory. If the disk refuses, `problem` says why."""
        try:
            for key in list(self._unwritten):
                self._folder.mkdir(exist_ok=True)
                write_atomically(self._paths[key], self._unwritten[key])
                del self._unwritten[key]
        except OSError as error:
            self.problem = f"cannot record commands: {error.strerror}"
        else:
            self.problem = None

    def _forget_oldest(self) -> None:
        """Deletes the oldest entries' files while there are too many or they are too large. One stays."""
        while len(self._paths) > REMEMBERED or (
            len(self._paths) > 1 and sum(self._sizes.values()) > _MAX_BYTES
        ):
            key = next(iter(self._paths))
            with suppress(OSError):
                self._paths.pop(key).unlink()
            del self._sizes[key]
            self._unwritten.pop(key, None)
