"""Measures logarithmic detectors' curves from a level sweep, and gives them as a table.

Let x be ln P by the straight line of the declared law. The curve of detector k is x + s_k(x), where s_k is a
sum of cubic B-splines, and each reading must be the sum that `sweep_model` describes. That is linear in all
the unknowns. The splines have a Gaussian prior, so where the sweep shows little they fall back to the line,
and their uncertainty to a usual ripple. No sweep shows a scale that all curves share: the junction fixes it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.arrays import Integers, Mask, Reals, group_means, groups_of
from calib.capture import Capture
from calib.detectors.declared import USUAL_RIPPLE, with_ripple
from calib.detectors.linearization import NEPERS_PER_DB, Linearization, by_detector
from calib.detectors.sweep_model import (
    FEWEST_LEVELS,
    RCOND,
    binned,
    check_smooth,
    swept_rows,
    unknowns_of,
    whitened,
)
from calib.errors import CalibrationError

_KNOT_SPACING = 1.5 * NEPERS_PER_DB  # follows a ripple with a period of 6 dB to about 1 % of its size
_TABLE_SPACING = 0.2 * NEPERS_PER_DB  # straight lines between such points do as well
_WIDEST = 120 * NEPERS_PER_DB  # of a sweep: more than any detector's range
_FAR = 150 * NEPERS_PER_DB  # at most, from the sweep to each end of the table: beyond any real reading
# Towards an end of its range, a detector moves less for each level. Below this share of its usual move, the
# curve is too steep to follow.
_STALLED = 0.6

# The prior has a ripple, a wide bend, and an error of slope. The first two are correlated over these lengths.
_RIPPLE_LENGTH, _BEND_LENGTH = 1.8 * NEPERS_PER_DB, 10 * NEPERS_PER_DB
_BEND, _SLOPE = 0.5 * NEPERS_PER_DB, 0.05
_ROUGH = 0.01  # the share of the ripple's variance that is free at each knot, for the bends at the ends
# The likeliest of each is taken: the ripple's RMS, a detector's noise, and the jitter's variance over that.
_RIPPLES = USUAL_RIPPLE * np.array([0.2, 1, 4])
_NOISES = np.geomspace(1e-4, 0.1, 40)
_JITTERS = (1.0, 10.0, 300.0)

_WORST_SIGMA = 0.7 * USUAL_RIPPLE  # at a typical load: a sweep that leaves more has added little
_SLOPE_BEYOND = 0.1  # the error of slope that is allowed for past the sweep, where the range may end
_SLOPE_STALLED = 1.0  # and what is added where the sweep has shown that end
_COMMON_SCALE = 0.05  # its error, since the line is matched over the whole sweep and bent ends draw it off
# What another frequency or temperature may do to each curve, in the order of the table's errors: its slope,
# its curvature, and the size and the shift of its ripple. The solver scales these to what the loads show.
_CHANGES = np.array([0.01, 0.002, 0.1, 0.5 * NEPERS_PER_DB])


class _Fit(NamedTuple):
    """The posterior of the splines' coefficients, for one choice of ripple, noise and jitter."""

    deviance: float  # −2·ln of the sweep's probability
    coefficients: Reals  # (detectors, splines)
    root: Reals  # (detectors, splines, errors): of their covariance
    jitter: float


class _Splines:
    """Cubic B-splines on even knots, which cover the same width about the middle of each detector's sweep."""

    def __init__(self, x: Reals, usable: Mask) -> None:
        """Lays knots over the `usable` span of `x`. Raises CalibrationError if the span is too wide."""
        self.lowest, self.highest = (
            x.min(0, where=usable, initial=np.inf),
            x.max(0, where=usable, initial=-np.inf),
        )
        self.middle, self.width = (self.lowest + self.highest) / 2, float(np.max(self.highest - self.lowest))
        if not self.width < _WIDEST:
            raise CalibrationError("by the declared law, the sweep spans more than a detector's range")
        reach = np.ceil(self.width / 2 / _KNOT_SPACING) + 1
        self.knots = _KNOT_SPACING * np.arange(-reach, reach + 1)

    def at(self, x: Reals) -> Reals:
        """Evaluates every spline at x, as (n, detectors, splines). Past the sweep, each stays constant."""
        away = np.abs((np.clip(x, self.lowest, self.highest) - self.middle)[..., None] - self.knots)
        away /= _KNOT_SPACING
        return np.asarray((np.maximum(2 - away, 0) ** 3 - 4 * np.maximum(1 - away, 0) ** 3) / 6)

    def prior_root(self, ripple: float) -> Reals:
        """Returns the Cholesky root of the prior covariance of one detector's coefficients."""
        apart = (self.knots[:, None] - self.knots) ** 2 / 2
        covariance = ripple**2 * (np.exp(-apart / _RIPPLE_LENGTH**2) + _ROUGH * np.eye(len(apart)))
        covariance += _BEND**2 * np.exp(-apart / _BEND_LENGTH**2) + _SLOPE**2 * np.outer(*[self.knots] * 2)
        return np.asarray(np.linalg.cholesky(covariance))


