"""A bounded history of calibrations, each in a folder with the capture that it came from."""

import re
import shutil
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from calib import Calibration, Capture
from calib.errors import InputError
from calib.formats import calibration as calibration_file
from calib.formats.capture import read_capture, write_capture
from calib.measure.calibration import references_of

# Numbered, because the wall clock cannot be trusted to order them.
_FOLDER = re.compile(r"(\d+)-(.+)")
_CALIBRATION = "calibration.json"
_CAPTURE = "capture.csv"


class CalibrationStore:
    def __init__(self, folder: Path, keep: int) -> None:
        self._folder = folder
        self._keep = keep
        self._summaries: dict[tuple[Path, int, int], dict[str, Any]] = {}

    def _entries(self) -> list[tuple[int, str, Path]]:
        """Lists the stored calibrations as (number, id, folder), oldest first."""
        matches = ((_FOLDER.fullmatch(path.name), path) for path in self._folder.glob("*"))
        return sorted((int(match[1]), match[2], path) for match, path in matches if match)

    def ids(self) -> list[str]:
        """Returns the ids of the stored calibrations, oldest first."""
        return [cal_id for _, cal_id, _ in self._entries()]

    def _folder_of(self, cal_id: str) -> Path:
        """Returns a calibration's folder. Raises InputError if no calibration has that id."""
        for _, found, path in self._entries():
            if found == cal_id:
                return path
        raise InputError(f"there is no calibration {cal_id!r}")

    def load(self, cal_id: str) -> Calibration:
        return calibration_file.load(self._folder_of(cal_id) / _CALIBRATION)

    def is_whole(self, cal_id: str) -> bool:
        """Returns whether the calibration is stored and its file loads without an error."""
        try:
            self.load(cal_id)
        except (InputError, OSError):
            return False
        return True

    def summaries(self, describe: Callable[[Calibration], dict[str, Any]]) -> list[dict[str, Any]]:
        """Returns what `describe` says of each calibration, oldest first.

        A file that cannot be loaded gives its `id` and, under `damaged`, the error. A large file takes a
        second to parse, so each summary is cached until its file changes.
        """
        known, self._summaries, found = self._summaries, {}, []
        for _, cal_id, folder in self._entries():
            try:
                stat = (folder / _CALIBRATION).stat()
                key = (folder, stat.st_mtime_ns, stat.st_size)
                self._summaries[key] = known.get(key) or describe(
                    calibration_file.load(folder / _CALIBRATION)
                )
                found.append(self._summaries[key])
            except (InputError, OSError) as error:
                if folder.exists():  # or it was pruned meanwhile
                    found.append({"id": cal_id, "damaged": str(error)})
        return found

    def with_references(self, calibration: Calibration) -> Calibration:
        """Returns the calibration with its references, the readings of the internal loads, filled in.

        They are worked out from its stored capture. A calibration that has them already, or lacks a capture
        or a linearization, is returned unchanged.
        """
        if calibration.references is None and calibration.linearization:
            with suppress(InputError):
                capture = read_capture(self._folder_of(calibration.id) / _CAPTURE)
                return replace(calibration, references=references_of(calibration, capture))
        return calibration

    def add(self, calibration: Calibration, capture: Capture | None) -> None:
        """Stores a calibration and its capture in a new folder, which appears whole or not at all.

        If the id is stored already, only the calibration's file is replaced.
        """
        if calibration.id in self.ids():
            calibration_file.save(calibration, self._folder_of(calibration.id) / _CALIBRATION)
            return
        staging = self._folder / "incoming"
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir(parents=True)
        calibration_file.save(calibration, staging / _CALIBRATION)
        if capture is not None:
            write_capture(capture, staging / _CAPTURE)
        number = max((number for number, _, _ in self._entries()), default=0) + 1
        staging.rename(self._folder / f"{number:06d}-{calibration.id}")

    def keep_failed(self, capture: Capture) -> None:
        """Saves the capture of a calibration that failed, in place of the last such capture."""
        self._folder.mkdir(exist_ok=True)
        write_capture(capture, self._folder / "last-failed-capture.csv")

    def prune(self, spare: Collection[str]) -> None:
        """Deletes the oldest calibrations until `keep` are left, but none whose id is in `spare`."""
        entries = self._entries()
        removable = [path for _, cal_id, path in entries if cal_id not in spare]
        for path in removable[: max(0, len(entries) - self._keep)]:
            shutil.rmtree(path, ignore_errors=True)
