"""Fits a resonator behind a line, and says how well.

The model is Γ = exp(−2πj·(f − f_c)·τ) · (A + B / (1 + j·Q·(f/f₀ − f₀/f))): a circle of diameter B from the
detuned point A, behind a line of round-trip delay τ. Where a long line shows it, a lossless connector C at
the port is fitted too: Γ becomes (C + Γ) / (1 + C*·Γ).
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from calib.arrays import Complexes, Reals
from calib.sensing.resonance.starts import starts_for
from calib.sensing.sweep import Errors, Sweep, shared_modes, stacked
from calib.statistics import chi2_limit, student95

PARAMETERS = 7
# Their places. The parts of a connector's C follow, where one is fitted.
DETUNED, DIAMETER, F0, LOG_WIDTH, DELAY = slice(0, 2), slice(2, 4), 4, 5, 6
MOST_STEPS = 40  # of a fit, which bounds the time that a sweep with no circle takes
SIGNIFICANT = 40.0  # the χ² that a circle or a connector must explain; noise alone seldom gives 25
_LOSS_EXPONENT = 0.5  # of a cable's loss in dB against frequency: the size of the slope to be expected
_FEWEST_ON_A_CIRCLE = 3  # points; fewer do not fix one
_LEAST_TURNS_TO_A_CONNECTOR = 0.5  # over the span; behind a shorter line, C is just part of the coupling
_WORST_CONNECTOR = 0.15  # |C|, a VSWR of 1.35. A choice: a larger one is taken to mimic something else
_ALIKE_SIGMAS = 3  # white noise makes neighbouring residuals so alike in about 1 sweep of 700, or fewer
_EXCESS_SIGMAS = 2.5  # errors that are as stated give so large a χ² in 1 sweep of 160
_LEAST_VARIANCE = 1e-14  # so that a computed sweep with no noise still has finite weights
_LEAST_LEFT = 0.1  # of a shared error, so that a smooth misfit's variance is scaled up tenfold at most


class Fit:
    """The least-squares fit of one resonance to a sweep, which the constructor makes.

    The parameters `p` are the parts of A and B, f₀ and the log bandwidth in spans, and τ in turns a span. A
    `start` may add the parts of C.
    """

    def __init__(self, sweep: Sweep, start: Reals | None = None) -> None:
        self.sweep, self._stated = sweep, sweep.errors()
        self.centre, self.span = (sweep.freq_hz[0] + sweep.freq_hz[-1]) / 2, float(np.ptp(sweep.freq_hz))
        self.x = (sweep.freq_hz - self.centre) / self.span
        self.weights = 1 / (self._stated.own + self._stated.shared) if self._stated else np.ones(len(sweep))
        starts = starts_for(self.x, sweep.gamma) if start is None else [start]
        tries = [self.solved(self.model, p) for p in starts]
        self.p, _ = min(tries, key=lambda p_and_chi2: np.nan_to_num(p_and_chi2[1], nan=np.inf))
        self.f0_hz = self.centre + self.p[F0] * self.span
        self.bandwidth_hz = np.exp(self.p[LOG_WIDTH]) * self.span
        self.detuned, self.diameter = math.hypot(*self.p[DETUNED]), math.hypot(*self.p[DIAMETER])
        self.fitted, self.jacobian = self.model(self.p)
        self.residuals = sweep.gamma - self.fitted
        self.converged = bool(np.isfinite(self.jacobian).all())
        self.dof = 2 * len(sweep) - len(self.p)
        self.misfit = math.sqrt(np.mean(np.abs(self.residuals) ** 2))
        self.chi2 = float(np.sum(self.weights * np.abs(self.residuals) ** 2))

    def solved(
        self, model: Callable[[Reals], tuple[Complexes, Complexes]], start: Reals
    ) -> tuple[Reals, float]:
        """Fits a `model`, which gives Γ and its derivatives, to this sweep. Returns its parameters and χ²."""
        root = np.sqrt(self.weights)

        def misfit(p: Reals) -> Reals:
            return stacked(root * (model(p)[0] - self.sweep.gamma))

        def slopes(p: Reals) -> Reals:
            return stacked(root[:, None] * model(p)[1])

        done = least_squares(misfit, start, slopes, method="lm", x_scale="jac", max_nfev=MOST_STEPS)
        return done.x, 2 * done.cost  # SciPy's cost is χ² / 2

    @property
    def is_resolved(self) -> bool:
        """Whether enough points lie within a bandwidth of f₀ to fix a circle."""
        on_it = np.abs(self.sweep.freq_hz - self.f0_hz) < self.bandwidth_hz
        return bool(on_it.sum() >= _FEWEST_ON_A_CIRCLE)

    def with_connector(self) -> "Fit":
        """Refits with a connector's mismatch. Returns that fit if it is far better, and otherwise this one.

        It is far better if χ² falls by `SIGNIFICANT` times the new χ² / dof.
        """
        if abs(self.p[DELAY]) < _LEAST_TURNS_TO_A_CONNECTOR or len(self.sweep) < 2 * PARAMETERS:
            return self
        other = Fit(self.sweep, np.append(self.p, [0, 0]))
        better = other.converged and other.chi2 * (1 + SIGNIFICANT / self.dof) < self.chi2
        return other if better and math.hypot(*other.p[PARAMETERS:]) < _WORST_CONNECTOR else self

    def model(self, p: Reals, x: Reals | None = None) -> tuple[Complexes, Complexes]:
        """Gives Γ for the parameters `p`, and its derivatives as (points, parameters), at the sweep or `x`.

        The detuning t = Q·(f/f₀ − f₀/f) is (f − f₀²/f) / bandwidth. So ∂t/∂f₀ = −2·f₀ / (f·bandwidth),
        ∂t/∂ln bandwidth = −t, and ∂Γ/∂t = −j·line·B / (1 + j·t)².
        """
        x = self.x if x is None else x
        a, b, width = complex(*p[DETUNED]), complex(*p[DIAMETER]), np.exp(p[LOG_WIDTH])
        f, f0 = self.centre / self.span + x, self.centre / self.span + p[F0]
        detuning = (x - p[F0]) * (f + f0) / f / width
        line, circle = np.exp(-2j * np.pi * p[DELAY] * x), 1 / (1 + 1j * detuning)
        gamma = line * (a + b * circle)
        turn = 1j * line * b * circle**2  # −∂Γ/∂t
        by_a, by_b = (line, 1j * line), (line * circle, 1j * line * circle)
        by_f0, by_width, by_delay = turn * 2 * f0 / f / width, turn * detuning, -2j * np.pi * x * gamma
        slopes = np.array([*by_a, *by_b, by_f0, by_width, by_delay])
        if len(p) == PARAMETERS:
            return gamma, slopes.T
        # With D = 1 + C*·Γ, the port sees S = (C + Γ) / D. So ∂S/∂Γ = (1 − |C|²) / D², and by the two parts
        # of C the derivatives are (1 − S·Γ) / D and j·(1 + S·Γ) / D.
        c = complex(*p[PARAMETERS:])
        loop = 1 + c.conjugate() * gamma
        seen = (c + gamma) / loop
        by_others = slopes * (1 - abs(c) ** 2) / loop
        by_c = (1 - seen * gamma, 1j * (1 + seen * gamma))
        return seen, (np.array([*by_others, *by_c]) / loop).T

    def errors(self) -> tuple[Errors, float, float]:
        """Estimates the points' errors. Returns them, their coverage factor, and the unforeseen RMS misfit.

        Scatter about the fit is noise. What neighbouring residuals have in common is the model's fault.
        Along either axis, the residuals r show a variance of Σ |rₖ|² / dof, of which Σ Re(rₖ₊₁*·rₖ) / dof is
        smooth. Of n points with white noise, the second is 0 ± the first / √(2·n).
        Stated errors are kept, and only what a χ² that is too large shows beyond them is added.
        """
        r, count = self.residuals, len(self.sweep)
        seen = float(np.sum(np.abs(r) ** 2)) / self.dof + _LEAST_VARIANCE
        alike = float(np.vdot(r[1:], r[:-1]).real) / self.dof
        smooth = alike if alike > _ALIKE_SIGMAS * seen / math.sqrt(2 * count) else 0.0
        whole = 1 / self._share_left_by_the_fit() if smooth else 1.0
        if self._stated is None:
            errors = Errors(self.fitted, np.full(count, seen - smooth), np.full(count, whole * smooth))
            return errors, student95(self.dof), math.sqrt(2 * smooth)
        own, shared = self._stated.own, self._stated.shared
        excess = 0.0
        if self.chi2 > chi2_limit(self.dof, sigmas=_EXCESS_SIGMAS):
            excess = max(0.0, seen - float(np.mean(own + shared)))
        smooth = min(smooth, excess)
        errors = Errors(self.fitted, own + excess - smooth, shared + whole * smooth)
        return errors, student95(math.inf), math.sqrt(2 * excess)

    def _share_left_by_the_fit(self) -> float:
        """Gives the share of a shared error's variance that stays in the residuals, and not the parameters.

        With E the error's modes and Q an orthonormal basis of the Jacobian, that is 1 − |Qᵀ·E|² / |E|².
        """
        modes = shared_modes(self.fitted).T
        both = stacked(np.hstack([modes, 1j * modes]))
        basis = np.linalg.qr(stacked(self.jacobian))[0]
        return max(_LEAST_LEFT, float(1 - np.sum((basis.T @ both) ** 2) / np.sum(both**2)))

    def for_sloping_loss(self, errors: Errors, sensitivity: Complexes) -> tuple[float, Reals, Reals]:
        """Estimates how the line's loss slopes with frequency, and what that has done to the parameters.

        Returns the slope, the correction to each parameter, and that correction's 1σ error.

        A narrow sweep hardly shows the slope, so the loss itself sets its prior: if ln|A| goes as fⁿ, the
        slope over the span is about s₀ = n·ln|A|·span / f. A slope s adds s·t to the sweep, with t = Γ·x. The
        fit mistakes s·m of that for its parameters, and leaves s·v in the residuals r, with v = t − J·m. So
        s has the variance 1 / (1/s₀² + Σ Re(v*·t) / σ²), and is that variance times Σ Re(v*·r) / σ².
        """
        tilt = self.fitted * self.x
        mistaken = (sensitivity @ tilt).real
        visible = (tilt - self.jacobian @ mistaken).conj() / (errors.own + errors.shared)
        prior = (_LOSS_EXPONENT * math.log(self.detuned) * self.span / self.centre) ** 2
        variance = prior / (1 + prior * (visible @ tilt).real)
        slope = float(variance * (visible @ self.residuals).real)
        return slope, -mistaken * slope, mistaken * math.sqrt(abs(variance))
