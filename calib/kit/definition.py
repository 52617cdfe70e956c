"""What is known about the loads: standards, verification loads, the ring and sliding terminations."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from calib.errors import InputError
from calib.kit.ring import SMALLEST_RING, Ring


class Standard(Protocol):
    """A load of known Γ. `u95_at` is the radius within which that Γ is known."""

    def gamma_at(self, freq_hz: float) -> complex: ...

    def u95_at(self, freq_hz: float) -> float: ...


@dataclass(frozen=True)
class Constant:
    gamma: complex
    u95: float = 0.0

    def gamma_at(self, freq_hz: float) -> complex:
        return complex(self.gamma)

    def u95_at(self, freq_hz: float) -> float:
        return self.u95


@dataclass(frozen=True)
class Kit:
    """`verify` holds known loads that are kept out of the fit, to check it.

    `sliding` has each sliding termination by name: its positions, all of one unknown |Γ|, and their sense.
    """

    standards: Mapping[str, Standard]
    verify: Mapping[str, Standard] = field(default_factory=dict)
    ring: Ring | None = None
    z0: float = 50.0
    digest: str = ""
    sliding: Mapping[str, Ring] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, slide in self.sliding.items():
            if len(slide.loads) < SMALLEST_RING:
                raise InputError(
                    f"the termination {name} needs {SMALLEST_RING} positions, not {len(slide.loads)}"
                )
        uses = Counter(
            [*self.standards, *self.verify, *(self.ring.loads if self.ring else ()), *self.positions]
        )
        if twice := [name for name in self.positions if uses[name] > 1]:
            raise InputError(f"the load {twice[0]} is named twice")

    @property
    def positions(self) -> tuple[str, ...]:
        """Of all the sliding terminations, in order."""
        return tuple(name for slide in self.sliding.values() for name in slide.loads)

    def ring_among(self, loads: Iterable[str]) -> Ring:
        """The kit's own ring, or else ring1, ring2, … of `loads` in numeric order, clockwise."""
        if self.ring is not None:
            return self.ring
        unknown = set(map(str, loads)) - {*self.standards, *self.verify, *self.positions}
        names = (name for name in unknown if re.fullmatch(r"ring[0-9]{1,9}", name))
        return Ring(tuple(sorted(names, key=lambda name: (int(name.removeprefix("ring")), name))))


IDEAL_KIT = Kit({"open": Constant(1), "short": Constant(-1), "match": Constant(0)}, digest="ideal")
