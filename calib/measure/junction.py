"""The junction's model: detector k reads a power proportional to |alpha_k·Γ + beta_k|²."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Complexes, Reals

PARAMETERS = 11
OWN_ERRORS = PARAMETERS + 1  # and one for the distance from the joint fit, where another method was chosen


def monomials(gamma: Complexes) -> Reals:
    """(n, 4): the terms 1, |Γ|², Re Γ and Im Γ, in which every power is linear."""
    return np.stack([np.ones(len(gamma)), np.abs(gamma) ** 2, gamma.real, gamma.imag], axis=1)


def monomial_slopes(gamma: Complexes) -> Reals:
    """(n, 4, 2): their derivatives by Re Γ and Im Γ."""
    slopes = np.zeros((len(gamma), 4, 2))
    slopes[:, 1, 0], slopes[:, 1, 1], slopes[:, 2:] = 2 * gamma.real, 2 * gamma.imag, np.eye(2)
    return slopes


def _product(a: Complexes, b: Complexes, c: Complexes, d: Complexes) -> Reals:
    """Re((aΓ + b)·conj(cΓ + d)) as coefficients of the monomials."""
    cross = a * d.conj() + b.conj() * c
    return np.stack([(b * d.conj()).real, (a * c.conj()).real, cross.real, -cross.imag], axis=1)


@dataclass(frozen=True, eq=False)
class Junction:
    """A step has 11 parts: the log gains of detectors 1–3, and a complex turn of each (alpha, beta).

    Turning, unlike moving the q-point −beta/alpha, stays regular when that point is at 0 or at infinity.
    """

    alpha: Complexes
    beta: Complexes

    def matrix(self) -> Reals:
        """(4, 4): powers = matrix @ monomials."""
        return _product(self.alpha, self.beta, self.alpha, self.beta)

    def tangents(self) -> Reals:
        """(4, 4, 11): the derivative of the matrix along each part of a step."""
        alpha, beta, k = self.alpha, self.beta, np.arange(4)
        result = np.zeros((4, 4, PARAMETERS))
        result[k[:3], :, k[:3]] = self.matrix()[:3]
        result[k, :, 3 + k] = 2 * _product(-beta.conj(), alpha.conj(), alpha, beta)
        result[k, :, 7 + k] = 2 * _product(-1j * beta.conj(), 1j * alpha.conj(), alpha, beta)
        return result

    def moved(self, step: Reals) -> "Junction":
        gain = np.exp(np.append(step[:3], 0) / 2)
        turn = step[3:7] + 1j * step[7:PARAMETERS]
        return Junction(
            gain * (self.alpha - turn * self.beta.conj()), gain * (self.beta + turn * self.alpha.conj())
        )

    def rough_gamma(self, powers: Reals) -> Complexes:
        """The linear solution, which ignores the noise and the fourth detector's redundancy."""
        terms = np.linalg.solve(self.matrix(), powers.T)
        return np.asarray((terms[2] + 1j * terms[3]) / terms[0])
