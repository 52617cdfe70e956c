"""Tests that name what is wrong with a set-up, as footnote 5 of the paper suggests."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from calib.arrays import Complexes, Reals
from calib.errors import CalibrationError
from calib.kit.ring import check_spread_round
from calib.kit.sliding import anchor_of
from calib.kit.sufficiency import on_one_circle
from calib.measure.geometry import ambiguous_share
from calib.measure.junction import Junction
from calib.solve.joint import Fit
from calib.solve.loads import Loads
from calib.solve.residuals import ResidualAnalysis
from calib.statistics import chi2_limit

# A mistake is named as the cause of an error if it would leave less than this share of it. For a wrong load
# that has nothing to do with the mistake, so close a match is unlikely.
EXPLAINED_WITHIN = 0.25

# A detector is silent if three quarters of the loads read within 3σ of zero, and constant if all lie within
# 4σ of each other. Wider limits would take a weak detector for a dead one.
_SILENT_SHARE, _SILENT_SIGMAS, _CONSTANT_SIGMAS = 0.75, 3, 4
_ROUNDING = 1e-12  # relative: stands in for σ where the data have no noise
_LEAST_VARIATION = 0.01  # of a detector's output over all loads, for its peak to mean anything

# A detector's exponent must be off by 2 % to be named, which bends a power by 0.2 dB in 10 dB.
_LEAST_EXPONENT_ERROR = 0.02
# In the repeats, it must also be off by 8 standard errors, and by 10 times the bias that noise in the level
# gives. A false verdict can refuse the whole band, whereas the fit may still find a fault that is missed.
_EXPONENT_SIGMAS, _EXPONENT_BIASES = 8, 10
_FEWEST_REPEATED = 4  # loads, so that no one unsteady load gives that verdict

# Of a power, beyond its noise. Less would miss a stuck switch on a drifting board, and more join close loads.
_ALIKE_ERROR = 5e-4
_DISTINCT_GAMMA = 0.05  # standards that the kit puts closer than this may well read alike
# A ring load strays if its |Γ| is off by 8 deviations of the others, and by a tenth. The first is wide as a
# few loads give their deviation only roughly; the second spares a sound load in a very even ring.
_STRAY_SPREADS, _STRAY_SHARE = 8.0, 0.1
_LEAST_SPREAD = 2e-3  # of a ring's |Γ|, relative, so that two very even rings do not differ by a large ratio

_LEAST_DROP = 25.0  # in χ², for a culprit to be considered at all: 5σ for one parameter
_CLEAR_LEAD = 4.0  # in χ², over the next best culprit: odds of exp(4/2), or 7 to 1
_EXPLAINED_SIGMAS = 2  # of the χ² that a culprit leaves: the true one passes 98 % of times
_BY_CHANCE = 1e-4  # for an accusation, as `chi2_limit` has by default
_MOST_AMBIGUOUS = 0.1  # of the chart. Where less is, u95 reaches to the mirror image and flags the reading

SINGULAR = (
    "the junction is singular: its q-points lie nearly on one circle or line across the Smith chart, "
    "so two passive loads read alike"
)


class SystemicError(CalibrationError):
    """A fault of the set-up, which spoils even the frequencies that do not show it."""


class NonlinearError(SystemicError):
    """The misfit points at a detector's law."""


def _deviations(repeats: list[Reals]) -> Reals:
    """Returns every row less the mean of its load's rows, for all the loads in one array."""
    return np.concatenate([rows - rows.mean(axis=0) for rows in repeats])


def _levels(powers: Reals) -> Reals:
    """Returns each load's level: its mean power over the detectors, with their gains taken out."""
    return np.asarray((powers / np.abs(powers).mean(axis=0)).mean(axis=1))


