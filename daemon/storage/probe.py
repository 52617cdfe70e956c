"""The stored references of a coaxial probe, and whether they still apply."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from calib.errors import InputError
from calib.formats import probe as probe_file
from calib.formats.probe import Plane
from calib.sensing.permittivity import ProbeReferences

_REMEDY = "run `sixport ctl references`"


class ProbeStore:
    def __init__(self, path: Path) -> None:
        self.references: ProbeReferences | None = None
        self._path = path
        self._plane: Plane = {}
        self._absence = "the probe has no references"
        try:
            if path.exists():
                self.references, self._plane = probe_file.load(path)
        except (InputError, OSError) as error:
            self._absence = f"the references cannot be read ({error})"

    def problem(self, plane: Plane, frequencies: Sequence[int]) -> str | None:
        if self.references is None:
            return f"{self._absence}: {_REMEDY}"
        if changed := [name for name in plane if plane[name] != self._plane.get(name)]:
            return f"the references were taken at another plane, before a change of {changed[0]}: {_REMEDY}"
        if not self.references.covers(np.array(frequencies, dtype=float)).all():
            return f"the references are of other frequencies: {_REMEDY}"
        return None

    def replace(self, references: ProbeReferences, plane: Plane, created: str) -> None:
        probe_file.save(references, plane, created, self._path)
        self.references, self._plane = references, plane
