"""One round of the internal loads, judged by itself: the drift that it shows, and the loads that misfit.

No earlier round has a say here, so none can make a bad load look good.

A reading's misfit is e = p − a·m. Here p are its powers with the drift x taken out, m those that the drifted
junction gives for the load's Γ at calibration, and a is the source's level. Besides drift, e holds the
detectors' noise, the switch's scatter in Γ, and any error of a. It is whitened for those three, and x is
fitted to what is left.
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
from calib.measure.tracking.model import CURVES, GROUPS, DriftModel
from calib.statistics import chi2_limit

FEWEST_LOADS = 3  # as many as fix a bilinear map of the chart
_GENEROUS = 30.0  # nominal degrees, the prior of the first pass: sizes converge fast from above
# The widest prior of each group, in nominal degrees. Wider would let a fault pass for drift, and narrower
# would hold back real drift. Offsets are read directly, and so can be trusted further.
_LARGEST_SIZES = np.array([1e4, 150, 150])
# Each size is guessed at half that of the curves or the junction, whichever is larger, and at least at a
# nominal degree. A larger guess would let more noise into a board at rest.
_LEAST_GUESS, _GUESSED_SHARE = 1.0, 0.5
_WEAKEST = 0.01  # of the level at calibration: 20 dB down, the source is taken to be off
_PASSES = 5  # fixed, to bound the time that a round takes
_OUTLIER_SIGMAS = 4.0  # a sound load is left out of about one round in 30,000
_WORST_MISFIT = 9.0  # χ² per degree of freedom, of the median load: three times the expected RMS
_MOST_LEFT_OUT = 1 / 3  # of the loads, so that those which agree outnumber the others by two to one
_FREE_LEVEL = 1.0  # the prior on a reading's level, relative: so far above the noise that the level is free
# A load's reference has throws of the switch in it too. As the mean of three visits, it adds 1/3 of their
# variance, or 3/8 if one visit has half of the readings.
_UNSTEADY_SHARE = 1.4
_LEAST_DARK_VARIANCE = 0.01  # nominal degrees², so that a dark reading with no noise has a finite weight


@dataclass(frozen=True, eq=False)
class Linearized:
    """A round's whitened misfits, linearized about a state x₀: each is `residuals + jacobian·(x − x₀)`."""

    residuals: Reals  # (n, detectors)
    jacobian: Reals  # (n, detectors, size)
    by_gamma: Reals  # (n, detectors, 2)

    def to_gamma(self) -> Reals:
        """Returns the matrices, (n, 2, detectors), that turn a misfit into an error of Re Γ and Im Γ.

        By least squares each is (Bᵀ·B)⁻¹·Bᵀ, where B is `by_gamma`.
        """
        across = self.by_gamma.swapaxes(1, 2)
        return np.asarray(np.linalg.solve(across @ self.by_gamma, across))


@dataclass(frozen=True, eq=False)
class RoundFit:
    """The drift `state` that one round shows, and how well each load fits it.

    `rows` are linearized about `state`. They cover every reading, and `used` marks those that were fitted.
    """

    state: Reals
    covariance: Reals
    sizes: Reals  # by group, in nominal degrees
    normal: Normal
    used: Mask
    rows: Linearized
    chi2: dict[str, tuple[float, int]]  # of each load against all the others, and its degrees of freedom

    @property
    def misfit(self) -> float:
        """The χ² per degree of freedom of the median load, which a few bad loads do not move."""
        return float(median([chi2 / dof for chi2, dof in self.chi2.values()]))

    def outlying(self, load: str, sigmas: float = _OUTLIER_SIGMAS) -> float:
        """Returns a load's χ² over its limit at `sigmas`, which is above 1 if the load does not fit.

        The limit grows with the median load's misfit, so that none is singled out when all misfit alike.
        """
        chi2, dof = self.chi2[load]
        return chi2 / max(1.0, self.misfit) / float(chi2_limit(dof, sigmas))

    def scatter_step(self) -> float:
        """Returns the correction to the switch's variance, v = E|ΔΓ|², that the residuals call for.

        It is one step of Fisher scoring on the restricted likelihood, which allows for what the fit absorbs.
        Take a reading's residuals r, its rows H of the Jacobian and B of `by_gamma`, and the state's
        covariance C. Then Bᵀ·r is the misfit along Γ. If v is right, its covariance is

            E = Bᵀ·B − (Bᵀ·H)·C·(Bᵀ·H)ᵀ.

        A change δv adds δv·B·Bᵀ/2 to the covariance of r. So the score is Σ (|Bᵀ·r|² − tr E) / 4, and the
        information is Σ tr(E²) / 8 if the terms between readings are left out. The step is their ratio.
        """
        along_gamma = self.rows.by_gamma[self.used].swapaxes(1, 2)  # Bᵀ
        seen = along_gamma @ self.rows.jacobian[self.used]  # Bᵀ·H
        expected = along_gamma @ along_gamma.swapaxes(1, 2) - seen @ self.covariance @ seen.swapaxes(1, 2)
        found = np.sum((along_gamma @ self.rows.residuals[self.used, :, None]) ** 2)
        excess = found - np.einsum("nii", expected).sum()
        step = 2 * excess / np.sum(expected**2)
        return float(step / _UNSTEADY_SHARE)  # the rows were whitened for v times this share


