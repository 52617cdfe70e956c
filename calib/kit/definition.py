"""What is known about the loads: standards, verification loads, the ring and sliding terminations."""

import cmath
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Complex
from typing import Protocol, runtime_checkable

import numpy as np

from calib.capture import Capture, load_name
from calib.errors import InputError
from calib.kit.ring import SMALLEST_RING, Ring

_OF_THE_RING = re.compile(r"ring[0-9]{1,9}")


@runtime_checkable
class Standard(Protocol):
    """A load of known Γ. `u95_at` is the radius within which that Γ is known."""

    def gamma_at(self, freq_hz: float) -> complex: ...

    def u95_at(self, freq_hz: float) -> float: ...


@dataclass(frozen=True)
class Constant:
    """A standard whose Γ is the same at every frequency."""

    gamma: complex
    u95: float = 0.0

    def gamma_at(self, freq_hz: float) -> complex:
        return complex(self.gamma)

    def u95_at(self, freq_hz: float) -> float:
        return self.u95


def as_standard(name: str, given: object) -> Standard:
    """Returns `given` as a standard, where a number is a constant Γ. Raises InputError if it is neither."""
    if isinstance(given, Complex) and cmath.isfinite(given):
        return Constant(complex(given))
    if not (isinstance(name, str) and isinstance(given, Standard)):
        raise InputError(f"the load {name!r} needs its Γ or a Standard, such as Constant(-1), not {given!r}")
    return given


@dataclass(frozen=True)
class Kit:
    """Says what the loads are. A number in place of a standard is its constant Γ.

    `verify` holds known loads that are kept out of the fit, to check it.

    `sliding` has each sliding termination by name: its positions, all of one unknown |Γ|, and their sense.
    """

    standards: Mapping[str, Standard]
    verify: Mapping[str, Standard] = field(default_factory=dict)
    ring: Ring | None = None
    z0: float = 50.0
    digest: str = ""
    sliding: Mapping[str, Ring] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for group in ("standards", "verify"):
            if not isinstance(given := getattr(self, group), Mapping):
                raise InputError(
                    f"a kit's {group} map names to loads; calib.formats.kit.read_kit reads a kit from a file"
                )
            object.__setattr__(self, group, {name: as_standard(name, one) for name, one in given.items()})
        slides = self.sliding.values() if isinstance(self.sliding, Mapping) else [None]
        if not (isinstance(self.ring, Ring | None) and all(isinstance(slide, Ring) for slide in slides)):
            raise InputError("a kit's ring is a Ring(loads), and its sliding maps each name to a Ring")
        for name, slide in self.sliding.items():
            if len(slide.loads) < SMALLEST_RING:
                raise InputError(
                    f"the termination {name} needs {SMALLEST_RING} positions, not {len(slide.loads)}"
                )
        uses = Counter(self._names)
        if twice := [name for name in self.positions if uses[name] > 1]:
            raise InputError(f"the load {twice[0]} is named twice")

    @property
    def _names(self) -> list[str]:
        """The name of every load that the kit lists, as often as it is listed."""
        return [*self.standards, *self.verify, *(self.ring.loads if self.ring else ()), *self.positions]

    def with_its_spelling(self, capture: Capture) -> Capture:
        """Renames the capture's loads that differ from the kit's only in case or spacing, as in a file."""
        folded = map(load_name, np.unique(capture.load).tolist())
        return capture.spelt_as([*filter(_OF_THE_RING.fullmatch, folded), *self._names])

    @property
    def positions(self) -> tuple[str, ...]:
        """The names of the positions of all the sliding terminations, in order."""
        return tuple(name for slide in self.sliding.values() for name in slide.loads)

    def ring_among(self, loads: Iterable[str]) -> Ring:
        """Returns the kit's own ring, or else ring1, ring2, … of `loads`, in numeric order and clockwise."""
        if self.ring is not None:
            return self.ring
        unknown = set(map(str, loads)) - {*self.standards, *self.verify, *self.positions}
        names = (name for name in unknown if _OF_THE_RING.fullmatch(name))
        return Ring(tuple(sorted(names, key=lambda name: (int(name.removeprefix("ring")), name))))


IDEAL_KIT = Kit({"open": Constant(1), "short": Constant(-1), "match": Constant(0)}, digest="ideal")
