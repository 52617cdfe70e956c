"""A resonator's frequency, Q and coupling, seen through a line (A. P. Gregory, NPL report MAT 58, 2021).

As in the report's first method, all that the detuned point A lacks of 1 is the line's loss. With B the
circle's diameter, d = |B/A| then gives the coupling β = d / (2 − d), and the unloaded Q is Q·(1 + β).
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from calib.arrays import Reals
from calib.sensing.resonance.dip import dips_elsewhere, has_deep_dip, has_several_dips
from calib.sensing.resonance.fit import DELAY, DETUNED, DIAMETER, F0, LOG_WIDTH, PARAMETERS, SIGNIFICANT, Fit
from calib.sensing.resonance.result import Resonance
from calib.sensing.resonance.ripple import is_ripple
from calib.sensing.resonance.second_mode import shift_by_a_second_mode
from calib.sensing.resonance.spread import spread
from calib.sensing.resonance.strays import without_strays
from calib.sensing.sweep import Errors, NoResult, Sweep, fit_sensitivity, gap_in_words, gap_within

# The limits of a refusal are choices. Each trades a wrong answer given against a right one withheld, and
# bench/resonances.py counts both on simulated sweeps.
_SMALLEST_DIAMETER = 0.02  # of |A|
_OVER_SHARED = 5  # the least diameter, in σ of the shared error, which is smooth and so can draw a loop
_LEAST_INWARD = 0.5  # cos 60°, of the angle between the diameter and the way from A to the chart's centre
_WHOLE_CIRCLE = 2  # bandwidths in the span, which take the trace 70 % of the way round
_WEAK_RETURN = 0.05  # a matched load returns as much, so a weaker circle must be convincing
_WORST_WEAK = 0.1  # its misfit over its diameter, since noise hides whether a loop is a circle
_WIDEST = 1.5  # spans, of the bandwidth: the trace then goes only 37 % of the way round
_LEAST_PRECISE = 0.5  # Q's u95, over Q
_WORST_SHAPE = 0.05  # the RMS misfit that noise does not explain, over the diameter
_CLEAN_SHAPE = 0.01  # the same, as true resonators have it; antennas seldom do
_NEAR = (3.0, 1.5)  # bandwidths either side, to which a sweep that holds more than one circle is cut
_MOST_SHIFT = 0.2  # by a second mode, in half bandwidths; past it, the circle is neither mode's
_SHIFT_TO_U95 = 2.0  # there may be a third mode; this covers nearly 9 in 10 of the simulator's antennas
_NUDGE = 1e-6  # of a parameter, for a derivative. One size serves all, as they are in Γ and in spans
_DEEPEST = 1e-6  # 120 dB, so that a critical coupling has a finite depth
_NONE = "there is no resonance in the span"
_NO_CIRCLE = "the trace is not the circle of one resonance; if it has several, choose one with span_hz"
_TOO_NARROW = "a dip is narrower than the frequency step, or is one stray point: use a finer step"
_TO_ANTENNA = "; for the deep dip, use the antenna analysis, which needs no circle"
_FIGURES = ("f0_hz", "q_loaded", "q_unloaded", "coupling", "depth_db")


def _explained(fit: Fit, errors: Errors) -> float:
    """Gives the χ² that the circle takes up, and that a line alone with a sloping loss could not."""
    line = fit.jacobian[:, DETUNED.start]  # ∂Γ/∂A
    circle = fit.jacobian[:, DIAMETER.start] * complex(*fit.p[DIAMETER])  # B·∂Γ/∂B
    sigma = np.sqrt(errors.own)
    basis = np.array([line, line * fit.x]).T / sigma[:, None]
    _, squares_left, _, _ = np.linalg.lstsq(basis, circle / sigma)
    return float(squares_left.sum())


def _goes_round(fit: Fit) -> bool:
    """Checks whether the span is wide enough to take the trace most of the way round its circle."""
    return bool(_WHOLE_CIRCLE * fit.bandwidth_hz < fit.span)


def _relative_diameter(p: Reals) -> complex:
    """Gives B / A, the circle's diameter as it is without the line, with its detuned point at 1."""
    return complex(*p[DIAMETER]) / complex(*p[DETUNED])


