"""Finds the junction of one frequency by loosely weighted fits, from the paper's start or else others."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from calib import paper
from calib.errors import CalibrationError
from calib.kit.sliding import FEWEST_SLIDES
from calib.kit.sufficiency import OFF_THE_CIRCLE, on_one_circle
from calib.measure.geometry import ambiguous_share, is_degenerate
from calib.measure.junction import Junction, monomials
from calib.solve import diagnosis, sliding_layout, sliding_rivals
from calib.solve.joint import Fit, Problem, fit, starting_gamma
from calib.solve.loads import Loads
from calib.solve.sliding_starts import kasa_starts, sketches
from calib.solve.starts import general_starts, mirrored
from calib.solve.ties import loose_spread
from calib.statistics import chi2_limit

UNSOLVABLE = (CalibrationError, np.linalg.LinAlgError)
USUAL_UNEVENNESS = 0.08  # of a ring's |Γ|, relative: a fit that needs more may be in a false minimum
_LOOSE_MODEL_ERROR = 1e-3  # of each power, allowed until the residuals have shown the true one

# Bounds on the effort. More would rescue a few more hard cases, and refuse bad data more slowly.
MOST_RESTARTS = 16  # fits that each leave out a load, or swap two
_STARTS, _GENERAL_STARTS, _QUICK_STARTS = 3, 5, 2  # the best few of each kind are fitted
_EASING_STEPS, _LOOSE_STEPS = 20, 60

# χ² goes with the square of the misfit, so 100 times what `_LOOSE_MODEL_ERROR` allows is a misfit of 1 %.
_PROMISING = 100.0  # χ² for each power
_MAY_BE_NOISE = 100  # times the limit on χ², where no repeats show the noise
_CLEARLY_BETTER = 0.1  # ratio of χ², for a load to be blamed: nearer 1, a sound load could be
_MOST_ACTIVE = 1.3  # of the median unknown load: passive, but for one seen from beyond a lossy path
_RIVAL_WITHIN = 16.0  # of χ²: four standard deviations
_WELL_CHECKED = 4  # degrees of freedom: with fewer, a wrong junction may fit by chance
# Two junctions differ if their powers do by this share, at some of seven loads round the chart. A smaller
# share would take two noisy fits of one junction for rivals.
_DISTINCT = 0.05
_PROBES = monomials(np.asarray(0.7 * np.exp(2j * np.pi * np.arange(7) / 7), dtype=complex))


def paper_junctions(loads: Loads) -> list[Junction]:
    """Solves the loads by the paper's method, and returns the plausible junctions, best first.

    Raises CalibrationError if that method finds none.
    """
    powers, known = loads.powers, loads.known
    if not (powers[:, 3] > 0).all():
        raise CalibrationError("detector 4, the reference, shows no signal on some loads")
    solutions = paper.solve(
        powers[loads.ring],
        powers[known],
        loads.ideals[known],
        powers[~known & ~loads.ring],
        clockwise=loads.clockwise,
    )
    return [Junction(*solution.coefficients()) for solution in solutions]


def loose_fit(loads: Loads, start: Junction) -> Fit:
    """Fits the loads from this start, allowing generously for the model's error and the ring's spread."""
    return fit(
        Problem(loads, _LOOSE_MODEL_ERROR, loose_spread(loads)),
        start,
        starting_gamma(loads, start),
        _LOOSE_STEPS,
    )


def _blunt(loads: Loads) -> Problem:
    """Returns the loose problem with no extra weight on a power near its null, which traps a rough start."""
    return Problem(
        replace(loads, scale=loads.scale + loads.scale.mean(axis=0)), _LOOSE_MODEL_ERROR, loose_spread(loads)
    )


def _eased_in(loads: Loads, starts: list[Junction]) -> Iterator[Junction]:
    """Improves each start by a short fit of the `_blunt` problem, and yields the promising junctions.

    A start is dropped unless it is then close, or halves the least χ² so far. So bad data fail quickly.
    """
    blunt, least = _blunt(loads), np.inf
    for start in starts:
        with suppress(*UNSOLVABLE):
            eased = fit(blunt, start, starting_gamma(loads, start), _EASING_STEPS)
            if eased.chi2 < least / 2 or eased.chi2 < _PROMISING * blunt.power_rows:
                least = min(least, eased.chi2)
                yield eased.junction


def _sliding_starts(loads: Loads, thorough: bool) -> Iterator[Junction]:
    """Yields starts from two sliding terminations: Kása's, and then the sketches'.

    A sketch is fitted first to its own rough Γ, and then with those set free. Unless `thorough`, only one
    start of each kind is tried.
    """
    most = None if thorough else 1
    yield from kasa_starts(loads)[:most]
    for start, gamma in islice(sketches(loads), most):
        with suppress(*UNSOLVABLE):
            drawn = fit(_blunt(loads.taken_as(gamma)), start, gamma, _EASING_STEPS)
            freed = np.where(loads.known, loads.ideals, gamma)
            yield fit(_blunt(loads), drawn.junction, freed, _LOOSE_STEPS).junction


def healthy(result: Fit) -> bool:
    """Says whether χ² is within what chance exceeds once in 10,000."""
    return bool(result.chi2 <= chi2_limit(result.dof))


def _good_enough(result: Fit | None) -> bool:
    """Says whether a fit needs no new start: its χ² is within chance, or may be noise that no repeats show.

    With no repeats and an even ring, a misfit of up to about 1 % may be the noise.
    """
    if result is None:
        return False
    even = diagnosis.unevenness(result.gamma[result.loads.ring]) < USUAL_UNEVENNESS
    noisy = not result.loads.noise_known and even and result.chi2 <= _MAY_BE_NOISE * chi2_limit(result.dof)
    return healthy(result) or bool(noisy)


def _admissible(result: Fit) -> bool:
    """Says whether the fitted loads are about passive, and turn in the kit's sense.

    Real standards fit the mirror image as well, and a fit from a poor start can land on it.
    """
    loads = result.loads
    if not loads.could_be(result.gamma):
        return False
    return bool(loads.known.all() or np.median(np.abs(result.gamma[~loads.known])) < _MOST_ACTIVE)


def _rank(result: Fit) -> float:
    """Returns the score by which fits are compared: χ², plus a penalty if the board or kit could not work.

    A correlator with its q-points at radius R fits an open, a short and a ring as one at 1/R does. Of two
    that fit alike, the board is taken to be the one that works. Likewise the kit: a fit can always make
    sliding terminations look even, by shrinking them to a point.
    """
    unusable = ambiguous_share(result.junction.matrix()) > 0 or sliding_layout.fault(result) is not None
    return result.chi2 + _RIVAL_WITHIN if unusable else result.chi2


def _convincing(result: Fit) -> bool:
    """Says whether a fit's χ² is within chance, and its junction and kit could work."""
    return healthy(result) and _rank(result) == result.chi2


