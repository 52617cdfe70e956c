"""Looks for a converter's leaks and bends in a capture, and gives the detectors' law with them taken out.

Both the level sweep and the junction's constraint see them. Each gives linear equations for their sizes,
about the latest estimate, and the steps are repeated until the sizes stand still (Gauss and Newton).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calib.arrays import Reals
from calib.capture import DARK, Capture
from calib.detectors.adc import KNEES, AdcErrors
from calib.detectors.level_sweep import fit_linearization, response_to
from calib.detectors.linearization import TERMS, Linearization
from calib.detectors.powers import Detectors
from calib.detectors.quantization import quantization_in
from calib.errors import CalibrationError
from calib.kit import Kit
from calib.solve.adc_choice import Equations, bend_prior, choose
from calib.solve.allowance import Allowance, Evidence, allowance_for
from calib.solve.grouping import GroupedCapture, choose_linearization, diodes_swept_at, sweep_of
from calib.solve.joint import Fit
from calib.solve.residuals import ResidualAnalysis
from calib.solve.search import UNSOLVABLE, healthy, quick_fit
from calib.solve.slope import with_shown_slope

_MOST_FREQUENCIES = 3  # enough to find the sizes; `refine` later uses more
_PASSES = 8  # only ends a search that does not settle
_SETTLED = 0.3  # standard deviations: an error of that size would add 9 % to a variance
_COUNTED_TWICE = 2.0  # a factor on the sizes' covariance, since `refine` sees the same loads again
_DRIVEN_HARD_V = 2.0  # a converter on 3.3 V bends from about 2.4 V, and the bias may have been taken off
_COARSE = 2**-18 / 12**0.5  # the noise of quantization over the range, for 12 bits averaged 64 times
_UNSEEN_BEND = 0.012  # from each of five knees: 2.7 % at the top, about what an ESP32 does
_UNTIED = 1e3  # frees each circle's |Γ|, whose loose tie would pass for degrees of freedom that fit well
_ANY_LEAK = 0.03  # the leak allowed for while a ripple is sized, so that a leak does not pass for one


@dataclass(frozen=True, eq=False)
class _Trial:
    """One step of the search: the curves with these errors taken out, and equations for the next step."""

    adc: AdcErrors
    curves: Linearization | CalibrationError  # a sweep may be refused until its errors are out
    coupling: Reals  # d coefficients / d sizes
    equations: list[Equations]


def law_behind_adc(
    capture: Capture, kit: Kit, given: Linearization | None, quantization: Reals
) -> Linearization | None:
    """Returns the law that `choose_linearization` gives, with any errors of the converter found and added.

    A law that is reused keeps the errors that were found with it. A capture of powers gives None. Raises
    CalibrationError if there is no usable law.
    """
    if capture.linear or not capture.sound().any():
        return choose_linearization(capture, given)
    junctions = _Junctions(_some_loads(capture), kit, quantization, None)
    if (swept_hz := diodes_swept_at(capture, given)) is not None:
        seen = sweep_of(capture, swept_hz)
        attempt = partial(_trial_of_sweep, seen, quantization)
    else:
        law = choose_linearization(capture, given)
        if law is None or law.adc:
            return law
        if law.polarity.any() and not law.holds_at(capture.median_temp_c()):
            return (
                law  # its sweep found the converter sound, and what has changed since would pass for a leak
            )
        junctions = replace(junctions, allowance=allowance_for(law, capture))
        if given and law.ripple.size and not junctions.agree_with(law):
            law = with_shown_slope(law, junctions.evidence_on, float(given.covariance[0, 0]) ** 0.5)
        seen, attempt = capture.only(capture.sound()), partial(_trial_of_given, law)
    trial, covariance = _iterated(lambda adc: junctions.added_to(attempt(adc)), seen)
    if isinstance(trial.curves, CalibrationError):
        raise trial.curves
    if not trial.adc.bends.any() and _may_bend_unseen(trial.curves, trial.adc.top, quantization):
        unseen = bend_prior(capture.detectors, _UNSEEN_BEND)
        covariance = unseen if covariance is None else unseen + covariance
    return trial.curves if covariance is None else trial.curves.behind(trial.adc, covariance, trial.coupling)


def _may_bend_unseen(law: Linearization, top: float, quantization: Reals) -> bool:
    """Says whether the converter may have a bend that the capture cannot show, so that u95 must allow for it.

    With no sweep, only a standard or two reach the top of the range, and the junction bends to fit them. So a
    microcontroller's converter that is driven hard is suspected, unless the law is stated to be exact. A
    table is measured through the converter, and logarithmic detectors make a bend plain to see.
    """
    nominal_square = law.declared and not law.table.size and law.covariance.any()
    return bool(nominal_square and top > _DRIVEN_HARD_V and quantization.max() > _COARSE * top)


def errors_in_sweep(capture: Capture) -> AdcErrors | None:
    """Finds a converter's errors from dark rows and a level sweep at one frequency alone, with no kit.

    Returns None if they show none.
    """
    if not capture.sound().any():
        return None
    sweep = sweep_of(capture, int(capture.freq_hz[0]))
    with np.errstate(all="ignore"):
        trial, covariance = _iterated(partial(_trial_of_sweep, sweep, quantization_in(sweep)), sweep)
    return None if covariance is None else trial.adc


def _sound_adc(seen: Capture) -> AdcErrors:
    """Returns the errors of a faultless converter, all zero, over the range of this capture's volts."""
    top = float(np.abs(seen.values).max()) or 1.0  # the bends' shapes divide by it
    return AdcErrors(np.zeros((seen.detectors, seen.detectors)), np.zeros(len(KNEES)), top)


