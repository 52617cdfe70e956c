"""Measures a board's internal loads through a calibration at the connector, to make transfer standards."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from calib.capture import Capture
from calib.errors import CalibrationError
from calib.kit.ring import SMALLEST_RING, Ring, turns_clockwise
from calib.kit.transfer import Transfer, TransferStandard
from calib.measure.calibration import Calibration
from calib.measure.result import Quality

_LEAST_SEPARATION = 0.2
_FAULTS = ~(Quality.NOT_PASSIVE | Quality.UNCERTAIN).value


def measure_transfer(
    calibration: Calibration, capture: Capture, names: Mapping[str, str], ring: Sequence[str]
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
    if len(circle) < SMALLEST_RING:
        raise CalibrationError(f"the board has fewer than {SMALLEST_RING} ring loads that read well")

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
    return Transfer(
        calibration.id, calibration.z0, standards, usable, Ring(tuple(ring), turns_clockwise(circle))
    )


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
