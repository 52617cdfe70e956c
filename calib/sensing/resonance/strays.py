"""Finds the points that lie far off the circle that all others draw, as when a synthesizer glitches.

A stray pulls the fit towards itself, and may even capture it. So suspects are left out first, and each is
then judged against the fit of the rest.
"""

import math
from collections.abc import Iterator

import numpy as np

from calib.arrays import Mask, Reals
from calib.sensing.resonance.fit import Fit
from calib.sensing.resonance.result import FEWEST_POINTS
from calib.sensing.sweep import Sweep

_POINTS_PER_STRAY = 7  # where more are off, the circle itself is suspected
_FALSE_ALARMS = 1e-3  # the share of sweeps in which noise alone makes a stray
_FALSE_SUSPECTS = 0.05  # the same for a suspect, which costs only a second fit
_NEIGHBOURS, _OVER_NEIGHBOURS = 4, 3.0  # a misfit that its neighbours share is the model's, and no stray
_PEERS = 0.3  # of the worst suspect's distance; what is nearer may only have been pulled by that one
_POOR_FIT = 0.03  # of the diameter; a fit that a stray has captured is no better, or is far too narrow
_ROUNDS = 4  # of a fit each; suspects may go in and out for ever
_LEAST_VARIANCE = 1e-12  # of a file's points, so that rounding to six decimals is no stray
_RIDGE = 1e-9  # keeps 1 − H invertible for a point that alone fixes a parameter


def _distances(fit: Fit, sweep: Sweep, out: Mask) -> Reals:
    """Gives each point's χ² against a fit without it. `fit` already lacks the points that are `out`.

    That is rᵀ·(1 ± H)⁻¹·r, with H the point's 2 × 2 block of the hat matrix, and + for one that is out.
    """
    stated = sweep.errors()
    root = 1 / np.sqrt(stated.own + stated.shared) if stated else np.ones(len(sweep))
    fitted, jacobian = fit.model(fit.p, (sweep.freq_hz - fit.centre) / fit.span)
    off, jacobian = root * (sweep.gamma - fitted), root[:, None] * jacobian
    jacobian /= np.linalg.norm(jacobian[~out], axis=0) + 1e-100  # a circle of no size has columns of 0
    rows = np.stack([jacobian.real, jacobian.imag], axis=1)
    covariance = np.linalg.pinv((jacobian[~out].conj().T @ jacobian[~out]).real, hermitian=True)
    hat, sign = rows @ covariance @ rows.swapaxes(1, 2), np.where(out, 1, -1)[:, None, None]
    r = np.stack([off.real, off.imag], axis=1)
    weighted = np.linalg.solve(sign * hat + (1 + _RIDGE) * np.eye(2), r[..., None])[..., 0]
    return np.asarray(np.sum(r * weighted, axis=1))


def _proven(fit: Fit, sweep: Sweep, out: Mask, distances: Reals) -> Mask:
    """Marks the points of `out` that are far beyond the rest's scatter, any u95, and their neighbours."""
    least = _LEAST_VARIANCE if sweep.u95 is None else 1.0  # stated errors are the distances' unit
    variance = max(fit.chi2 / fit.dof, least)
    # χ² / 2σ² has Fisher's distribution with 2 and dof, whose tail is (1 + χ² / (σ²·dof))^(−dof / 2).
    # The limit is where that tail is `_FALSE_ALARMS` over the number of points.
    limit = variance * fit.dof * ((len(sweep) / _FALSE_ALARMS) ** (2 / fit.dof) - 1)
    proven, kept = out & (distances > limit), np.flatnonzero(~out)
    for point in np.flatnonzero(proven):
        first = np.clip(np.searchsorted(kept, point) - _NEIGHBOURS // 2, 0, len(kept) - _NEIGHBOURS)
        neighbours = kept[first:][:_NEIGHBOURS]
        proven[point] = distances[point] > _OVER_NEIGHBOURS**2 * distances[neighbours].mean()
    return np.asarray(proven)


def _suspicion_limit(distances: Reals) -> float:
    """Gives the distance above which a point is suspected of straying.

    Noise passes k times its median distance with a chance of 2⁻ᵏ.
    """
    return float(np.median(distances)) * math.log2(len(distances) / _FALSE_SUSPECTS)


def _worst(distances: Reals, most: int) -> Mask:
    """Marks up to `most` points: the furthest, and those nearly as far."""
    among_the_furthest = distances > np.sort(distances)[-most - 1]
    return np.asarray(among_the_furthest & (distances > _PEERS * distances.max()))


def _detours(sweep: Sweep) -> Reals:
    """Gives how much longer each point makes the trace, with the line's turning taken out. It needs no fit.

    That is |Γₖ − Γₖ₋₁| + |Γₖ₊₁ − Γₖ| − |Γₖ₊₁ − Γₖ₋₁|: about twice a stray's distance. An end has one step,
    so twice its excess over the next stands in. The turn per hertz is the median of the steps', not a sum as
    in `starts`, since a stray spoils two of them and may add a whole turn.
    """
    steps_hz, angles = np.diff(sweep.freq_hz), np.angle(sweep.gamma[1:] * sweep.gamma[:-1].conj())
    turn = np.median(angles / steps_hz)
    g = sweep.gamma * np.exp(-1j * turn * (sweep.freq_hz - sweep.freq_hz[0]))
    step = np.abs(np.diff(g))
    inner = step[1:] + step[:-1] - np.abs(g[2:] - g[:-2])
    return np.array([2 * (step[0] - step[1]), *inner, 2 * (step[-1] - step[-2])])


def _suspects(fit: Fit, most: int) -> Iterator[Mask]:
    """Yields sets of suspected points: first by distance from the fit, then by detour if the fit is poor."""
    distances = _distances(fit, fit.sweep, np.zeros(len(fit.sweep), dtype=bool))
    if distances.max() > _suspicion_limit(distances):
        yield _worst(distances, most)
    if fit.misfit > _POOR_FIT * fit.diameter or not fit.is_resolved:
        yield _worst(_detours(fit.sweep), most)


def _settled(sweep: Sweep, out: Mask, most: int) -> Fit | None:
    """Refits without the suspects `out`. Returns the last fit whose absent points all prove stray, or None.

    Each pass takes back the suspects that fit the rest, and adds those that worse ones hid.
    """
    best = None
    for _ in range(_ROUNDS):
        if not 0 < out.sum() <= most:
            break
        fit = Fit(sweep.only(~out)).with_connector()
        if not fit.converged:
            break
        distances = _distances(fit, sweep, out)
        proven = _proven(fit, sweep, out, distances)
        if (proven == out).all():
            best = fit
        rest = np.where(out, 0, distances)
        room, following = most - proven.sum(), proven
        if rest.max() > _suspicion_limit(distances) and room > 0:
            following = proven | _worst(rest, room)
        if (following == out).all():
            break
        out = following
    return best


def without_strays(fit: Fit) -> Fit:
    """Refits without the stray points. Returns the same fit if no point strays."""
    most = min(len(fit.sweep) // _POINTS_PER_STRAY, len(fit.sweep) - FEWEST_POINTS)
    if not most:
        return fit
    for suspects in _suspects(fit, most):
        if better := _settled(fit.sweep, suspects, most):
            return better
    return fit
