"""A resonator's frequency, Q and coupling, seen through a line (A. P. Gregory, NPL report MAT 58, 2021).

The model is Γ = exp(−2πj·(f − f_c)·τ) · (A + B / (1 + j·Q·(f/f₀ − f₀/f))): a circle of diameter B from the
detuned point A, behind a line of round-trip delay τ. As in the report's first method, all that |A| lacks of 1
is the line's loss. Then d = |B/A| gives the coupling β = d / (2 − d), and the unloaded Q is Q·(1 + β).
Where a long line shows it, a lossless connector C at the port is fitted too: Γ becomes (C + Γ) / (1 + C*·Γ).
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from calib.arrays import Complexes, Reals
from calib.sensing.resonance_starts import starts_for
from calib.sensing.sweep import Errors, NoResult, Sweep, fit_sensitivity, shared_modes, stacked
from calib.statistics import chi2_limit, student95

_PARAMETERS = 7
_MOST_STEPS = 40
_LOSS_EXPONENT = 0.5  # of a cable's loss in dB against frequency: the size of the slope to be expected
_SIGNIFICANT = 40.0  # the χ² that the circle must explain; noise alone seldom gives 25
_SMALLEST_DIAMETER = 0.02
_WEAKEST_RETURN = 0.05  # |A|, after a line that loses 13 dB each way
_WIDEST = 1.5  # spans
_LEAST_PRECISE = 0.5  # Q's u95, over Q
_WORST_SHAPE = 0.05  # the RMS misfit that noise does not explain, over the diameter
_NEAR = (3.0, 1.5)  # bandwidths either side, to which a sweep that holds more than one circle is cut
_LEAST_TURNS_TO_A_CONNECTOR, _WORST_CONNECTOR = 0.5, 0.15
_POOR_SHAPE = 0.01
_LEAST_LEFT = 0.1
_NARROWEST_RIPPLE = 0.03  # spans
_RIPPLES = np.arange(-11.75, 12, 0.5)  # turns in the span
_PREFERRED = 6.0  # the χ² by which ripple must be the better fit
_NONE = "there is no resonance in the span"


@dataclass(frozen=True)
class Resonance:
    """`depth_db` is the dip's, below the detuned level. `delay_s` is the line's, one way."""

    f0_hz: float
    f0_u95_hz: float
    q_loaded: float
    q_loaded_u95: float
    q_unloaded: float
    q_unloaded_u95: float
    coupling: float
    coupling_u95: float
    depth_db: float
    depth_u95_db: float
    delay_s: float
    misfit: float  # RMS, in Γ


class _Fit:
    """The parameters are the parts of A and B, f₀ and the log bandwidth in spans, and τ in turns a span.

    A `start` may add the parts of C.
    """

    def __init__(self, sweep: Sweep, start: Reals | None = None) -> None:
        self.sweep, self._stated = sweep, sweep.errors()
        self.centre, self.span = (sweep.freq_hz[0] + sweep.freq_hz[-1]) / 2, float(np.ptp(sweep.freq_hz))
        self._x = (sweep.freq_hz - self.centre) / self.span
        self._weights = 1 / (self._stated.own + self._stated.shared) if self._stated else np.ones(len(sweep))
        root = np.sqrt(self._weights)

        def misfit(p: Reals) -> Reals:
            return stacked(root * (self._model(p)[0] - sweep.gamma))

        def slopes(p: Reals) -> Reals:
            return stacked(root[:, None] * self._model(p)[1])

        tries = (
            least_squares(misfit, p, slopes, method="lm", x_scale="jac", max_nfev=_MOST_STEPS)
            for p in (starts_for(self._x, sweep.gamma) if start is None else [start])
        )
        self.p = min(tries, key=lambda done: np.nan_to_num(done.cost, nan=np.inf)).x
        self.f0_hz, self.bandwidth_hz = self.centre + self.p[4] * self.span, np.exp(self.p[5]) * self.span
        self.detuned, self.diameter = math.hypot(*self.p[:2]), math.hypot(*self.p[2:4])
        self._fitted, self._jacobian = self._model(self.p)
        self._residuals = sweep.gamma - self._fitted
        self.converged = bool(np.isfinite(self._jacobian).all())
        self._dof = 2 * len(sweep) - len(self.p)
        self._misfit = math.sqrt(np.mean(np.abs(self._residuals) ** 2))
        self._chi2 = float(np.sum(self._weights * np.abs(self._residuals) ** 2))

    def with_connector(self) -> "_Fit":
        """The fit with one, if that is far better. Behind a short line it is just part of the coupling."""
        if abs(self.p[6]) < _LEAST_TURNS_TO_A_CONNECTOR or len(self.sweep) < 2 * _PARAMETERS:
            return self
        other = _Fit(self.sweep, np.append(self.p, [0, 0]))
        better = other.converged and other._chi2 * (1 + _SIGNIFICANT / self._dof) < self._chi2
        return other if better and math.hypot(*other.p[_PARAMETERS:]) < _WORST_CONNECTOR else self

    def _model(self, p: Reals) -> tuple[Complexes, Complexes]:
        """Γ, and its derivatives. Q·(f/f₀ − f₀/f) is (f − f₀²/f) / bandwidth."""
        f, f0, width = self.centre / self.span + self._x, self.centre / self.span + p[4], np.exp(p[5])
        detuning = (self._x - p[4]) * (f + f0) / f / width
        line, circle = np.exp(-2j * np.pi * p[6] * self._x), 1 / (1 + 1j * detuning)
        gamma = line * (complex(*p[:2]) + complex(*p[2:4]) * circle)
        turn = 1j * line * complex(*p[2:4]) * circle**2
        by_a, by_b = (line, 1j * line), (line * circle, 1j * line * circle)
        by_rest = (turn * 2 * f0 / f / width, turn * detuning, -2j * np.pi * self._x * gamma)
        slopes = np.array([*by_a, *by_b, *by_rest])
        if len(p) == _PARAMETERS:
            return gamma, slopes.T
        c = complex(*p[_PARAMETERS:])
        loop = 1 + c.conjugate() * gamma
        seen = (c + gamma) / loop
        return seen, (
            np.array([*slopes * (1 - abs(c) ** 2) / loop, 1 - seen * gamma, 1j * (1 + seen * gamma)]) / loop
        ).T

    def _errors(self) -> tuple[Errors, float, float]:
        """The errors, their coverage factor, and the RMS misfit that they did not foresee.

        Scatter about the fit is noise. What neighbouring residuals have in common is the model's fault.
        """
        r, count = self._residuals, len(self.sweep)
        seen = float(np.sum(np.abs(r) ** 2)) / self._dof + 1e-14
        alike = float(np.vdot(r[1:], r[:-1]).real) / self._dof
        smooth = alike * (alike > 3 * seen / math.sqrt(2 * count))
        whole = 1 / self._share_left_by_the_fit() if smooth else 1.0
        if self._stated is None:
            errors = Errors(self._fitted, np.full(count, seen - smooth), np.full(count, whole * smooth))
            return errors, student95(self._dof), math.sqrt(2 * smooth)
        own, shared = self._stated.own, self._stated.shared
        excess = 0.0
        if np.sum(self._weights * np.abs(r) ** 2) > chi2_limit(self._dof, sigmas=2.5):
            excess = max(0.0, seen - float(np.mean(own + shared)))
        smooth = min(smooth, excess)
        errors = Errors(self._fitted, own + excess - smooth, shared + whole * smooth)
        return errors, student95(math.inf), math.sqrt(2 * excess)

    def _share_left_by_the_fit(self) -> float:
        """Of a shared error's variance. The rest went into the parameters, where no residual shows it."""
        modes = shared_modes(self._fitted).T
        both = stacked(np.hstack([modes, 1j * modes]))
        basis = np.linalg.qr(stacked(self._jacobian))[0]
        return max(_LEAST_LEFT, float(1 - np.sum((basis.T @ both) ** 2) / np.sum(both**2)))

    def _explained(self, errors: Errors) -> float:
        """The χ² that the circle takes up, and that a line alone with a sloping loss could not."""
        line, circle, x = self._jacobian[:, 0], self._jacobian[:, 2] * complex(*self.p[2:4]), self._x
        basis = np.array([line, line * x]).T / np.sqrt(errors.own)[:, None]
        return float(np.linalg.lstsq(basis, circle / np.sqrt(errors.own))[1].sum())

    def is_ripple(self) -> bool:
        """Reflections on a line draw loops too. Whether two explain the sweep better, or three far better."""
        if self.bandwidth_hz < _NARROWEST_RIPPLE * self.span:
            return False
        root, margin = np.sqrt(self._weights), 1 + _PREFERRED / self._dof

        def misfit(turns: Reals) -> Reals:
            waves, wanted = (
                root[:, None] * np.exp(-2j * np.pi * self._x[:, None] * turns),
                root * self.sweep.gamma,
            )
            return stacked(waves @ np.linalg.lstsq(waves, wanted)[0] - wanted)

        def best(starts: Iterable[Reals]) -> tuple[Reals, float]:
            start = min(starts, key=lambda turns: float(np.sum(misfit(turns) ** 2)))
            done = least_squares(misfit, start, method="lm", max_nfev=_MOST_STEPS)
            return done.x, 2 * done.cost

        two, chi2 = best(
            self.p[6] + first + np.array([0, apart]) for first in (-0.5, 0, 0.5) for apart in _RIPPLES
        )
        if chi2 * margin < self._chi2:
            return True
        # Three have more freedom than a resonance, so they are tried only where that fits poorly.
        if self._misfit < _POOR_SHAPE * self.diameter:
            return False
        return 2 * margin**3 * best(np.append(two, two[0] + apart) for apart in _RIPPLES)[1] < self._chi2

    def result(self) -> Resonance:
        errors, coverage, unforeseen = self._errors()
        self._require_a_resonator(errors, unforeseen)
        # Central differences, since the depth has no short derivative.
        steps = 1e-6 * np.eye(len(self.p))
        gradient = np.array([self._figures(self.p + h) - self._figures(self.p - h) for h in steps]).T / 2e-6
        sensitivity = fit_sensitivity(self._jacobian, self._weights)
        shift, doubt = self._for_sloping_loss(errors, sensitivity)
        u95 = coverage * np.hypot(errors.deviation(gradient @ sensitivity), gradient @ doubt)
        figures = self._figures(self.p + shift)
        if not (u95[1:3] < _LEAST_PRECISE * figures[1:3]).all():
            raise NoResult("the sweep does not determine Q: it needs more points within the resonance")
        pairs = np.array([figures, u95]).T.ravel().tolist()
        return Resonance(*pairs, delay_s=float(self.p[6]) / self.span / 2, misfit=self._misfit)  # type: ignore[misc]

    def _for_sloping_loss(self, errors: Errors, sensitivity: Complexes) -> tuple[Reals, Reals]:
        """A line's loss may grow with frequency. The parameters' correction for that, and its 1σ error.

        A narrow sweep hardly shows the slope, so the loss itself sets its prior.
        """
        tilt = self._fitted * self._x
        mistaken = (sensitivity @ tilt).real
        visible = (tilt - self._jacobian @ mistaken).conj() / (errors.own + errors.shared)
        prior = (_LOSS_EXPONENT * math.log(self.detuned) * self.span / self.centre) ** 2
        variance = prior / (1 + prior * (visible @ tilt).real)
        return -mistaken * variance * (visible @ self._residuals).real, mistaken * math.sqrt(abs(variance))

    def _require_a_resonator(self, errors: Errors, unforeseen: float) -> None:
        smallest = max(_SMALLEST_DIAMETER * self.detuned, 5 * math.sqrt(np.mean(errors.shared)))
        if self.diameter < smallest or self._explained(errors) < _SIGNIFICANT:
            raise NoResult(_NONE)
        if abs(self.p[4]) > 0.5 or self.bandwidth_hz > _WIDEST * self.span:
            raise NoResult(f"{_NONE}; if one is near it or wider, widen the span")
        inside = np.abs(self.sweep.freq_hz - self.f0_hz) < self.bandwidth_hz
        if inside.sum() < 3:
            raise NoResult(
                "a dip is narrower than the frequency step, or is one stray point: use a finer step"
            )
        if unforeseen > _WORST_SHAPE * self.diameter or self.detuned < max(
            _WEAKEST_RETURN, self.diameter / 2
        ):
            raise NoResult("the trace is not the circle of one resonance")
        # A resonator takes power, so its circle lies on the inner side of the detuned point.
        if (complex(*self.p[2:4]) / complex(*self.p[:2])).real > -0.5 * self.diameter / self.detuned:
            raise NoResult("the trace has a loop, but not one that a resonator would make")

    def _figures(self, p: Reals) -> Reals:
        f0, relative = self.centre + p[4] * self.span, complex(*p[2:4]) / complex(*p[:2])
        q, d = f0 / (np.exp(p[5]) * self.span), abs(relative)
        coupling, nearest = d / (2 - d), abs(abs(1 + relative / 2) - d / 2)
        return np.array([f0, q, q * (1 + coupling), coupling, -20 * math.log10(max(nearest, 1e-6))])


def resonance(sweep: Sweep) -> Resonance:
    """The most prominent one. Raises `NoResult` if the span holds none that can be measured."""
    sweep = sweep.only(sweep.freq_hz > 0)
    sweep.require_points_for("resonance")
    with np.errstate(all="ignore"):
        whole = _Fit(sweep)
        if not whole.converged:
            raise NoResult(_NONE)
        best = whole.with_connector()
        if best.is_ripple():
            raise NoResult(f"{_NONE}: the trace is that of reflections on a line")
        try:
            return best.result()
        except NoResult:
            for reach in _NEAR:
                near = sweep.only(np.abs(sweep.freq_hz - whole.f0_hz) < reach * whole.bandwidth_hz)
                if 2 * _PARAMETERS <= len(near) < len(sweep):
                    part = _Fit(near)
                    with suppress(NoResult):
                        if part.converged and 2 * part.bandwidth_hz < part.span:
                            return part.result()
            raise
