"""From four powers to Γ, its uncertainty and the detectors' disagreement.

The terms u = inverse @ powers are a level times (1, |Γ|², Re Γ, Im Γ), so consistent powers lie on the cone
u0·u1 = u2² + u3². The most likely Γ belongs to the point of that cone that is nearest, in units of the noise.
Arrays here have the readings along their last axis, which NumPy runs through fastest.
"""

from typing import Any

import numpy as np

from calib.arrays import Complexes, Reals
from calib.statistics import radius95

_CONE = np.array([[0, -0.5, 0, 0], [-0.5, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
_PROJECTIONS = 3
_RULED_OUT = 14.0  # the excess χ² at which a second solution is no longer credible


def _dot(left: Any, right: Any) -> Any:
    return (left * right).sum(axis=0)


def _times(matrices: Reals, vectors: Reals) -> Reals:
    return np.asarray(np.einsum("ijn,jn->in", matrices, vectors))


def _gamma(terms: Reals) -> Complexes:
    return np.asarray((terms[2] + 1j * terms[3]) / terms[0])


def cone(inverse: Reals) -> Reals:
    """Q = M⁻ᵀ·K·M⁻¹, where uᵀ·K·u = u2² + u3² − u0·u1. Consistent powers have pᵀ·Q·p = 0."""
    return np.asarray(inverse.swapaxes(-1, -2) @ _CONE @ inverse)


def _project(form: Reals, powers: Reals, variance: Reals) -> tuple[Reals, Reals]:
    """The powers q that minimize χ² = Σ (p − q)² / σ² subject to qᵀ·Q·q = 0, and the second root.

    By Lagrange, q = p − λ·σ²·Q·q. With the last pass's q on the right, the constraint is a quadratic in λ.
    """
    normal = start = _times(form, powers)
    height, nearest = _dot(powers, start), powers
    for _ in range(_PROJECTIONS):
        direction = variance * normal
        bend = _times(form, direction)
        a, b = _dot(direction, bend), _dot(direction, start)
        square = b * b - a * height
        root = b + np.copysign(np.sqrt(np.maximum(square, 0)), b)
        distance = np.where(square > 0, height / root, b / a)
        nearest, normal = powers - distance * direction, start - distance * bend
        # A line that misses the cone ends where the normal is across it, which is no guide for the next.
        normal = np.where(square > 0, normal, direction / variance)
    return nearest, powers - root / a * direction


def estimate(
    inverse: Reals, form: Reals, errors: Reals, powers: Reals, variance: Reals, power_errors: Reals
) -> tuple[Complexes, Reals, Reals]:
    """Γ, u95 and the residual of n readings.

    `inverse` and `form` are (4, 4, n), and `powers` and `variance` (4, n). `errors`, (n, 16, M), are those of
    the junction's matrix; the last K of them go with `power_errors`, (n, 4, K), the linearization's.
    The junction's arrays may have 1 in place of n.

    With the sensitivity g = ∂Γ/∂p along the cone, and δ the shift that each calibration error gives Γ,
    E|ΔΓ|² = Σ |g|²·σ² + Σ |δ|². The residual is the constraint's misfit over its standard deviation, which
    has the same two parts.
    """
    nearest, other = _project(form, powers, variance)
    terms, normal = _times(inverse, nearest), _times(form, nearest)
    gamma = _gamma(terms)
    across = _dot(variance, normal**2)
    gain = (inverse[2] + 1j * inverse[3] - gamma * inverse[0]) / terms[0]
    gain -= normal * (_dot(gain, variance * normal) / across)

    watched = np.stack([gain.real, gain.imag, normal])
    real, imag, off_cone = _systematic(watched, terms, errors, power_errors)
    xx, yy, xy, zz = (
        np.einsum("nm,nm->n", *pair)
        for pair in ((real, real), (imag, imag), (real, imag), (off_cone, off_cone))
    )
    u95 = radius95(
        _dot(variance, gain.real**2 + gain.imag**2) + xx + yy, _dot(variance, gain**2) + xx - yy + 2j * xy
    )

    dilution = across / (across + zz)
    chi2, other_chi2 = (_dot(powers - point, (powers - point) / variance) for point in (nearest, other))
    chi2 += _dot(nearest, normal) ** 2 / (4 * across)  # what is left where the cone was not reached
    rival = (other_chi2 - chi2) * dilution < _RULED_OUT
    u95 = np.where(rival, np.hypot(u95, np.abs(_gamma(_times(inverse, other)) - gamma)), u95)
    return np.where(terms[0] > 0, gamma, np.nan), u95, np.sqrt(chi2 * dilution)


def _systematic(watched: Reals, terms: Reals, errors: Reals, power_errors: Reals) -> Reals:
    """(3, n, M): wᵀ·(ΔM·u − Δp), for each of three sensitivities w and each error of the calibration."""
    rows = watched.transpose(2, 0, 1)
    outer = (watched[:, :, None] * terms).reshape(3, 16, -1)
    if len(errors) == 1:
        moved = outer.transpose(0, 2, 1) @ errors[0]
    else:
        moved = (np.ascontiguousarray(outer.transpose(2, 0, 1)) @ errors).transpose(1, 0, 2)
    if shared := power_errors.shape[2]:
        moved[..., -shared:] -= (np.ascontiguousarray(rows) @ power_errors).transpose(1, 0, 2)
    return np.asarray(moved)