def _best_fit(loads: Loads, starts: Iterable[Junction], best: Fit | None = None) -> Fit | None:
    """Fits from each start until a fit is convincing, and returns the best admissible fit, or None.

    `best` is an earlier fit to beat.
    """
    for start in starts:
        with suppress(*UNSOLVABLE):
            result = loose_fit(loads, start)
            if _admissible(result) and (best is None or _rank(result) < _rank(best)):
                best = result
        if best and _convincing(best):
            break
    return best


def _paper_applies(loads: Loads) -> bool:
    """Says whether the paper's method can be used: it needs four detectors, a ring and three standards."""
    return loads.detectors == 4 and bool(loads.ring.any()) and not loads.rests_on_slides


def first_fit(loads: Loads, start: Junction | None = None, *, thorough: bool = True) -> Fit:
    """Fits all the loads, trying `start` and then each kind of start that applies, and returns the best fit.

    Unless `thorough`, any regular junction will do, and few starts are tried. Raises CalibrationError if no
    start gives an admissible fit.
    """
    turning = "sliding termination" if loads.slides else "ring"
    refusal = CalibrationError(
        f"no junction fits the readings: check the kit's standards and the {turning}'s sense"
    )
    best = _best_fit(loads, [start] if start else [])
    if len(loads.slides) >= FEWEST_SLIDES and not (best and _convincing(best)):
        best = _best_fit(loads, _sliding_starts(loads, thorough), best)
    if loads.rests_on_slides:
        if best is None:
            raise CalibrationError(sliding_layout.NO_FIT)
        return best
    if not _good_enough(best) and _paper_applies(loads):
        try:
            best = _best_fit(loads, paper_junctions(loads)[:_STARTS], best)
        except CalibrationError as error:
            refusal = error
    if thorough:
        searches = general_starts(loads, _GENERAL_STARTS)
    else:
        searches = islice(general_starts(loads, _QUICK_STARTS), 1)  # the likeliest levels only
    while not _ends_search(best, thorough) and (starts := next(searches, None)):
        best = _best_fit(loads, _eased_in(loads, starts), best)
    if best is None:
        raise refusal
    return best


