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
MOST_STEPS = 40
_LOSS_EXPONENT = 0.5  # of a cable's loss in dB against frequency: the size of the slope to be expected
SIGNIFICANT = 40.0  # the χ² that a circle or a connector must explain; noise alone seldom gives 25
_LEAST_TURNS_TO_A_CONNECTOR, _WORST_CONNECTOR = 0.5, 0.15
_LEAST_LEFT = 0.1


class Fit:
    """The parameters are the parts of A and B, f₀ and the log bandwidth in spans, and τ in turns a span.

    A `start` may add the parts of C.
    """

    def __init__(self, sweep: Sweep, start: Reals | None = None) -> None:
        self.sweep, self._stated = sweep, sweep.errors()
        self.centre, self.span = (sweep.freq_hz[0] + sweep.freq_hz[-1]) / 2, float(np.ptp(sweep.freq_hz))
        self.x = (sweep.freq_hz - self.centre) / self.span
        self.weights = 1 / (self._stated.own + self._stated.shared) if self._stated else np.ones(len(sweep))
        starts = starts_for(self.x, sweep.gamma) if start is None else [start]
        tries = (self.solved(self.model, p) for p in starts)
        self.p = min(tries, key=lambda done: np.nan_to_num(done[1], nan=np.inf))[0]
        self.f0_hz, self.bandwidth_hz = self.centre + self.p[4] * self.span, np.exp(self.p[5]) * self.span
        self.detuned, self.diameter = math.hypot(*self.p[:2]), math.hypot(*self.p[2:4])
        self.fitted, self.jacobian = self.model(self.p)
        self.residuals = sweep.gamma - self.fitted
        self.converged = bool(np.isfinite(self.jacobian).all())
        self.dof = 2 * len(sweep) - len(self.p)
        self.misfit = math.sqrt(np.mean(np.abs(self.residuals) ** 2))
        self.chi2 = float(np.sum(self.weights * np.abs(self.residuals) ** 2))

    def solved(
        self, model: Callable[[Reals], tuple[Complexes, Complexes]], start: Reals
    ) -> tuple[Reals, float]:
        """The parameters of a model that gives Γ and its derivatives, fitted to this sweep, and their χ²."""
        root = np.sqrt(self.weights)

        def misfit(p: Reals) -> Reals:
            return stacked(root * (model(p)[0] - self.sweep.gamma))

        def slopes(p: Reals) -> Reals:
            return stacked(root[:, None] * model(p)[1])

        done = least_squares(misfit, start, slopes, method="lm", x_scale="jac", max_nfev=MOST_STEPS)
        return done.x, 2 * done.cost

    @property
    def is_resolved(self) -> bool:
        """Fewer than three points on it do not fix a circle."""
        return bool(np.sum(np.abs(self.sweep.freq_hz - self.f0_hz) < self.bandwidth_hz) >= 3)

    def with_connector(self) -> "Fit":
        """The fit with one, if that is far better. Behind a short line it is just part of the coupling."""
        if abs(self.p[6]) < _LEAST_TURNS_TO_A_CONNECTOR or len(self.sweep) < 2 * PARAMETERS:
            return self
        other = Fit(self.sweep, np.append(self.p, [0, 0]))
        better = other.converged and other.chi2 * (1 + SIGNIFICANT / self.dof) < self.chi2
        return other if better and math.hypot(*other.p[PARAMETERS:]) < _WORST_CONNECTOR else self

    def model(self, p: Reals, x: Reals | None = None) -> tuple[Complexes, Complexes]:
        """Γ and its derivatives, also at other `x`. Q·(f/f₀ − f₀/f) is (f − f₀²/f) / bandwidth."""
        x = self.x if x is None else x
        f, f0, width = self.centre / self.span + x, self.centre / self.span + p[4], np.exp(p[5])
        detuning = (x - p[4]) * (f + f0) / f / width
        line, circle = np.exp(-2j * np.pi * p[6] * x), 1 / (1 + 1j * detuning)
        gamma = line * (complex(*p[:2]) + complex(*p[2:4]) * circle)
        turn = 1j * line * complex(*p[2:4]) * circle**2
        by_a, by_b = (line, 1j * line), (line * circle, 1j * line * circle)
        by_rest = (turn * 2 * f0 / f / width, turn * detuning, -2j * np.pi * x * gamma)
        slopes = np.array([*by_a, *by_b, *by_rest])
        if len(p) == PARAMETERS:
            return gamma, slopes.T
        c = complex(*p[PARAMETERS:])
        loop = 1 + c.conjugate() * gamma
        seen = (c + gamma) / loop
        by_c = (1 - seen * gamma, 1j * (1 + seen * gamma))
        return seen, (np.array([*slopes * (1 - abs(c) ** 2) / loop, *by_c]) / loop).T

    def errors(self) -> tuple[Errors, float, float]:
        """The errors, their coverage factor, and the RMS misfit that they did not foresee.

        Scatter about the fit is noise. What neighbouring residuals have in common is the model's fault.
        """
        r, count = self.residuals, len(self.sweep)
        seen = float(np.sum(np.abs(r) ** 2)) / self.dof + 1e-14
        alike = float(np.vdot(r[1:], r[:-1]).real) / self.dof
        smooth = alike * (alike > 3 * seen / math.sqrt(2 * count))
        whole = 1 / self._share_left_by_the_fit() if smooth else 1.0
        if self._stated is None:
            errors = Errors(self.fitted, np.full(count, seen - smooth), np.full(count, whole * smooth))
            return errors, student95(self.dof), math.sqrt(2 * smooth)
        own, shared = self._stated.own, self._stated.shared
        excess = 0.0
        if self.chi2 > chi2_limit(self.dof, sigmas=2.5):
            excess = max(0.0, seen - float(np.mean(own + shared)))
        smooth = min(smooth, excess)
        errors = Errors(self.fitted, own + excess - smooth, shared + whole * smooth)
        return errors, student95(math.inf), math.sqrt(2 * excess)

    def _share_left_by_the_fit(self) -> float:
        """Of a shared error's variance. The rest went into the parameters, where no residual shows it."""
        modes = shared_modes(self.fitted).T
        both = stacked(np.hstack([modes, 1j * modes]))
        basis = np.linalg.qr(stacked(self.jacobian))[0]
        return max(_LEAST_LEFT, float(1 - np.sum((basis.T @ both) ** 2) / np.sum(both**2)))

    def for_sloping_loss(self, errors: Errors, sensitivity: Complexes) -> tuple[float, Reals, Reals]:
        """A line's loss may grow with frequency. That slope, the parameters' correction, and its 1σ error.

        A narrow sweep hardly shows the slope, so the loss itself sets its prior.
        """
        tilt = self.fitted * self.x
        mistaken = (sensitivity @ tilt).real
        visible = (tilt - self.jacobian @ mistaken).conj() / (errors.own + errors.shared)
        prior = (_LOSS_EXPONENT * math.log(self.detuned) * self.span / self.centre) ** 2
        variance = prior / (1 + prior * (visible @ tilt).real)
        slope = float(variance * (visible @ self.residuals).real)
        return slope, -mistaken * slope, mistaken * math.sqrt(abs(variance))
