"""The reference plane of a Γ. Two values may be compared or combined only if their planes match."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

StatedPlane = Literal["connector", "switch"]
# A calibration that was solved offline does not know where its standards were.
PlaneName = Literal[StatedPlane, "unstated"]
Witnesses = Mapping[int, Mapping[str, tuple[float, float, float]]]  # re, im and u95, by frequency and load


@dataclass(frozen=True)
class Plane:
    """The identity of a reference plane: where it is, and on which board, standards and fixture it rests.

    `standards` names what fixed the plane: a kit's digest, or the id of one calibration.
    """

    name: PlaneName
    standards: str
    board: str | None = None
    fixture: str = ""

    def mismatch(self, other: "Plane") -> str | None:
        """Names the first of "board", "standards" and "fixture" that differs, or returns None if none does.

        A board with no serial number cannot be told from another, and so matches any.
        """
        if None not in (self.board, other.board) and self.board != other.board:
            return "board"
        if self.standards != other.standards:
            return "standards"
        return "fixture" if self.fixture != other.fixture else None


@dataclass(frozen=True)
class Lineage:
    """What a recalibration inherits from the first calibration at its plane.

    `witnesses` are the internal loads as that one saw them. They are handed on unchanged, so that a standard
    that creeps cannot move the plane by a little at each recalibration.
    """

    standards: str
    witnesses: Witnesses

    def to_dict(self) -> dict[str, Any]:
        witnesses = {
            str(freq_hz): {name: list(seen) for name, seen in loads.items()}
            for freq_hz, loads in self.witnesses.items()
        }
        return {"standards": self.standards, "witnesses": witnesses}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        witnesses = {
            int(freq_hz): {name: (float(re), float(im), float(u95)) for name, (re, im, u95) in loads.items()}
            for freq_hz, loads in stored["witnesses"].items()
        }
        return cls(str(stored["standards"]), witnesses)
