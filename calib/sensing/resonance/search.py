"""A resonator's frequency, Q and coupling, seen through a line (A. P. Gregory, NPL report MAT 58, 2021).

As in the report's first method, all that the detuned point A lacks of 1 is the line's loss. With B the
circle's diameter, d = |B/A| then gives the coupling β = d / (2 − d), and the unloaded Q is Q·(1 + β).
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from calib.arrays import Reals
from calib.sensing.resonance.dip import dips_elsewhere, has_deep_dip
from calib.sensing.resonance.fit import PARAMETERS, SIGNIFICANT, Fit
from calib.sensing.resonance.result import FEWEST_POINTS, Resonance
from calib.sensing.resonance.ripple import is_ripple
from calib.sensing.resonance.second_mode import shift_by_a_second_mode
from calib.sensing.resonance.spread import spread
from calib.sensing.resonance.strays import without_strays
from calib.sensing.sweep import Errors, NoResult, Sweep, fit_sensitivity

_SMALLEST_DIAMETER = 0.02
_WEAK_RETURN = 0.05  # a matched load returns as much, so a weaker circle must be beyond doubt
_WORST_WEAK = 0.1  # its misfit over its diameter, since noise hides whether a loop is a circle
_WIDEST = 1.5  # spans
_LEAST_PRECISE = 0.5  # Q's u95, over Q
_WORST_SHAPE = 0.05  # the RMS misfit that noise does not explain, over the diameter
_CLEAN_SHAPE = 0.01  # the same, as true resonators have it; antennas seldom do
_NEAR = (3.0, 1.5)  # bandwidths either side, to which a sweep that holds more than one circle is cut
_MOST_SHIFT = 0.2  # by a second mode, in half bandwidths; past it, the circle is neither mode's
_SHIFT_TO_U95 = 2.0  # there may be a third mode; this covers nearly 9 in 10 of the simulator's antennas
_NONE = "there is no resonance in the span"
_NO_CIRCLE = "the trace is not the circle of one resonance; if it has several, choose one with span_hz"
_TOO_NARROW = "a dip is narrower than the frequency step, or is one stray point: use a finer step"
_TO_ANTENNA = "; for the deep dip, use the antenna analysis, which needs no circle"
_FIGURES = ("f0_hz", "q_loaded", "q_unloaded", "coupling", "depth_db")


def _explained(fit: Fit, errors: Errors) -> float:
    """The χ² that the circle takes up, and that a line alone with a sloping loss could not."""
    line, circle, x = fit.jacobian[:, 0], fit.jacobian[:, 2] * complex(*fit.p[2:4]), fit.x
    basis = np.array([line, line * x]).T / np.sqrt(errors.own)[:, None]
    return float(np.linalg.lstsq(basis, circle / np.sqrt(errors.own))[1].sum())


def _require_a_resonator(fit: Fit, errors: Errors, unforeseen: float) -> None:
    smallest = max(_SMALLEST_DIAMETER * fit.detuned, 5 * math.sqrt(np.mean(errors.shared)))
    if fit.diameter < smallest or _explained(fit, errors) < SIGNIFICANT:
        raise NoResult(_NO_CIRCLE if has_deep_dip(fit.sweep) else _NONE)
    if abs(fit.p[4]) > 0.5 or fit.bandwidth_hz > _WIDEST * fit.span:
        raise NoResult(f"{_NONE}; if one is near it or wider, widen the span")
    if not fit.is_resolved:
        raise NoResult(_TOO_NARROW)
    if unforeseen > _WORST_SHAPE * fit.diameter or fit.detuned < fit.diameter / 2:
        raise NoResult(_NO_CIRCLE)
    clean = unforeseen < 2 * _CLEAN_SHAPE * fit.diameter and fit.misfit < _WORST_WEAK * fit.diameter
    weak = min(fit.detuned, np.abs(fit.sweep.gamma).max()) < _WEAK_RETURN
    if weak and not (clean and 2 * fit.bandwidth_hz < fit.span):
        raise NoResult("so little returns that only a whole, clean circle could be told from a matched load")
    # A resonator takes power, so its circle lies on the inner side of the detuned point.
    if (complex(*fit.p[2:4]) / complex(*fit.p[:2])).real > -0.5 * fit.diameter / fit.detuned:
        raise NoResult("the trace has a loop, but not one that a resonator would make")


def _figures(fit: Fit, p: Reals) -> Reals:
    f0, relative = fit.centre + p[4] * fit.span, complex(*p[2:4]) / complex(*p[:2])
    q, d = f0 / (np.exp(p[5]) * fit.span), abs(relative)
    coupling, nearest = d / (2 - d), abs(abs(1 + relative / 2) - d / 2)
    return np.array([f0, q, q * (1 + coupling), coupling, -20 * math.log10(max(nearest, 1e-6))])


def _result(fit: Fit, trace: Sweep) -> Resonance:
    """`trace` is the whole sweep, of which the fit may have a part."""
    errors, coverage, unforeseen = fit.errors()
    _require_a_resonator(fit, errors, unforeseen)
    # A mismatch in front turns a true circle, and so its dip away from f₀. Such a fit explains all the trace,
    # and that means something only if the trace goes round the circle: any short arc lies on one.
    is_clean = unforeseen < _CLEAN_SHAPE * fit.diameter and fit.misfit < 2 * _CLEAN_SHAPE * fit.diameter
    explains_all = fit.sweep is trace and is_clean and 2 * fit.bandwidth_hz < fit.span
    if not explains_all and dips_elsewhere(trace, fit, math.sqrt(np.mean(errors.own))):
        raise NoResult(_NO_CIRCLE)
    # Central differences, since the depth has no short derivative.
    steps = 1e-6 * np.eye(len(fit.p))
    gradient = np.array([_figures(fit, fit.p + h) - _figures(fit, fit.p - h) for h in steps]).T / 2e-6
    sensitivity = fit_sensitivity(fit.jacobian, fit.weights)
    slope, shift, doubt = fit.for_sloping_loss(errors, sensitivity)
    u95 = coverage * np.hypot(errors.deviation(gradient @ sensitivity), gradient @ doubt)
    figures = _figures(fit, fit.p + shift)
    centre, width = shift_by_a_second_mode(fit, slope)
    if math.hypot(2 * centre, width) > _MOST_SHIFT:
        raise NoResult(_NO_CIRCLE)
    by_modes = spread(dict(zip(_FIGURES, figures, strict=True)), centre * fit.bandwidth_hz, width, width)
    u95 = np.hypot(u95, [_SHIFT_TO_U95 * by_modes[name] for name in _FIGURES])
    if not (u95[1:3] < _LEAST_PRECISE * figures[1:3]).all():
        raise NoResult("the sweep does not determine Q: it needs more points within the resonance")
    pairs = np.array([figures, u95]).T.ravel().tolist()
    return Resonance(*pairs, delay_s=float(fit.p[6]) / fit.span / 2, misfit=fit.misfit)  # type: ignore[misc]


def _is_whole_circle(part: Fit) -> bool:
    """Held closer than a whole sweep is, since any loop of a ripple is nearly a circle."""
    return bool(2 * part.bandwidth_hz < part.span and part.misfit < _WORST_SHAPE * part.diameter)


def _of_whole_or_part(fit: Fit) -> Resonance:
    if is_ripple(fit):
        raise NoResult(f"{_NONE}: the trace is that of reflections on a line")
    try:
        return _result(fit, fit.sweep)
    except NoResult:
        for reach in _NEAR:
            near = fit.sweep.only(np.abs(fit.sweep.freq_hz - fit.f0_hz) < reach * fit.bandwidth_hz)
            if 2 * PARAMETERS <= len(near) < len(fit.sweep) and (part := Fit(near)).converged:
                part = without_strays(part)
                with suppress(NoResult):
                    if _is_whole_circle(part):
                        return replace(_result(part, fit.sweep), stray_points=len(near) - len(part.sweep))
        raise


def _of_sound_points(sweep: Sweep) -> Resonance:
    if not (whole := Fit(sweep)).converged:
        raise NoResult(_NONE)
    best = without_strays(whole.with_connector())
    strays = len(sweep) - len(best.sweep)
    try:
        found = _of_whole_or_part(best)
    except NoResult:
        if strays and not whole.is_resolved:  # what was left out may have been the resonance
            raise NoResult(_TOO_NARROW) from None
        raise
    return replace(found, stray_points=found.stray_points + strays)


def most_prominent(sweep: Sweep) -> Resonance:
    sweep = sweep.only(sweep.freq_hz > 0)
    sweep.require_points(FEWEST_POINTS, "a resonance")
    try:
        with np.errstate(all="ignore"):
            return _of_sound_points(sweep)
    except NoResult as error:
        raise NoResult(f"{error}{_TO_ANTENNA * has_deep_dip(sweep)}") from None
