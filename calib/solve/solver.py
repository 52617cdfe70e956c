"""From a capture to a calibration: screen each frequency, pool what they share, fit again, and verify."""

import secrets
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Literal

import numpy as np

from calib.arrays import Reals
from calib.capture import Capture
from calib.detectors.linearization import HOLDS_WITHIN_C, Linearization
from calib.detectors.noise import Noise
from calib.detectors.quantization import quantization_in
from calib.detectors.sweep_model import UNUSED_SWEEP as UNUSED_SWEEP
from calib.errors import CalibrationError, InputError
from calib.kit import IDEAL_KIT, Kit
from calib.measure.calibration import Calibration, Point, references_of
from calib.measure.junction import Junction, monomials
from calib.measure.verification import Check, verify
from calib.solve.adc_search import law_behind_adc
from calib.solve.allowance import Allowance, allowance_for
from calib.solve.causes import OF_MISFIT, adc_warnings, misfit_warnings
from calib.solve.diagnosis import EXPLAINED_WITHIN, NonlinearError, SystemicError
from calib.solve.digits import blamed_on_digits, too_few_digits
from calib.solve.each import each
from calib.solve.grouping import (
    FrequencyData,
    GroupedCapture,
    can_do_without_sweep,
    choose_linearization,
    diodes_swept_at,
    swept_at,
    without_sweep,
)
from calib.solve.joint import Fit, Problem, fit
from calib.solve.law import (
    BEYOND_RIPPLE,
    STALE_CURVES,
    UNFIT_SWEEP,
    UNSWEPT_RIPPLE,
    pinned,
    with_allowance,
    with_own_law,
)
from calib.solve.residuals import pooled_sizes
from calib.solve.screen import STUCK, Screened, screen
from calib.solve.search import paper_junctions
from calib.solve.settling import without_unsettled
from calib.solve.sliding_band import overstepped
from calib.solve.visits import switch_scatter, without_drift
from calib.thermometer import thermometer_warnings

# Where u95 is sampled: the centre, and every 30° at half the radius and at the rim.
_CHART = np.concatenate([[0], np.outer([0.5, 1], np.exp(2j * np.pi * np.arange(12) / 12)).ravel()])
_WORST_TYPICAL_U95 = 0.5  # half the chart's radius: such a calibration measures nothing
# Of the frequencies. Where more show one fault of the set-up, the others are refused too. A lower share would
# let a few mistaken diagnoses cost the whole band.
_SYSTEMIC_SHARE = 0.25


def calibrate(
    capture: Capture,
    kit: Kit = IDEAL_KIT,
    *,
    method: Literal["joint", "paper"] = "joint",
    linearization: Linearization | None = None,
    board_serial: str | None = None,
    average: int | None = None,
    workers: int = 1,
) -> Calibration:
    """Solves a capture of the kit's loads, and returns the calibration for every frequency that succeeds.

    Frequencies that fail are named in the result's `failures`. Raises CalibrationError if all fail or the
    capture as a whole is faulty, and InputError for an argument that cannot be used.
    `linearization` serves for a capture of volts that has no level sweep, or one that fails. A logarithmic
    law is also the start from which a sweep measures the curves. `average` is the number of conversions in
    each of the capture's readings. With several `workers`, forked processes share out the frequencies.
    """
    _require_objects(capture, kit, linearization)
    if method not in ("joint", "paper"):
        raise InputError(f'the method is "joint" or "paper", not {method!r}')
    if method == "paper" and capture.detectors < 4:
        raise InputError("the paper's method needs four detectors")
    capture = kit.with_its_spelling(capture)
    solve = partial(_calibrate, kit, method, linearization, board_serial, average, workers)
    with np.errstate(all="ignore"):
        capture, of_settling = without_unsettled(capture)
    if not can_do_without_sweep(capture, linearization):
        return solve(capture, of_settling)
    return _swept_if_possible(solve, capture, linearization, of_settling)


def _require_objects(capture: object, kit: object, linearization: object) -> None:
    """Refuses a path or a table in place of an argument, and says how to make the right thing."""
    for name, given, kind, source in (
        ("capture", capture, Capture, "calib.formats.capture.read_capture reads one from a file"),
        ("kit", kit, Kit, "calib.formats.kit.read_kit reads one from a file"),
        ("linearization", linearization, Linearization | None, "calib.detectors.declared makes one"),
    ):
        if not isinstance(given, kind):
            raise InputError(f"{name} must be a {name.title()}, not a {type(given).__name__}: {source}")


