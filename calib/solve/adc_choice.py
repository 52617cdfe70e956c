"""Weighs what may be wrong with the converter: nothing, a leak in some order of channels, a bend, or both.

Each candidate is a Gaussian prior on the sizes θ of `AdcErrors`, of covariance C. The data are whitened
linear equations y = G·θ + noise. With A = Gᵀ·G, the likeliest θ is C·(I + A·C)⁻¹·Gᵀ·y. A candidate's cost,
−2·ln of its probability, is |y − G·θ|² + θᵀ·C⁻¹·θ + ln det(I + A·C), plus a penalty per fault.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise, permutations, product
from typing import NamedTuple

import numpy as np

from calib.arrays import Mask, Reals
from calib.detectors.adc import KNEES, channel_pairs
from calib.statistics import chi2_limit

# Standard deviations tried for the share that a channel keeps. A normal prior serves sizes well either side
# of its own, so a factor of 4 apart is close enough; and each one more adds a candidate for every order.
_LEAKS = (0.005, 0.02, 0.08)
_UNEQUAL = 0.05  # of that share: how far the channels may differ,
_STRAY = 0.01  # and what they may keep of any other
_BENDS = (0.003, 0.02)  # standard deviations tried for the bend from each knee
_PENALTY = 12.0  # odds of exp(12/2), or 400 to 1, against each fault before the data are seen
_REWEIGHINGS = 4  # fixed, so that all candidates are solved together
_CHANCE_SIGMAS = 2  # of χ²: a sound part's misfit is within it 98 % of times
_MOST_LEFT = 0.2  # of the misfit beyond chance: a fault that leaves more is standing in for another


class Equations(NamedTuple):
    """Linear equations y = G·θ for the converter's errors, from a level sweep or from one frequency.

    Such parts of a capture are kept apart, since any of them may be spoilt by itself.
    """

    gram: Reals  # [G, y]ᵀ·[G, y]
    dof: int


class Choice(NamedTuple):
    """The estimated sizes of a converter's errors, and their covariance."""

    sizes: Reals
    covariance: Reals
    explains: bool  # whether they explain most of the misfit, rather than a part of it


class _Candidates(NamedTuple):
    """The hypotheses about a converter, each a prior on its errors. The first is the sound converter."""

    priors: Reals
    fees: Reals  # the penalty on each, as −2·ln of its prior odds
    faults: Mask  # (candidates, 2): whether it leaks, and whether it bends


def _chains(detectors: int) -> Iterator[tuple[list[tuple[int, int]], float]]:
    """Yields each order in which the channels may be read, as its leaks (into, from) and its penalty.

    The first channel follows either the last, which closes the chain, or a pause.
    """
    for order in permutations(range(detectors)):
        chain = [(later, earlier) for earlier, later in pairwise(order)]
        # A closed chain is the same from any start, so it is as likely as all its open ones together.
        yield chain, _PENALTY + 2 * np.log(detectors)
        if order[0] == 0:
            yield [*chain, (order[0], order[-1])], _PENALTY


def _leak_prior(chain: list[tuple[int, int]], size: float, pairs: list[tuple[int, int]]) -> Reals:
    """Returns the prior covariance of the leaks, if each channel of a chain keeps one share of the last.

    Undoing that leak brings in the last channel but one, by the share's square. With a and b marking those
    two sets of pairs, C = size²·(a·aᵀ + size²·b·bᵀ), and a little on the diagonal.
    """
    before = dict(chain)
    two_before = {into: before.get(source) for into, source in chain}
    last = np.array([before.get(into) == source for into, source in pairs], dtype=float)
    last_but_one = np.array([two_before.get(into) == source for into, source in pairs], dtype=float)
    alike = np.outer(last, last) + size**2 * np.outer(last_but_one, last_but_one)
    return np.asarray(size**2 * (alike + np.diag(_UNEQUAL**2 * last + _STRAY**2)))


