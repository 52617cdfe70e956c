"""From four powers to Γ, its uncertainty and the detectors' disagreement.

The terms u = inverse @ powers are a level times (1, |Γ|², Re Γ, Im Γ), so consistent powers lie on the cone
u0·u1 = u2² + u3². The most likely Γ belongs to the point of that cone that is nearest, in units of the noise.
Arrays here have the readings along their last axis, which NumPy runs through fastest.
"""

from dataclasses import dataclass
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


@dataclass(frozen=True, eq=False)
class Spread:
    """What a source of error does: E|ΔΓ|², E(ΔΓ²), and the variance of the constraint. Sources add."""

    variance: Reals
    pseudo_variance: Complexes
    constraint: Reals

    @classmethod
    def of(cls, moved: Reals) -> "Spread":
        """From the shifts of Re Γ, Im Γ and the constraint, (3, n, M), by M independent errors."""
        real, imag, off_cone = moved
        xx, yy, xy, zz = (
            np.einsum("nm,nm->n", *pair)
            for pair in ((real, real), (imag, imag), (real, imag), (off_cone, off_cone))
        )
        return cls(xx + yy, xx - yy + 2j * xy, zz)

    @classmethod
    def circular(cls, variance: float) -> "Spread":
        """An error of Γ itself, which leaves the detectors in agreement."""
        return cls(np.array(variance), np.array(0j), np.array(0.0))

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(
            self.variance + other.variance,
            self.pseudo_variance + other.pseudo_variance,
            self.constraint + other.constraint,
        )

    def times(self, factor: Reals) -> "Spread":
        return Spread(self.variance * factor, self.pseudo_variance * factor, self.constraint * factor)


class Solution:
    """The most likely Γ of n readings, and its sensitivity g = ∂Γ/∂p along the cone.

    `inverse` and `form` are (4, 4, n) or (4, 4, 1), and `powers` and `variance` (4, n).
    """

    def __init__(self, inverse: Reals, form: Reals, powers: Reals, variance: Reals) -> None:
        nearest, other = _project(form, powers, variance)
        self.terms, normal = _times(inverse, nearest), _times(form, nearest)
        gamma = _gamma(self.terms)
        self.gamma: Complexes = np.where(self.terms[0] > 0, gamma, np.nan)
        across = _dot(variance, normal**2)
        gain = (inverse[2] + 1j * inverse[3] - gamma * inverse[0]) / self.terms[0]
        gain -= normal * (_dot(gain, variance * normal) / across)
        self.sensitivities = np.stack([gain.real, gain.imag, normal])
        self.noise = Spread(_dot(variance, gain.real**2 + gain.imag**2), _dot(variance, gain**2), across)
        chi2, other_chi2 = (_dot(powers - point, (powers - point) / variance) for point in (nearest, other))
        self._chi2 = chi2 + _dot(nearest, normal) ** 2 / (4 * across)  # where the cone was not reached
        self._other_excess, self._other_gamma = other_chi2 - self._chi2, _gamma(_times(inverse, other))

    def shifts(self, power_errors: Reals) -> Reals:
        """(3, n, K): wᵀ·Δp for the sensitivities w of Re Γ, Im Γ and the constraint, and Δp of (n, 4, K)."""
        rows = np.ascontiguousarray(self.sensitivities.transpose(2, 0, 1))
        return np.asarray((rows @ power_errors).transpose(1, 0, 2))

    def calibration_spread(self, errors: Reals, power_errors: Reals) -> Spread:
        """From wᵀ·(ΔM·u − Δp). `errors`, (n, 16, M) or (1, 16, M), are those of the junction's matrix M.

        The last K of them go with `power_errors`, (n, 4, K), the linearization's.
        """
        outer = (self.sensitivities[:, :, None] * self.terms).reshape(3, 16, -1)
        if len(errors) == 1:
            moved = outer.transpose(0, 2, 1) @ errors[0]
        else:
            moved = (np.ascontiguousarray(outer.transpose(2, 0, 1)) @ errors).transpose(1, 0, 2)
        if shared := power_errors.shape[2]:
            moved[..., -shared:] -= self.shifts(power_errors)
        return Spread.of(moved)

    def residual(self, spread: Spread) -> Reals:
        """The constraint's misfit over its standard deviation. `spread` includes the noise."""
        return np.asarray(np.sqrt(self._chi2 * self.noise.constraint / spread.constraint))

    def u95(self, spread: Spread) -> Reals:
        """Reaches to the second solution, where that is credible too."""
        u95 = radius95(spread.variance, spread.pseudo_variance)
        rival = self._other_excess * self.noise.constraint / spread.constraint < _RULED_OUT
        return np.where(rival, np.hypot(u95, np.abs(self._other_gamma - self.gamma)), u95)


def estimate(
    inverse: Reals, form: Reals, errors: Reals, powers: Reals, variance: Reals, power_errors: Reals
) -> tuple[Complexes, Reals, Reals]:
    """Γ, u95 and the residual, from the noise and the calibration's errors."""
    solution = Solution(inverse, form, powers, variance)
    spread = solution.noise + solution.calibration_spread(errors, power_errors)
    return solution.gamma, solution.u95(spread), solution.residual(spread)