def _swept_if_possible(
    solve: Callable[[Capture, list[str]], Calibration],
    capture: Capture,
    given: Linearization | None,
    warnings: list[str],
) -> Calibration:
    """Solves with the capture's level sweep, or with the given law if the sweep costs frequencies.

    Raises CalibrationError if neither way gives a calibration.
    """

    def unswept(cause: object) -> Calibration:
        """Solves with the given law alone, and adds a warning that gives `cause` for not using the sweep."""
        found = solve(without_sweep(capture), [*warnings, f"{UNUSED_SWEEP}: {cause}"])
        # Curves that were measured have ruled a ripple out, so it must not excuse the misfit now.
        if any(UNSWEPT_RIPPLE in warning for warning in found.warnings) and _gives_curves(capture, given):
            raise CalibrationError(cause)
        return found

    try:
        swept = solve(capture, warnings)
    except CalibrationError as error:
        try:
            return unswept(error)
        except CalibrationError as again:
            if str(again) == str(error):
                raise
            raise CalibrationError(f"{error}. Without the level sweep: {again}") from None
    if swept.failures:
        with suppress(CalibrationError):
            return min(swept, unswept("more frequencies failed with it"), key=lambda one: len(one.failures))
    return swept


def _gives_curves(capture: Capture, given: Linearization | None) -> bool:
    """Says whether the detectors' law can be had from this capture, so that its level sweep is sound."""
    with suppress(CalibrationError), np.errstate(all="ignore"):
        return choose_linearization(capture, given) is not None
    return False


def _calibrate(
    kit: Kit,
    method: str,
    given: Linearization | None,
    board_serial: str | None,
    average: int | None,
    workers: int,
    capture: Capture,
    warnings: list[str],
) -> Calibration:
    """Calibrates a settled capture: finds the law, solves each frequency, and checks the verification loads.

    `warnings` are passed on into the result.
    """
    starts: dict[int, Junction] = {}
    errors: dict[int, CalibrationError] = {}
    with np.errstate(all="ignore"):  # hopeless data overflow on their way to a refusal
        quantization = quantization_in(capture)
        linearization = law_behind_adc(capture, kit, given, quantization)
        as_read, capture = capture, without_drift(capture, linearization)
        allowance = None
        if linearization and swept_at(capture, given) is not None:
            linearization = replace(linearization, temp_c=_temperature(capture))
        if linearization and diodes_swept_at(capture, given) is not None:
            linearization, starts = pinned(capture, kit, linearization, quantization)
        elif linearization:
            allowance = allowance_for(linearization, capture)
        grouped = GroupedCapture(capture, kit, linearization, quantization)
        points, notes, scatter, of_fit = _solve(
            capture, grouped, linearization, allowance, starts, method, errors, workers
        )
    failures = {freq_hz: str(error) for freq_hz, error in errors.items()}
    _require_any(points, failures)
    now = datetime.now(UTC)
    result = Calibration(
        id=f"{now:%Y%m%dT%H%M%SZ}-{secrets.token_hex(4)}",
        created=f"{now:%Y-%m-%dT%H:%M:%S.%f}Z",
        method=method,
        board_serial=board_serial,
        kit_digest=kit.digest,
        z0=kit.z0,
        average=average,
        temp_c=_temperature(capture),
        switch_scatter=scatter,
        linearization=linearization,
        points=points,
        failures=failures,
        warnings=(),
    )
    result = _verified(result, capture, kit)
    if linearization:
        result = replace(result, references=references_of(result, as_read, capture.values))
    of_parts = [*warnings, *of_fit, *thermometer_warnings(capture.temp_c)]
    if linearization and linearization.adc:
        of_parts += [f"{warning}; it is corrected meanwhile" for warning in adc_warnings(linearization.adc)]
    of_loads = _warnings({freq_hz: notes[freq_hz] for freq_hz in result.frequencies})
    return replace(result, warnings=(*of_loads, *of_parts))


