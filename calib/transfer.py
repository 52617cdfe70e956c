"""A board's internal loads as standards at the connector, as in an electronic calibration module.

Seen through a calibration made at the connector, each internal load has an equivalent Γ: that of a load
on the connector which would read the same. Behind a lossy path it can exceed 1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from calib.capture import Capture
from calib.errors import CalibrationError, InputError
from calib.kit import Kit, Ring
from calib.measurement import Quality

if TYPE_CHECKING:
    from calib.calibration import Calibration

_LEAST_SEPARATION = 0.2
_SMALLEST_RING = 5
_FAULTS = ~Quality.NOT_PASSIVE.value


@dataclass(frozen=True)
class TransferStandard:
    points: Mapping[int, tuple[float, float, float]]  # re, im and u95 by frequency

    def gamma_at(self, freq_hz: float) -> complex:
        return complex(*self._point(freq_hz)[:2])

    def u95_at(self, freq_hz: float) -> float:
        return self._point(freq_hz)[2]

    def _point(self, freq_hz: float) -> tuple[float, float, float]:
        if round(freq_hz) not in self.points:
            raise InputError(f"no transfer standards at {freq_hz:.0f} Hz: recalibrate by hand")
        return self.points[round(freq_hz)]


@dataclass(frozen=True)
class Transfer:
    """`origin` is the id of the calibration by hand."""

    origin: str
    z0: float
    standards: Mapping[str, TransferStandard]
    verify: Mapping[str, TransferStandard]
    ring: Ring

    def kit(self) -> Kit:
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


def measure_transfer(
    calibration: "Calibration", capture: Capture, names: Mapping[str, str], ring: Sequence[str]
) -> Transfer:
    """`names` maps the capture's name of each internal load to the board's. `ring` is the board's, in order.

    The three furthest apart become standards, and the others verify. More standards would average errors
    that are in truth common to all, since they come from the one calibration, and so understate u95.
    """
    measured = {name: _measure(calibration, capture, label) for label, name in names.items()}
    usable = {name: load for name, load in measured.items() if load}
    circle = np.array(
        [usable.pop(name).gamma_at(calibration.frequencies[0]) for name in ring if name in usable]
    )
    if len(circle) < _SMALLEST_RING:
        raise CalibrationError(f"the board has fewer than {_SMALLEST_RING} ring loads that read well")
    clockwise = bool(np.sum(circle.conj() * np.roll(circle, -1)).imag < 0)

    def separation(trio: tuple[str, ...]) -> float:
        return min(
            abs(usable[one].gamma_at(freq_hz) - usable[other].gamma_at(freq_hz))
            for one, other in combinations(trio, 2)
            for freq_hz in calibration.frequencies
        )

    best = max(combinations(usable, 3), key=separation, default=None)
    if best is None or separation(best) < _LEAST_SEPARATION:
        raise CalibrationError(
            "the board has no three distinct internal loads, besides its ring, that read well"
        )
    standards = {name: usable.pop(name) for name in best}
    return Transfer(calibration.id, calibration.z0, standards, usable, Ring(tuple(ring), clockwise))


def _measure(calibration: "Calibration", capture: Capture, label: str) -> TransferStandard | None:
    points = {}
    for freq_hz in calibration.frequencies:
        rows = (capture.load == label) & (capture.freq_hz == freq_hz)
        flags = None if capture.flags is None else capture.flags[rows]
        result = calibration.measure(freq_hz, capture.values[rows], linear=capture.linear, flags=flags)
        if not rows.any() or (result.quality & _FAULTS).any():
            return None
        gamma = complex(result.gamma.mean())
        points[freq_hz] = (gamma.real, gamma.imag, float(np.mean(result.u95)))
    return TransferStandard(points)
