"""The stored references of a coaxial probe, and whether they still apply."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from calib.errors import InputError
from calib.formats import probe as probe_file
from calib.measure.plane import Plane
from calib.sensing.permittivity import ProbeReferences

_REMEDY = "run `sixport ctl references`"


def _plane_of(stored: probe_file.Plane) -> Plane:
    return TypeAdapter(Plane).validate_python({"name": "unstated"} | stored)


class ProbeStore:
    """Keeps a liquid probe's references in their file, with the plane at which they were taken."""

    def __init__(self, path: Path) -> None:
        self.references: ProbeReferences | None = None
        self.created: str | None = None
        self._path = path
        self._plane = Plane("unstated", "")
        self._why_absent = "the probe has no references"
        try:
            if path.exists():
                references, stored, created = probe_file.load_dated(path)
                self._plane = _plane_of(stored)
                self.references, self.created = references, created
        except (InputError, OSError, ValueError) as error:
            self._why_absent = f"the references cannot be read ({error})"

    def adopt(self, plane: Plane, kit_digest: str) -> None:
        """Moves references that an earlier release stored to `plane`, in memory and in their file.

        That release named an imported calibration's plane by its kit, which other calibrations may share.
        Only references at the unstated plane named by `kit_digest` are moved.
        """
        by_kit = Plane(plane.name, kit_digest, plane.board, plane.fixture)
        if (
            self.references
            and plane.name == self._plane.name == "unstated"
            and not by_kit.mismatch(self._plane)
        ):
            self._plane = plane
            with suppress(InputError, OSError):
                probe_file.restate_plane(self._path, asdict(plane))

    def problem(self, plane: Plane, frequencies: Sequence[int]) -> str | None:
        """Returns why the references cannot be used at this plane and these frequencies, or None."""
        if self.references is None:
            return f"{self._why_absent}: {_REMEDY}"
        if changed := plane.mismatch(self._plane):
            return f"the references were taken at another plane, before a change of {changed}: {_REMEDY}"
        if not self.references.covers(np.array(frequencies, dtype=float)).all():
            return f"the references are of other frequencies: {_REMEDY}"
        return None

    def undo(self, plane: Plane | None) -> ProbeReferences:
        """Brings back, and returns, the references that the present ones replaced.

        A second undo reverses the first. Raises InputError if there are none, or they are of another plane.
        """
        if self.references is None:
            raise InputError(f"{self._why_absent}: {_REMEDY}")
        references, stored, created = probe_file.load_dated(self._path, earlier=True)
        if plane and (changed := plane.mismatch(_plane_of(stored))):
            raise InputError(
                f"the earlier references are from before a change of {changed}, so they are of no use"
            )
        probe_file.swap_with_earlier(self._path)
        self.references, self._plane, self.created = references, _plane_of(stored), created
        return references

    def replace(self, references: ProbeReferences, plane: Plane, created: str) -> None:
        """Saves new references to the file, and puts them in use."""
        probe_file.save(references, asdict(plane), created, self._path)
        self.references, self._plane, self.created = references, plane, created