def _require_a_resonator(fit: Fit, errors: Errors, unforeseen: float) -> None:
    """Raises `NoResult`, with the reason, unless the fitted circle is one that a resonator would draw.

    `unforeseen` is the RMS misfit that the errors do not explain.
    """
    smallest = max(_SMALLEST_DIAMETER * fit.detuned, _OVER_SHARED * math.sqrt(np.mean(errors.shared)))
    if fit.diameter < smallest or _explained(fit, errors) < SIGNIFICANT:
        raise NoResult(_NO_CIRCLE if has_deep_dip(fit.sweep) else _NONE)
    outside_the_span = abs(fit.p[F0]) > 0.5
    if outside_the_span or fit.bandwidth_hz > _WIDEST * fit.span:
        least_depth = _SMALLEST_DIAMETER * np.abs(fit.sweep.gamma).max()
        if has_several_dips(fit, math.sqrt(np.mean(errors.own)), least_depth):
            raise NoResult(_NO_CIRCLE)  # one wide circle was laid through them all
        raise NoResult(f"{_NONE}; if one is near it or wider, widen the span")
    if not fit.is_resolved:
        raise NoResult(_TOO_NARROW)
    too_large = fit.detuned < fit.diameter / 2  # d over 2, which no coupling gives
    if unforeseen > _WORST_SHAPE * fit.diameter or too_large:
        raise NoResult(_NO_CIRCLE)
    clean = unforeseen < 2 * _CLEAN_SHAPE * fit.diameter and fit.misfit < _WORST_WEAK * fit.diameter
    weak = min(fit.detuned, np.abs(fit.sweep.gamma).max()) < _WEAK_RETURN
    if weak and not (clean and _goes_round(fit)):
        raise NoResult("so little returns that only a whole, clean circle could be told from a matched load")
    # A resonator takes power, so its circle lies on the inner side of the detuned point.
    if _relative_diameter(fit.p).real > -_LEAST_INWARD * fit.diameter / fit.detuned:
        raise NoResult("the trace has a loop, but not one that a resonator would make")


def _figures(fit: Fit, p: Reals) -> Reals:
    """Computes the values of `_FIGURES`, in that order, from the parameters `p`.

    The dip is where the circle comes nearest to 0: |centre| − radius.
    """
    f0, relative = fit.centre + p[F0] * fit.span, _relative_diameter(p)
    q, d = f0 / (np.exp(p[LOG_WIDTH]) * fit.span), abs(relative)
    coupling, nearest = d / (2 - d), abs(abs(1 + relative / 2) - d / 2)
    return np.array([f0, q, q * (1 + coupling), coupling, -20 * math.log10(max(nearest, _DEEPEST))])


def _gradient(fit: Fit) -> Reals:
    """Gives ∂figure/∂parameter by central differences, since the depth has no short derivative."""
    nudges = _NUDGE * np.eye(len(fit.p))
    return np.array([_figures(fit, fit.p + h) - _figures(fit, fit.p - h) for h in nudges]).T / (2 * _NUDGE)