def check_alive(loads: Loads, repeats: list[Reals]) -> None:
    """Raises CalibrationError if the source is off, the switch is stuck or a detector is dead.

    `repeats` are each load's powers, row by row.
    """
    deviations = _deviations(repeats)
    scatter = np.sqrt((deviations**2).sum(axis=0) / max(1, len(deviations) - len(repeats)))
    # The source's jitter inflates the raw scatter, and a dead detector the others' pooled noise.
    sigma = np.minimum(scatter, 2 * np.sqrt(loads.variance).max(axis=0))
    silent = np.quantile(loads.powers, _SILENT_SHARE, axis=0) <= _SILENT_SIGMAS * sigma
    if silent.all():
        raise CalibrationError("no detector shows a signal: is the source on?")
    constant = np.ptp(loads.powers, axis=0) <= _CONSTANT_SIGMAS * sigma + _ROUNDING * loads.powers.max(axis=0)
    constant[-1] = False  # as a good reference should be
    if constant[:-1].all() and not silent.any():
        raise CalibrationError("all loads read alike: the switch is stuck")
    if (dead := np.flatnonzero(silent if silent.any() else constant)).size:
        raise CalibrationError(f"detector {dead[0] + 1} is dead: its output does not follow the load")
    if (unlit := np.flatnonzero(_levels(loads.powers) <= 0)).size:
        raise CalibrationError(f"the detectors show no signal on {loads.names[unlit[0]]}")


def nonlinear_error(detector: int) -> SystemicError:
    """Returns, for the caller to raise, the error that names this detector as not linear in power."""
    return NonlinearError(f"detector {detector + 1} is not linear in power")


def check_tracking(repeats: list[Reals]) -> None:
    """Raises NonlinearError if a detector does not follow the source's level as that wanders between repeats.

    Such a detector would otherwise pass for noisy. Let y be its ln P less its load's mean, and x the median
    of the others' y. Its exponent is the slope Σ x·y / Σ x², which should be 1. With q the squared misfit of
    that line over Σ x², the slope's standard error is √(q / dof), and noise in x lowers it by up to about q.
    """
    logs = [np.log(rows) for rows in repeats if len(rows) > 1 and (rows > 0).all()]
    if len(logs) < _FEWEST_REPEATED:
        return
    deviations = _deviations(logs)
    others = [np.delete(deviations, detector, axis=1) for detector in range(deviations.shape[1])]
    levels = np.array([np.median(rest, axis=1) for rest in others]).T
    wander = (levels**2).sum(axis=0)
    exponents = (deviations * levels).sum(axis=0) / wander
    # The worst share counts for all: where powers were divided by the reference, its noise is all the wander.
    noise_share = (((deviations - exponents * levels) ** 2).sum(axis=0) / wander).max()
    sigma = np.sqrt(noise_share / (len(deviations) - len(logs)))
    limit = max(_LEAST_EXPONENT_ERROR, _EXPONENT_SIGMAS * sigma, _EXPONENT_BIASES * noise_share)
    errors = np.abs(np.log(np.abs(exponents)))
    if np.isfinite(noise_share) and np.abs(exponents - 1).max() > limit:
        raise nonlinear_error(int(errors.argmax()))


def clipped_detector(repeats: list[Reals]) -> int | None:
    """Returns the index of a detector that several loads pin at exactly the same peak, or else None.

    This finds clipping on a board that sets no flags.
    """
    rows = np.concatenate(repeats)
    peak = rows.max(axis=0)
    pinned = np.sum([(load == peak).all(axis=0) for load in repeats], axis=0)
    clipped = np.flatnonzero((pinned >= 2) & (np.ptp(rows, axis=0) > _LEAST_VARIATION * peak))
    return int(clipped[0]) if clipped.size else None


def check_regular(junction: Junction) -> None:
    """Raises CalibrationError if the junction is singular, so that Γ is ambiguous on much of the chart."""
    if ambiguous_share(junction.matrix()) > _MOST_AMBIGUOUS:
        raise CalibrationError(SINGULAR)


