"""One round of the internal loads, judged by itself: the drift that it shows, and the loads that misfit.

No earlier round has a say here, so none can make a bad load look good.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Mask, Reals, median
from calib.capture import CLIPPED_BITS, DARK, Capture
from calib.measure.calibration import Calibration
from calib.measure.junction import monomial_slopes, monomials
from calib.measure.references import References
from calib.measure.tracking.bayes import Normal, likelier_sizes
from calib.measure.tracking.model import CURVES, DriftModel
from calib.statistics import chi2_limit

FEWEST_LOADS = 3
_GENEROUS = 30.0  # nominal degrees: sizes converge fast from above
_LARGEST_SIZES = np.array([1e4, 150, 150])  # offsets are read directly, and so can be trusted further
_WEAKEST = 0.01  # of the level at calibration: below it, the source is off
_PASSES = 5
_OUTLIER_SIGMAS = 4.0
_WORST_MISFIT = 9.0  # χ² per degree of freedom, of the median load
_MOST_LEFT_OUT = 1 / 3
_FREE_LEVEL = 1.0  # the prior on a reading's level, in nepers
_UNSTEADY_SHARE = 1.4  # the reference's mean has throws of the switch in it too


@dataclass(frozen=True, eq=False)
class Linearized:
    """Whitened, about some state x₀: each reading's misfit is `residuals + jacobian·(x − x₀)`."""

    residuals: Reals  # (n, detectors)
    jacobian: Reals  # (n, detectors, size)
    by_gamma: Reals  # (n, detectors, 2)

    def to_gamma(self) -> Reals:
        """(n, 2, detectors): the least-squares error of Re Γ and Im Γ that a misfit amounts to."""
        across = self.by_gamma.swapaxes(1, 2)
        return np.asarray(np.linalg.solve(across @ self.by_gamma, across))


@dataclass(frozen=True, eq=False)
class RoundFit:
    state: Reals
    covariance: Reals
    sizes: Reals  # by group, in nominal degrees
    normal: Normal
    used: Mask
    rows: Linearized
    chi2: dict[str, tuple[float, int]]  # of each load against all the others, and its degrees of freedom

    @property
    def misfit(self) -> float:
        return float(median([chi2 / dof for chi2, dof in self.chi2.values()]))

    def outlying(self, load: str, sigmas: float = _OUTLIER_SIGMAS) -> float:
        """Above 1 if the load does not fit. When all misfit alike, none is singled out."""
        chi2, dof = self.chi2[load]
        return chi2 / max(1.0, self.misfit) / float(chi2_limit(dof, sigmas))

    def scatter_step(self) -> float:
        """A Newton step of restricted maximum likelihood on the variance of Γ between throws."""
        by_gamma = self.rows.by_gamma[self.used].swapaxes(1, 2)
        seen = by_gamma @ self.rows.jacobian[self.used]
        expected = by_gamma @ by_gamma.swapaxes(1, 2) - seen @ self.covariance @ seen.swapaxes(1, 2)
        score = (
            np.sum((by_gamma @ self.rows.residuals[self.used, :, None]) ** 2)
            - np.einsum("nii", expected).sum()
        )
        return float(2 * score / np.sum(expected**2) / _UNSTEADY_SHARE)


