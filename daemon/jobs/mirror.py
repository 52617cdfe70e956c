"""Notices a calibration by hand that mirrors every Γ, as one does whose ring was connected backwards.

No earlier calibration is needed: as the frequency rises, a passive load behind a line turns clockwise.
"""

from collections.abc import Collection, Mapping

import numpy as np

from calib import Calibration
from calib.measure.claims import Trace, sense_of_sweep
from daemon.measuring.poller import Acquired

_FEWEST_OF_DEVICE = 5  # frequencies. A device is less tame than a load, and a few points may turn by chance
_WARNING = (
    "Γ may be mirrored, since {} counterclockwise as the frequency rises, which nothing passive does: "
    "check the order of the ring, and its sense in the kit. {}"
)


def mirror_warning(new: Calibration, loads: Collection[str], device: Mapping[int, Acquired]) -> str | None:
    """Returns a warning if Γ turns counterclockwise with frequency through `new`, and otherwise None.

    `loads` are those that were connected by hand and are no standards. The `device`'s raw readings, by
    frequency, are used only if the loads show no sense.
    """
    senses = {sense_of_sweep(trace) for trace in _traces_of(new, loads)} - {0}
    if senses == {1}:
        return _WARNING.format("the loads turn", "A delay in the standards that the kit omits does this too")
    own = [raw for _, raw in sorted(device.items()) if raw.board_serial == new.board_serial]
    if senses or len(own) < _FEWEST_OF_DEVICE:
        return None
    read = new.measure([raw.freq_hz for raw in own], [raw.sample.volts for raw in own])
    if sense_of_sweep(Trace(read.gamma, read.u95)) == 1:
        return _WARNING.format("the device turns", "A sweep too coarse for the cable's length does this too")
    return None


def _traces_of(new: Calibration, loads: Collection[str]) -> list[Trace]:
    """Returns each named load's Γ over frequency, from the readings that the calibration has kept of it."""
    if (references := new.references) is None:
        return []
    rows = [row for row, name in enumerate(references.loads) if name in loads]
    gamma, u95 = [], []
    for freq_hz in sorted(references.powers.keys() & new.points.keys()) if rows else ():
        with np.errstate(all="ignore"):  # a load that was not read well has powers of 0
            gamma.append(new.gamma_of_powers(np.full(len(rows), freq_hz), references.powers[freq_hz][rows]))
            u95.append(new.points[freq_hz].u95_over(gamma[-1]))
    return [Trace(*pair) for pair in zip(np.array(gamma).T, np.array(u95).T, strict=True)]
