"""state.json: what commands chose, and the doubts and alarms that a restart must not forget."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field

from calib import Calibration
from calib.errors import InputError
from calib.formats.atomic import write_atomically
from calib.measure.plane import Plane
from daemon.settings import MeasureSettings

FORMAT_VERSION = 1

Baseline = dict[int, tuple[float, float]]
_Detector = Annotated[int, Field(ge=0, le=3)]


class Override(BaseModel):
    """The settings that `configure` chose, and the file's settings that they replaced."""

    chosen: MeasureSettings
    over: MeasureSettings


class Standing(BaseModel):
    """The stored state of a threshold alarm that has been active, or unable to judge, at some time."""

    frequencies_hz: list[int] = []
    since: str | None = None
    cause: str | None = None
    unknown: bool = False


class Doubts(BaseModel):
    """The reasons not to trust a calibration, which outlast a restart and stand until evidence ends them."""

    drifting: bool = False
    failed_verification: str | None = None
    lost: str | None = None
    changed_loads: list[str] = []
    dead_detector: _Detector | None = None
    frozen: list[_Detector] = []
    interfered: bool = False  # a foreign wave is why it is `drifting`, or lately was

    def together_with(self, other: "Doubts") -> "Doubts":
        """Returns the doubts of both. Where both have a field set, this object's value is kept."""
        return Doubts(**other.model_dump() | self.model_dump(exclude_defaults=True))


class DatedBaseline(BaseModel):
    """A baseline, under the keys that it has in `State`."""

    baseline: Baseline
    baseline_plane: Plane | None
    baseline_time: str | None


class State(Doubts):
    """The content of state.json. The fields that it inherits are the active calibration's doubts."""

    version: int = FORMAT_VERSION
    activated: list[str] = []  # calibration ids; the last is active
    override: Override | None = None
    baseline: Baseline = {}
    alarms: dict[str, Standing] = {}
    imported: list[str] = []  # calibration ids, which the store may have pruned since
    plane: Plane | None = None  # the one that a person last chose, or else the first that there was
    baseline_plane: Plane | None = None
    shelved: dict[str, Doubts] = {}  # of the other calibrations in the store, for a rollback
    fallback: str | None = None  # in use since the active calibration is damaged; the doubts are then its own
    policy_failure: str | None = None
    discards: dict[str, int] = {}  # by serial: the readings that a board needs to settle after a change
    boards: dict[str, str] = {}  # the serial with which a calibration that names none was first used
    baseline_time: str | None = None  # unknown for one from a release before 0.2
    earlier_baseline: DatedBaseline | None = None
    switch_stuck: bool = False
    # How standards on the connector have read wrong, by the plane's `standards` and by load.
    misread: dict[str, dict[str, str]] = {}

    @property
    def doubts(self) -> Doubts:
        """The active calibration's doubts, apart from the rest of the state."""
        return Doubts.model_construct(**{name: getattr(self, name) for name in Doubts.model_fields})

    def misread_at(self, plane: Plane) -> dict[str, str]:
        """Returns how standards have read wrong at this plane, by load.

        A plane with no entry inherits the misreadings of a later plane on the same cable, unless it is the
        switch. A plane that was made or vouched for after the last misreading has an empty entry.
        """
        inherited = next(filter(None, self.misread.values()), {}) if plane.name != "switch" else {}
        return self.misread.get(plane.standards, inherited)

    def on_return_to(self, earlier: Calibration, left: Plane | None) -> Doubts:
        """Returns the doubts that stand when an earlier calibration is put back in use.

        That happens by a rollback, a restore or damage, and proves nothing. So its own doubts still stand,
        and so do those of the active calibration, whose plane is `left`, unless that is of another board.
        """
        own, plane = self.shelved.get(earlier.id, Doubts()), earlier.plane
        mismatch = left.mismatch(plane) if left else None
        if mismatch == "board":
            return own
        standing = self.doubts
        # A calibration of another plane, which `verify` cannot check, would keep this doubt for ever.
        if mismatch and not (earlier.transfer or plane.name == "switch"):
            standing = standing.model_copy(update={"failed_verification": None})
        return standing.together_with(own)

    def baseline_mismatch(self, plane: Plane | None) -> str | None:
        """Returns what differs between the baseline's plane and `plane`. None if nothing, or if unknown."""
        return self.baseline_plane.mismatch(plane) if self.baseline_plane and plane else None

    def baseline_at(self, plane: Plane | None) -> Baseline:
        """Returns the baseline, or an empty one if it was taken at another plane.

        A baseline of another plane is still stored, in case that plane comes back.
        """
        return {} if self.baseline_mismatch(plane) else self.baseline


class StateFile:
    """Loads and saves the state, which is in `value`.

    It is written to two files, since without it the daemon might trust a calibration that it should not.
    """

    def __init__(self, path: Path) -> None:
        self.value = State()
        self._path, self._copy = path, path.with_name(f"{path.name}.copy")
        self._damage: str | None = None
        self._write_fault: str | None = None
        if self._try_to_load(path):
            return
        harm = f"{path.name} is {'damaged' if path.exists() else 'missing'}"
        if self._try_to_load(self._copy):
            self._damage = f"{harm}: using its copy"
        elif path.exists() or self._copy.exists():
            self._damage = f"{harm}: using the configured settings and the newest calibration"

    @property
    def problem(self) -> str | None:
        """The text of the last write's failure, or of damage found at the start, or None."""
        return self._write_fault or self._damage

    def _try_to_load(self, path: Path) -> bool:
        """Loads `value` from a file, and returns whether that worked. Raises InputError at a newer format."""
        try:
            document = json.loads(path.read_bytes())
        except (OSError, ValueError, RecursionError):
            return False
        version = document.get("version") if isinstance(document, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(f"{path}: format {version} is from a newer release of sixport")
        try:
            self.value = State.model_validate(document)
        except ValueError:
            return False
        return True

    def update(self, **changes: Any) -> None:
        """Changes fields of the state and saves it. On an OSError, which is raised, nothing changes."""
        self._write(self.value.model_copy(update=changes))
        self._damage = None

    def note(self, **changes: Any) -> None:
        """Changes fields of the state in memory, and saves it if the disk allows.

        This is for a change that must take effect even when the disk refuses it.
        """
        self.value = self.value.model_copy(update=changes)
        with suppress(OSError):
            self._write(self.value)

    def flush(self) -> None:
        """Tries again to save the state, if the last write failed."""
        if self._write_fault:
            self.note()

    def _write(self, value: State) -> None:
        """Saves a state and makes it the current `value`. Only the main file's OSError is raised."""
        content = value.model_dump_json(indent=2).encode()
        self._write_to(self._path, content)
        self.value, self._write_fault = value, None
        with suppress(OSError):
            self._write_to(self._copy, content)

    def _write_to(self, path: Path, content: bytes) -> None:
        """Writes one file atomically. An OSError is kept for `problem`, and raised."""
        try:
            write_atomically(path, content)
        except OSError as error:
            self._write_fault = f"cannot write {path.name}: {error.strerror}"
            raise

    def measure_settings(self, configured: MeasureSettings) -> MeasureSettings:
        """Returns the [measure] settings in force: what `configure` chose, or else `configured`.

        The later change wins: editing [measure] in the file ends what `configure` chose.
        """
        override = self.value.override
        return override.chosen if override and override.over == configured else configured