def _solve(
    capture: Capture,
    grouped: GroupedCapture,
    linearization: Linearization | None,
    allowance: Allowance | None,
    starts: Mapping[int, Junction | None],
    method: str,
    errors: dict[int, CalibrationError],
    workers: int,
) -> tuple[dict[int, Point], dict[int, list[str]], float, list[str]]:
    """Screens every frequency, pools the errors that they share, and fits each once more.

    Returns the points, the notes on each, the switch's scatter, and warnings about the whole. Frequencies
    that fail are added to `errors`, but a fault of the set-up that many show raises CalibrationError.
    """
    data = each(grouped.frequencies, grouped.at, errors)
    far_off = False
    if linearization and allowance:
        data, far_off = with_allowance(data, linearization, allowance, swept_at(capture, linearization))
    if linearization and not linearization.polarity.any() and linearization.covariance.any():
        refined = each(data, lambda f: with_own_law(data[f]), errors, workers)
        data = {f: own for f, (own, _) in refined.items()}
        starts = {f: junction for f, (_, junction) in refined.items()}
    screened = each(data, lambda f: screen(data[f].loads, data[f].repeats, starts.get(f)), errors, workers)
    if of_digits := too_few_digits(capture):
        errors |= {f: blamed_on_digits(errors[f], of_digits) for f in data if f not in screened}
    if diodes_swept_at(capture, linearization) is not None:
        # Each curve has just passed the sweep, so what is wrong with one is wrong with all.
        errors |= _blamed_on(UNFIT_SWEEP, errors)
    elif linearization and linearization.warming_to(_temperature(capture)) > HOLDS_WITHIN_C:
        errors |= _blamed_on(STALE_CURVES, errors)
    if far_off:  # unless a bad load, which has now been set aside, made it seem so
        whole = [f for f, first in screened.items() if first.fit.loads.names == data[f].loads.names]
        errors |= dict.fromkeys(whole, SystemicError(BEYOND_RIPPLE))
    _refuse_if_systemic(errors, len(grouped.frequencies))
    errors |= overstepped({f: first.fit for f, first in screened.items()})
    screened = {f: first for f, first in screened.items() if f not in errors}
    model_error = _pooled(each(screened, lambda f: screened[f].evidence.model_error_likelihood(), errors))
    ring_spread = _pooled(
        each(model_error, lambda f: screened[f].evidence.ring_spread_likelihood(model_error[f]), errors)
    )
    junctions = {f: (screened[f].fit.junction.matrix(), data[f].noise) for f in ring_spread}
    scatter = switch_scatter(capture, linearization, junctions)
    points = each(
        ring_spread,
        lambda f: _point(data[f], screened[f], model_error[f], ring_spread[f], scatter, method),
        errors,
        workers,
    )
    notes = {freq_hz: data[freq_hz].notes + screened[freq_hz].notes for freq_hz in points}
    of_fit = [*misfit_warnings([screened[freq_hz] for freq_hz in points])]
    return points, notes, scatter, [of_digits, *of_fit] if of_digits and capture.linear else of_fit


def _blamed_on(cause: str, errors: Mapping[int, CalibrationError]) -> dict[int, CalibrationError]:
    """Returns new errors, with this cause, for the frequencies whose misfit points at a detector's law."""
    return {f: SystemicError(cause) for f, error in errors.items() if isinstance(error, NonlinearError)}


def _refuse_if_systemic(errors: Mapping[int, CalibrationError], frequencies: int) -> None:
    """Raises CalibrationError if over `_SYSTEMIC_SHARE` of the frequencies show one fault of the set-up."""
    systemic = Counter(str(error) for error in errors.values() if isinstance(error, SystemicError))
    if not systemic:
        return
    cause, count = systemic.most_common(1)[0]
    if count > _SYSTEMIC_SHARE * frequencies:
        nonlinear = any(isinstance(e, NonlinearError) and str(e) == cause for e in errors.values())
        others = f". Other likely causes: {OF_MISFIT}" if nonlinear else ""
        raise CalibrationError(f"{cause}, as {count} of {frequencies} frequencies show{others}")


def _pooled(likelihoods: dict[int, Reals]) -> dict[int, float]:
    """Applies `pooled_sizes` to log likelihoods by frequency, and returns the sizes by frequency."""
    sizes = pooled_sizes(list(likelihoods.values())) if likelihoods else []
    return dict(zip(likelihoods, sizes, strict=True))


def _point(
    data: FrequencyData, first: Screened, model_error: float, ring_spread: float, scatter: float, method: str
) -> Point:
    """Makes a frequency's final fit, weighted for the errors that the band has shown, and returns its point.

    Raises CalibrationError if the typical u95 would be too wide to measure anything.
    """
    final = fit(
        Problem(first.fit.loads.behind_switch(scatter), model_error, ring_spread),
        first.fit.junction,
        first.fit.gamma,
    )
    # The paper's method has no covariance: it takes the joint fit's, plus its distance from that fit.
    matrix = _paper_matrix(final) if method == "paper" else final.junction.matrix()
    errors = np.insert(final.errors(), final.problem.parameters, matrix - final.junction.matrix(), axis=2)
    noise = Noise(np.hypot(data.noise.relative, model_error), data.noise.additive, data.noise.balance)
    point = Point(matrix, errors, noise, ring=final.loads.powers[final.loads.ring], law=data.law)
    u95 = point.u95_over(_CHART)
    if not np.median(u95) < _WORST_TYPICAL_U95:
        raise CalibrationError(
            "u95 would exceed 0.5: the junction is nearly singular, or the noise is too great for it"
        )
    figures = {"noise": float(data.noise.relative.max()), "model_error": model_error}
    if final.radii.size:
        figures["ring_unevenness"] = float(final.radii.std(ddof=1) / final.radii.mean())
    figures |= {
        "u95_typical": float(np.median(u95)),
        "u95_worst": float(np.nanmax(u95)),
        "additive_noise": data.additive_share,
    }
    return replace(point, figures=figures)


