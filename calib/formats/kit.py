"""Kit files: what the standards are, which loads only verify, and which form the ring or slide."""

import hashlib
from collections import Counter
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from calib import Constant, Kit, Ring, Standard
from calib.errors import InputError
from calib.formats.names import load_name
from calib.formats.toml import explain, read_toml
from calib.formats.touchstone import read_touchstone
from calib.kit.ring import SMALLEST_RING
from calib.kit.sliding import FEWEST_SLIDES
from calib.kit.standards import Modelled, Tabulated
from calib.kit.sufficiency import FEWEST_STANDARDS

# The multipliers that data sheets use.
_FARADS = {"c0": 1e-15, "c1": 1e-27, "c2": 1e-36, "c3": 1e-45}
_HENRIES = {"l0": 1e-12, "l1": 1e-24, "l2": 1e-33, "l3": 1e-42}
_LOOKS_LIKE_SI = 1e-9
_Folded = BeforeValidator(lambda value: load_name(value) if isinstance(value, str) else value)
_Kind = Literal["open", "short", "load"]
_KIND_BY_NAME: dict[str, _Kind] = {"open": "open", "short": "short", "load": "load", "match": "load"}


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _Load(_Section):
    """A known load in a kit file, given by a Touchstone file, a constant Γ or a coefficient model."""

    touchstone: str | None = None
    gamma: tuple[float, float] | None = None
    u95: float = Field(0, ge=0, le=1)
    type: Annotated[_Kind | None, _Folded] = None
    delay_ps: float = Field(0, ge=-1e6, le=1e6)
    loss_gohm_s: float = Field(0, ge=0, le=1e4)
    offset_z0: float | None = Field(None, gt=0)
    r: float | None = Field(None, ge=0)
    c0: float = 0
    c1: float = 0
    c2: float = 0
    c3: float = 0
    l0: float = 0
    l1: float = 0
    l2: float = 0
    l3: float = 0

    @model_validator(mode="after")
    def _one_definition(self) -> Self:
        """Refuses a load that is not defined in exactly one way, or whose units are plainly wrong."""
        modelled = bool(self.model_fields_set - {"touchstone", "gamma", "u95"})
        if modelled + (self.touchstone is not None) + (self.gamma is not None) != 1:
            raise ValueError("give exactly one of touchstone, gamma, or a coefficient model")
        if self.gamma and abs(complex(*self.gamma)) > 2:
            raise ValueError("gamma is [re, im], and this is far outside the Smith chart")
        for key, unit in {"delay_ps": 1e-12, **_FARADS, **_HENRIES}.items():
            if 0 < abs(getattr(self, key)) < _LOOKS_LIKE_SI:
                raise ValueError(f"{key} is in units of {unit:g}, as on a data sheet")
        return self

    def standard(self, name: str, path: Path, z0: float) -> Standard:
        """Builds the standard that this table defines. A Touchstone file is found from the kit's `path`.

        Raises InputError if the load's type is unknown, or it has a coefficient of another type.
        """
        if self.gamma is not None:
            return Constant(complex(*self.gamma), self.u95)
        if self.touchstone is not None:
            return read_touchstone(path.parent / self.touchstone.replace("\\", "/"), z0, self.u95)
        kind = self.type or _KIND_BY_NAME.get(name)
        if kind is None:
            raise InputError(f'{path}: {name} needs type = "open", "short" or "load"')
        units, foreign = (
            (_FARADS, {*_HENRIES, "r"})
            if kind == "open"
            else (_HENRIES, set(_FARADS) if kind == "short" else set())
        )
        if misplaced := sorted(self.model_fields_set & foreign):
            raise InputError(f"{path}: {name} is of type {kind}, which has no {misplaced[0]}")
        return Modelled(
            kind,
            tuple(getattr(self, key) * unit for key, unit in units.items()),
            resistance=self.r if self.r is not None else (z0 if kind == "load" else 0.0),
            delay=self.delay_ps * 1e-12,
            loss=self.loss_gohm_s * 1e9,
            offset_z0=self.offset_z0 or z0,
            z0=z0,
            u95=self.u95,
            shunt=tuple(getattr(self, key) * unit for key, unit in _FARADS.items()) if kind == "load" else (),
        )


class _Ring(_Section):
    """The ring, or a sliding termination, in a kit file."""

    loads: list[Annotated[str, _Folded]] = Field(min_length=SMALLEST_RING, max_length=256)
    sense: Annotated[Literal["clockwise", "counterclockwise", "anticlockwise"], _Folded] = "clockwise"

    def ring(self) -> Ring:
        return Ring(tuple(self.loads), self.sense == "clockwise")


class _KitFile(_Section):
    version: Literal[1] = 1
    z0: float = Field(50, gt=0)
    standards: dict[str, _Load] = Field(min_length=1, max_length=256)
    verify: dict[str, _Load] = Field({}, max_length=256)
    ring: _Ring | None = None
    sliding: dict[str, _Ring] = Field({}, max_length=16)

    @model_validator(mode="after")
    def _enough_standards(self) -> Self:
        """Refuses a kit that has neither three standards nor two sliding terminations."""
        if len(self.standards) < FEWEST_STANDARDS and len(self.sliding) < FEWEST_SLIDES:
            raise ValueError(
                f"standards: needs at least {FEWEST_STANDARDS}, or else two [sliding.NAME] terminations of "
                f"different |Γ|{', and the kit has only one' if self.sliding else ''}"
            )
        return self

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        """Refuses a kit that names a load twice, or uses the name `dark` or `dut`."""
        listed = [name for group in (self.ring, *self.sliding.values()) if group for name in group.loads]
        names = Counter(map(load_name, [*self.standards, *self.verify, *listed]))
        if twice := [name for name, count in names.items() if count > 1]:
            raise ValueError(f"the load {twice[0]} is named twice")
        if reserved := sorted({"dark", "dut"} & set(names)):
            raise ValueError(f"{reserved[0]} cannot be a load of the kit")
        return self


def _parsed(path: Path | str) -> _KitFile:
    """Reads and validates a kit file. Raises InputError, which names the key at fault."""
    try:
        return _KitFile.model_validate(read_toml(path))
    except ValidationError as error:
        raise InputError(explain(error, str(path), _KitFile)) from None


def touchstone_names(path: Path | str) -> dict[tuple[str, str], str]:
    """Returns the Touchstone files that a kit file names, by (table, load), without reading them."""
    parsed = _parsed(path)
    return {
        (table, name): load.touchstone.replace("\\", "/")
        for table, loads in (("standards", parsed.standards), ("verify", parsed.verify))
        for name, load in loads.items()
        if load.touchstone is not None
    }


def read_kit(path: Path | str) -> Kit:
    """Reads a kit file and its Touchstone files. Raises InputError if any cannot be used.

    The digest is of the values, in Touchstone files too, so saving a file anew does not change it.
    """
    parsed = _parsed(path)
    standards, verify = (
        {
            load_name(name): load.standard(load_name(name), Path(path), parsed.z0)
            for name, load in group.items()
        }
        for group in (parsed.standards, parsed.verify)
    )
    digest = hashlib.sha256(parsed.model_dump_json(exclude_defaults=True).encode())
    for standard in (*standards.values(), *verify.values()):
        if isinstance(standard, Tabulated):
            digest.update(standard.freq_hz.tobytes() + standard.gamma.astype("<c8").tobytes())
    ring = parsed.ring.ring() if parsed.ring else None
    sliding = {name: slide.ring() for name, slide in parsed.sliding.items()}
    return Kit(standards, verify=verify, ring=ring, z0=parsed.z0, digest=digest.hexdigest(), sliding=sliding)
