"""state.json: the little that commands and alarms carry over a restart."""

import json
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from calib.errors import InputError
from calib.formats.atomic import write_atomically
from daemon.settings import MeasureSettings

FORMAT_VERSION = 1


class Override(BaseModel):
    """What `configure` chose, and the settings that it chose them over."""

    chosen: MeasureSettings
    over: MeasureSettings


class Standing(BaseModel):
    """A threshold alarm that has been active at some time."""

    frequencies_hz: list[int] = []
    since: str | None = None
    cause: str | None = None


class State(BaseModel):
    version: int = FORMAT_VERSION
    activated: list[str] = []  # calibration ids; the last is active
    override: Override | None = None
    baseline: dict[int, tuple[float, float]] = {}
    drifting: bool = False
    failed_verification: str | None = None
    alarms: dict[str, Standing] = {}
    imported: list[str] = []  # calibration ids, which the store may have pruned since


class StateFile:
    def __init__(self, path: Path) -> None:
        self.value = State()
        self.problem: str | None = None
        self._path = path
        try:
            self._load()
        except FileNotFoundError:
            pass
        except InputError:
            raise
        except (OSError, ValueError):
            self.problem = f"{path.name} is damaged: using the configured settings and the newest calibration"

    def _load(self) -> None:
        document = json.loads(self._path.read_bytes())
        version = document.get("version") if isinstance(document, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(f"{self._path}: format {version} is from a newer release of sixport")
        self.value = State.model_validate(document)

    def update(self, **changes: Any) -> None:
        """All or nothing: on an OSError the value in memory stays as it is on the disk."""
        value = self.value.model_copy(update=changes)
        try:
            write_atomically(self._path, value.model_dump_json(indent=2).encode())
        except OSError as error:
            self.problem = f"cannot write {self._path.name}: {error.strerror}"
            raise
        self.value, self.problem = value, None

    def note(self, **changes: Any) -> None:
        """For what must take effect even when the disk refuses it."""
        try:
            self.update(**changes)
        except OSError:
            self.value = self.value.model_copy(update=changes)

    def measure_settings(self, configured: MeasureSettings) -> MeasureSettings:
        """The later word wins: editing [measure] in the file ends what `configure` chose."""
        override = self.value.override
        return override.chosen if override and override.over == configured else configured
