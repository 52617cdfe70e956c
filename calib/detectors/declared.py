"""Detector laws that are declared, for boards that cannot sweep. They are taken as exact."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Reals
from calib.detectors.linearization import TERMS, Linearization
from calib.errors import InputError

_TABLE_POINTS = 400
_LOG_RANGE_DBM = np.array([-200.0, 100.0])


def square_law() -> Linearization:
    """Power is proportional to the voltage, of either polarity, less the offset that dark rows show."""
    zeros, unlimited = np.zeros(4), np.full(4, np.finfo(float).max / 2)
    return Linearization(
        zeros, zeros, zeros, np.ones(4), np.zeros((4, TERMS)), np.zeros((4 * TERMS, 4 * TERMS)), unlimited
    )


def logarithmic(slope_v_per_db: ArrayLike, intercept_dbm: ArrayLike) -> Linearization:
    """V = slope · (dBm − intercept), with one value for all detectors or one for each."""
    slope, intercept = (
        np.broadcast_to(np.asarray(given, float), 4) for given in (slope_v_per_db, intercept_dbm)
    )
    if not slope.all():
        raise InputError("a logarithmic detector's slope cannot be 0")
    return _from_curves(
        [
            (gain * (_LOG_RANGE_DBM - zero), _LOG_RANGE_DBM)
            for gain, zero in zip(slope, intercept, strict=True)
        ]
    )


def tabulated(volts: ArrayLike, dbm: ArrayLike) -> Linearization:
    """`volts` has a row for each of `dbm`: one value for all detectors, or four."""
    levels = np.asarray(dbm, dtype=float)
    order = np.argsort(levels)
    columns = np.broadcast_to(np.asarray(volts, dtype=float).reshape(len(levels), -1), (len(levels), 4))[
        order
    ].T
    if len(levels) < 2 or not (np.diff(levels[order]) > 0).all():
        raise InputError("a detector table needs two or more rows, each at a power of its own")
    for number, column in enumerate(columns, 1):
        if not ((np.diff(column) > 0).all() or (np.diff(column) < 0).all()):
            raise InputError(f"detector {number}'s voltage must only rise, or only fall, with power")
    return _from_curves([_resampled(column, levels[order]) for column in columns])


def _resampled(volts: Reals, dbm: Reals) -> tuple[Reals, Reals]:
    """Against dBm, a logarithmic detector is straight in V and a diode in ln V. Follows the straighter."""
    fine = np.linspace(dbm[0], dbm[-1], _TABLE_POINTS)
    if (volts * volts[0] > 0).all():
        logs = np.log(np.abs(volts))
        if abs(np.corrcoef(logs, dbm)[0, 1]) > abs(np.corrcoef(volts, dbm)[0, 1]) + 1e-12:
            return np.sign(volts[0]) * np.exp(np.interp(fine, dbm, logs)), fine
    return np.interp(fine, dbm, volts), fine


def _from_curves(curves: list[tuple[Reals, Reals]]) -> Linearization:
    return replace(
        square_law(), table=np.array([np.stack(curve)[:, np.argsort(curve[0])] for curve in curves])
    )