def _result(fit: Fit, trace: Sweep) -> Resonance:
    """Turns a fit into figures with their u95, or raises `NoResult` if it is no convincing resonance.

    `trace` is the whole sweep, of which the fit may have a part.

    Each u95 adds three parts in quadrature: the points' errors, the slope of the loss, and a second mode.
    """
    errors, coverage, unforeseen = fit.errors()
    _require_a_resonator(fit, errors, unforeseen)
    # A mismatch in front turns a true circle, and so its dip away from f₀. Such a fit explains all the trace,
    # and that means something only if the trace goes round the circle: any short arc lies on one.
    is_clean = unforeseen < _CLEAN_SHAPE * fit.diameter and fit.misfit < 2 * _CLEAN_SHAPE * fit.diameter
    explains_all = fit.sweep is trace and is_clean and _goes_round(fit)
    if not explains_all and dips_elsewhere(trace, fit, math.sqrt(np.mean(errors.own))):
        raise NoResult(_NO_CIRCLE)
    gradient = _gradient(fit)
    sensitivity = fit_sensitivity(fit.jacobian, fit.weights)
    slope, shift, shift_sigma = fit.for_sloping_loss(errors, sensitivity)
    u95 = coverage * np.hypot(errors.deviation(gradient @ sensitivity), gradient @ shift_sigma)
    figures = _figures(fit, fit.p + shift)
    centre, width = shift_by_a_second_mode(fit, slope)
    if math.hypot(2 * centre, width) > _MOST_SHIFT:
        raise NoResult(_NO_CIRCLE)
    by_modes = spread(dict(zip(_FIGURES, figures, strict=True)), centre * fit.bandwidth_hz, width, width)
    u95 = np.hypot(u95, [_SHIFT_TO_U95 * by_modes[name] for name in _FIGURES])
    both_q = slice(1, 3)
    if not (u95[both_q] < _LEAST_PRECISE * figures[both_q]).all():
        raise NoResult("the sweep does not determine Q: it needs more points within the resonance")
    each_with_its_u95 = np.column_stack([figures, u95]).ravel().tolist()
    one_way_s = float(fit.p[DELAY]) / fit.span / 2
    return Resonance(*each_with_its_u95, delay_s=one_way_s, misfit=fit.misfit)  # type: ignore[misc]


def _is_whole_circle(part: Fit) -> bool:
    """Checks that a fit of a part of the sweep goes round its circle, and follows it closely.

    The test is stricter than for a whole sweep, since any loop of a ripple is nearly a circle.
    """
    return bool(_goes_round(part) and part.misfit < _WORST_SHAPE * part.diameter)


def _measure_whole_or_part(fit: Fit) -> Resonance:
    """Measures the resonance from the whole sweep or, failing that, from the points near f₀.

    Raises `NoResult` if neither will do, or if the trace is only ripple.
    """
    if is_ripple(fit):
        or_else = ", unless its dips are several resonances: then choose one with span_hz"
        raise NoResult(
            f"{_NONE}: the trace is that of reflections on a line{or_else * has_deep_dip(fit.sweep)}"
        )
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


def _measure_without_strays(sweep: Sweep) -> Resonance:
    """Fits the sweep, leaves out its stray points, and measures the resonance. Raises `NoResult` if none."""
    if not (whole := Fit(sweep)).converged:
        raise NoResult(_NONE)
    best = without_strays(whole.with_connector())
    strays = len(sweep) - len(best.sweep)
    try:
        found = _measure_whole_or_part(best)
    except NoResult:
        if strays and not whole.is_resolved:  # what was left out may have been the resonance
            raise NoResult(_TOO_NARROW) from None
        raise
    return replace(found, stray_points=found.stray_points + strays)


def most_prominent(sweep: Sweep) -> Resonance:
    """Measures the sweep's most prominent resonance, or raises `NoResult` with the reason and any advice."""
    gaps, sweep = sweep.gaps_hz, sweep.only(sweep.freq_hz > 0)
    sweep.require_points_for("resonance")
    try:
        with np.errstate(all="ignore"):
            found = _measure_without_strays(sweep)
    except NoResult as error:
        advice = _TO_ANTENNA if has_deep_dip(sweep) else ""
        raise NoResult(f"{error}{advice}") from None
    # A narrow gap does no harm, if the points on both its sides lie within the resonance's bandwidth.
    gap, half_hz = gap_within(gaps, found.f0_hz, found.f0_hz), found.f0_hz / found.q_loaded / 2
    if gap and max(abs(side_hz - found.f0_hz) for side_hz in gap) > half_hz:
        raise NoResult(f"the resonance seems to lie in {gap_in_words(gap)}")
    return found