def _paper_matrix(final: Fit) -> Reals:
    """Returns the junction's matrix by the paper's method, at the scale of the joint fit's matrix.

    Raises CalibrationError if there is no ring.
    """
    if not final.loads.ring.any():
        raise CalibrationError("the paper's method needs a ring")
    matrix, terms = paper_junctions(final.loads)[0].matrix(), monomials(_CHART).mean(axis=0)
    return np.asarray(matrix * np.mean((final.junction.matrix() @ terms) / (matrix @ terms)))


def _verified(calibration: Calibration, capture: Capture, kit: Kit) -> Calibration:
    """Checks the kit's verification loads, and returns the calibration with bad frequencies as failures.

    The others gain the figure `verification_error`. Raises CalibrationError if none is left.
    """
    checks: dict[int, list[Check]] = {}
    for check in verify(calibration, capture, kit.verify):
        checks.setdefault(check.freq_hz, []).append(check)
    points, failures = dict(calibration.points), dict(calibration.failures)
    for freq_hz, found in checks.items():
        worst = max(found, key=lambda check: (not check.passed, check.error))
        point = points.pop(freq_hz)
        if worst.passed:
            points[freq_hz] = replace(point, figures={**point.figures, "verification_error": worst.error})
        else:
            failures[freq_hz] = _verification_failure(calibration, capture, kit, worst)
    _require_any(points, failures)
    return replace(calibration, points=dict(sorted(points.items())), failures=dict(sorted(failures.items())))


def _verification_failure(calibration: Calibration, capture: Capture, kit: Kit, check: Check) -> str:
    """Words a failed check, with a hint if swapped standards or the ring's wrong sense would explain it."""
    cause = (
        f"the verification load {check.load} is off by {check.error:.3g}, and the limit is {check.limit:.3g}"
    )
    rows = (capture.freq_hz == check.freq_hz) & (capture.load == check.load)
    read = calibration.measure(check.freq_hz, capture.values[rows], linear=capture.linear).gamma.mean()
    true = kit.verify[check.load].gamma_at(check.freq_hz)
    hints = {
        "open and short appear to be swapped": -true,
        "the ring's sense appears to be wrong": true.conjugate(),
    }
    likely = [hint for hint, image in hints.items() if abs(read - image) < EXPLAINED_WITHIN * check.error]
    return f"{cause}: {', or '.join(likely)}" if likely else cause


def _require_any(points: Mapping[int, Point], failures: Mapping[int, str]) -> None:
    """Raises CalibrationError, with the commonest cause of failure, if no frequency has a point."""
    if not points:
        cause = Counter(failures.values()).most_common(1)[0][0]
        freq_hz = min(freq_hz for freq_hz in failures if failures[freq_hz] == cause)
        raise CalibrationError(f"no frequency could be calibrated; at {freq_hz} Hz: {cause}")


def _temperature(capture: Capture) -> float | None:
    """Returns the capture's median temperature, or None if that is unknown."""
    temp_c = capture.median_temp_c()
    return temp_c if np.isfinite(temp_c) else None


def _warnings(notes: Mapping[int, list[str]]) -> tuple[str, ...]:
    """Turns each frequency's notes into warnings, each given once with where it applies.

    A note about a stuck switch is dropped unless most frequencies have it.
    """
    places: dict[str, list[int]] = {}
    for freq_hz, found in notes.items():
        for note in found:
            places.setdefault(note, []).append(freq_hz)
    warnings = []
    for note, (first, *more) in places.items():
        # A stuck switch is stuck everywhere, whereas two sound loads may meet at a few frequencies.
        widespread = 1 + len(more) > len(notes) / 2
        if widespread or not note.endswith(STUCK):
            elsewhere = f" and {len(more)} more" if more else ""
            warnings.append(f"{note} (at {first} Hz{elsewhere})")
    return tuple(warnings)
