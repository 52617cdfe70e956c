"""Screens the first fit of one frequency: sets bad loads aside, and refuses what cannot be trusted."""

from dataclasses import dataclass

from calib.arrays import Reals
from calib.errors import CalibrationError
from calib.measure.junction import Junction
from calib.solve import diagnosis, sliding_layout
from calib.solve.joint import Fit
from calib.solve.loads import Loads
from calib.solve.residuals import ResidualAnalysis
from calib.solve.search import (
    MOST_RESTARTS,
    UNSOLVABLE,
    USUAL_UNEVENNESS,
    check_decided,
    healthy,
    quick_fit,
    search,
)
from calib.solve.sliding_check import with_checked_standards
from calib.statistics import chi2_limit

# The relative error of the powers, beyond their noise, at which a fit is refused. Less only widens u95. With
# no repeats the noise is part of it, so more is allowed. Higher limits would let a faulty set-up through.
WORST_MODEL_ERROR, _WORST_ERROR_WITH_NOISE = 0.005, 0.02
_WORST_UNEVENNESS = 0.2  # of the ring's |Γ|, relative: four times what the loose tie expects
_MOST_NAMED = 3  # pairs of loads that read alike, to keep a message short
STUCK = "is the switch stuck?"
_MISFITS = "its reading does not fit the others"


class ClippedError(CalibrationError):
    """The fit has failed, and several loads read exactly one highest value."""


@dataclass(frozen=True, eq=False)
class Screened:
    """A frequency's first fit once it has passed the tests, with its residuals and notes for the user."""

    fit: Fit
    evidence: ResidualAnalysis
    notes: list[str]


def screen(loads: Loads, repeats: list[Reals], start: Junction | None = None) -> Screened:
    """Fits one frequency, sets bad loads aside and tests the fit. Raises CalibrationError to name a fault.

    `repeats` are each load's powers, row by row. `start` is the junction of an earlier fit, if there was one.
    """
    diagnosis.check_alive(loads, repeats)
    pairs = diagnosis.alike_pairs(loads)
    stuck = [f"{loads.names[one]} and {loads.names[other]} read alike" for one, other in pairs[:_MOST_NAMED]]
    notes = [f"{pair}: {STUCK}" for pair in stuck]
    clipped = diagnosis.clipped_detector(repeats)
    if any(loads.known[list(pair)].all() for pair in pairs):
        raise CalibrationError(f"{'; '.join(stuck)}: the switch is stuck, or a load was not changed")
    try:
        diagnosis.check_tracking(repeats)
        result = _without_outliers(loads, notes, start)
        if any(loads.known[list(pair)].any() for pair in pairs):
            _check_ring(result.fit, USUAL_UNEVENNESS)
        if clipped is not None and (not healthy(result.fit) or result.fit.loads is not loads):
            raise CalibrationError("the readings do not fit")
    except UNSOLVABLE as error:
        if clipped is not None:
            raise ClippedError(f"detector {clipped + 1} is clipped") from error
        if stuck and not isinstance(error, diagnosis.SystemicError):
            raise CalibrationError(f"{'; '.join(stuck)}, as if the switch were stuck; {error}") from error
        if _order_shows(loads):
            _check_order(loads)
        raise
    return result


def _suspect(result: Fit, evidence: ResidualAnalysis) -> tuple[int | None, str]:
    """Returns the index of a load that spoils the fit, or None, and the reason to give for it.

    Raises NonlinearError if a detector's law explains the misfit instead.
    """
    culprit = diagnosis.find_culprit(result, evidence)
    if culprit and culprit.detector is not None:
        raise diagnosis.nonlinear_error(culprit.detector)
    if culprit:
        return culprit.load, _MISFITS
    return diagnosis.stray_ring_load(result), "its |Γ| is far from the ring's"


def _without_outliers(loads: Loads, notes: list[str], start: Junction | None = None) -> Screened:
    """Fits the loads, again without each bad one that can be spared, and tests the fit that is left.

    A flawed sliding termination that can be spared counts as unknown loads. Raises CalibrationError if a test
    fails.
    """
    loads, of_standards = with_checked_standards(loads)
    notes = notes + of_standards
    result, dropped = search(loads, start)
    if _sound(result):  # a fit that has gone wrong says nothing of the junction
        diagnosis.check_regular(result.junction)
    evidence = ResidualAnalysis(result)
    cause = _MISFITS
    if dropped is None:
        dropped, cause = _suspect(result, evidence)
    if dropped is not None and loads.dispensable(dropped):
        return _without_outliers(
            loads.without(dropped), [*notes, f"{loads.names[dropped]} was set aside: {cause}"]
        )
    blame = [] if dropped is None else [f"{loads.names[dropped]} is suspect but cannot be spared: {cause}"]
    if dropped is not None and loads.on_circle[dropped] and cause == _MISFITS:
        raise CalibrationError(blame[0])
    if (flaws := sliding_layout.flaws(result)) and loads.untied(flaws).shortfall() is None:
        return _without_outliers(
            loads.untied(flaws),
            [*notes, *(f"{name} counts as unknown loads: {flaws[name]}" for name in flaws)],
        )
    try:
        if fault := sliding_layout.fault(result):
            raise CalibrationError(fault)
        _check_misfit(result, evidence)
        sliding_layout.check_senses(result)
        diagnosis.check_ring_centred(result)
        _check_ring(result, _WORST_UNEVENNESS)
        diagnosis.check_regular(result.junction)
        diagnosis.check_ring_spread_round(result)
        check_decided(result)
    except CalibrationError as error:
        raise type(error)("; ".join([*blame, str(error)])) from None
    if loads.noise_known and not blame and not healthy(result):
        notes = [*notes, "the readings fit worse than their noise, or the ring is very uneven; u95 is wider"]
    return Screened(result, evidence, notes + blame)


def _check_misfit(result: Fit, evidence: ResidualAnalysis) -> None:
    """Raises CalibrationError if the residuals exceed the noise and the worst model error that is allowed."""
    worst = WORST_MODEL_ERROR if result.loads.noise_known else _WORST_ERROR_WITH_NOISE
    if evidence.chi2(worst) > chi2_limit(result.dof):
        raise CalibrationError(
            "the readings do not fit a linear junction: check the detectors' linearity, "
            "the switch's repeatability and the kit's standards"
        )


def _check_ring(result: Fit, limit: float) -> None:
    """Raises CalibrationError if the relative spread of the ring's |Γ| exceeds `limit`."""
    if diagnosis.unevenness(result.gamma[result.loads.ring]) > limit:
        raise CalibrationError(
            f"the ring's |Γ| runs from {result.radii.min():.2f} to {result.radii.max():.2f}: "
            "the ring is uneven, or a standard is not what the kit says"
        )


def _sound(result: Fit | None) -> bool:
    """Says whether there is a fit, with its χ² within chance and no fault in its sliding terminations."""
    return result is not None and healthy(result) and sliding_layout.fault(result) is None


def _order_shows(loads: Loads) -> bool:
    """Says whether a swap of two standards could be why the fit failed, and so is worth looking for.

    Three standards fit in any order, unless a swap leaves a sliding termination far off the centre.
    """
    if loads.slides:
        return not loads.rests_on_slides and not _sound(quick_fit(loads))
    return bool(loads.known.sum() > 3)


def _check_order(loads: Loads) -> None:
    """Raises SystemicError if the loads fit soundly once two of the standards are swapped."""
    for pair in diagnosis.swappable_pairs(loads)[:MOST_RESTARTS]:
        if _sound(quick_fit(loads.swapped(pair))):
            raise diagnosis.swap_error(loads, pair)
