"""What a fit's residuals say about the model's error, the ring's evenness, and possible culprits."""

from collections.abc import Sequence

import numpy as np

from calib.arrays import Reals
from calib.detectors.noise import LEAST_NOISE
from calib.solve.joint import Fit

_SIZES = np.geomspace(LEAST_NOISE, 0.2, 256)  # those tried, 6 % apart, from exact data to useless ones
_RING_SPREADS = np.geomspace(1e-4, 0.1, 7)  # summed over, in half decades, where the ring must show the error
_FEWEST_FREE = 2  # residuals beside the circles' ties, for the powers to show the model's error by themselves
_RANK_TOLERANCE = 1e-6  # a singular value below this share of the largest is rounding, and takes no freedom
_LEAST_VARIANCE = 1e-15  # since rounding can take a difference below zero
_ODD_ONE_OUT = 0.02  # the prior chance that a frequency does not share the size of the others


class ResidualAnalysis:
    """Analyses the part of a fit's residuals r that no parameter can absorb.

    The method is restricted maximum likelihood (REML).
    With N a basis of the Jacobian's left null space, z = Nᵀ·r has the covariance
    C = C_noise + model_error²·C_model + ring_spread²·C_ring.
    """

    def __init__(self, fit: Fit) -> None:
        problem, loads = fit.problem, fit.loads
        rows, count = len(fit.residuals), len(loads.names)
        # The columns that the Jacobian leaves out: each load's level, and each circle's mean |Γ|.
        unlisted = np.zeros((rows, count + len(loads.circles)))
        power_rows = np.arange(problem.power_rows)
        _, shape, _ = problem.model(fit.junction, fit.gamma)
        unlisted[power_rows, power_rows // loads.detectors] = shape.ravel()
        unlisted[problem.ring_rows, count:] = problem.ties.members
        absorbed = np.concatenate([fit.jacobian, unlisted], axis=1)
        self._basis = np.linalg.qr(absorbed, mode="complete")[0][:, absorbed.shape[1] :]
        self._residuals = fit.residuals @ self._basis
        # Each part of C is Nᵀ·diag(v)·N, where v is the variance that it gives the weighted rows.
        powers, tied = self._basis[: problem.power_rows], self._basis[problem.ring_rows]
        ring = tied[problem.ties.by_spread]
        stated = np.concatenate([tied[~problem.ties.by_spread], self._basis[problem.ring_rows.stop :]])
        weight = problem.weight.ravel() ** 2
        self._noise = powers.T * (loads.variance.ravel() * weight) @ powers + stated.T @ stated
        self._model = powers.T * (loads.scale.ravel() * weight) @ powers
        self._ring = ring.T @ ring / problem.ring_spread**2
        self._problem = problem

    def _covariance(self, model_error: float, ring_spread: float) -> Reals:
        """Returns C, the covariance of the free residuals, for these sizes of the two errors."""
        return np.asarray(self._noise + model_error**2 * self._model + ring_spread**2 * self._ring)

    def chi2(self, model_error: float) -> float:
        """Returns the χ² of the free residuals, zᵀ·C⁻¹·z, if the model's relative error were this."""
        covariance = self._covariance(model_error, self._problem.ring_spread)
        return float(self._residuals @ np.linalg.solve(covariance, self._residuals))

    def project(self, columns: Reals) -> tuple[Reals, Reals]:
        """Returns the free residuals z, and Nᵀ·columns: the part of the columns that no parameter absorbs."""
        return self._residuals, self._basis.T @ columns

    def explain(self, columns: Reals) -> tuple[float, int, Reals]:
        """Fits these columns to the free residuals, and returns (χ² left, dof taken, each column's size)."""
        seen = self.project(columns)[1]
        sizes, _, rank, _ = np.linalg.lstsq(seen, self._residuals, rcond=_RANK_TOLERANCE)
        return float(np.sum((self._residuals - seen @ sizes) ** 2)), int(rank), sizes

    def model_error_likelihood(self) -> Reals:
        """Returns the log likelihood of each of `_SIZES` as the model's relative error.

        Where a ring's loose tie is all that is left to check a fit, an even ring is what bounds the error.
        The likelihood is then summed over the ring's spreads.
        """
        problem, ring_dof = self._problem, self._problem.ties.dof
        if not ring_dof or len(self._residuals) - ring_dof >= _FEWEST_FREE:
            return self._likelihood(self._model, 0, problem.ring_spread, problem.model_error)
        each = [self._likelihood(self._model, 0, spread, problem.model_error) for spread in _RING_SPREADS]
        return np.asarray(np.logaddexp.reduce(each))

    def ring_spread_likelihood(self, model_error: float) -> Reals:
        """Returns the log likelihood of each of `_SIZES` as the ring's spread of |Γ|, at this model error."""
        return self._likelihood(self._ring, model_error, 0, self._problem.ring_spread)

    def _likelihood(self, source: Reals, model_error: float, ring_spread: float, pivot: float) -> Reals:
        """Returns the log likelihood −½·(ln det C + zᵀ·C⁻¹·z) of each size s, for C = C_given + s²·source.

        One change of basis makes C diagonal for every s. Let L·Lᵀ be C at s = `pivot`, and λ the eigenvalues
        of L⁻¹·source·L⁻ᵀ. Along their axes, L⁻¹·z has the variances 1 + (s² − pivot²)·λ. `pivot` only keeps
        that basis well conditioned.
        """
        whiten = np.linalg.inv(
            np.linalg.cholesky(self._covariance(model_error, ring_spread) + pivot**2 * source)
        )
        shares, axes = np.linalg.eigh(whiten @ source @ whiten.T)
        shares = np.maximum(shares, 0)
        variances = np.maximum(1 - pivot**2 * shares, _LEAST_VARIANCE) + _SIZES[:, None] ** 2 * shares
        squares = (axes.T @ whiten @ self._residuals) ** 2
        return np.asarray(
            np.log(whiten.diagonal()).sum() - (np.log(variances) + squares / variances).sum(axis=1) / 2
        )


def pooled_sizes(log_likelihoods: Sequence[Reals]) -> list[float]:
    """Estimates an error's size at each frequency, where most frequencies share one size and a few may not.

    Each estimate is the posterior RMS, √(Σ s²·P(s | data)), with a prior uniform in ln s. Scant evidence thus
    gives a generous size, as Student's t would.

    With ε the chance of being odd, n sizes, and L a frequency's likelihood scaled to a sum of 1, its evidence
    on the shared size is (1 − ε)·L + ε/n. Let S be the product of that over the other frequencies, scaled
    likewise. Then P(s | data) ∝ L·((1 − ε)·S + ε/n).
    """
    logs = np.array(log_likelihoods)
    own = _normalized(logs)
    either = (1 - _ODD_ONE_OUT) * own + _ODD_ONE_OUT / len(_SIZES)
    others = _normalized(np.log(either).sum(axis=0) - np.log(either))
    posterior = own * ((1 - _ODD_ONE_OUT) * others + _ODD_ONE_OUT / len(_SIZES))
    return [float(size) for size in np.sqrt(posterior @ _SIZES**2 / posterior.sum(axis=1))]


def _normalized(logs: Reals) -> Reals:
    """Turns each row of log likelihoods into probabilities that sum to 1."""
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
