"""The file of a liquid probe's references: the short, air and water as they were measured."""

from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from calib.errors import InputError
from calib.formats.atomic import write_atomically
from calib.formats.text import read_text
from calib.formats.toml import explain
from calib.sensing.permittivity import REFERENCES, ProbeReferences
from calib.sensing.sweep import Sweep

FORMAT_VERSION = 1

Plane = dict[str, str | None]
_Rows = list[tuple[float, float, float, float, float]]  # Hz, Re Γ, Im Γ, u95 and its shared part


class _Versioned(BaseModel):
    """The keys that every version of the file has, which are read before the rest."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    format: Literal["sixport-probe"]
    version: int


class _Document(_Versioned):
    created: str
    plane: Plane
    temp_c: float
    short: _Rows
    air: _Rows
    water: _Rows
    earlier: "_Document | None" = None  # the references that these replaced


def save(references: ProbeReferences, plane: Plane, created: str, path: Path) -> None:
    """Writes the references. Those that the file had stay in it, for `swap_with_earlier`."""
    sweeps = {name: getattr(references, name) for name in REFERENCES}
    rows = {
        name: np.array([s.freq_hz, s.gamma.real, s.gamma.imag, s.u95, s.u95_shared]).T.tolist()
        for name, s in sweeps.items()
    }
    document = _Document(
        format="sixport-probe",
        version=FORMAT_VERSION,
        created=created,
        plane=plane,
        temp_c=references.temp_c,
        **rows,
    )
    try:
        _write_over(_read(path), document, path)
    except InputError:  # there are none, or they are damaged
        _write(document, path)


def swap_with_earlier(path: Path) -> None:
    """Brings the earlier references back. The present ones become the earlier."""
    present = _read(path)
    _write_over(present, _earlier_of(present), path)


def _earlier_of(document: _Document) -> _Document:
    """Returns the references that these replaced. Raises InputError if there are none."""
    if document.earlier is None:
        raise InputError("there are no earlier references to go back to")
    return document.earlier


def _write_over(old: _Document, new: _Document, path: Path) -> None:
    """Writes `new` to the file, with `old` as its earlier references. Any before those are dropped."""
    _write(new.model_copy(update={"earlier": old.model_copy(update={"earlier": None})}), path)


def restate_plane(path: Path, plane: Plane) -> None:
    """Rewrites the file with another plane for its present references. Their values stay."""
    _write(_read(path).model_copy(update={"plane": plane}), path)


def _write(document: _Document, path: Path) -> None:
    write_atomically(path, document.model_dump_json(exclude_defaults=True).encode() + b"\n")


def _read(path: Path) -> _Document:
    """Reads and validates the file. Raises InputError if it is absent, damaged or from a newer release."""
    text = read_text(path)
    try:
        if (version := _Versioned.model_validate_json(text).version) > FORMAT_VERSION:
            raise InputError(f"{path}: format {version} is from a newer release of sixport")
        return _Document.model_validate_json(text)
    except ValidationError as error:
        raise InputError(explain(error, str(path))) from None


def load(path: Path) -> tuple[ProbeReferences, Plane]:
    """Reads the references and their plane. Raises InputError if the file is absent or damaged."""
    return load_dated(path)[:2]


def load_dated(path: Path, *, earlier: bool = False) -> tuple[ProbeReferences, Plane, str]:
    """Reads the references, their plane and when they were taken.

    With `earlier`, it reads the references that the present ones replaced.
    """
    document = _earlier_of(_read(path)) if earlier else _read(path)
    columns = (np.array(getattr(document, name)).reshape(-1, 5).T for name in REFERENCES)
    short, air, water = (Sweep.of(freq_hz, re + 1j * im, *u95) for freq_hz, re, im, *u95 in columns)
    return ProbeReferences(short, air, water, document.temp_c), document.plane, document.created
