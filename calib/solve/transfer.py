"""Measures a board's internal loads through a calibration at the connector, to make transfer standards."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from calib.capture import Capture
from calib.errors import CalibrationError
from calib.kit.ring import SMALLEST_RING, Ring, turns_clockwise
from calib.kit.sufficiency import shortfall
from calib.kit.transfer import Transfer, TransferStandard
from calib.measure.calibration import Calibration
from calib.measure.result import Quality

_LEAST_SEPARATION = 0.2  # in Γ. The closer two standards are, the more their errors are magnified elsewhere
# Every flag but two: a load at the rim may read just outside it, and a wide u95 is carried into the standard.
_FAULTS = ~(Quality.NOT_PASSIVE | Quality.UNCERTAIN).value


def measure_transfer(
    calibration: Calibration, capture: Capture, names: Mapping[str, str], ring: Sequence[str]
) -> Transfer:
    """`names` maps the capture's name of each internal load to the board's. `ring` is the board's, in order.

    Beside a ring, the three furthest apart become standards, and the others verify. More would average
    errors that are in truth common to all, since they come from the one calibration, and so understate u95.
    """
    measured = {name: _measure(calibration, capture, label) for label, name in names.items()}
    usable = {name: load for name, load in measured.items() if load}
    circle = np.array([usable[name].gamma_at(calibration.frequencies[0]) for name in ring if name in usable])
    if len(circle) < SMALLEST_RING:
        return _without_ring(calibration, usable)
    others = {name: load for name, load in usable.items() if name not in ring}

    def separation(trio: tuple[str, ...]) -> float:
        return min(
            abs(others[one].gamma_at(freq_hz) - others[other].gamma_at(freq_hz))
            for one, other in combinations(trio, 2)
            for freq_hz in calibration.frequencies
        )

    best = max(combinations(others, 3), key=separation, default=None)
    if best is None or separation(best) < _LEAST_SEPARATION:
        raise CalibrationError(
            "the board has no three distinct internal loads, besides its ring, that read well"
        )
    standards = {name: others.pop(name) for name in best}
    return Transfer(
        calibration.id, calibration.z0, standards, others, Ring(tuple(ring), turns_clockwise(circle))
    )


def _without_ring(calibration: Calibration, usable: Mapping[str, TransferStandard]) -> Transfer:
    """Every load is a standard. Each u95 is widened by √(n/3), so that n of them claim no more than three."""
    for freq_hz in calibration.frequencies:
        ideals = np.array([load.gamma_at(freq_hz) for load in usable.values()], dtype=complex)
        if lack := shortfall(ideals, 0, 0, calibration.detectors):
            raise CalibrationError(f"too few internal loads read well at {freq_hz} Hz: {lack}")
    wider = (len(usable) / 3) ** 0.5
    standards = {
        name: TransferStandard(
            {freq_hz: (re, im, wider * u95) for freq_hz, (re, im, u95) in load.points.items()}
        )
        for name, load in usable.items()
    }
    return Transfer(calibration.id, calibration.z0, standards, {}, Ring(()))


def _measure(calibration: Calibration, capture: Capture, label: str) -> TransferStandard | None:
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
