"""Tests each detector of a six-port against the other three."""

import numpy as np

from calib.arrays import Integers, Mask, Reals
from calib.measure.calibration import Calibration
from calib.measure.junction import monomials
from calib.measure.result import Quality

_GROSS = 10.0  # a factor between the power read and the power due, well beyond any drift
_DRIFT_AT_MOST = 3.0  # the same factor, with room for a wide change of temperature that nothing has tracked
_NEAR_NULL = 0.05  # of its typical power: there a dead detector and a live one read alike
_DOUBTS = ~(Quality.DEGRADED | Quality.UNCERTAIN).value
_OF_DRIFT = (Quality.OUT_OF_RANGE | Quality.NOT_PASSIVE).value


def power_ratios(
    calibration: Calibration, freq_hz: Integers, volts: Reals, detector: int, doubts: int = _DOUBTS
) -> Reals:
    """Returns, for each reading, the power that `detector` reads over that which the other three imply.

    It is NaN where their Γ has any of the quality flags in `doubts`, or lies near this detector's null.
    """
    others = calibration.measure(freq_hz, volts, without=detector)
    matrices, noise = calibration.at(freq_hz)
    with np.errstate(all="ignore"):
        read = calibration.powers(freq_hz, volts).value / noise.balance
        due = np.einsum("nkm,nm->nk", matrices, monomials(others.gamma)) / noise.balance
        level = np.delete(read, detector, axis=1).sum(axis=1) / np.delete(due, detector, axis=1).sum(axis=1)
        informative = ((others.quality & doubts) == 0) & (due[:, detector] > _NEAR_NULL * due.mean(axis=1))
        return np.where(informative, read[:, detector] / (level * due[:, detector]), np.nan)


def is_sound(calibration: Calibration, freq_hz: Integers, volts: Reals, detector: int) -> Mask:
    """Marks the readings in which `detector` works.

    Either all four detectors give an unflagged Γ, or this one is off by no more than drift explains.
    """
    ratios = power_ratios(calibration, freq_hz, volts, detector, _DOUBTS & ~_OF_DRIFT)
    near = (ratios > 1 / _DRIFT_AT_MOST) & (ratios < _DRIFT_AT_MOST)
    return np.asarray(near | (calibration.measure(freq_hz, volts).quality == 0))


def failed_detectors(calibration: Calibration, freq_hz: Integers, volts: Reals) -> Integers:
    """Returns, for each reading, the index of the detector that has failed, or −1.

    That is the only one that is grossly wrong while the other three give a passive Γ.
    """
    ratios = np.array([power_ratios(calibration, freq_hz, volts, detector) for detector in range(4)])
    gross = (ratios < 1 / _GROSS) | (ratios > _GROSS)
    return np.where(gross.sum(axis=0) == 1, gross.argmax(axis=0), -1)
