"""Gives a calibration by hand its transfer standards, and tries a recalibration from them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from calib import Calibration, CalibrationError, Capture, Kit
from calib.solve.transfer import advice, internal_part, measure_transfer, weakness
from daemon.jobs.plan import Plan, middle_of


def with_transfer(
    new: Calibration, capture: Capture, plan: Plan, solve: Callable[[Capture, Kit], Calibration]
) -> tuple[Calibration, str | None]:
    """Adds transfer standards to a calibration by hand. Returns the calibration, and a warning or None.

    Unless the internal loads make up the usual kit, a recalibration from them is tried on the readings in
    hand, while the person is there. `solve` makes that trial, and raises CalibrationError if it is refused.
    The calibration then comes back unchanged, and the warning says why.
    """
    if not (names := plan.internal_loads()):
        return new, None
    try:
        transfer = measure_transfer(new, capture, names, plan.internal_ring())
    except CalibrationError as error:
        return new, f"no transfer standards: {error}"
    if transfer.ring.loads:
        return replace(new, transfer=transfer), None
    try:
        trial = solve(internal_part(capture, names, new.frequencies), transfer.kit())
    except CalibrationError as error:
        remedy = advice(transfer, middle_of(new.frequencies), new.detectors)
        return new, f"no transfer standards: the internal loads cannot fix the junction ({error}): {remedy}"
    connected = capture.only(np.isin(capture.load, list(plan.by_hand)))
    return replace(new, transfer=transfer), weakness(new, transfer, trial, connected)