def _ends_search(best: Fit | None, thorough: bool) -> bool:
    """Says whether the best fit so far makes further starts needless.

    A degenerate junction's fit must be convincing, since its shallow false minima could pass for unknown
    noise.
    """
    if best is None:
        return False
    if is_degenerate(best.junction.matrix()):
        return _convincing(best)
    return _good_enough(best) or not thorough


def quick_fit(loads: Loads) -> Fit | None:
    """Fits all the loads from a few starts only. Returns None if they give no fit."""
    try:
        return first_fit(loads, thorough=False)
    except UNSOLVABLE:
        return None


def search(loads: Loads, start: Junction | None = None) -> tuple[Fit, int | None]:
    """Finds the best fit of the loads, leaving one out if that alone spoils it.

    Returns the fit, and the index of the load that was left out or None. Raises CalibrationError if nothing
    fits.
    """
    best, refusal = None, CalibrationError()
    try:
        best = first_fit(loads, start)
    except CalibrationError as error:
        refusal = error
    if best and _good_enough(best):
        return best, None
    # One bad load can spoil the start itself, so start again without each in turn.
    suspects = [index for index in range(len(loads.names)) if loads.dispensable(index)][:MOST_RESTARTS]
    trials = [(trial, index) for index in suspects if (trial := quick_fit(loads.without(index)))]
    trials.sort(key=lambda pair: pair[0].chi2)
    best = _best_fit(loads, [trial.junction for trial, _ in trials[:_STARTS]], best)
    if trials and _stands_out([trial for trial, _ in trials], best):
        return trials[0]
    if best is not None:
        return best, None
    if loads.ring.any() and not suspects:
        raise CalibrationError(f"{refusal}; with no ring load to spare, one bad reading can also cause this")
    raise CalibrationError(str(refusal))


def _stands_out(trials: list[Fit], whole: Fit | None) -> bool:
    """Says whether the first trial is healthy, and clearly better than the next and the fit of all loads."""
    first, *others = trials
    next_chi2 = others[0].chi2 if others else np.inf
    whole_chi2 = whole.chi2 if whole else np.inf
    chi2 = max(first.chi2, first.dof)  # less than its expectation is only luck
    return healthy(first) and chi2 < _CLEARLY_BETTER * min(next_chi2, whole_chi2)


def check_decided(result: Fit) -> None:
    """Raises CalibrationError if another junction fits the loads as well as this one.

    A ring with an open, a short and a match leaves no such rival.
    """
    loads, ideals = result.loads, result.loads.ideals[result.loads.known]
    if loads.rests_on_slides:
        sliding_rivals.check_decided(result)
        return
    if any(np.abs(ideals).min() < np.abs(result.gamma[circle.rows]).min() for circle in loads.circles):
        return
    starts = [mirrored(result.junction, ideals)] if on_one_circle(ideals) else []
    if result.dof < _WELL_CHECKED:
        starts += [start for found in general_starts(loads, 2 * _GENERAL_STARTS) for start in found]
    for start in starts:
        rival = _best_fit(loads, [start])
        if rival and _rank(rival) < result.chi2 + _RIVAL_WITHIN and _differ(rival.junction, result.junction):
            remedy = OFF_THE_CIRCLE if on_one_circle(ideals) else "a known load far from the others"
            raise CalibrationError(f"two junctions fit these loads alike, and so give two Γ: add {remedy}")


def _differ(one: Junction, other: Junction) -> bool:
    """Says whether two junctions give clearly different powers at the `_PROBES`, gains and levels aside."""
    first, second = (_PROBES @ junction.matrix().T for junction in (one, other))
    gains = first.mean(axis=0)
    first, second = (
        powers / gains / (powers / gains).mean(axis=1, keepdims=True) for powers in (first, second)
    )
    return bool(np.abs(first - second).max() > _DISTINCT)
