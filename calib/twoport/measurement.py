"""From two calibrations and a pair's readings to a device's S-parameters."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from calib.arrays import Complexes, Reals
from calib.errors import CalibrationError, InputError
from calib.measure.calibration import Calibration
from calib.measure.geometry import is_degenerate
from calib.measure.result import U95_LIMIT, Quality
from calib.twoport.connection import ORDINALS, Calibrations, Connection
from calib.twoport.errors import Estimate
from calib.twoport.fit import Fit
from calib.twoport.ports import PairReadings
from calib.twoport.result import Doubt, NoResult, TwoPort
from calib.twoport.sign import settle_sign, signed_root
from calib.twoport.trl import UNKNOWN_REFLECT, Standards, Trl, check_standards, corrected, reflect_signs

_ACTIVE_BEYOND = 2.0  # times u95, as for a one-port
_MIRRORED = "cannot tell Γ from its mirror image beyond the chart's rim"


def measure_two_port(
    first: Calibration,
    second: Calibration,
    device: PairReadings,
    *,
    delay_s: float | None = None,
    trl: Trl | None = None,
) -> TwoPort:
    """Returns S11, S21 and S22 of a reciprocal device, at each frequency of its readings.

    `delay_s` is the device's rough delay, which settles the sign of S21. With `trl`, the calibrations may
    be rough. A doubtful frequency is flagged; if none has a result, this raises CalibrationError.
    """
    if delay_s is not None and not math.isfinite(delay_s):
        raise InputError("the delay must be a finite number")
    pair = first, second
    _check_calibrations(pair)
    connections = [Connection("device", pair, device)]
    _check_order(pair, device, connections[0].usable_rows)
    if trl:
        connections += [Connection(name, pair, getattr(trl, name)) for name in ("thru", "reflect", "line")]
    freq_hz = np.unique(device.freq_hz)
    s, u95 = np.full((len(freq_hz), 3), complex(np.nan, np.nan)), np.full((len(freq_hz), 3), np.nan)
    doubts: list[list[Doubt]] = []
    band: dict[int, Standards] = {}
    with np.errstate(all="ignore"):  # a line that equals the thru divides by zero on its way to a flag
        for row, freq in enumerate(freq_hz.tolist()):
            try:
                estimate, found = _solve(freq, pair, connections, trl, band)
            except NoResult as error:
                doubts.append([error.doubt])
            else:
                s[row], u95[row] = _s_parameters(freq, estimate, delay_s or 0.0)
                doubts.append(found or list(_implausible(s[row], u95[row])))
    if np.isnan(s).all():
        raise CalibrationError(f"no frequency has a result; at {freq_hz[0]} Hz: {doubts[0][0].cause}")
    warnings = [warning for connection in connections for warning in connection.warnings()]
    if trl is None:
        warnings += _plane_warnings(pair)
    elif band:
        rows = np.searchsorted(freq_hz, list(band))
        signs = reflect_signs(list(band.values()), trl)
        warnings += check_standards(list(band.values()), signs, trl)
        s[rows[signs < 0], ::2] *= -1
        for row in rows[signs == 0]:
            doubts[row].append(UNKNOWN_REFLECT)
    if (sound := np.flatnonzero([not found for found in doubts])).size:
        signed = settle_sign(1.0 * freq_hz[sound], s[sound, 1], u95[sound, 1], delay_s)
        s[sound, 1] = signed.s21
        warnings += signed.warnings
        for row, cause in zip(sound.tolist(), signed.causes, strict=True):
            doubts[row] += [Doubt(Quality.UNCERTAIN, cause)] if cause else []
    if delay_s is None:
        warnings.append("no --delay-ps was given, so the device is taken to be shorter than a wavelength")
    quality = np.array([sum({flag for doubt in found for flag in doubt.flag}) for found in doubts])
    causes = tuple(tuple(doubt.cause for doubt in found) for found in doubts)
    return TwoPort(freq_hz, s, u95, quality, causes, tuple(warnings), first.z0)


def _check_calibrations(pair: Calibrations) -> None:
    """Raises InputError unless the calibrations are of two different six-ports, with the same z0."""
    for ordinal, calibration in zip(ORDINALS, pair, strict=True):
        if calibration.detectors < 4:
            raise InputError(f"the {ordinal} calibration is of a five-port, which {_MIRRORED}")
    first, second = pair
    if first.id == second.id or (first.board_serial and first.board_serial == second.board_serial):
        raise InputError("both calibrations are of the same board: each six-port needs its own")
    if first.z0 != second.z0:
        raise InputError(
            f"the calibrations refer to {first.z0:g} Ω and {second.z0:g} Ω: use kits with the same z0"
        )


def _check_order(pair: Calibrations, device: PairReadings, usable_rows: int) -> None:
    """Refuses calibrations that fit the readings far better the other way round."""
    exchanged_rows = 0
    with suppress(InputError):  # one is of volts and the other of powers, so the order was right
        exchanged_rows = Connection("device", pair[::-1], device).usable_rows
    if exchanged_rows > max(2 * usable_rows, len(device.values) / 2):
        raise InputError("the calibrations are in the wrong order: the first must be that of columns 1 to 4")


def _plane_warnings(pair: Calibrations) -> Iterator[str]:
    """Yields a warning for each calibration whose plane is at its switch rather than its connector."""
    for ordinal, calibration in zip(ORDINALS, pair, strict=True):
        if calibration.plane.name == "switch":
            yield f"the {ordinal} calibration ends at its switch, so the result includes the path from there"


def _solve(
    freq_hz: int,
    pair: Calibrations,
    connections: list[Connection],
    trl: Trl | None,
    band: dict[int, Standards],
) -> Fit:
    """Fits the device at one frequency, corrected by `trl` if that is given, or raises NoResult.

    If the standards are sound, what they showed is added to `band`.
    """
    for ordinal, calibration in zip(ORDINALS, pair, strict=True):
        if freq_hz not in calibration.points:
            raise NoResult(Quality.UNCALIBRATED, f"the {ordinal} calibration lacks this frequency")
        if is_degenerate(calibration.points[freq_hz].matrix):
            raise NoResult(
                Quality.UNCERTAIN, f"the {ordinal} six-port {_MIRRORED}: its q-points lie near one circle"
            )
    fits = [connection.fit(freq_hz) for connection in connections]
    if trl is None:
        return fits[0]
    estimate, standards, of_trl = corrected([fit.estimate for fit in fits], trl.nominal_reflect)
    if not np.isfinite(estimate.value).all():
        raise NoResult(Quality.UNCERTAIN, "the standards give no solution: are two of the files the same?")
    if not of_trl and not any(fit.doubts for fit in fits[1:]):
        band[freq_hz] = standards
    return Fit(estimate, [doubt for fit in fits for doubt in fit.doubts] + of_trl)


def _s_parameters(freq_hz: int, estimate: Estimate, delay_s: float) -> tuple[Complexes, Reals]:
    """Returns (S11, S21, S22) and their u95, where S21 is the root of T that suits the delay.

    The error of S21 is ΔT / (2·S21), or √ΔT if T is next to nothing.
    """
    s, u95 = estimate.value.copy(), estimate.u95()
    s[1] = signed_root(np.array(freq_hz), s[1], delay_s)
    u95[1] /= max(2 * abs(s[1]), np.sqrt(u95[1]))
    return s, u95


def _implausible(s: Complexes, u95: Reals) -> Iterator[Doubt]:
    """Yields a doubt if u95 is too wide, or else if the device seems to have gain."""
    if not u95.max() <= U95_LIMIT:
        yield Doubt(Quality.UNCERTAIN, f"u95 exceeds {U95_LIMIT}: spread the settings over a whole turn")
    elif np.linalg.norm(s[[[0, 1], [1, 2]]], 2) > 1 + _ACTIVE_BEYOND * np.linalg.norm(u95):
        yield Doubt(Quality.NOT_PASSIVE, "the device has gain, or a standard was not what it should be")