def _iterated(attempt: Callable[[AdcErrors], _Trial], seen: Capture) -> tuple[_Trial, Reals | None]:
    """Repeats `attempt` with better estimates of the converter's errors, until those stand still.

    Returns the last trial and the covariance of its sizes. If the converter is sound, or its errors do not
    explain the misfit, it returns the uncorrected trial and None.
    """
    trial = as_read = attempt(_sound_adc(seen))
    count, top = seen.detectors, trial.adc.top
    for _ in range(_PASSES):
        if (choice := choose(trial.equations, count)) is None:
            return as_read, None
        step = choice.sizes - trial.adc.sizes
        trial = attempt(AdcErrors.of(choice.sizes, count, top))
        covariance, explains = choice.covariance, choice.explains
        if (step**2 <= _SETTLED**2 * covariance.diagonal()).all():
            break
    if not explains:
        return as_read, None
    # Two candidates may take turns, and then the step between them is part of the uncertainty.
    return trial, _COUNTED_TWICE * covariance + np.outer(step, step)


def _some_loads(capture: Capture) -> Capture:
    """Returns the rows at the usual level, at only the middle frequency of each part of the band."""
    usual = capture.at_usual_level()
    bands = np.array_split(np.unique(capture.freq_hz[usual]), _MOST_FREQUENCIES)
    middles = [band[len(band) // 2] for band in bands if len(band)]
    return capture.only(usual & np.isin(capture.freq_hz, middles))


def _trial_of_given(law: Linearization, adc: AdcErrors) -> _Trial:
    """Returns the trial for a given law, which does not depend on these errors and gives no equations."""
    return _Trial(adc, law, np.zeros((law.coefficients.size, len(adc.sizes))), [])


def _trial_of_sweep(sweep: Capture, quantization: Reals, adc: AdcErrors) -> _Trial:
    """Fits the sweep with these errors taken out, and returns the curves and the equations for the sizes."""
    dark = sweep.values[sweep.load == DARK]
    shapes = adc.shapes(sweep.values, dark.sum(axis=0) / max(1, len(dark)))
    sweep = replace(sweep, values=sweep.values - shapes @ adc.sizes)
    curves: Linearization | CalibrationError
    try:
        curves = fit_linearization(
            sweep.load, sweep.integers("level"), sweep.integers("step"), sweep.values, quantization
        )
        knee = curves.knee
    except CalibrationError as refusal:
        curves, knee = refusal, None
    try:
        whitened, dof, coupling = response_to(shapes, sweep, quantization, knee)
    except UNSOLVABLE:
        return _Trial(adc, curves, np.zeros((sweep.detectors * TERMS, len(adc.sizes))), [])
    return _Trial(adc, curves, coupling, _about_zero(whitened, dof, adc))


@dataclass(frozen=True, eq=False)
class _Junctions:
    """The loads at a few frequencies, whose fit to a junction tests a law and the converter."""

    loads: Capture
    kit: Kit
    quantization: Reals
    allowance: Allowance | None

    def added_to(self, trial: _Trial) -> _Trial:
        """Returns the trial with the equations that each frequency's junction gives for the sizes added."""
        if isinstance(trial.curves, CalibrationError):
            return trial
        equations, root = list(trial.equations), Detectors(trial.curves).root
        fits = self._fits(trial.curves, trial.adc)
        if self.allowance and fits:
            root = root @ self.allowance.root(*_beside_leaks(fits, root))
        for fit in fits:
            with suppress(*UNSOLVABLE):
                equations += _junction_equations(fit, trial, root)
        return replace(trial, equations=equations)

    def agree_with(self, law: Linearization) -> bool:
        """Says whether the loads fit this law as it stands."""
        fits = self._fits(law, _sound_adc(self.loads))
        return bool(fits) and all(map(healthy, fits))

    def evidence_on(self, law: Linearization) -> Evidence:
        """Returns how likely the loads' volts are under this table: impossible, if a frequency has no fit."""
        fits = self._fits(law, _sound_adc(self.loads))
        if not self.allowance or len(fits) < len(np.unique(self.loads.freq_hz)):
            return Evidence(np.inf, explains=False, needed=False)
        parts, by_leaks = _beside_leaks(fits, Detectors(law).root)
        # The residuals are of ln P, so they shrink with the table's slope. That must not count as a gain.
        slope, count = np.ptp(law.table[:, 1]), sum(fit.dof - fit.problem.ties.dof for fit in fits)
        found = self.allowance.evidence(parts, by_leaks)
        return found._replace(deviance=found.deviance - 2 * count * np.log(slope))

    def _fits(self, curves: Linearization, adc: AdcErrors) -> list[Fit]:
        """Fits a junction at each frequency under these curves and errors, leaving out those that fail."""
        # With a covariance of 1, each power's errors are its derivatives by the coefficients and the sizes.
        law, fits = replace(curves, adc=adc, covariance=np.eye(curves.coefficients.size + len(adc.sizes))), []
        with suppress(CalibrationError):
            grouped = GroupedCapture(self.loads, self.kit, law, self.quantization)
            for freq_hz in grouped.frequencies:
                with suppress(*UNSOLVABLE):
                    if fit := quick_fit(grouped.at(freq_hz).loads):
                        fits.append(fit)
        return fits


def _beside_leaks(fits: list[Fit], curves_root: Reals) -> tuple[list[tuple[Reals, Reals]], Reals]:
    """Returns each fit's (z, G) for the curves' own errors, and the effect on z of leaks that rival them.

    Both are arguments for `Allowance`. Bends are no rival, since they look too like the curves' errors.
    """
    parts = [ResidualAnalysis(fit).project(fit.problem.rows_for(fit.loads.errors)) for fit in fits]
    count = len(curves_root)
    by_leaks = np.concatenate([seen[:, count : -len(KNEES)] for _, seen in parts])
    return [(z, seen[:, :count] @ curves_root) for z, seen in parts], _ANY_LEAK * by_leaks


def _junction_equations(fit: Fit, trial: _Trial, curves_root: Reals) -> list[Equations]:
    """Returns the equations that one frequency's residuals give for the converter's errors, if any.

    The curves' own errors H count as noise: the free residuals have the covariance I + H·Hᵀ.
    They are whitened by its Cholesky root. A size acts on them directly, and through the curves that a sweep
    would give with it: G = ∂z/∂θ + ∂z/∂c·dc/dθ.
    """
    problem, analysis = fit.problem, ResidualAnalysis(fit)
    residuals, seen = analysis.project(problem.rows_for(fit.loads.errors))
    by_curves, by_sizes = np.split(seen, [len(curves_root)], axis=1)
    by_ring = analysis.project(np.eye(len(problem.owners))[:, problem.ring_rows])[1]
    loose = np.column_stack([by_curves @ curves_root, _UNTIED * by_ring])
    root = np.linalg.cholesky(np.eye(len(residuals)) + loose @ loose.T)
    whitened = np.linalg.solve(root, np.column_stack([by_sizes + by_curves @ trial.coupling, residuals]))
    return _about_zero(whitened, len(residuals) - problem.ties.dof, trial.adc)


def _about_zero(whitened: Reals, dof: int, adc: AdcErrors) -> list[Equations]:
    """Restates equations about the present sizes θ as equations about zero. Returns [] if they are unusable.

    `whitened` is [G, z], where a step δ from θ leaves z − G·δ. Then y = z + G·θ.
    """
    by_sizes, residuals = whitened[:, :-1], whitened[:, -1]
    rows = np.column_stack([by_sizes, residuals + by_sizes @ adc.sizes])
    gram = rows.T @ rows
    return [Equations(gram, dof)] if dof > 0 and np.isfinite(gram).all() else []
