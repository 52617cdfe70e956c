"""Estimates Γ from four powers, with its uncertainty and the detectors' disagreement.

The terms u = inverse @ powers are a level times (1, |Γ|², Re Γ, Im Γ), so consistent powers lie on the cone
u0·u1 = u2² + u3². The most likely Γ belongs to the point of that cone that is nearest, in units of the noise.
With three detectors the fourth power is free, so the cone is met twice; the passive root is taken.
Arrays here have the readings along their last axis, which NumPy runs through fastest.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from calib.arrays import Complexes, Integers, Mask, Reals
from calib.statistics import radius95

_CONE = np.array([[0, -0.5, 0, 0], [-0.5, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
_PROJECTIONS = 3  # each lands on the cone; the later ones only mend the direction
_FREE = 1e12  # the variance of a missing power, over that of the others
_LEAST_SINGULAR = 1e-5  # a perfect correlator is taken to be this far from perfect, so that it has an inverse
_PASSIVE_MARGIN, _PASSIVE_U95S = 0.02, 3.0  # how far past the rim a passive load may read
_RESCUED_WITHIN = 200.0  # the excess χ² up to which a passive solution is preferred to an active one
_RULED_OUT = 14.0  # the excess χ² that rules a second solution out: it is then 1,100 times less likely


def _dot(left: Any, right: Any) -> Any:
    """Returns each reading's dot product of two arrays of vectors, (k, n)."""
    return (left * right).sum(axis=0)


def _times(matrices: Reals, vectors: Reals) -> Reals:
    """Multiplies each reading's vector, (k, n), by its matrix, (k, k, n)."""
    return np.asarray(np.einsum("ijn,jn->in", matrices, vectors))


def _gamma(terms: Reals) -> Complexes:
    """Returns Γ = (u2 + j·u3) / u0 for each reading's terms u."""
    return np.asarray((terms[2] + 1j * terms[3]) / terms[0])


def cone(inverse: Reals) -> Reals:
    """Returns the quadratic form Q for which consistent powers have pᵀ·Q·p = 0, given the junction's M⁻¹.

    Q = M⁻ᵀ·K·M⁻¹, where uᵀ·K·u = u2² + u3² − u0·u1.
    """
    return np.asarray(inverse.swapaxes(-1, -2) @ _CONE @ inverse)


class Inverse(NamedTuple):
    """The junction's inverse `matrix` M⁻¹ and its cone's `form` Q, each (4, 4, n), or (4, 4, 1) for all.

    A `missing` detector's row of M is replaced by one at right angles to the others.
    """

    matrix: Reals
    form: Reals
    missing: int | None = None

    @classmethod
    def of(cls, matrices: Reals, missing: int | None = None) -> Self:
        """Inverts the junction's matrices, (n, detectors, 4). Of three detectors, the fourth is `missing`."""
        if matrices.shape[1] == 3:
            matrices, missing = matrices[:, [0, 1, 2, 2]], 3
        norms = np.linalg.norm(matrices, axis=2, keepdims=True)
        unit = matrices / norms
        if missing is not None:
            unit[:, missing] = np.linalg.svd(np.delete(unit, missing, axis=1))[2][:, -1]
        if (flat := np.abs(np.linalg.det(unit)) < _LEAST_SINGULAR).any():
            left, sizes, right = np.linalg.svd(unit[flat])
            unit[flat] = left * np.maximum(sizes, _LEAST_SINGULAR)[:, None] @ right
        inverse = np.linalg.inv(unit) / norms.swapaxes(1, 2)
        return cls(np.moveaxis(inverse, 0, -1).copy(), np.moveaxis(cone(inverse), 0, -1).copy(), missing)

    def at(self, index: Integers) -> "Inverse":
        """Selects the matrices at `index`. A single matrix serves all readings, and is returned as it is."""
        if self.form.shape[2] == 1:
            return self
        return Inverse(self.matrix[..., index], self.form[..., index], self.missing)


