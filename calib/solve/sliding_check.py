"""Lets the sliding terminations check the standards that they could have done without.

The chart is solved from as few standards as will do, and the others are measured on it. A fit of them all
would hide a wrong one, by taking the terminations for uneven.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from calib.arrays import Reals
from calib.errors import CalibrationError
from calib.kit.sliding import FEWEST_SLIDES, anchor_of
from calib.measure.verification import LEAST_LIMIT
from calib.solve import sliding_layout
from calib.solve.diagnosis import EXPLAINED_WITHIN
from calib.solve.joint import Fit, Problem, fit
from calib.solve.loads import Loads
from calib.solve.residuals import ResidualAnalysis, pooled_sizes
from calib.solve.search import UNSOLVABLE, first_fit, healthy, loose_fit, quick_fit

# How rarely a true standard may read so far off:
_BY_CHANCE = 1e-4  # for an accusation, which can refuse the frequency
_SUSPECTED = 0.02  # for a wider u95, which does little harm when it is needless
_CIRCLE_PARAMETERS = 3  # its centre and radius: only a slide's further positions show its spread


def _knowing_only(loads: Loads, kept: list[int]) -> Loads:
    """Returns the loads with every standard, but for those at the indices `kept`, as an unknown load."""
    keep = np.isin(np.arange(len(loads.names)), kept)
    ideals, sigma = np.where(keep, loads.ideals, np.nan), np.where(keep, loads.ideal_sigma, 0)
    return replace(loads, ideals=ideals, ideal_sigma=sigma)


def _sparing_fit(loads: Loads) -> Fit | None:
    """Fits the loads with as few standards known as will do. Returns None if no such fit is sound.

    Two terminations need only the standard of largest |Γ|. Failing that, the one nearest the centre is added.
    """
    anchor, whole = anchor_of(loads.ideals), quick_fit(loads)
    if len(loads.slides) >= FEWEST_SLIDES:
        with suppress(*UNSOLVABLE):
            result = first_fit(_knowing_only(loads, [anchor]), whole.junction if whole else None)
            if healthy(result) and not sliding_layout.fault(result):
                return result
    if whole and not loads.rests_on_slides:
        others = np.where(np.arange(len(loads.names)) == anchor, np.nan, np.abs(loads.ideals))
        with suppress(*UNSOLVABLE):
            result = loose_fit(_knowing_only(loads, [anchor, int(np.nanargmin(others))]), whole.junction)
            if healthy(result) and not sliding_layout.flaws(result):
                return result
    return None


def _tightened(loose: Fit) -> Fit:
    """Fits again, weighted by the model error and the spread that the loose fit's residuals show.

    The standards get that spread too, since they are connected no better than the slides repeat.
    """
    evidence = ResidualAnalysis(loose)
    (model_error,) = pooled_sizes([evidence.model_error_likelihood()])
    (spread,) = pooled_sizes([evidence.ring_spread_likelihood(model_error)])
    return fit(Problem(_less_certain(loose.loads, spread), model_error, spread), loose.junction, loose.gamma)


def _less_certain(loads: Loads, sigma: float) -> Loads:
    """Returns the loads with a further error of `sigma`, along each axis, on every standard."""
    return replace(loads, ideal_sigma=np.hypot(loads.ideal_sigma, np.where(loads.known, sigma, 0)))


def _chance(result: Fit, index: int, loads: Loads) -> float:
    """Returns the chance that a true standard would read as far from its ideal as this one does.

    For the offset e, with m² = eᵀ·C⁻¹·e and C from ν residuals, that is (1 + m²/ν)^(−ν/2).
    """
    offset = result.gamma[index] - loads.ideals[index]
    error: Reals = np.array([offset.real, offset.imag])
    own = loads.ideal_sigma[index] ** 2 + result.problem.ring_spread**2
    square = error @ np.linalg.solve(result.covariance_of(index) + own * np.eye(2), error)
    dof = max(1, min(result.dof, sum(len(slide.rows) - _CIRCLE_PARAMETERS for slide in loads.slides)))
    return float((1 + square / dof) ** (-dof / 2))


def with_checked_standards(loads: Loads) -> tuple[Loads, list[str]]:
    """Checks the spare standards against the sliding terminations, and returns the loads and any notes.

    Raises CalibrationError for a standard that would fail as a verification load. A smaller error is added to
    the uncertainty of every standard.
    """
    if not loads.slides or loads.known.sum() < 2 or not (loose := _sparing_fit(loads)):
        return loads, []
    result = _tightened(loose)
    checked = np.flatnonzero(loads.known & ~result.loads.known).tolist()
    chance, worst = min((_chance(result, index, loads), index) for index in checked)
    if chance > _SUSPECTED:
        return loads, []
    offset = abs(result.gamma[worst] - loads.ideals[worst])
    trusted = " and ".join(np.array(loads.names)[result.loads.known])
    measured = f"by the sliding terminations and {trusted}, the standard {loads.names[worst]}"
    if offset <= LEAST_LIMIT or chance > _BY_CHANCE:
        notes = [f"{measured} is slightly off; u95 is wider"] if chance <= _BY_CHANCE else []
        return _less_certain(loads, offset / np.sqrt(2)), notes  # the offset, shared between two axes
    # The wrong sense mirrors the chart in the line through 0 and the standard that it rests on.
    anchor = loads.ideals[anchor_of(loads.ideals)]
    image = (loads.ideals[worst] / anchor).conjugate() * anchor
    cause = (
        "the sliding terminations' sense appears to be wrong"
        if abs(result.gamma[worst] - image) < EXPLAINED_WITHIN * offset
        else "one of these is not what the kit says; correct it, or state its u95"
    )
    raise CalibrationError(f"{measured} is off by {offset:.3f}: {cause}")