class Round:
    """The readings of one round, set against the calibration's references so that drift can be fitted.

    `variance` is E|ΔΓ|² of a load between visits, `noisier` a factor on the variance of the calibration's
    noise, and `without` a failed detector.
    """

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
        self._noisier = noisier + 1 / references.readings  # the noise of the reference's mean adds
        rows, before = _with_references(capture, references, calibration)
        self.loads = capture.load[rows]
        self._volts, self._freq_hz = capture.values[rows], capture.freq_hz[rows]
        self._leak = calibration.unknown_leak(self._volts, without)
        matrices, self._noise = calibration.at(self._freq_hz)
        self._gamma = calibration.gamma_of_powers(self._freq_hz, before)
        # The stored powers are the standard, even by the little that they lie off the junction's model.
        modelled = np.einsum("nkm,nm->nk", matrices, monomials(self._gamma))
        self._off_model = before * (modelled.sum(axis=1) / before.sum(axis=1))[:, None] - modelled
        self._dark = _dark_rows(calibration, model, capture, noisier, self._live)

    def linearized(self, state: Reals) -> Linearized:
        """Returns each reading's whitened misfit at `state`, with its derivatives by the state and by Γ."""
        states = np.broadcast_to(state, (len(self.loads), len(state)))
        now = self._model.corrected(states, self._freq_hz, self._volts, self._without)
        expected, powers = now.expected(self._gamma) + self._off_model, now.powers.value * self._live
        slope = now.powers.slope
        noise = self._noise.variance(powers, slope) * self._noisier + (self._leak * slope) ** 2
        noise = np.where(self._live, noise, np.inf)
        # The level by weighted least squares: a = Σ (p·m/σ²) / Σ (m²/σ²).
        level = ((powers * expected / noise).sum(axis=1) / (expected**2 / noise).sum(axis=1))[:, None]
        by_gamma = now.matrices @ monomial_slopes(self._gamma) * level[..., None]
        # What 1σ does to the powers: of Re Γ and Im Γ, which have half of E|ΔΓ|² each, and of the level.
        of_scatter = by_gamma * (self._variance / 2) ** 0.5
        of_level = (_FREE_LEVEL * level * expected)[..., None]
        whiten = _whitening(noise, np.concatenate([of_scatter, of_level], axis=2))
        return Linearized(
            (whiten @ (powers - level * expected)[..., None])[..., 0],
            whiten @ now.jacobian(level * monomials(self._gamma)),
            whiten @ by_gamma,
        )

    def fit(self, start: Reals, left_out: Collection[str]) -> RoundFit | None:
        """Fits the drift from the state `start`, less the loads `left_out` and then each that misfits.

        Returns None if too many must be left out, or if no plausible drift explains the rest.
        """
        excluded, count = set(left_out) & set(self.loads), len(set(self.loads))
        while len(excluded) <= _MOST_LEFT_OUT * count and count - len(excluded) >= FEWEST_LOADS:
            fit = self._fit(start, ~np.isin(self.loads, list(excluded)))
            worst = max(sorted(set(fit.chi2) - excluded), key=fit.outlying)
            if not fit.outlying(worst) > 1:
                explained = fit.misfit < _WORST_MISFIT and self._model.within_reach(fit.state)
                return fit if explained else None
            excluded.add(worst)
        return None

    def _fit(self, state: Reals, used: Mask) -> RoundFit:
        """Fits the drift to the readings `used` by Gauss-Newton, re-estimating the priors in each pass.

        About x₀ the misfit is r + H·(x − x₀), so each pass fits H·x to y = H·x₀ − r.
        """
        groups, sizes = self._model.groups, np.full(GROUPS, _GENEROUS)
        for _ in range(_PASSES):
            rows, before = self.linearized(state), state
            design = rows.jacobian[used].reshape(-1, len(state))
            observed = design @ state - rows.residuals[used].ravel()
            normal = Normal(design.T @ design, design.T @ observed) + self._dark
            state, covariance = normal.posterior(sizes[groups])
            # A group that few loads show is taken to have drifted like the others.
            guesses = np.full(GROUPS, max(_LEAST_GUESS, _GUESSED_SHARE * sizes[CURVES:].max()))
            sizes = np.minimum(likelier_sizes(state, covariance, groups, sizes, guesses), _LARGEST_SIZES)
        rows = Linearized(rows.residuals + rows.jacobian @ (state - before), rows.jacobian, rows.by_gamma)
        dof = int(self._live.sum()) - 1  # of one reading, whose level takes one
        chi2 = {
            load: _against_the_rest(rows, self.loads == load, used, covariance, dof)
            for load in set(self.loads.tolist())
        }
        return RoundFit(state, covariance, sizes, normal, used, rows, chi2)


