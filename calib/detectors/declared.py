"""Detector laws that are declared, for boards that cannot sweep. Each is nominal.

`tolerance` is the standard deviation of a detector's slope in dB per dB, at any one frequency.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Reals
from calib.detectors.linearization import NEPERS_PER_DB, RIPPLE_TERMS, TERMS, Linearization
from calib.errors import InputError

TOLERANCE = 0.02  # assumed, where the user states none
# The RMS of a logarithmic detector's ripple, for an amplitude of 0.1 dB. Assumed: the data sheets only bound
# the whole error, by 1 dB.
USUAL_RIPPLE = 0.07 * NEPERS_PER_DB
_ALIKE = 0.5  # the assumed correlation between the errors of two detectors of one type
_SQUARE_ERRORS = (4, 0, 0, 0)  # c₁·V/(V + V₀) changes the slope at V₀ by c₁/4
_TABLE_ERRORS = (1, 0.1, 0, 0)  # of slope, and of curvature
_TABLE_POINTS = 400  # so that straight lines between them follow a diode: 0.15 dB apart over 60 dB
_LOG_RANGE_DBM = np.array([-200.0, 100.0])  # the ends of a straight law's table, beyond any real reading


def _covariance(tolerance: float, sizes: tuple[float, ...], count: int) -> Reals:
    """Returns the covariance of the coefficients of `count` detectors of one type.

    A detector's errors are independent, of `sizes` times `tolerance`. Detectors correlate by `_ALIKE`.
    """
    between_detectors = _ALIKE + (1 - _ALIKE) * np.eye(count)
    of_one_detector = np.diag(np.square(sizes)) * tolerance**2
    return np.kron(between_detectors, of_one_detector)


def square_law(tolerance: float = TOLERANCE) -> Linearization:
    """Returns the law of four ideal diodes, whose power is proportional to the voltage.

    Either polarity will do. The offsets are zero until `Linearization.with_dark` sets them.
    """
    zeros, unlimited = np.zeros(4), np.full(4, np.finfo(float).max / 2)
    return Linearization(
        offsets=zeros,
        dark_noise=zeros,
        polarity=zeros,
        knee=np.ones(4),
        coefficients=np.zeros((4, TERMS)),
        covariance=_covariance(tolerance, _SQUARE_ERRORS, 4),
        highest=unlimited,
    )


def logarithmic(
    slope_v_per_db: ArrayLike, intercept_dbm: ArrayLike, tolerance: float = TOLERANCE
) -> Linearization:
    """Returns the law of logarithmic detectors: V = slope · (dBm − intercept).

    Give one value for all detectors, or one for each. Raises InputError for unequal counts or a slope of 0.
    """
    sizes = {np.size(slope_v_per_db), np.size(intercept_dbm)} - {1}
    if len(sizes) > 1:
        raise InputError("the slopes and the intercepts are for different numbers of detectors")
    slope, intercept = (
        np.full(max(sizes, default=4), given, float) for given in (slope_v_per_db, intercept_dbm)
    )
    if not slope.all():
        raise InputError("a logarithmic detector's slope cannot be 0")
    return _from_curves(
        [
            (gain * (_LOG_RANGE_DBM - zero), _LOG_RANGE_DBM)
            for gain, zero in zip(slope, intercept, strict=True)
        ],
        tolerance,
    )


def tabulated(volts: ArrayLike, dbm: ArrayLike, tolerance: float = TOLERANCE) -> Linearization:
    """Returns the law that interpolates a table of volts against dBm.

    `volts` has a row for each of `dbm`: one value for all detectors, or one for each. Raises InputError
    unless there are two or more rows and each curve is strictly monotonic.
    """
    levels = np.asarray(dbm, dtype=float)
    order = np.argsort(levels)
    columns = np.asarray(volts, dtype=float).reshape(len(levels), -1)[order].T
    columns = columns.repeat(4, axis=0) if len(columns) == 1 else columns
    if len(levels) < 2 or not (np.diff(levels[order]) > 0).all():
        raise InputError("a detector table needs two or more rows, each at a power of its own")
    for number, column in enumerate(columns, 1):
        if not ((np.diff(column) > 0).all() or (np.diff(column) < 0).all()):
            raise InputError(f"detector {number}'s voltage must only rise, or only fall, with power")
    return _from_curves([_resampled(column, levels[order]) for column in columns], tolerance)


def _resampled(volts: Reals, dbm: Reals) -> tuple[Reals, Reals]:
    """Interpolates one detector's curve on a fine, even grid of dBm, and returns (volts, dBm).

    Against dBm, a logarithmic detector is straight in V and a diode in ln V, so the straighter is used.
    """
    fine = np.linspace(dbm[0], dbm[-1], _TABLE_POINTS)
    if (volts * volts[0] > 0).all():
        logs = np.log(np.abs(volts))
        if abs(np.corrcoef(logs, dbm)[0, 1]) > abs(np.corrcoef(volts, dbm)[0, 1]) + 1e-12:
            return np.sign(volts[0]) * np.exp(np.interp(fine, dbm, logs)), fine
    return np.interp(fine, dbm, volts), fine


def _from_curves(curves: list[tuple[Reals, Reals]], tolerance: float) -> Linearization:
    """Builds a tabulated law from each detector's (volts, dBm).

    A logarithmic law also gets the uncertainty of a usual ripple, unless `tolerance` is 0.
    """
    law = replace(
        square_law().of_first(len(curves)),
        covariance=_covariance(tolerance, _TABLE_ERRORS, len(curves)),
        table=np.array([np.stack(curve)[:, np.argsort(curve[0])] for curve in curves]),
    )
    if not (law.logarithmic and tolerance):
        return law
    return with_ripple(law, np.full(law.table[:, 0].shape, USUAL_RIPPLE), law.covariance)


def with_ripple(law: Linearization, ripple: Reals, covariance: Reals) -> Linearization:
    """Returns a tabulated law with the added uncertainty of a ripple of this RMS, in nepers.

    `covariance` is that of the first four errors of each detector's table.
    """
    terms = TERMS + RIPPLE_TERMS
    whole, first = np.eye(law.detectors * terms), np.arange(law.detectors * terms) % terms < TERMS
    whole[np.ix_(first, first)] = covariance
    return replace(law, ripple=ripple, coefficients=np.zeros((law.detectors, terms)), covariance=whole)
