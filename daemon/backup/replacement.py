"""Decides whether a new backup may take the place of an earlier one, by what would be lost."""

import json
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from calib.errors import InputError
from daemon.backup.archive import Manifest, is_whole, opened
from daemon.backup.snapshot import STATE, stored_calibrations
from daemon.storage.names import PROBE, STATE_FILE

_STATE_FILE = f"{STATE}/{STATE_FILE}"


class Holdings(NamedTuple):
    """What a backup holds that a person would have to redo. `calibrations` has each id's number."""

    probe: str
    calibrations: dict[str, int]
    has_baseline: bool
    has_references: bool
    is_damaged: bool

    @classmethod
    def of(cls, manifest: Manifest, state: bytes | None) -> "Holdings":
        """Takes stock of a backup from its manifest and the content of its state.json, if it has one."""
        stored = json.loads(state) if state else {}
        earlier = stored.get("earlier_baseline") or {}
        return cls(
            manifest.id,
            stored_calibrations(manifest),
            bool(stored.get("baseline") or earlier.get("baseline")),
            f"{STATE}/{PROBE}" in manifest.sha256,
            bool(manifest.damaged),
        )

    def lacks(self, earlier: "Holdings", keep: int) -> list[str]:
        """Names what only `earlier` holds. Calibrations that a full store has pruned are no loss."""
        gone = earlier.calibrations.keys() - self.calibrations.keys()
        has_pruned = (
            self.probe == earlier.probe
            and len(self.calibrations) >= keep
            and max(self.calibrations.values(), default=0) > max(earlier.calibrations.values(), default=0)
        )
        lost = {
            f"{len(gone)} calibration{'s' * (len(gone) > 1)}": gone and not has_pruned,
            "a baseline": earlier.has_baseline and not self.has_baseline,
            "the probe's references": earlier.has_references and not self.has_references,
            "undamaged files": self.is_damaged and not earlier.is_damaged,
        }
        return [what for what, is_lost in lost.items() if is_lost]


def holdings_of(backup: Path) -> Holdings | None:
    """Reads what a backup file holds. Returns None unless it is a backup that can be read whole."""
    if backup.is_file():
        with suppress(InputError, OSError, ValueError, AttributeError), opened(backup) as (manifest, members):
            if not is_whole(manifest, members):
                return None
            if _STATE_FILE not in members:
                return Holdings.of(manifest, None)
            with members[_STATE_FILE].open() as stream:
                return Holdings.of(manifest, stream.read())
    return None


def place_aside(backup: Path, label: str, keep: int) -> Path:
    """Finds a name, such as `NAME.LABEL-2.zip`, to which `backup` can be moved. It moves nothing itself.

    The name is either unused, or that of a backup which holds nothing that this one lacks.
    """
    held = holdings_of(backup)

    def is_free(path: Path) -> bool:
        there = holdings_of(path)
        return not held.lacks(there, keep) if held and there else not path.exists()

    endings = (f".{label}{f'-{number}' * (number > 1)}.zip" for number in count(1))
    return next(filter(is_free, map(backup.with_suffix, endings)))