def alike_pairs(loads: Loads) -> list[tuple[int, int]]:
    """Returns the pairs of loads, by index, that read alike but for level and noise, and should not.

    For powers p and q, χ² = Σ w·(p − a·q)² at the likeliest a. That takes one of the d degrees of freedom.
    """
    powers, variance = loads.powers, loads.variance + _ALIKE_ERROR**2 * loads.scale
    first, second = np.triu_indices(len(powers), 1)
    levels = _levels(powers)[:, None]
    one, other = powers[first] / levels[first], powers[second] / levels[second]
    weight = 1 / (variance[first] / levels[first] ** 2 + variance[second] / levels[second] ** 2)
    level = ((one * other * weight).sum(axis=1) / (other**2 * weight).sum(axis=1))[:, None]
    alike = ((one - level * other) ** 2 * weight).sum(axis=1) < chi2_limit(loads.detectors - 1)
    alike &= ~(np.abs(loads.ideals[first] - loads.ideals[second]) < _DISTINCT_GAMMA)
    for slide in loads.slides:  # a sliding match hardly moves, and a whole turn comes back to its start
        alike &= ~(np.isin(first, slide.rows) & np.isin(second, slide.rows))
    return list(zip(first[alike].tolist(), second[alike].tolist(), strict=True))


def stray_ring_load(fit: Fit) -> int | None:
    """Returns the index of a ring load whose |Γ| is far from that on which the others agree, or else None."""
    if not (radii := fit.radii).size:
        return None
    worst = int(np.abs(radii - np.median(radii)).argmax())
    rest = np.delete(radii, worst)
    allowed = max(_STRAY_SPREADS * rest.std(ddof=1), _STRAY_SHARE * rest.mean())
    return int(np.flatnonzero(fit.loads.ring)[worst]) if abs(radii[worst] - rest.mean()) > allowed else None


@dataclass(frozen=True)
class Culprit:
    """A load or a detector, by its index, that would explain a fit's misfit."""

    chi2: float  # of the fit that allows for it
    load: int | None = None
    detector: int | None = None


def find_culprit(fit: Fit, evidence: ResidualAnalysis) -> Culprit | None:
    """Finds the load whose reading, or the detector whose law, would by itself explain the misfit.

    Returns None if the misfit is small, if nothing explains it, or if the best load has a close rival.
    """
    if fit.chi2 < _LEAST_DROP:
        return None
    loads, problem = fit.loads, fit.problem
    suspects = []
    for index in range(len(loads.names)):
        chi2, used, _ = evidence.explain(_columns_freeing(fit, index))
        if index in problem.ties.rows:
            used -= 1  # its tie, which `_explains` takes off with the others
        if _explains(fit, chi2, used):
            suspects.append(Culprit(chi2, load=index))
    size = np.sqrt(loads.scale)
    # An error ε in one detector's exponent changes its powers by ε·P·ln P.
    bends = (loads.powers * np.log(size))[..., None] * np.eye(loads.detectors)
    for index, column in enumerate(problem.rows_for(bends).T):
        chi2, used, (error,) = evidence.explain(column[:, None])
        if _explains(fit, chi2, used) and abs(error) > _LEAST_EXPONENT_ERROR:
            suspects.append(Culprit(chi2, detector=index))
    suspects.sort(key=lambda suspect: suspect.chi2)
    if not suspects:
        return None
    best, *others = suspects
    if best.load is not None and others and others[0].chi2 - best.chi2 < _CLEAR_LEAD:
        return None
    return best


def _columns_freeing(fit: Fit, index: int) -> Reals:
    """Returns the columns that, fitted as further parameters, take this load's reading out of the fit.

    Without the standard that gives the scale, sliding terminations would shrink to a point, and so be even.
    That one is therefore forgiven only its own misfit.
    """
    own = fit.problem.owners == index
    if fit.loads.rests_on_slides and index == anchor_of(fit.loads.ideals):
        return np.where(own, fit.residuals, 0)[:, None]
    return np.asarray(np.eye(len(own))[:, own])


