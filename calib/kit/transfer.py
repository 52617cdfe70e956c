"""A board's internal loads as standards at the connector, as in an electronic calibration module.

Seen through a calibration made at the connector, each internal load has an equivalent Γ: that of a load
on the connector which would read the same. Behind a lossy path it can exceed 1.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

from calib.errors import InputError
from calib.kit.definition import Kit
from calib.kit.ring import Ring


@dataclass(frozen=True)
class TransferStandard:
    """An internal load's equivalent Γ at the connector. A frequency that it lacks raises InputError."""

    points: Mapping[int, tuple[float, float, float]]  # re, im and u95 by frequency

    def gamma_at(self, freq_hz: float) -> complex:
        return complex(*self._point(freq_hz)[:2])

    def u95_at(self, freq_hz: float) -> float:
        return self._point(freq_hz)[2]

    def _point(self, freq_hz: float) -> tuple[float, float, float]:
        """Returns (Re Γ, Im Γ, u95) at exactly this frequency, or raises InputError."""
        if round(freq_hz) not in self.points:
            raise InputError(f"no transfer standards at {freq_hz:.0f} Hz: recalibrate by hand")
        return self.points[round(freq_hz)]


@dataclass(frozen=True)
class Transfer:
    """A board's internal loads as seen from the connector, by which a recalibration keeps that plane.

    `origin` is the id of the calibration by hand through which they were measured.
    """

    origin: str
    z0: float
    standards: Mapping[str, TransferStandard]
    verify: Mapping[str, TransferStandard]
    ring: Ring

    def kit(self) -> Kit:
        """Returns the internal loads as a kit for a recalibration, with a digest that names the origin."""
        return Kit(self.standards, self.verify, self.ring, self.z0, digest=f"transfer:{self.origin}")

    def to_dict(self) -> dict[str, Any]:
        loads = {
            role: {
                name: {str(freq): list(point) for freq, point in load.points.items()}
                for name, load in group.items()
            }
            for role, group in (("standards", self.standards), ("verify", self.verify))
        }
        return {"origin": self.origin, "z0": self.z0, "ring": asdict(self.ring), **loads}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        standards, verify = (
            {
                name: TransferStandard({int(freq): (re, im, u95) for freq, (re, im, u95) in points.items()})
                for name, points in stored[role].items()
            }
            for role in ("standards", "verify")
        )
        ring = Ring(tuple(stored["ring"]["loads"]), stored["ring"]["clockwise"])
        return cls(stored["origin"], stored["z0"], standards, verify, ring)