class Round:
    """`variance` is E|ΔΓ|² of a load between visits, and `noisier` a factor on the calibration's noise."""

    def __init__(
        self,
        calibration: Calibration,
        references: References,
        model: DriftModel,
        capture: Capture,
        variance: float,
        noisier: float,
        without: int | None = None,
    ) -> None:
        self._without, self._live = without, np.arange(calibration.detectors) != without
        capture = _ignoring(capture, without)
        self._model, self._variance = model, variance * _UNSTEADY_SHARE
        self._noisier = noisier + 1 / references.readings
        rows, before = _with_references(capture, references, calibration)
        self.loads, self._volts, self._freq_hz = (
            capture.load[rows],
            capture.values[rows],
            capture.freq_hz[rows],
        )
        self._leak = calibration.unknown_leak(self._volts, without)
        matrices, self._noise = calibration.at(self._freq_hz)
        self._gamma = calibration.gamma_of_powers(self._freq_hz, before)
        # The stored powers are the standard, even by the little that they lie off the junction's model.
        modelled = np.einsum("nkm,nm->nk", matrices, monomials(self._gamma))
        self._off_model = before * (modelled.sum(axis=1) / before.sum(axis=1))[:, None] - modelled
        self._dark = _dark_rows(calibration, model, capture, noisier, self._live)

    def linearized(self, state: Reals) -> Linearized:
        states = np.broadcast_to(state, (len(self.loads), len(state)))
        now = self._model.corrected(states, self._freq_hz, self._volts, self._without)
        expected, powers = now.expected(self._gamma) + self._off_model, now.powers.value * self._live
        slope = now.powers.slope
        noise = self._noise.variance(powers, slope) * self._noisier + (self._leak * slope) ** 2
        noise = np.where(self._live, noise, np.inf)
        level = ((powers * expected / noise).sum(axis=1) / (expected**2 / noise).sum(axis=1))[:, None]
        by_gamma = now.matrices @ monomial_slopes(self._gamma) * level[..., None]
        # Whitened in two steps, since the free level would swamp the noise in one sum.
        sigma = np.sqrt(noise)[..., None]
        loose = np.concatenate(
            [by_gamma * (self._variance / 2) ** 0.5, (_FREE_LEVEL * level * expected)[..., None]], axis=2
        )
        axes, spreads, _ = np.linalg.svd(loose / sigma, full_matrices=False)
        shrink = axes * (1 - 1 / np.hypot(1, spreads))[:, None] @ axes.swapaxes(1, 2)
        whiten = (np.eye(len(self._live)) - shrink) / sigma.swapaxes(1, 2)
        return Linearized(
            (whiten @ (powers - level * expected)[..., None])[..., 0],
            whiten @ now.jacobian(level * monomials(self._gamma)),
            whiten @ by_gamma,
        )

    def fit(self, start: Reals, left_out: Collection[str]) -> RoundFit | None:
        """Leaves out one misfitting load after another. None if no drift explains the greater part."""
        excluded, count = set(left_out) & set(self.loads), len(set(self.loads))
        while len(excluded) <= _MOST_LEFT_OUT * count and count - len(excluded) >= FEWEST_LOADS:
            fit = self._fit(start, ~np.isin(self.loads, list(excluded)))
            worst = max(sorted(set(fit.chi2) - excluded), key=fit.outlying)
            if not fit.outlying(worst) > 1:
                return fit if fit.misfit < _WORST_MISFIT and self._model.within_reach(fit.state) else None
            excluded.add(worst)
        return None

    def _fit(self, state: Reals, used: Mask) -> RoundFit:
        groups, sizes = self._model.groups, np.full(3, _GENEROUS)
        for _ in range(_PASSES):
            rows, before = self.linearized(state), state
            design = rows.jacobian[used].reshape(-1, len(state))
            observed = design @ state - rows.residuals[used].ravel()
            normal = Normal(design.T @ design, design.T @ observed) + self._dark
            state, covariance = normal.posterior(sizes[groups])
            # A group that few loads show is taken to have drifted like the others.
            guess = max(1.0, sizes[CURVES:].max() / 2)
            sizes = np.minimum(
                likelier_sizes(state, covariance, groups, sizes, np.full(3, guess)), _LARGEST_SIZES
            )
        rows = Linearized(rows.residuals + rows.jacobian @ (state - before), rows.jacobian, rows.by_gamma)
        chi2 = {
            load: _against_the_rest(rows, self.loads == load, used, covariance, int(self._live.sum()) - 1)
            for load in set(self.loads.tolist())
        }
        return RoundFit(state, covariance, sizes, normal, used, rows, chi2)


def _against_the_rest(
    rows: Linearized, own: Mask, used: Mask, covariance: Reals, dof: int
) -> tuple[float, int]:
    """rᵀ·(I ∓ H·C·Hᵀ)⁻¹·r: minus for a load that is in the fit, and plus for one that is not."""
    residuals, design = rows.residuals[own].ravel(), rows.jacobian[own].reshape(-1, len(covariance))
    spread = np.eye(len(residuals)) + (-1 if used[own][0] else 1) * design @ covariance @ design.T
    return float(residuals @ np.linalg.solve(spread, residuals)), dof * int(own.sum())


def _ignoring(capture: Capture, detector: int | None) -> Capture:
    """A failed detector may well be stuck at a rail."""
    return (
        capture if detector is None else replace(capture, flags=capture.integers("flags") & ~(1 << detector))
    )


def _with_references(
    capture: Capture, references: References, calibration: Calibration
) -> tuple[list[int], Reals]:
    found = {
        row: references.powers[freq_hz][references.loads.index(load)]
        for row, (freq_hz, load, sound) in enumerate(
            zip(capture.freq_hz.tolist(), capture.load.tolist(), capture.sound(), strict=True)
        )
        if sound
        and load in references.loads
        and freq_hz in calibration.points
        and freq_hz in references.powers
    }
    now = (
        calibration.linearization.apply(capture.values).powers
        if calibration.linearization
        else capture.values
    )
    rows = [row for row, powers in found.items() if powers.any() and now[row].sum() > _WEAKEST * powers.sum()]
    return rows, np.array([found[row] for row in rows]).reshape(-1, calibration.detectors)


def _dark_rows(
    calibration: Calibration, model: DriftModel, capture: Capture, noisier: float, live: Mask
) -> Normal:
    """The offsets are read directly. A logarithmic detector's floor is no offset, and says nothing."""
    weights, shifts = np.zeros((2, model.size))
    volts = capture.values[(capture.load == DARK) & (capture.integers("flags") & CLIPPED_BITS == 0)]
    law = calibration.linearization
    if law and len(volts) and not law.table.size:
        noise = np.maximum(law.dark_noise, calibration.points[calibration.frequencies[0]].noise.additive)
        weights[: len(live)] = live * len(volts) / (noisier * (noise / model.offset_unit) ** 2 + 0.01)
        shifts[: len(live)] = (volts.mean(axis=0) - law.offsets) / model.offset_unit
    return Normal(np.diag(weights), weights * shifts)
