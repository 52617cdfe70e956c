"""A resonator's frequency, Q and coupling, seen through a line (A. P. Gregory, NPL report MAT 58, 2021).

As in the report's first method, all that the detuned point A lacks of 1 is the line's loss. With B the
circle's diameter, d = |B/A| then gives the coupling β = d / (2 − d), and the unloaded Q is Q·(1 + β).
"""

import math
from contextlib import suppress

import numpy as np

from calib.arrays import Reals
from calib.sensing.resonance.fit import PARAMETERS, SIGNIFICANT, Fit
from calib.sensing.resonance.result import FEWEST_POINTS, Resonance
from calib.sensing.resonance.ripple import is_ripple
from calib.sensing.sweep import Errors, NoResult, Sweep, fit_sensitivity

_SMALLEST_DIAMETER = 0.02
_WEAKEST_RETURN = 0.05  # |A|, after a line that loses 13 dB each way
_WIDEST = 1.5  # spans
_LEAST_PRECISE = 0.5  # Q's u95, over Q
_WORST_SHAPE = 0.05  # the RMS misfit that noise does not explain, over the diameter
_NEAR = (3.0, 1.5)  # bandwidths either side, to which a sweep that holds more than one circle is cut
_NONE = "there is no resonance in the span"


def _explained(fit: Fit, errors: Errors) -> float:
    """The χ² that the circle takes up, and that a line alone with a sloping loss could not."""
    line, circle, x = fit.jacobian[:, 0], fit.jacobian[:, 2] * complex(*fit.p[2:4]), fit.x
    basis = np.array([line, line * x]).T / np.sqrt(errors.own)[:, None]
    return float(np.linalg.lstsq(basis, circle / np.sqrt(errors.own))[1].sum())


def _require_a_resonator(fit: Fit, errors: Errors, unforeseen: float) -> None:
    smallest = max(_SMALLEST_DIAMETER * fit.detuned, 5 * math.sqrt(np.mean(errors.shared)))
    if fit.diameter < smallest or _explained(fit, errors) < SIGNIFICANT:
        raise NoResult(_NONE)
    if abs(fit.p[4]) > 0.5 or fit.bandwidth_hz > _WIDEST * fit.span:
        raise NoResult(f"{_NONE}; if one is near it or wider, widen the span")
    inside = np.abs(fit.sweep.freq_hz - fit.f0_hz) < fit.bandwidth_hz
    if inside.sum() < 3:
        raise NoResult("a dip is narrower than the frequency step, or is one stray point: use a finer step")
    passive = fit.detuned >= max(_WEAKEST_RETURN, fit.diameter / 2)
    if unforeseen > _WORST_SHAPE * fit.diameter or not passive:
        raise NoResult("the trace is not the circle of one resonance")
    # A resonator takes power, so its circle lies on the inner side of the detuned point.
    if (complex(*fit.p[2:4]) / complex(*fit.p[:2])).real > -0.5 * fit.diameter / fit.detuned:
        raise NoResult("the trace has a loop, but not one that a resonator would make")


def _figures(fit: Fit, p: Reals) -> Reals:
    f0, relative = fit.centre + p[4] * fit.span, complex(*p[2:4]) / complex(*p[:2])
    q, d = f0 / (np.exp(p[5]) * fit.span), abs(relative)
    coupling, nearest = d / (2 - d), abs(abs(1 + relative / 2) - d / 2)
    return np.array([f0, q, q * (1 + coupling), coupling, -20 * math.log10(max(nearest, 1e-6))])


def _result(fit: Fit) -> Resonance:
    errors, coverage, unforeseen = fit.errors()
    _require_a_resonator(fit, errors, unforeseen)
    # Central differences, since the depth has no short derivative.
    steps = 1e-6 * np.eye(len(fit.p))
    gradient = np.array([_figures(fit, fit.p + h) - _figures(fit, fit.p - h) for h in steps]).T / 2e-6
    sensitivity = fit_sensitivity(fit.jacobian, fit.weights)
    shift, doubt = fit.for_sloping_loss(errors, sensitivity)
    u95 = coverage * np.hypot(errors.deviation(gradient @ sensitivity), gradient @ doubt)
    figures = _figures(fit, fit.p + shift)
    if not (u95[1:3] < _LEAST_PRECISE * figures[1:3]).all():
        raise NoResult("the sweep does not determine Q: it needs more points within the resonance")
    pairs = np.array([figures, u95]).T.ravel().tolist()
    return Resonance(*pairs, delay_s=float(fit.p[6]) / fit.span / 2, misfit=fit.misfit)  # type: ignore[misc]


def _is_whole_circle(part: Fit) -> bool:
    """Held closer than a whole sweep is, since any loop of a ripple is nearly a circle."""
    return bool(2 * part.bandwidth_hz < part.span and part.misfit < _WORST_SHAPE * part.diameter)


def most_prominent(sweep: Sweep) -> Resonance:
    sweep = sweep.only(sweep.freq_hz > 0)
    sweep.require_points(FEWEST_POINTS, "a resonance")
    with np.errstate(all="ignore"):
        whole = Fit(sweep)
        if not whole.converged:
            raise NoResult(_NONE)
        best = whole.with_connector()
        if is_ripple(best):
            raise NoResult(f"{_NONE}: the trace is that of reflections on a line")
        try:
            return _result(best)
        except NoResult:
            for reach in _NEAR:
                near = sweep.only(np.abs(sweep.freq_hz - whole.f0_hz) < reach * whole.bandwidth_hz)
                if 2 * PARAMETERS <= len(near) < len(sweep):
                    part = Fit(near)
                    with suppress(NoResult):
                        if part.converged and _is_whole_circle(part):
                            return _result(part)
            raise
