"""The joint maximum-likelihood fit of the junction and of every load that is not exactly known.

It adjusts together the junction's 11 parameters (8 for a five-port), the Γ of those loads, and the source's
level on each load, in the spirit of Judish and Engen, doi:10.1109/TIM.1987.6312728. It fits powers, not their
logarithms, since near a q-point a power goes to zero, or with noise below it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Complexes, Reals
from calib.errors import CalibrationError
from calib.measure.junction import Junction, monomials, own_errors
from calib.solve.loads import Loads
from calib.solve.ties import Ties

_MOST_STEPS = 200  # only ends a fit that does not converge
_CONVERGED = 1e-5  # of χ²: far less than one standard deviation is left to gain
_ROUNDING = 1e-14  # keeps a column of zeros solvable, and lets a fit of exact data end
# From plain Gauss-Newton to a short step down the gradient. Each step starts two places below the last one's.
_DAMPINGS = (1e-14, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e2, 1e4)


class Problem:
    """The least-squares problem of one frequency: the residuals, and their Jacobian.

    Residuals are in standard deviations: one per power and per load on a circle, two per uncertain standard.
    `model_error` is a relative error of each power beyond its noise. `ring_spread` is the standard deviation
    of |Γ| around a circle's mean: see `Ties`. Each load's level is solved for and projected out.
    """

    def __init__(self, loads: Loads, model_error: float, ring_spread: float) -> None:
        self.loads, self.model_error, self.ring_spread = loads, model_error, ring_spread
        self.weight = 1 / np.sqrt(loads.variance + model_error**2 * loads.scale)
        self._measured = loads.powers * self.weight
        self._free = np.flatnonzero(~loads.known | (loads.ideal_sigma > 0))
        self.ties = Ties.of(loads, ring_spread)
        self._ring, self._uncertain = self.ties.rows, np.flatnonzero(loads.ideal_sigma > 0)
        self.parameters = own_errors(loads.detectors) - 1
        self.power_rows = loads.powers.size
        self.ring_rows = slice(self.power_rows, self.power_rows + len(self._ring))
        self.owners = np.concatenate(
            [np.arange(len(loads.names)).repeat(loads.detectors), self._ring, self._uncertain.repeat(2)]
        )

    def columns_of(self, index: int) -> slice:
        """Returns the Jacobian's columns for Re Γ and Im Γ of this load, which must not be exactly known."""
        first = self.parameters + 2 * int(np.searchsorted(self._free, index))
        return slice(first, first + 2)

    def moved(self, junction: Junction, gamma: Complexes, step: Reals) -> tuple[Junction, Complexes]:
        """Returns the junction and the loads' Γ after a step, which is ordered as the Jacobian's columns."""
        gamma = gamma.copy()
        gamma[self._free] += step[self.parameters :].view(complex)
        return junction.moved(step), gamma

    def model(self, junction: Junction, gamma: Complexes) -> tuple[Complexes, Reals, Reals]:
        """Returns the waves at the detectors, their weighted powers, and the level that fits each load best.

        With the weights w, those are α·Γ + β, s = w·|α·Γ + β|², and a = Σ s·w·P / Σ s² over the detectors.
        """
        waves = gamma[:, None] * junction.alpha + junction.beta
        shape = (waves.real**2 + waves.imag**2) * self.weight
        return waves, shape, ((shape * self._measured).sum(axis=1) / (shape**2).sum(axis=1))[:, None]

    def residuals(self, junction: Junction, gamma: Complexes) -> Reals:
        """Returns the residuals of the powers, then of the circles' ties, then of the uncertain standards.

        A power's is a·s − w·P, as in `model`, and a standard's is (Γ − ideal)/σ.
        """
        _, shape, level = self.model(junction, gamma)
        offsets = (gamma - self.loads.ideals)[self._uncertain] / self.loads.ideal_sigma[self._uncertain]
        radii = self.ties.weights @ np.abs(gamma[self._ring])
        return np.concatenate([(level * shape - self._measured).ravel(), radii, offsets.view(float)])

    def jacobian(self, junction: Junction, gamma: Complexes) -> Reals:
        """Returns the residuals' derivatives by the junction's parameters, and then by the loads' Γ.

        Each load that is not exactly known has a column for Re Γ and one for Im Γ.
        A load's level follows any change, so its rows are (I − s·sᵀ/sᵀ·s)·a·∂s. That leaves out a term in
        proportion to the residuals, which lies along s and so adds nothing to the gradient of χ².
        """
        waves, shape, level = self.model(junction, gamma)
        free, count = self._free, len(gamma)
        # A complex slope g stands for the pair (d/dRe, d/dIm) = (Re g, Im g).
        # For |α·Γ + β|² it is 2·(α·Γ + β)·α*.
        slopes = np.zeros((count, len(junction.alpha), len(free)), dtype=complex)
        slopes[free, :, np.arange(len(free))] = 2 * waves[free] * junction.alpha.conj()
        own = (monomials(gamma) @ junction.tangents()).transpose(1, 0, 2)
        powers = np.concatenate([own, slopes.view(float)], axis=2) * (level * self.weight)[..., None]
        along = (shape / (shape**2).sum(axis=1, keepdims=True))[:, None] @ powers
        powers -= shape[..., None] * along
        return np.concatenate([powers.reshape(self.power_rows, -1), self._prior_jacobian(gamma)])

    def _prior_jacobian(self, gamma: Complexes) -> Reals:
        """Returns the Jacobian's rows for the ties and the uncertain standards.

        The complex slope of |Γ| is Γ/|Γ|.
        """
        ring, uncertain = (np.searchsorted(self._free, loads) for loads in (self._ring, self._uncertain))
        slopes = np.zeros((len(ring) + 2 * len(uncertain), len(self._free)), dtype=complex)
        slopes[: len(ring), ring] = self.ties.weights * np.exp(1j * np.angle(gamma[self._ring]))
        rows, weight = len(ring) + 2 * np.arange(len(uncertain)), 1 / self.loads.ideal_sigma[self._uncertain]
        slopes[rows, uncertain], slopes[rows + 1, uncertain] = weight, 1j * weight
        return np.concatenate([np.zeros((len(slopes), self.parameters)), slopes.view(float)], axis=1)

    def rows_for(self, power_changes: Reals) -> Reals:
        """Turns changes of the measured powers, (n, d, K), into K columns in the space of the residuals."""
        columns = np.zeros((len(self.owners), power_changes.shape[2]))
        columns[: self.power_rows] = np.concatenate(power_changes * self.weight[..., None])
        return columns