def _whitening(noise: Reals, shared: Reals) -> Reals:
    """Returns each reading's whitening matrix W, (n, d, d), with W·Σ·Wᵀ = I for Σ = D² + L·Lᵀ.

    D² is the diagonal of each detector's own `noise`, (n, d). The columns of L, `shared`, are the errors that
    move all detectors at once. The level's would swamp the noise in that sum, so Σ is never formed:

    1. Dividing by D leaves the covariance I + U·S²·Uᵀ, where U·S·Vᵀ is the SVD of D⁻¹·L.
    2. That is 1 + s² along each column of U and 1 across them, so each such axis is shrunk by √(1 + s²).

    Together, W = (I − U·diag(1 − 1/√(1 + s²))·Uᵀ)·D⁻¹. A detector of infinite noise gets no weight.
    """
    sigma = np.sqrt(noise)[..., None]
    axes, spreads, _ = np.linalg.svd(shared / sigma, full_matrices=False)
    removed = 1 - 1 / np.hypot(1, spreads)
    shrink = (axes * removed[:, None]) @ axes.swapaxes(1, 2)
    return np.asarray((np.eye(noise.shape[1]) - shrink) / sigma.swapaxes(1, 2))


def _against_the_rest(
    rows: Linearized, own: Mask, used: Mask, covariance: Reals, dof: int
) -> tuple[float, int]:
    """Returns one load's χ² against what the other loads predict, and its degrees of freedom.

    It is rᵀ·(I ± H·C·Hᵀ)⁻¹·r over the rows `own`. The sign is plus for a load outside the fit, which bears
    the fit's error too. It is minus for a load in the fit, which has drawn the fit towards itself: that
    gives the χ² of a fit without it, at the same priors.
    """
    residuals, design = rows.residuals[own].ravel(), rows.jacobian[own].reshape(-1, len(covariance))
    sign = -1 if used[own][0] else 1
    spread = np.eye(len(residuals)) + sign * design @ covariance @ design.T
    return float(residuals @ np.linalg.solve(spread, residuals)), dof * int(own.sum())


def _ignoring(capture: Capture, detector: int | None) -> Capture:
    """Clears a failed detector's flag of clipping throughout the capture, since it may be stuck at a rail."""
    if detector is None:
        return capture
    return replace(capture, flags=capture.integers("flags") & ~(1 << detector))


def _with_references(
    capture: Capture, references: References, calibration: Calibration
) -> tuple[list[int], Reals]:
    """Returns the rows that can be compared with the calibration, and their loads' powers at that time."""
    found = {}
    for row in np.flatnonzero(capture.sound()).tolist():
        freq_hz, load = capture.freq_hz[row].item(), capture.load[row]
        if load in references.loads and freq_hz in calibration.points and freq_hz in references.powers:
            found[row] = references.powers[freq_hz][references.loads.index(load)]
    law = calibration.linearization
    now = law.apply(capture.values).powers if law else capture.values
    rows = [row for row, powers in found.items() if powers.any() and now[row].sum() > _WEAKEST * powers.sum()]
    return rows, np.array([found[row] for row in rows]).reshape(-1, calibration.detectors)


def _dark_rows(
    calibration: Calibration, model: DriftModel, capture: Capture, noisier: float, live: Mask
) -> Normal:
    """Returns the normal equations that the round's dark readings give for the detectors' offsets.

    In nominal degrees, n dark readings of variance σ² observe each offset with the weight n/σ². A logarithmic
    detector's floor is no offset, and gets no weight.
    """
    weights, shifts = np.zeros((2, model.size))
    volts = capture.values[(capture.load == DARK) & (capture.integers("flags") & CLIPPED_BITS == 0)]
    law = calibration.linearization
    if law and len(volts) and not law.table.size:
        noise = np.maximum(law.dark_noise, calibration.points[calibration.frequencies[0]].noise.additive)
        variance = noisier * (noise / model.offset_unit) ** 2 + _LEAST_DARK_VARIANCE
        weights[: len(live)] = np.where(live, len(volts) / variance, 0)
        shifts[: len(live)] = (volts.mean(axis=0) - law.offsets) / model.offset_unit
    return Normal(np.diag(weights), weights * shifts)
