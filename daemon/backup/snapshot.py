"""A copy of the state folder as it was at one moment, taken with no lock and no write to it."""

import glob
import json
import os
import re
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from calib.errors import InputError
from calib.formats import calibration as calibration_file
from calib.formats import probe as probe_file
from calib.formats.capture import read_capture
from daemon.backup.archive import Manifest, files_in
from daemon.backup.secrets import without_logins
from daemon.storage.names import AWAY, CALIBRATIONS, PROBE, STATE_FILE
from daemon.storage.state import State, StateFile

STATE = "state"
_STORED = re.compile(rf"{CALIBRATIONS}/\d{{1,12}}-([^/]+)/(calibration\.json|capture\.csv)")
_SAVED = re.compile(rf"{STATE}/{CALIBRATIONS}/(\d{{1,12}})-([^/]+)/calibration\.json")
_ATTEMPTS = 20
_SETTLE_S = 0.1  # for a calibration that is being deleted to go

_Listing = dict[str, tuple[int, int]]


def _listing(folder: Path) -> _Listing:
    """Maps each file to be copied to its inode and its time of change, which show if it is replaced.

    A file is never changed in place. state.json is not listed, since it is read last.
    """
    listing = {}
    # Unlike Path's, this glob passes over a folder that is pruned under it.
    for name in (PROBE, AWAY, *glob.glob(f"{CALIBRATIONS}/*/*", root_dir=folder)):  # noqa: PTH207
        if name in (PROBE, AWAY) or _STORED.fullmatch(name):
            with suppress(FileNotFoundError):
                found = (folder / name).stat()
                listing[name] = found.st_ino, found.st_mtime_ns
    return listing


def _check(folder: Path, name: str) -> None:
    """Raises InputError if the probe's references, a calibration or a capture of this name is damaged."""
    if name == PROBE:
        try:
            probe_file.load(folder / name)
        except ValueError as error:
            raise InputError(f"the probe's references are damaged ({error})") from None
    if match := _STORED.fullmatch(name):
        if match[2] == "capture.csv":
            read_capture(folder / name)
        elif calibration_file.load(folder / name).id != match[1]:
            raise InputError(f"{folder / name} is another calibration than its folder says")


def _copy(source: Path, target: Path) -> bool:
    """Copies a file, and returns whether it could be read whole.

    Raises OSError if denied or unable to write.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        stream = source.open("rb")
    except PermissionError:
        raise OSError(f"{source}: permission denied; try sudo") from None
    except OSError:
        return False
    with stream, target.open("wb") as sink:
        while True:
            try:
                if not (block := stream.read(1 << 20)):
                    return True
            except OSError:  # a bad sector costs only this file, but an error in writing ends the backup
                return False
            sink.write(block)


def _still_copy(folder: Path, target: Path) -> tuple[StateFile, dict[str, bool]]:
    """Copies each file, and again if it has changed, until nothing changes. Raises OSError if it never rests.

    Returns the state as it then was, and whether each file could be read.
    """
    copied: _Listing = {}
    read: dict[str, bool] = {}
    for _ in range(_ATTEMPTS):
        listing = _listing(folder)
        for name in listing:
            if copied.get(name) != listing[name]:
                read[name] = name == AWAY or _copy(folder / name, target / name)
        copied, state = listing, StateFile(folder / STATE_FILE)
        if state.problem or _lacking(state.value, listing):
            time.sleep(_SETTLE_S)
            state = StateFile(folder / STATE_FILE)
        if _listing(folder) == listing:
            return state, {name: read[name] for name in listing}
    raise OSError(f"{folder} keeps changing: try again")


def _ids(names: Collection[str], *, whole: bool = False) -> set[str]:
    """Returns the ids of the calibrations among these paths. With `whole`, a capture alone does not count."""
    matches = filter(None, map(_STORED.fullmatch, names))
    return {match[1] for match in matches if not whole or match[2] == "calibration.json"}


def stored_calibrations(manifest: Manifest) -> dict[str, int]:
    """Gives the id of each calibration in a backup, with its number in the store."""
    return {match[2]: int(match[1]) for match in map(_SAVED.fullmatch, manifest.sha256) if match}


def _lacking(state: State, names: Collection[str]) -> set[str]:
    """Returns the ids of the calibrations, active or partly there, whose file is not among `names`."""
    return (_ids(names) | set(state.activated[-1:])) - _ids(names, whole=True)


def take(folder: Path, target: Path) -> list[str]:
    """Copies the state folder's calibrations, references and state into the new folder `target`.

    Damaged files are left out, and the result has a note on each. A running daemon is not disturbed. Raises
    OSError if permission to read is lacking.
    """
    if not os.access(folder, os.R_OK | os.X_OK):
        raise OSError(f"{folder}: permission denied; try sudo")
    for name in (STATE_FILE, CALIBRATIONS, *glob.glob(f"{CALIBRATIONS}/*", root_dir=folder)):  # noqa: PTH207
        if not os.access(folder / name, os.R_OK) and os.access(folder / name, os.F_OK):
            raise OSError(f"{folder / name}: permission denied; try sudo")
    target.mkdir()
    state, read = _still_copy(folder, target)
    damaged = [f"calibration {cal_id} is missing" for cal_id in sorted(_lacking(state.value, read))]
    kept = []
    for name, was_read in read.items():
        try:
            if not was_read:
                raise InputError(f"{folder / name} cannot be read")
            _check(target, name)
            kept.append(name)
        except InputError as error:
            damaged.append(f"{str(error).replace(str(target), str(folder))}; it is left out")
    whole = _ids(kept, whole=True)
    for name in files_in(target):
        if name not in kept or not _ids([name]) <= whole:
            (target / name).unlink()
    if AWAY in read:
        (target / AWAY).write_bytes(b'{"version": 1}\n')
    if state.problem or (whole and state.value == State()):
        damaged.append(state.problem or f"{STATE_FILE} is missing")
    if state.value != State():
        # A damaged active calibration stays named, so that the restored daemon raises the same alarm.
        active = state.value.activated[-1:]
        activated = [cal_id for cal_id in state.value.activated if cal_id in whole or cal_id in active]
        document = state.value.model_copy(update={"activated": activated}).model_dump(mode="json")
        (target / STATE_FILE).write_text(json.dumps(without_logins(document), indent=2))
    return damaged


def checked_members(target: Path, *, may_lack: bool) -> Iterator[str]:
    """Reads each file that belongs in a copy of the state folder, and yields its name in the backup.

    Raises InputError if one is damaged, or if a calibration is missing. `may_lack` allows the latter, for a
    state that was damaged when it was saved.
    """
    names, state = files_in(target), StateFile(target / STATE_FILE)
    if state.problem:
        raise InputError(f"{target / STATE_FILE} is damaged")
    if (lacking := _lacking(state.value, names)) and not may_lack:
        raise InputError(f"calibration {min(lacking)} is missing")
    for name in names:
        if name in (STATE_FILE, PROBE, AWAY) or _STORED.fullmatch(name):
            _check(target, name)
            yield f"{STATE}/{name}"