def fit_log_curves(start: Linearization, sweep: Capture, usual: Reals) -> Linearization:
    """Fits logarithmic detectors' curves to a level sweep, and returns them as a tabulated law.

    The fit is about the straight line of `start`. `usual` are volts at which the curves must be well known.
    Raises CalibrationError if a detector does not follow the level, or the curves stay too uncertain.
    """
    sweep = sweep.only(swept_rows(sweep.load, sweep.integers("level")))
    # The rows of one state share their error of quantization, so they count as one.
    columns = sweep.load, sweep.integers("step"), sweep.integers("level")
    state = groups_of(*columns)
    load, step, level = (column[np.unique(state, return_index=True)[1]] for column in columns)
    volts = group_means(sweep.values, state)
    per_volt, at_zero = _line(start)
    x = at_zero + per_volt * volts
    floor, top = _stalls(x, groups_of(load, step))
    usable = (floor < x) & (x < top)
    if (few := usable.sum(axis=0) < FEWEST_LEVELS).any():
        raise CalibrationError(f"detector {few.argmax() + 1} is at an end of its range throughout the sweep")
    splines, unknowns = _Splines(x, usable), unknowns_of(load, level, step, sweep.detectors)
    fit = _likeliest(x, usable, splines, unknowns)

    def curves(x: Reals) -> Reals:
        return np.asarray(x + (splines.at(x) * fit.coefficients).sum(axis=2))

    residuals = _residuals(curves(x), usable, unknowns, fit.jitter)
    if (whole := usable.all(axis=1)).any():
        check_smooth(residuals[whole], np.zeros(1))
    working = at_zero + per_volt * usual[:: len(usual) // len(x) + 1]
    if (worst := np.median(_curve_sigma(working, working, splines, fit), axis=0).max()) > _WORST_SIGMA:
        raise CalibrationError(
            f"the level sweep leaves the detectors' curves uncertain by {worst / NEPERS_PER_DB:.2f} dB: "
            "sweep more levels, and more loads that read differently"
        )
    points = int(splines.width / _TABLE_SPACING) + 2
    dense = np.linspace(splines.lowest, splines.highest, points)
    # The table ends where the user's own does, so that a reading past that is still flagged.
    lowest, highest = np.sort(at_zero + per_volt * start.table[:, 0, [0, -1]].T, axis=0)
    reach = np.clip([splines.lowest - lowest, highest - splines.highest], _TABLE_SPACING, _FAR)
    grid = np.vstack([splines.lowest - reach[0], dense, splines.highest + reach[1]])
    if (turns := (np.diff(curves(grid), axis=0) <= 0).any(axis=0)).any():
        raise CalibrationError(f"detector {turns.argmax() + 1} is non-linear: its swept curve turns back")
    table = np.stack([(grid - at_zero) / per_volt, curves(grid) / NEPERS_PER_DB]).transpose(2, 0, 1)
    ripple, falls = _curve_sigma(grid, working, splines, fit).T, per_volt < 0
    ripple[:, [0, -1]] += _SLOPE_STALLED * (reach * np.isfinite([floor, top])).T
    table[falls], ripple[falls] = table[falls, :, ::-1], ripple[falls, ::-1]  # a table's volts rise
    law = replace(start, table=table, residuals=binned(volts, residuals, usable * 1.0), adc=None)
    shared = np.kron(np.ones((law.detectors, law.detectors)), np.diag([_COMMON_SCALE**2, 0, 0, 0]))
    return with_ripple(law, ripple, shared + np.kron(np.eye(law.detectors), np.diag(_CHANGES**2)))


def _line(law: Linearization) -> tuple[Reals, Reals]:
    """Fits a line to each detector's table, and returns the slopes and intercepts of ln P against volts."""
    per_volt, at_zero = np.array([np.polyfit(volts, dbm, 1) for volts, dbm in law.table]).T * NEPERS_PER_DB
    return per_volt, at_zero


def _stalls(x: Reals, series: Integers) -> tuple[Reals, Reals]:
    """Finds the x below and above which each detector stops following the level, as (floor, top).

    An end that the sweep does not reach is infinite. Raises CalibrationError if a detector hardly moves.
    The rows of a `series` are in the order of their levels.
    """
    successive = series[1:] == series[:-1]
    weaker, stronger = np.sort([x[:-1][successive], x[1:][successive]], axis=0)
    moving = stronger - weaker > _STALLED * np.quantile(stronger - weaker, 0.75)
    if (still := moving.sum(axis=0) < FEWEST_LEVELS - 1).any():
        raise CalibrationError(
            f"detector {still.argmax() + 1} is dead or clipped: it does not follow the level"
        )
    at_floor = ~moving & (weaker < weaker.min(axis=0, where=moving, initial=np.inf) + _TABLE_SPACING)
    at_top = ~moving & (stronger > stronger.max(axis=0, where=moving, initial=-np.inf) - _TABLE_SPACING)
    return stronger.max(axis=0, where=at_floor, initial=-np.inf), weaker.min(
        axis=0, where=at_top, initial=np.inf
    )


def _likeliest(x: Reals, usable: Mask, splines: _Splines, unknowns: Reals) -> _Fit:
    """Fits the splines under the ripple and the noise that make the sweep likeliest (REML).

    With the sweep's unknowns projected out, y = A·u + σ·noise for u ~ N(0, I), and the coefficients are R·u.
    Along each eigenvector of Aᵀ·A, of eigenvalue λ, u has the mean Aᵀ·y / (λ + σ²) and the variance
    σ² / (λ + σ²). Over ν free values, −2·ln P(y) = (|y|² − yᵀ·A·u) / σ² + Σ ln(1 + λ/σ²) + ν·ln σ².
    """
    basis, count = by_detector(splines.at(x)), x.shape[1]
    system = np.concatenate([unknowns, -basis, x[..., None]], axis=2)
    # Flat curves would fit any sweep, so the prior is held to no change of the mean slope.
    centred = (x - x.mean(axis=0, where=usable)) * usable
    tilt = np.einsum("nd,ndc->c", centred, basis)
    roots = [np.kron(np.eye(count), splines.prior_root(ripple)) for ripple in _RIPPLES]
    roots = [
        root - np.outer(root @ (tilt @ root), tilt @ root) / np.sum((tilt @ root) ** 2) for root in roots
    ]
    fits = []
    for jitter in _JITTERS:
        nuisance, rest = np.split(whitened(system, usable * 1.0, jitter), [unknowns.shape[2]], axis=1)
        axes, sizes, _ = np.linalg.svd(nuisance, full_matrices=False)
        kept = sizes > RCOND * sizes[0]
        rest = rest - axes[:, kept] @ (axes[:, kept].T @ rest)
        gram, free = rest.T @ rest, usable.sum() - kept.sum()
        volume = np.log1p(jitter * usable.sum(axis=1)).sum() + 2 * np.log(sizes[kept]).sum()
        for root in roots:
            strengths, modes = np.linalg.eigh(root.T @ gram[:-1, :-1] @ root)
            strengths, modes = np.maximum(strengths, 0), root @ modes
            pull, variance = gram[-1, :-1] @ modes, _NOISES[:, None] ** 2
            misfit = (gram[-1, -1] - (pull**2 / (strengths + variance)).sum(axis=1)) / _NOISES**2
            deviance = (
                misfit + np.log1p(strengths / variance).sum(axis=1) + free * np.log(_NOISES**2) + volume
            )
            noise = variance[deviance.argmin()]
            coefficients = (modes @ (pull / (strengths + noise))).reshape(count, -1)
            left = (modes * np.sqrt(noise / (strengths + noise))).reshape(*coefficients.shape, -1)
            fits.append(_Fit(float(deviance.min()), coefficients, left, jitter))
    return min(fits, key=lambda fit: fit.deviance)


def _residuals(logs: Reals, usable: Mask, unknowns: Reals, jitter: float) -> Reals:
    """Returns what is left of ln P once the levels, the step and the constants have been fitted."""
    white = whitened(np.concatenate([unknowns, logs[..., None]], axis=2), usable * 1.0, jitter)
    return np.asarray(logs - unknowns @ np.linalg.lstsq(white[:, :-1], white[:, -1], rcond=RCOND)[0])


def _curve_sigma(x: Reals, working: Reals, splines: _Splines, fit: _Fit) -> Reals:
    """Returns the standard deviation of each fitted curve at x, in nepers.

    A curve's mean error over the `working` points is left out, since that is only a gain.
    """
    errors = (splines.at(x) - splines.at(working).mean(axis=0)).swapaxes(0, 1) @ fit.root
    beyond = np.abs(x - np.clip(x, splines.lowest, splines.highest))
    return np.asarray(np.linalg.norm(errors, axis=2).T + _SLOPE_BEYOND * beyond)
