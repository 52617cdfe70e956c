"""Fits a two-port to the Γ that its ports show at several settings of the phase shifter.

With r as the ratio of the two incoming waves, Γ1 = S11 + S12·r and Γ2 = S22 + S21/r. So at any setting
(Γ1 − S11)·(Γ2 − S22) = T, where T = S12·S21. The estimates here are of (S11, T, S22).
"""

from typing import NamedTuple

import numpy as np

from calib.arrays import Complexes
from calib.measure.result import Quality
from calib.statistics import U95_PER_SIGMA
from calib.twoport.errors import Estimate, beyond_noise
from calib.twoport.ports import Reflections
from calib.twoport.result import Doubt, NoResult

_UNKNOWNS = 3
_PASSES = 6  # the fit starts within the noise of its end, and each pass gains a digit or so
_CLEARLY = 10  # on χ²: Γ that moves by this much more than noise could would show a third setting too

LOST = Doubt(Quality.WEAK, "the transmission is lost in the noise, or the phase shifter did not move")
_MISFIT = Doubt(
    Quality.INCONSISTENT,
    "no one two-port fits all the rows: a connection moved, or the six-ports were not read together",
)
_LEAKS = Doubt(Quality.INCONSISTENT, "Γ changes from row to row, but a reflect must transmit nothing")


class Fit(NamedTuple):
    """An estimate of (S11, T, S22) at one frequency, and any reasons not to trust it."""

    estimate: Estimate
    doubts: list[Doubt]


def fit_two_port(one: Reflections, two: Reflections) -> Fit:
    """Fits S11, T and S22 to the two ports' Γ. Where no transmission shows, T is 0 and the doubt is LOST.

    Raises NoResult if the phase shifter's settings are too few or too alike.
    """
    count = len(one.gamma)
    if count < _UNKNOWNS:
        raise NoResult(Quality.UNCERTAIN, "there are fewer than three rows: read three or more settings")
    # One setting puts the points (Γ1, Γ2) on a spot, and two on a line. Only a third takes them off it.
    along, across = np.linalg.svd(_scatter(one, two), compute_uv=False) ** 2
    if beyond_noise(across, count - 2):
        return _fit_curve(one, two)
    if beyond_noise(along / _CLEARLY, count - 1):
        raise NoResult(
            Quality.UNCERTAIN,
            "the phase shifter's settings are too alike: read three or more, spread over a whole turn",
        )
    # |Γ − S11| is about |S21| at every setting, so the furthest Γ limits all three parameters.
    reach = max(np.abs(port.gamma - port.gamma.mean()).max() for port in (one, two))
    mean = _mean(one, two)
    limits = np.diag([reach, reach**2, reach]) / U95_PER_SIGMA
    return Fit(Estimate(mean.value, mean.shared, np.hstack([mean.own, limits, 1j * limits])), [LOST])


def fit_reflect(one: Reflections, two: Reflections) -> Fit:
    """Averages each port's Γ, for a standard that transmits nothing."""
    chi2 = float((np.abs(_scatter(one, two)) ** 2).sum())
    return Fit(_mean(one, two), [_LEAKS] if beyond_noise(chi2, 2 * len(one.gamma) - 2) else [])


def _scatter(*ports: Reflections) -> Complexes:
    """Returns (n, 2): each Γ less its port's mean, in units of that port's noise."""
    return np.array([(port.gamma - port.gamma.mean()) / np.sqrt(port.variance.mean()) for port in ports]).T


def _mean(one: Reflections, two: Reflections) -> Estimate:
    """Returns each port's mean Γ as S11 and S22, with T = 0."""
    gains = np.eye(_UNKNOWNS, dtype=complex)[[0, 2], :, None] * np.full(len(one.gamma), 1 / len(one.gamma))
    return _estimate(np.array([one.gamma.mean(), 0, two.gamma.mean()]), (one, two), gains)


def _estimate(value: Complexes, ports: tuple[Reflections, Reflections], gains: Complexes) -> Estimate:
    """Adds the errors to a value whose derivatives by each port's Γ are `gains`, (2, 3, n)."""
    shared, own = [], []
    for port, gain in zip(ports, gains, strict=True):
        shared.append(gain @ port.shared)
        own.append((gain[..., None] * port.noise).reshape(_UNKNOWNS, -1))
        own.append(gain @ port.passing)
    return Estimate(value, np.hstack(shared), np.hstack(own))


def _fit_curve(one: Reflections, two: Reflections) -> Fit:
    """Finds the two-port whose curve passes nearest to the points, in units of their noise.

    The start solves Γ1·Γ2 = S22·Γ1 + S11·Γ2 + (T − S11·S22), which is linear. Noise in Γ biases that, so
    each pass linearizes x·y − T at the nearest points x = Γ1 − S11, y = Γ2 − S22 (the Gauss–Helmert model).
    """
    ones = np.ones(len(one.gamma))
    s11, rest, s22 = np.linalg.lstsq(np.c_[two.gamma, ones, one.gamma], one.gamma * two.gamma)[0]
    value = np.array([s11, rest + s11 * s22, s22])
    noise1 = noise2 = np.zeros(len(ones), dtype=complex)
    for _ in range(_PASSES):
        x, y = one.gamma - noise1 - value[0], two.gamma - noise2 - value[2]
        sigma = np.sqrt(np.abs(y) ** 2 * one.variance + np.abs(x) ** 2 * two.variance)
        design = np.c_[y, ones, x] / sigma[:, None]
        misfit = (x * y - value[1] + y * noise1 + x * noise2) / sigma
        solver = np.linalg.pinv(design)
        value = value + solver @ misfit
        misfit -= design @ (solver @ misfit)
        noise1, noise2 = one.variance * y.conj() * misfit / sigma, two.variance * x.conj() * misfit / sigma
    estimate = _estimate(value, (one, two), np.array([solver * y / sigma, solver * x / sigma]))
    shifts = np.hstack([design[:, :1] * one.shared, design[:, 2:] * two.shared]) - design @ estimate.shared
    chi2, dof = _unexplained(misfit, shifts), len(ones) - _UNKNOWNS
    widening = np.sqrt(max(1, chi2 / max(dof, 1)))  # the rows scatter by more than the calibration's did
    doubts = [_MISFIT] if beyond_noise(chi2, dof) else []
    return Fit(Estimate(value, estimate.shared, estimate.own * widening), doubts)


def _unexplained(residuals: Complexes, shared: Complexes) -> float:
    """Returns the χ² that is left once shared errors c have been fitted: min |z − G·c|² + |c|².

    The residuals z, and their shifts G, are in units of each reading's noise.
    """
    z, shifts = np.concatenate([residuals.real, residuals.imag]), np.vstack([shared.real, shared.imag])
    fitted = np.linalg.solve(shifts.T @ shifts + np.eye(shifts.shape[1]), shifts.T @ z)
    return float(((z - shifts @ fitted) ** 2).sum() + fitted @ fitted)
