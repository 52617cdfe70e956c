"""The first, loosely weighted fit of one frequency: from the paper's start, with bad loads set aside."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from calib import paper
from calib.arrays import Reals
from calib.errors import CalibrationError
from calib.kit.ring import turns_clockwise
from calib.measure.junction import Junction
from calib.solve import diagnosis
from calib.solve.joint import Fit, Problem, fit, starting_gamma
from calib.solve.loads import Loads
from calib.solve.residuals import ResidualAnalysis
from calib.statistics import chi2_limit

_LOOSE_MODEL_ERROR = 1e-3
_LOOSE_RING_SPREAD = 0.05
_WORST_MODEL_ERROR = {True: 0.005, False: 0.02}  # by whether the noise is known apart from it
_WORST_UNEVENNESS = 0.2
_USUAL_UNEVENNESS = 0.08
_STARTS = 3
_MOST_RESTARTS = 16
_CLEARLY_BETTER = 0.1  # ratio of χ²
_MISFITS = "its reading does not fit the others"
_UNSOLVABLE = (CalibrationError, np.linalg.LinAlgError)


@dataclass(frozen=True, eq=False)
class Screened:
    fit: Fit
    evidence: ResidualAnalysis
    notes: list[str]


def paper_junctions(loads: Loads) -> list[Junction]:
    powers, known = loads.powers, loads.known
    solutions = paper.solve(
        powers[loads.ring],
        powers[known],
        loads.ideals[known],
        powers[~known & ~loads.ring],
        clockwise=loads.clockwise,
    )
    return [Junction(*solution.coefficients()) for solution in solutions]


def _loose_fit(loads: Loads, start: Junction) -> Fit:
    return fit(Problem(loads, _LOOSE_MODEL_ERROR, _LOOSE_RING_SPREAD), start, starting_gamma(loads, start))


def _healthy(result: Fit) -> bool:
    return bool(result.chi2 <= chi2_limit(result.dof))


def _merely_noisy(result: Fit) -> bool:
    """With no repeats, a misfit of up to about 1 % may be the noise."""
    even = diagnosis.unevenness(result.gamma[result.loads.ring]) < _USUAL_UNEVENNESS
    return bool(not result.loads.noise_known and even and result.chi2 <= 100 * chi2_limit(result.dof))


def _best_fit(loads: Loads, starts: list[Junction]) -> Fit | None:
    best = None
    for start in starts:
        with suppress(*_UNSOLVABLE):
            result = _loose_fit(loads, start)
            if _turns_rightly(result) and (best is None or result.chi2 < best.chi2):
                best = result
        if best and _healthy(best):
            break
    return best


def _turns_rightly(result: Fit) -> bool:
    """Real standards fit the mirror image as well, and a fit from a poor start can land on it."""
    return turns_clockwise(result.gamma[result.loads.ring]) == result.loads.clockwise


def _from_paper(loads: Loads) -> Fit | None:
    try:
        return _best_fit(loads, paper_junctions(loads)[:_STARTS])
    except _UNSOLVABLE:
        return None


def _search(loads: Loads) -> tuple[Fit, int | None]:
    """The best fit of all loads, or of all but the one whose index is given."""
    refusal = CalibrationError("the fit does not converge")
    try:
        best = _best_fit(loads, paper_junctions(loads)[:_STARTS])
    except CalibrationError as error:
        best, refusal = None, error
    if best and (_healthy(best) or _merely_noisy(best)):
        return best, None
    # One bad load can spoil the start itself, so start again without each in turn.
    suspects = [index for index in range(len(loads.names)) if loads.dispensable(index)][:_MOST_RESTARTS]
    trials = [(trial, index) for index in suspects if (trial := _from_paper(loads.without(index)))]
    trials.sort(key=lambda pair: pair[0].chi2)
    again = _best_fit(loads, [trial.junction for trial, _ in trials[:_STARTS]])
    if again and (best is None or again.chi2 < best.chi2):
        best = again
    if trials and _healthy(trials[0][0]):
        chi2 = [trial.chi2 for trial, _ in trials[1:2]] + [best.chi2 if best else np.inf]
        if max(trials[0][0].chi2, trials[0][0].dof) < _CLEARLY_BETTER * min(chi2):
            return trials[0]
    if best is None:
        doubt = "" if suspects else "; with no ring load to spare, one bad reading can also cause this"
        raise CalibrationError(f"{refusal}{doubt}")
    return best, None


def screen(loads: Loads, repeats: list[Reals]) -> Screened:
    diagnosis.check_alive(loads, repeats)
    pairs = diagnosis.alike_pairs(loads)
    stuck = [f"{loads.names[one]} and {loads.names[other]} read alike" for one, other in pairs]
    notes = [f"{pair}: is the switch stuck?" for pair in stuck[:3]]
    clipped = diagnosis.clipped_detector(repeats)
    if any(loads.known[list(pair)].all() for pair in pairs):
        raise CalibrationError(f"{'; '.join(stuck[:3])}: the switch is stuck, or a load was not changed")
    try:
        diagnosis.check_tracking(repeats)
        result = _without_outliers(loads, notes)
        if any(loads.known[list(pair)].any() for pair in pairs):
            _check_ring(result.fit, _USUAL_UNEVENNESS)
        if clipped is not None and (not _healthy(result.fit) or result.fit.loads is not loads):
            raise CalibrationError("the readings do not fit")
    except _UNSOLVABLE as error:
        if clipped is not None:
            raise CalibrationError(f"detector {clipped + 1} is clipped") from error
        if stuck and not isinstance(error, diagnosis.SystemicError):
            raise CalibrationError(f"{'; '.join(stuck[:3])}, as if the switch were stuck; {error}") from error
        if loads.known.sum() > 3:
            _check_order(loads)
        raise
    return result


def _suspect(result: Fit, evidence: ResidualAnalysis) -> tuple[int | None, str]:
    culprit = diagnosis.find_culprit(result, evidence)
    if culprit and culprit.detector is not None:
        raise diagnosis.nonlinear_error(culprit.detector)
    if culprit:
        return culprit.load, _MISFITS
    return diagnosis.stray_ring_load(result), "its |Γ| is far from the ring's"


def _without_outliers(loads: Loads, notes: list[str]) -> Screened:
    result, dropped = _search(loads)
    diagnosis.check_regular(result.junction)
    evidence = ResidualAnalysis(result)
    dropped, cause = _suspect(result, evidence) if dropped is None else (dropped, _MISFITS)
    if dropped is not None and loads.dispensable(dropped):
        return _without_outliers(
            loads.without(dropped), [*notes, f"{loads.names[dropped]} was set aside: {cause}"]
        )
    blame = [] if dropped is None else [f"{loads.names[dropped]} is suspect but cannot be spared: {cause}"]
    if dropped is not None and loads.ring[dropped] and cause == _MISFITS:
        raise CalibrationError(blame[0])
    try:
        _check_misfit(result, evidence)
        diagnosis.check_ring_centred(result)
        _check_ring(result, _WORST_UNEVENNESS)
    except CalibrationError as error:
        raise type(error)("; ".join([*blame, str(error)])) from None
    if loads.noise_known and not blame and not _healthy(result):
        notes = [*notes, "the readings fit worse than their noise, or the ring is very uneven; u95 is wider"]
    return Screened(result, evidence, notes + blame)


def _check_misfit(result: Fit, evidence: ResidualAnalysis) -> None:
    if evidence.chi2(_WORST_MODEL_ERROR[result.loads.noise_known]) > chi2_limit(result.dof):
        raise CalibrationError(
            "the readings do not fit a linear six-port: check the detectors' linearity, "
            "the switch's repeatability and the kit's standards"
        )


def _check_ring(result: Fit, limit: float) -> None:
    if diagnosis.unevenness(result.gamma[result.loads.ring]) > limit:
        raise CalibrationError(
            f"the ring's |Γ| runs from {result.radii.min():.2f} to {result.radii.max():.2f}: "
            "the ring is uneven, or a standard is not what the kit says"
        )


def _check_order(loads: Loads) -> None:
    for pair in diagnosis.swappable_pairs(loads)[:_MOST_RESTARTS]:
        if (trial := _from_paper(loads.swapped(pair))) and _healthy(trial):
            raise diagnosis.swap_error(loads, pair)