def _explains(fit: Fit, chi2: float, used: int) -> bool:
    """Says whether a culprit that takes `used` parameters and leaves this χ² explains the fit's misfit.

    That is judged by the known noise, or else by a ratio that holds whatever the noise.
    With ν degrees of freedom left, (χ² after / χ² before)^(ν/2) is the chance of so large a drop. That is the
    F test: exact where the culprit takes two parameters, and within a small factor for one or three.
    """
    left = fit.dof - used
    if fit.chi2 - chi2 < _LEAST_DROP or left < 1:
        return False
    if fit.loads.noise_known and chi2 <= chi2_limit(left, _EXPLAINED_SIGMAS):
        return True
    power_dof = left - fit.problem.ties.dof  # the loosely tied circles say little about the noise
    return power_dof > 0 and (chi2 / fit.chi2) ** (power_dof / 2) < _BY_CHANCE


def swappable_pairs(loads: Loads) -> list[tuple[int, int]]:
    """Returns every pair of standards, by their indices among the loads."""
    return list(combinations(np.flatnonzero(loads.known).tolist(), 2))


def swap_error(loads: Loads, pair: tuple[int, int]) -> SystemicError:
    """Returns, for the caller to raise, the error that names these two standards as swapped."""
    return SystemicError(f"{loads.names[pair[0]]} and {loads.names[pair[1]]} appear to be swapped")


def check_ring_centred(fit: Fit) -> None:
    """Raises SystemicError if the ring would be far more even with two of the three standards swapped.

    Three standards fit in any order, but in the wrong one the ring is not centred on the chart.
    Ideal open and short, swapped, only turn Γ into −Γ, which no ring can show.

    For n radii of unknown spread, the likelihood goes as spread^−(n − 1). So the ratio of the two spreads, to
    the power n − 1, is the odds for the kit's order against the swapped one.
    """
    loads, known = fit.loads, np.flatnonzero(fit.loads.known)
    if len(known) != 3 or not loads.ring.any():
        return
    ring = fit.gamma[loads.ring]
    for pair in swappable_pairs(loads):
        swapped = loads.swapped(pair).ideals[known]
        ratio = unevenness(_mapped(ring, loads.ideals[known], swapped)) / unevenness(ring)
        if ratio ** (len(ring) - 1) < _BY_CHANCE:
            raise swap_error(loads, pair)


def check_ring_spread_round(fit: Fit) -> None:
    """Raises CalibrationError if the ring's phases are bunched, and the standards cannot do without it."""
    if fit.loads.ring.any() and not fit.loads.slides and on_one_circle(fit.loads.ideals[fit.loads.known]):
        check_spread_round(fit.gamma[fit.loads.ring])


def unevenness(ring: Complexes) -> float:
    """Returns the standard deviation of the ring's |Γ| over its mean, but no less than `_LEAST_SPREAD`."""
    if not (radii := np.abs(ring)).size:
        return _LEAST_SPREAD
    return float(np.hypot(radii.std(ddof=1) / radii.mean(), _LEAST_SPREAD))


def _mapped(points: Complexes, before: Complexes, after: Complexes) -> Complexes:
    """Applies to the points the bilinear map that takes the three points `before` to the three `after`.

    Such a map keeps the cross ratio.
    For z → w and bᵢ → aᵢ, (w − a₀)/(w − a₂) = (z − b₀)·(b₁ − b₂)·(a₁ − a₀) / ((z − b₂)·(b₁ − b₀)·(a₁ − a₂)).
    """
    top = (points - before[0]) * (before[1] - before[2]) * (after[1] - after[0])
    bottom = (points - before[2]) * (before[1] - before[0]) * (after[1] - after[2])
    return np.asarray((top * after[2] - bottom * after[0]) / (top - bottom))
