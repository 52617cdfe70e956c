"""First estimates of a junction from two sliding terminations and one standard."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from calib.arrays import Complexes, Reals
from calib.kit.ring import turns_clockwise
from calib.kit.sliding import anchor_of
from calib.measure.junction import Junction, monomials
from calib.paper import PaperSolution, kasa
from calib.paper.reduction import initial_estimates, refine, w_of
from calib.solve.loads import Circle, Loads
from calib.solve.starts import nearest_junction

_REDUCTIONS = 2  # the best few, of all that the choices of sign give
_CONJUGATES = np.array([[1, 1, 1, 1, 1], [1, 1, 1, 1, -1]])  # the two signs of (32)
# Powers tried for |Γ|: a sketch draws the rim in, and the more so the nearer the q-points are.
_STRETCHES = (1.0, 1.5, 2.2)


def _scaled(loads: Loads) -> Reals:
    """Returns the powers over each detector's mean, which takes out the detectors' gains."""
    return np.asarray(loads.powers / np.abs(loads.powers).mean(axis=0))


def _outer_and_inner(loads: Loads) -> tuple[Circle, Circle]:
    """Returns the terminations that move the powers most and least, as those of largest and least |Γ|."""
    shares = _scaled(loads) / _scaled(loads).sum(axis=1, keepdims=True)
    inner, *_, outer = sorted(loads.slides, key=lambda slide: float(shares[slide.rows].var(axis=0).sum()))
    return outer, inner


def kasa_starts(loads: Loads) -> list[Junction]:
    """Estimates junctions by the paper's reduction, with each termination as its ring, and Kása's error box.

    That is exact without noise, but needs four detectors whose q-points are not on one circle.
    """
    if loads.detectors < 4 or not (loads.powers[:, 3] > 0).all():
        return []
    (outer, inner), anchor = _outer_and_inner(loads), anchor_of(loads.ideals)
    ratios = loads.powers[:, :3] / loads.powers[:, 3:]
    starts = np.concatenate([initial_estimates(ratios[slide.rows]) for slide in (outer, inner)])
    if not len(starts):
        return []
    reductions, violations = refine(starts, ratios)
    found = []
    best = reductions[np.argsort(violations)[:_REDUCTIONS]]
    for reduction in np.concatenate(best[:, None] * _CONJUGATES):
        w = w_of(reduction, ratios)
        with suppress(np.linalg.LinAlgError):
            for box in kasa.error_boxes(w[outer.rows], w[inner.rows], w[anchor], loads.ideals[anchor]):
                if loads.could_be(box.gamma(w)):
                    found.append(Junction(*PaperSolution(reduction, reduction, box, 0).coefficients()))
    return found


def _rounded(points: Complexes, on_ellipse: Complexes) -> Complexes:
    """Applies to the points the affine map that turns the ellipse through `on_ellipse` into the unit circle.

    If those lie on no ellipse, the points are only shifted and scaled. About the mean of its points, the
    ellipse is fitted as xᵀ·F·x + gᵀ·x = 1. Its centre is c = −F⁻¹·g/2, so (x − c)ᵀ·F·(x − c) = 1 + cᵀ·F·c.
    With L·Lᵀ = F/(1 + cᵀ·F·c), the map is Lᵀ·(x − c).
    """
    x, y = (on_ellipse - on_ellipse.mean()).real, (on_ellipse - on_ellipse.mean()).imag
    a, b, c, d, e = np.linalg.lstsq(np.stack([x * x, 2 * x * y, y * y, x, y], axis=1), np.ones(len(x)))[0]
    form, points = np.array([[a, b], [b, c]]), points - on_ellipse.mean()
    if np.linalg.eigvalsh(form)[0] <= 0:
        return np.asarray(points / np.hypot(x, y).mean())
    centre = -np.linalg.solve(form, [d, e]) / 2
    root = np.linalg.cholesky(form / (1 + centre @ form @ centre))
    return np.asarray((np.stack([points.real, points.imag], axis=1) - centre) @ root @ [1, 1j])


def _recentred(points: Complexes, centre: complex) -> Complexes:
    """Applies the projective map that keeps the unit circle and takes `centre` to 0, as in Klein's disc.

    Turned so that the centre is at s on the real axis, x + j·y goes to (x − s + j·y·√(1 − s²)) / (1 − s·x).
    """
    if not 0 < (shift := abs(centre)) < 1:
        return points
    turned = points * shift / centre
    return np.asarray(
        (turned.real - shift + 1j * turned.imag * np.sqrt(1 - shift**2)) / (1 - shift * turned.real)
    )


def sketches(loads: Loads) -> Iterator[tuple[Junction, Complexes]]:
    """Yields rough starts for any kind of junction, each as (the junction, a rough Γ of every load).

    Each detector's share of the power draws the chart in perspective, so that circles become ellipses. The
    outer is made round again, the inner gives the centre, and the standard the scale and the angle. The
    junction is the one that comes nearest to reading the loads so.
    """
    (outer, inner), anchor, scaled = _outer_and_inner(loads), anchor_of(loads.ideals), _scaled(loads)
    shares = scaled / scaled.sum(axis=1, keepdims=True)
    # The two directions in which the outer termination moves the shares most become Re and Im.
    plane = np.linalg.svd(shares[outer.rows] - shares[outer.rows].mean(axis=0))[2][:2]
    drawn = shares @ plane.T @ [1, 1j]
    drawn = _rounded(drawn, drawn[outer.rows])
    drawn = _recentred(drawn, kasa.fit_circle(drawn[inner.rows])[0])
    if turns_clockwise(drawn[outer.rows]) != outer.clockwise:
        drawn = drawn.conj()
    drawn = drawn / drawn[anchor]
    gains = np.abs(loads.powers).mean(axis=0)
    for stretch in _STRETCHES:
        gamma = loads.ideals[anchor] * drawn * np.abs(drawn) ** (stretch - 1)
        if np.isfinite(gamma).all():
            matrix = np.linalg.lstsq(monomials(gamma), scaled)[0].T  # as if the source were steady
            yield nearest_junction(matrix * gains[:, None]), gamma
