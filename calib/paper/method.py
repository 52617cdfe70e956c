"""The method of Wiedmann, Huyart, Bergeault and Jallet, doi:10.1109/19.799649, from loads to Γ."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from calib.arrays import Complexes, Reals
from calib.errors import CalibrationError
from calib.kit.ring import SMALLEST_RING, check_spread_round, turns_clockwise
from calib.paper.errorbox import ErrorBox
from calib.paper.reduction import initial_estimates, refine, triangle_height, w_of

_FLATTEST_TRIANGLE = 0.03
_CLOSEST_STANDARDS = 0.02
_RIVAL = 4.0  # a candidate within this factor of the best misfit is still in the running
_RING_WEIGHT = 0.05  # real rings are uneven, so their spread counts for little beside the constraint
_LARGEST_RING = 1.3  # passive, but for a ring seen from beyond a lossy path
_UNDECIDED = 2.0
_MIRROR = np.array([1, 1, 1, 1, -1])


def _ratios(powers: Reals) -> Reals:
    """Returns P1, P2 and P3: the measuring detectors' powers over the reference's."""
    return np.asarray(powers[:, :3] / powers[:, 3:])


@dataclass(frozen=True, eq=False)
class PaperSolution:
    """A calibration by the paper's method: a six-port to four-port reduction, and an error box.

    `initial` and `refined` are the reduction's Z, R, w1, u2 and v2, before and after its refinement.
    """

    initial: Reals
    refined: Reals
    box: ErrorBox
    misfit: float

    def gamma(self, powers: Reals) -> Complexes:
        """Converts powers, (n, 4), to Γ."""
        with np.errstate(all="ignore"):
            return self.box.gamma(w_of(self.refined, _ratios(powers)))

    def coefficients(self) -> tuple[Complexes, Complexes]:
        """Returns α and β of each detector, whose power is proportional to |αΓ + β|²."""
        (z, r, w1, u2, v2), (a, b, c) = self.refined, self.box
        centres, gains = np.array([0, w1, u2 + 1j * v2]), np.sqrt([1, z, r])
        return np.append((a - centres * c) / gains, c), np.append((b - centres) / gains, 1)


def solve(
    ring: Reals,
    known: Reals,
    ideals: Complexes,
    others: Reals,
    *,
    clockwise: bool,
    single_ellipse: bool = False,
) -> list[PaperSolution]:
    """Calibrates one frequency by the paper's method, and returns the plausible solutions, best first.

    `ring`, `known` and `others` are powers, (loads, 4), and `ideals` are the known loads' Γ. Raises
    CalibrationError if the loads give no solution, or cannot tell Γ from its mirror image.
    """
    ideals = np.asarray(ideals, dtype=complex)
    _check_loads(ring, ideals)
    ring_ratios, known_ratios = _ratios(ring), _ratios(known)
    with np.errstate(all="ignore"):
        starts = initial_estimates(ring_ratios, single_ellipse=single_ellipse)
    if not len(starts):
        raise CalibrationError(
            "the ring loads lie on no ellipse: are their phases bunched, or their |Γ| unequal?"
        )
    # All choices of sign fit the ring alike. Only the loads off it decide.
    reductions, violations = refine(starts, _ratios(np.vstack([ring, known, others.reshape(-1, 4)])))
    solutions: list[PaperSolution] = []
    for index in np.argsort(violations):
        if violations[index] <= _RIVAL * min((solution.misfit for solution in solutions), default=np.inf):
            candidate = (starts[index], reductions[index], violations[index])
            solutions += _oriented(*candidate, ring_ratios, known_ratios, ideals, clockwise)
    if not solutions:
        raise CalibrationError(
            "no solution turns the ring in the kit's sense: check the ring's order, that its phases are not "
            "bunched, and that the standards are not swapped"
        )
    solutions.sort(key=lambda solution: solution.misfit)
    best = solutions[0]
    _check_geometry(best, ring)
    for rival in solutions[1:]:
        if (rival.refined == best.refined * _MIRROR).all() and rival.misfit < _UNDECIDED * best.misfit + 1e-6:
            raise CalibrationError(
                "nothing tells Γ from its mirror image, since the standards lie on a circle about the ring's "
                "centre: add a known load off that circle, such as a match"
            )
    return _distinct([rival for rival in solutions if rival.misfit <= _RIVAL * best.misfit], ring)


def _check_loads(ring: Reals, ideals: Complexes) -> None:
    """Raises CalibrationError unless there are five ring loads, and three known loads of distinct Γ."""
    if len(ring) < SMALLEST_RING:
        raise CalibrationError(f"there are {len(ring)} ring loads, and {SMALLEST_RING} are needed")
    if not any(
        min(abs(a - b), abs(b - c), abs(c - a)) > _CLOSEST_STANDARDS for a, b, c in combinations(ideals, 3)
    ):
        raise CalibrationError("three known loads of distinct Γ are needed")


def _oriented(
    start: Reals,
    reduction: Reals,
    violation: float,
    ring: Reals,
    known: Reals,
    ideals: Complexes,
    clockwise: bool,
) -> list[PaperSolution]:
    """Returns a solution for each sign in (32) that gives a passive ring of the right sense.

    Three known loads fit either sign, since the other mirrors Γ in the circle through them. That reverses the
    ring, unless the ring encloses the circle's centre, as with three offset shorts.
    """
    candidates = []
    for sign in (1, _MIRROR):
        with np.errstate(all="ignore"):
            measured = w_of(reduction * sign, known)
            box = ErrorBox.fit(measured, ideals)
            gamma = box.gamma(w_of(reduction * sign, ring))
            spread = np.std(np.abs(gamma)) / np.mean(np.abs(gamma))
            residuals = np.mean(np.abs(box.gamma(measured) - ideals))
        misfit = float(violation + _RING_WEIGHT * (spread + residuals))
        if (
            np.isfinite(misfit)
            and turns_clockwise(gamma) == clockwise
            and np.median(np.abs(gamma)) < _LARGEST_RING
        ):
            candidates.append(PaperSolution(start * sign, reduction * sign, box, misfit))
    return candidates


def _check_geometry(solution: PaperSolution, ring: Reals) -> None:
    """Raises CalibrationError if the q-points are nearly in line, or the ring's phases are bunched."""
    if (height := triangle_height(solution.refined)) < _FLATTEST_TRIANGLE:
        raise CalibrationError(
            f"the junction is singular here: its q-points are nearly in line ({height:.1%} off it), "
            "so it cannot tell Γ from its mirror image"
        )
    check_spread_round(solution.gamma(ring))


def _distinct(solutions: list[PaperSolution], ring: Reals) -> list[PaperSolution]:
    """Returns the solutions without those that give the ring the same Γ as an earlier one."""
    kept: list[PaperSolution] = []
    for solution in solutions:
        if not any(np.allclose(solution.gamma(ring), other.gamma(ring), atol=1e-3) for other in kept):
            kept.append(solution)
    return kept
