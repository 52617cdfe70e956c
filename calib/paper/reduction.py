"""The six-port to four-port reduction. Equation numbers are those of doi:10.1109/19.799649.

A reduction is the five numbers Z, R, w1, u2 and v2, along an array's last axis.
`ratios` are P1, P2 and P3: the measuring detectors' powers over the reference's, (n, 3).
"""

from itertools import product

import numpy as np

from calib.arrays import Complexes, Reals
from calib.paper.ellipse import extrema

_SIGNS = np.array(list(product((-1, 1), repeat=3)))
_FLATTEST_START = 0.05
_ITERATIONS = 60
_DIFFERENCE = 1e-7
_NUDGES = _DIFFERENCE * np.eye(6, 5, k=-1)
_SCALES = [0, 1, 2, 2, 2]  # u2 and v2 may be near 0, so w1 gives their scale
_HOPELESS = 1e3  # stands in for a violation that is not finite
_SMALLEST_STEP = 1e-11
_SMALLEST_GAIN = 1e-4
_FAIR_CHANCE = 10  # iterations, after which a start far behind a converged one is given up
_FAR_BEHIND = 30


def initial_estimates(ring: Reals, *, single_ellipse: bool = False) -> Reals:
    """Estimates a reduction from the ring's ratios for each choice of signs in (17), with v2 > 0.

    Returns (choices, 5), without the choices that fail.
    """
    low, high = np.sqrt(np.maximum(extrema(ring.T, single_ellipse=single_ellipse), 0)).T
    if not np.isfinite(high).all():
        return np.empty((0, 5))
    diameters = high + _SIGNS * low  # (17)
    gains = (diameters[:, :1] / diameters) ** 2  # 1, (18) and (19)
    scaled = gains[..., None] * ring.T
    q = scaled[:, [2, 0, 1]] - scaled[:, [1, 2, 0]]  # (20), (22), (24)
    swings = np.diff(extrema(q, single_ellipse=single_ellipse))[..., 0]
    a, b, c = ((swings / (2 * diameters[:, :1])) ** 2).T  # (26)-(29)
    w1 = np.sqrt(c)  # (30)
    u2 = (b + c - a) / (2 * w1)  # (31), which the paper misprints
    # Noise can leave no triangle at all. A flat one still lets the refinement start.
    v2 = np.sqrt(np.maximum(b - u2**2, _FLATTEST_START**2 * b))  # (32)
    estimates = np.column_stack([gains[:, 1:], w1, u2, v2])
    return np.asarray(estimates[np.isfinite(estimates).all(axis=1)])


def _parts_of_w(reduction: Reals, ratios: Reals) -> tuple[Reals, Reals]:
    """Returns the real and the imaginary part of w, by (33) and (34)."""
    z, r, w1, u2, v2 = (reduction[..., index, None] for index in range(5))
    p1, p2, p3 = ratios.T
    u = (p1 - z * p2 + w1**2) / (2 * w1)  # (33)
    v = (p1 - r * p3 + u2**2 + v2**2 - 2 * u * u2) / (2 * v2)  # (34)
    return u, v


def w_of(reduction: Reals, ratios: Reals) -> Complexes:
    """Returns each load's w: the complex reading of the four-port to which the six-port is reduced."""
    u, v = _parts_of_w(reduction, ratios)
    return np.asarray(u + 1j * v)


def _violations(reduction: Reals, ratios: Reals) -> Reals:
    """Returns how far each load misses (4), |w|² = P1, as the relative change of powers that would meet it.

    Unscaled, (4) is met best by shrinking the whole w plane to a point.
    """
    z, r, w1, u2, v2 = (reduction[..., index, None] for index in range(5))
    p1, p2, p3 = ratios.T
    u, v = _parts_of_w(reduction, ratios)
    by_v = v / v2
    by_u = (u - by_v * u2) / w1
    d1, d2, d3 = p1 * (by_u + by_v - 1), -z * p2 * by_u, -r * p3 * by_v
    return np.asarray((u**2 + v**2 - p1) / np.sqrt(d1**2 + d2**2 + d3**2 + (d1 + d2 + d3) ** 2))


def refine(starts: Reals, ratios: Reals) -> tuple[Reals, Reals]:
    """Refines all the starts at once, by damped Gauss-Newton on (4).

    Returns the reductions, and the RMS violation of (4) by each.
    """
    current, damping = starts.copy(), np.full(len(starts), 1e-4)
    active = np.ones(len(starts), dtype=bool)

    def around(reductions: Reals) -> Reals:
        """Returns the violations at each reduction, and after a nudge of each of its parameters."""
        nudged = reductions[:, None] + np.abs(reductions[:, None, _SCALES]) * _NUDGES
        violations = _violations(nudged, ratios)
        return np.where(np.isfinite(violations), violations, _HOPELESS)

    with np.errstate(all="ignore"):
        violations = around(current)
        for iteration in range(_ITERATIONS):
            here = violations[:, 0]
            jacobian = (violations[:, 1:] - here[:, None]) / _DIFFERENCE
            normal = jacobian @ jacobian.swapaxes(1, 2)
            normal += (damping * (1 + np.trace(normal, axis1=1, axis2=2)))[:, None, None] * np.eye(5)
            step = np.linalg.solve(normal, -jacobian @ here[..., None])[..., 0]
            trial = current + np.abs(current[:, _SCALES]) * step
            tried = around(trial)
            cost, trial_cost = np.vecdot(here, here), np.vecdot(tried[:, 0], tried[:, 0])
            better = active & (trial_cost < cost) & (trial[:, :3] > 0).all(axis=1)
            current[better], violations[better] = trial[better], tried[better]
            active &= np.abs(step).max(axis=1) > _SMALLEST_STEP
            active &= ~(better & (cost - trial_cost < _SMALLEST_GAIN * cost))
            if iteration >= _FAIR_CHANCE:
                active &= cost < _FAR_BEHIND * cost.min(where=~active, initial=np.inf)
            damping = np.where(better, np.maximum(damping / 10, 1e-14), np.minimum(damping * 10, 1e6))
            if not active.any():
                break
        return current, np.sqrt((_violations(current, ratios) ** 2).mean(axis=1))


def triangle_height(reduction: Reals) -> float:
    """Returns the height of the triangle 0, w1, w2 over its longest side. It is 0 for a singular junction."""
    w1, u2, v2 = reduction[2:]
    return float(abs(w1 * v2) / max(w1**2, u2**2 + v2**2, (u2 - w1) ** 2 + v2**2))
