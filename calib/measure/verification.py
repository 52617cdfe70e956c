"""Checks a calibration against loads of known Γ."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calib.arrays import median
from calib.capture import Capture
from calib.kit.definition import Standard, as_standard
from calib.measure.calibration import Calibration, widening_for
from calib.measure.result import Quality
from calib.measure.tracking.tracker import Tracker

COVERAGE = 2.0  # times u95, so that hundreds of checks of a good calibration all pass
LEAST_LIMIT = 0.01  # a kit that states no uncertainty is still not exact
_NO_RESULT = 2.0  # the width of the Smith chart
_UNUSABLE = Quality.CLIPPED | Quality.UNLOCKED | Quality.WEAK


@dataclass(frozen=True)
class Check:
    """The verdict on one known load at one frequency.

    `error` is the distance from the known Γ to the mean reading, or 2 where no reading was usable.
    """

    load: str
    freq_hz: int
    error: float
    limit: float
    passed: bool


def verify(
    calibration: Calibration,
    capture: Capture,
    standards: Mapping[str, Standard],
    tracker: Tracker | None = None,
) -> list[Check]:
    """Compares how `standards` read with their known Γ. Returns a check for each load and frequency.

    Only the calibrated frequencies at which the capture has that load are checked.

    With a `tracker` that is correcting, the check is of what that gives. `visit_s` must be on its clock.
    """
    standards = {name: as_standard(name, given) for name, given in standards.items()}
    capture = capture.spelt_as(standards)
    rows = np.flatnonzero(
        np.isin(capture.load, list(standards)) & np.isin(capture.freq_hz, calibration.frequencies)
    )
    flags = None if capture.flags is None else capture.flags[rows]
    frequencies, values = capture.freq_hz[rows], capture.values[rows]
    if tracker and tracker.correcting and capture.visit_s is not None:
        temp_c = None if capture.temp_c is None else capture.temp_c[rows]
        result = tracker.measure(
            frequencies, values, capture.visit_s[rows], temp_c=temp_c, flags=flags, pooled=False
        )
    else:
        result = calibration.measure(frequencies, values, linear=capture.linear, flags=flags)
    usable = np.isfinite(result.gamma) & ((result.quality & _UNUSABLE) == 0)
    groups: dict[tuple[int, str], list[int]] = {}
    for index, row in enumerate(rows):
        group = groups.setdefault((int(capture.freq_hz[row]), str(capture.load[row])), [])
        if usable[index]:
            group.append(index)
    # `measure` widens u95 when the detectors disagree, but a drifted board must not pass for that.
    u95 = result.u95 / widening_for(result.residual)
    checks = []
    for (freq_hz, load), group in sorted(groups.items()):
        error, own = _NO_RESULT, 0.0
        if group:
            mean = np.average(result.gamma[group], weights=u95[group] ** -2)
            error, own = float(abs(mean - standards[load].gamma_at(freq_hz))), float(median(u95[group]))
        limit = max(LEAST_LIMIT, COVERAGE * math.hypot(own, standards[load].u95_at(freq_hz)))
        checks.append(Check(load, freq_hz, error, limit, bool(group) and error <= limit))
    return checks