@cache
def _candidates(detectors: int) -> _Candidates:
    """Builds every combination of a leak, in any order and size or none, with a bend of any size or none."""
    pairs = channel_pairs(detectors)
    leaks: list[tuple[Reals, float]] = [(np.zeros((len(pairs), len(pairs))), 0.0)]
    leaks += [
        (_leak_prior(chain, size, pairs), penalty) for chain, penalty in _chains(detectors) for size in _LEAKS
    ]
    priors, penalties, faults = [], [], []
    for (leak, penalty), bend in product(leaks, (0.0, *_BENDS)):
        priors.append(np.pad(leak, (0, len(KNEES))) + bend_prior(detectors, bend))
        penalties.append(penalty + _PENALTY if bend > 0 else penalty)
        faults.append((penalty > 0, bend > 0))
    return _Candidates(np.array(priors), np.array(penalties), np.array(faults))


def bend_prior(detectors: int, size: float) -> Reals:
    """Returns the prior covariance for a converter with no leak, whose bends have the deviation `size`."""
    return np.diag(np.repeat([0.0, size**2], [len(channel_pairs(detectors)), len(KNEES)]))


def _tempered(chi2: Reals, dof: Reals) -> Reals:
    """Returns −2·ln L at the likeliest noise that is no less than stated, so that no spoilt part can rule.

    With the variance k times that stated, it is χ²/k + dof·ln k, which is least at k = max(1, χ²/dof).
    """
    return np.asarray(np.minimum(chi2, dof) + dof * np.log(np.maximum(chi2 / dof, 1)))


def choose(parts: Sequence[Equations], detectors: int) -> Choice | None:
    """Estimates the converter's leaks and bends, or returns None if it is likeliest to be sound."""
    if not parts:
        return None
    grams, dof = np.array([part.gram for part in parts]), np.array([part.dof for part in parts], dtype=float)
    priors, penalties, faults = _candidates(detectors)
    weights = np.ones((len(priors), len(parts)))  # 1/k of each part, as in `_tempered`
    for _ in range(_REWEIGHINGS):
        total = np.tensordot(weights, grams, axes=1)
        normal, pull = total[:, :-1, :-1], total[:, :-1, -1:]  # A, and Gᵀ·y
        system = np.eye(priors.shape[1]) + normal @ priors
        dual = np.linalg.solve(system, pull)  # C⁻¹·θ, which exists even where C is singular
        sizes = (priors @ dual)[..., 0]
        step = np.column_stack([-sizes, np.ones(len(sizes))])
        chi2 = ((step @ grams) * step).sum(axis=2).T  # |y − G·θ|², since [G, y]·(−θ, 1) = y − G·θ
        weights = 1 / np.maximum(chi2 / dof, 1)
    misfit = _tempered(chi2, dof)
    of_prior = (sizes * dual[..., 0]).sum(axis=1)  # θᵀ·C⁻¹·θ
    cost = misfit.sum(axis=1) + of_prior + np.linalg.slogdet(system).logabsdet + penalties
    # Charge is kept, never reversed. The noise of the volts in φ can feign the reverse.
    cost[sizes[:, : -len(KNEES)].sum(axis=1) < 0] = np.inf
    if (best := int(cost.argmin())) == 0:
        return None
    beyond_chance = np.maximum(misfit - chi2_limit(dof, _CHANCE_SIGMAS), 0).sum(axis=1)
    # The data may leave the order ambiguous, so all candidates of these faults count, by their probability.
    same_faults = (faults == faults[best]).all(axis=1)
    odds = np.where(same_faults, np.exp((cost[best] - cost) / 2), 0)
    chance = odds / odds.sum()
    mean = chance @ sizes
    # A mixture's covariance: the mean of each one's C·(I + A·C)⁻¹, plus the spread of their means.
    within = np.tensordot(chance, priors @ np.linalg.inv(system), axes=1)
    between = (sizes - mean).T * chance @ (sizes - mean)
    explains = beyond_chance[best] <= _MOST_LEFT * beyond_chance[0]
    return Choice(mean, (within + within.T) / 2 + between, explains)