def _project(
    inverse: Inverse, powers: Reals, variance: Reals, near: Reals | None = None
) -> tuple[Reals, Reals]:
    """Projects the powers p onto the cone. Returns the nearest point q and the second root, each (4, n).

    q minimizes χ² = Σ (p − q)² / σ² subject to qᵀ·Q·q = 0. By Lagrange, q = p − λ·σ²·Q·q. With the last
    pass's q on the right, the constraint is a quadratic in λ.
    Given a point `near` the root of lesser |Γ|, that root is followed in place of the nearer one.
    """
    start = _times(inverse.form, powers)
    height, normal = _dot(powers, start), start if near is None else _times(inverse.form, near)
    for _ in range(_PROJECTIONS):
        direction = variance * normal
        bend = _times(inverse.form, direction)
        a, b = _dot(direction, bend), _dot(direction, start)
        square = b * b - a * height
        root = b + np.copysign(np.sqrt(np.maximum(square, 0)), b)
        first, second = np.where(square > 0, height / root, b / a), root / a
        if near is not None:
            one, other = (
                _magnitude(_times(inverse.matrix, powers - step * direction)) for step in (first, second)
            )
            first, second = np.where(other < one, [second, first], [first, second])
        # A line that misses the cone ends where the normal is across it, which is no guide for the next.
        normal = np.where(square > 0, start - first * bend, normal)
    return powers - first * direction, powers - second * direction


def _magnitude(terms: Reals) -> Reals:
    """Returns |Γ| for each reading's terms, or infinity where the level is not positive."""
    return np.where(terms[0] > 0, np.hypot(terms[2], terms[3]) / terms[0], np.inf)


@dataclass(frozen=True, eq=False)
class Spread:
    """The variances that a source of error causes: E|ΔΓ|², E(ΔΓ²), and that of the constraint pᵀ·Q·p.

    The spreads of independent sources add.
    """

    variance: Reals
    pseudo_variance: Complexes
    constraint: Reals

    @classmethod
    def of(cls, moved: Reals) -> "Spread":
        """Sums the shifts of Re Γ, Im Γ and the constraint, (3, n, M), that M independent 1σ errors cause."""
        real, imag, off_cone = moved
        xx, yy, xy, zz = (
            np.einsum("nm,nm->n", *pair)
            for pair in ((real, real), (imag, imag), (real, imag), (off_cone, off_cone))
        )
        return cls(xx + yy, xx - yy + 2j * xy, zz)

    @classmethod
    def circular(cls, variance: float) -> "Spread":
        """Makes the spread of an error of Γ itself, alike in all directions, which no residual shows."""
        return cls(np.array(variance), np.array(0j), np.array(0.0))

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(
            self.variance + other.variance,
            self.pseudo_variance + other.pseudo_variance,
            self.constraint + other.constraint,
        )

    def times(self, factor: Reals) -> "Spread":
        """Scales all three variances by `factor`."""
        return Spread(self.variance * factor, self.pseudo_variance * factor, self.constraint * factor)