@dataclass(frozen=True, eq=False)
class Fit:
    """A solved `Problem`: the junction and every load's Γ, with the residuals and the Jacobian there."""

    problem: Problem
    junction: Junction
    gamma: Complexes
    residuals: Reals
    jacobian: Reals

    @property
    def loads(self) -> Loads:
        return self.problem.loads

    @cached_property
    def chi2(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def dof(self) -> int:
        """The degrees of freedom of χ².

        The levels and each circle's mean |Γ| are fitted too, though they have no column in the Jacobian.
        """
        return len(self.residuals) - len(self.jacobian.T) - len(self.gamma) - len(self.loads.circles)

    @property
    def radii(self) -> Reals:
        """The fitted |Γ| of each ring load."""
        return np.abs(self.gamma[self.loads.ring])

    def errors(self) -> Reals:
        """Returns the independent 1σ errors of the junction's matrix, (d, 4, parameters + K).

        The fit's own come first, and then the K of the law.
        With J = Q·R, a change δ of the weighted readings moves the parameters by R⁻¹·Qᵀ·δ. For noise that
        gives the covariance G·Gᵀ, where G is the junction's rows of R⁻¹. A second QR makes its root square.
        """
        basis, triangle = np.linalg.qr(self.jacobian)
        gain = np.linalg.inv(triangle)[: self.problem.parameters]
        own = np.linalg.qr(gain.T).R.T
        inherited = gain @ basis.T @ self.problem.rows_for(self.loads.errors)
        return np.asarray(self.junction.tangents() @ np.concatenate([own, inherited], axis=1))

    def noise_of(self, index: int) -> float:
        """Returns the RMS error of Γ that a load's own readings leave. It must not be exactly known."""
        problem = self.problem
        slopes = self.jacobian[: problem.power_rows, problem.columns_of(index)]
        return float(np.linalg.norm(np.linalg.pinv(slopes)))

    def covariance_of(self, index: int) -> Reals:
        """Returns the 2 × 2 covariance of this load's fitted Γ, from the fit's errors and the law's."""
        gain = np.linalg.pinv(self.jacobian)[self.problem.columns_of(index)]
        inherited = gain @ self.problem.rows_for(self.loads.errors)
        return np.asarray(gain @ gain.T + inherited @ inherited.T)


def starting_gamma(loads: Loads, junction: Junction) -> Complexes:
    """Returns a first Γ for each load: a standard's known value, or else what the junction roughly reads."""
    return np.where(loads.known, loads.ideals, junction.rough_gamma(loads.powers))


def fit(problem: Problem, junction: Junction, gamma: Complexes, most_steps: int = _MOST_STEPS) -> Fit:
    """Fits the junction and the loads' Γ from this start, by Levenberg–Marquardt.

    Raises CalibrationError if the start is not finite. A step solves (JᵀJ + λ·diag JᵀJ)·step = −Jᵀ·r.
    λ rises until χ² falls. The fit ends when the gain that an undamped step promises, −stepᵀ·Jᵀ·r, or the
    gain that a step has made, is negligible; or when no λ helps.
    """
    residuals, damping = problem.residuals(junction, gamma), 0
    if not np.isfinite(residuals).all():
        raise CalibrationError("the first estimate of the junction is not finite")
    for _ in range(most_steps):
        jacobian, chi2 = problem.jacobian(junction, gamma), residuals @ residuals
        normal, gradient = jacobian.T @ jacobian, jacobian.T @ residuals
        diagonal = np.diag(normal.diagonal() + _ROUNDING)
        for damping in range(max(damping - 2, 0), len(_DAMPINGS)):  # noqa: B020
            step = -np.linalg.solve(normal + _DAMPINGS[damping] * diagonal, gradient)
            if damping == 0 and -gradient @ step < _CONVERGED * chi2 + _ROUNDING:
                return Fit(problem, junction, gamma, residuals, jacobian)
            trial = problem.moved(junction, gamma, step)
            trial_residuals = problem.residuals(*trial)
            if trial_residuals @ trial_residuals < chi2:
                break
        else:
            break
        (junction, gamma), residuals = trial, trial_residuals
        if chi2 - residuals @ residuals < _CONVERGED * chi2:
            break
    return Fit(problem, junction, gamma, residuals, problem.jacobian(junction, gamma))
