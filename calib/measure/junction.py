"""The junction's model: detector k reads a power proportional to |alpha_k·Γ + beta_k|²."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Complexes, Reals
from calib.measure.estimator import Inverse, Solution
from calib.measure.geometry import is_degenerate

_ROUGH_NOISE = 0.03  # relative; a guess, where the noise is not yet known


def own_errors(detectors: int) -> int:
    """Returns how many independent errors a calibration has at one frequency, less the linearization's.

    There is one for each parameter, and one for the distance from the joint fit, if another method was
    chosen.
    """
    return 3 * detectors


OWN_ERRORS = own_errors(4)
PARAMETERS = OWN_ERRORS - 1  # of a six-port


def monomials(gamma: Complexes) -> Reals:
    """Returns the terms 1, |Γ|², Re Γ and Im Γ, as (n, 4). Every detector's power is linear in them."""
    return np.stack([np.ones(len(gamma)), np.abs(gamma) ** 2, gamma.real, gamma.imag], axis=1)


def monomial_slopes(gamma: Complexes) -> Reals:
    """Returns the derivatives of the `monomials` by Re Γ and Im Γ, as (n, 4, 2)."""
    slopes = np.zeros((len(gamma), 4, 2))
    slopes[:, 1, 0], slopes[:, 1, 1], slopes[:, 2:] = 2 * gamma.real, 2 * gamma.imag, np.eye(2)
    return slopes


def _product(a: Complexes, b: Complexes, c: Complexes, d: Complexes) -> Reals:
    """Returns Re((aΓ + b)·conj(cΓ + d)) as coefficients of the monomials."""
    cross = a * d.conj() + b.conj() * c
    return np.stack([(b * d.conj()).real, (a * c.conj()).real, cross.real, -cross.imag], axis=1)


@dataclass(frozen=True, eq=False)
class Junction:
    """A junction at one frequency, as each detector's `alpha` and `beta`, in the form that a fit adjusts.

    A *step* of the fit has the log gains of all detectors but the last, and a complex turn of each (alpha,
    beta). Turning, unlike moving the q-point −beta/alpha, stays regular when that point is at 0 or at
    infinity.
    """

    alpha: Complexes
    beta: Complexes

    @property
    def parameters(self) -> int:
        """The number of real parameters in a step."""
        return own_errors(len(self.alpha)) - 1

    def matrix(self) -> Reals:
        """Returns the matrix, (detectors, 4), for which powers = matrix @ monomials."""
        return _product(self.alpha, self.beta, self.alpha, self.beta)

    def tangents(self) -> Reals:
        """Returns the matrix's derivative by each parameter of a step, as (detectors, 4, parameters)."""
        alpha, beta, k = self.alpha, self.beta, np.arange(len(self.alpha))
        result = np.zeros((len(k), 4, self.parameters))
        result[k[:-1], :, k[:-1]] = self.matrix()[:-1]
        result[k, :, len(k) - 1 + k] = 2 * _product(-beta.conj(), alpha.conj(), alpha, beta)
        result[k, :, 2 * len(k) - 1 + k] = 2 * _product(-1j * beta.conj(), 1j * alpha.conj(), alpha, beta)
        return result

    def moved(self, step: Reals) -> "Junction":
        """Returns the junction after a step: the log gains, then the turns' real and imaginary parts."""
        count = len(self.alpha)
        gain = np.exp(np.append(step[: count - 1], 0) / 2)
        turn = step[count - 1 : 2 * count - 1] + 1j * step[2 * count - 1 : 3 * count - 1]
        return Junction(
            gain * (self.alpha - turn * self.beta.conj()), gain * (self.beta + turn * self.alpha.conj())
        )

    def rough_gamma(self, powers: Reals) -> Complexes:
        """Estimates Γ from powers, (n, detectors), with no knowledge of the noise.

        It is the linear solution or, for a junction that has none, the passive root.
        """
        matrix = self.matrix()
        if is_degenerate(matrix):
            variance = (_ROUGH_NOISE * (np.abs(powers) + powers.mean(axis=0))) ** 2
            return Solution(Inverse.of(matrix[None]), powers.T, variance.T).gamma
        terms = np.linalg.solve(matrix, powers.T)
        return np.asarray((terms[2] + 1j * terms[3]) / terms[0])