class Solution:
    """The most likely Γ of n readings, and its sensitivity g = ∂Γ/∂p along the cone.

    `powers` and `variance` are (detectors, n).
    """

    sensitivities: Reals  # (3, detectors, n): of Re Γ, Im Γ and the constraint

    def __init__(self, inverse: Inverse, powers: Reals, variance: Reals) -> None:
        count, self._checked = len(powers), inverse.missing is None
        if inverse.missing is not None:
            powers, variance = (np.resize(given, (4, given.shape[1])) for given in (powers, variance))
            powers[inverse.missing] = variance[inverse.missing] = 0
            rows = np.linalg.norm(inverse.matrix, axis=0)  # the reciprocals of the detectors' gains, roughly
            variance[inverse.missing] = _FREE * _dot(variance, rows**2) / rows[inverse.missing] ** 2
        nearest, other = _project(inverse, powers, variance)
        self._evaluate(inverse, powers, variance, nearest, other)
        if (rescued := np.flatnonzero(self._prefers_other())).size:
            nearest[:, rescued], other[:, rescued] = _project(
                inverse.at(rescued), powers[:, rescued], variance[:, rescued], other[:, rescued]
            )
            self._evaluate(inverse, powers, variance, nearest, other)
        if inverse.missing is not None:
            self.sensitivities[:, inverse.missing] = 0
        self.sensitivities = self.sensitivities[:, :count]

    def _evaluate(
        self, inverse: Inverse, powers: Reals, variance: Reals, nearest: Reals, other: Reals
    ) -> None:
        """Sets Γ, its sensitivities, its noise and χ² from the two roots that `_project` has found."""
        self.terms, normal = _times(inverse.matrix, nearest), _times(inverse.form, nearest)
        gamma = _gamma(self.terms)
        self.gamma: Complexes = np.where(self.terms[0] > 0, gamma, np.nan)
        across = _dot(variance, normal**2)
        gain = (inverse.matrix[2] + 1j * inverse.matrix[3] - gamma * inverse.matrix[0]) / self.terms[0]
        gain -= normal * (_dot(gain, variance * normal) / across)
        self.sensitivities = np.stack([gain.real, gain.imag, normal])
        self.noise = Spread(_dot(variance, gain.real**2 + gain.imag**2), _dot(variance, gain**2), across)
        chi2, other_chi2 = (_dot(powers - point, (powers - point) / variance) for point in (nearest, other))
        self.chi2 = chi2 + _dot(nearest, normal) ** 2 / (4 * across)  # where the cone was not reached
        self.surplus: Mask = _dot(powers - nearest, normal) < 0  # more comes back than any load explains
        self._other_excess, self._other_terms = other_chi2 - self.chi2, _times(inverse.matrix, other)

    def _prefers_other(self) -> Mask:
        """Marks the readings whose |Γ| exceeds 1, and whose second root is smaller and still credible."""
        own, other = _magnitude(self.terms), _magnitude(self._other_terms)
        return np.asarray((own > 1) & (other < own) & (self._other_excess < _RESCUED_WITHIN))

    def blind_to(self, direction: Reals, variance: Reals) -> None:
        """Changes `sensitivities` and `noise` to those of a Γ that ignores any change along `direction`.

        The powers then reach the cone along that direction f, and not by the shortest way. An error δp is
        undone by a step of −(nᵀ·δp)/(nᵀ·f) along f, with n the cone's normal.
        So g becomes g − n·(gᵀ·f)/(nᵀ·f).
        """
        real, imag, normal = self.sensitivities
        gain = real + 1j * imag
        gain = gain - normal * (_dot(gain, direction) / _dot(normal, direction))
        self.sensitivities = np.stack([gain.real, gain.imag, normal])
        self.noise = Spread(_dot(variance, np.abs(gain) ** 2), _dot(variance, gain**2), self.noise.constraint)

    def shifts(self, power_errors: Reals) -> Reals:
        """Returns the shifts of Re Γ, Im Γ and the constraint, (3, n, K), by K errors of the powers.

        Each is wᵀ·Δp, for the sensitivities w and the errors Δp, (n, detectors, K).
        """
        rows = np.ascontiguousarray(self.sensitivities.transpose(2, 0, 1))
        return np.asarray((rows @ power_errors).transpose(1, 0, 2))

    def calibration_spread(self, errors: Reals, power_errors: Reals) -> Spread:
        """Returns the spread that the calibration's errors cause, from the shifts wᵀ·(ΔM·u − Δp).

        `errors`, (n, 4·d, M) or (1, 4·d, M), are those of the junction's matrix. The last K of them go with
        `power_errors`, (n, d, K), which are the linearization's.
        """
        own, of_linearization = self.calibration_spreads(errors, power_errors)
        return own + of_linearization

    def calibration_spreads(self, errors: Reals, power_errors: Reals) -> tuple[Spread, Spread]:
        """Returns `calibration_spread` in two parts: this frequency's own, and the linearization's.

        All frequencies share the second.
        """
        outer = (self.sensitivities[:, :, None] * self.terms).reshape(3, errors.shape[1], -1)
        if len(errors) == 1:
            moved = outer.transpose(0, 2, 1) @ errors[0]
        else:
            moved = (np.ascontiguousarray(outer.transpose(2, 0, 1)) @ errors).transpose(1, 0, 2)
        if not (shared := power_errors.shape[2]):
            return Spread.of(moved), Spread.circular(0)
        return Spread.of(moved[..., :-shared]), Spread.of(moved[..., -shared:] - self.shifts(power_errors))

    def residual(self, spread: Spread) -> Reals:
        """Returns the detectors' disagreement in standard deviations, or NaN with only three detectors.

        It is the constraint's misfit, judged against `spread`, which must include the noise.
        """
        residual = np.sqrt(self.chi2 * self.noise.constraint / spread.constraint)
        return np.asarray(residual) if self._checked else np.full(len(residual), np.nan)

    def u95(self, spread: Spread) -> Reals:
        """Returns each reading's 95 % radius, widened to reach a second root that is credible and passive."""
        u95 = radius95(spread.variance, spread.pseudo_variance)
        rival = self._other_excess * self.noise.constraint / spread.constraint < _RULED_OUT
        rival &= _magnitude(self._other_terms) < 1 + _PASSIVE_MARGIN + _PASSIVE_U95S * u95
        return np.where(rival, np.hypot(u95, np.abs(_gamma(self._other_terms) - self.gamma)), u95)


def estimate(
    inverse: Reals, form: Reals, errors: Reals, powers: Reals, variance: Reals, power_errors: Reals
) -> tuple[Complexes, Reals, Reals]:
    """Solves readings for Γ, u95 and the residual, allowing for noise and the calibration's errors."""
    solution = Solution(Inverse(inverse, form), powers, variance)
    spread = solution.noise + solution.calibration_spread(errors, power_errors)
    return solution.gamma, solution.u95(spread), solution.residual(spread)
