"""Weighs what may be wrong with the converter: nothing, a leak in some order of channels, a bend, or both.

Each candidate is a Gaussian prior on the sizes θ of `AdcErrors`, of covariance C. The data are whitened
linear equations y = G·θ + noise. With A = Gᵀ·G, the likeliest θ is C·(I + A·C)⁻¹·Gᵀ·y. A candidate's cost,
−2·ln of its probability, is |y − G·θ|² + θᵀ·C⁻¹·θ + ln det(I + A·C), plus a fee for each fault.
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
_FEE = 12.0  # odds of exp(12/2), or 400 to 1, against each fault before the data are seen
_REWEIGHINGS = 4  # fixed, so that all candidates are solved together
_CHANCE_SIGMAS = 2  # of χ²: a sound part's misfit is within it 98 % of times
_MOST_LEFT = 0.2  # of the misfit beyond chance: a fault that leaves more is standing in for another


class Equations(NamedTuple):
    """From one part of a capture, which may be spoilt by itself."""

    gram: Reals  # [G, y]ᵀ·[G, y]
    dof: int


class Choice(NamedTuple):
    sizes: Reals
    covariance: Reals
    explains: bool  # the misfit, rather than a part of it


class _Candidates(NamedTuple):
    """The first is the sound converter."""

    priors: Reals
    fees: Reals
    faults: Mask  # (candidates, 2): whether it leaks, and whether it bends


def _chains(detectors: int) -> Iterator[tuple[list[tuple[int, int]], float]]:
    """(into, from) along each order, and its fee. The first channel follows the last, or else a pause."""
    for order in permutations(range(detectors)):
        chain = [(later, earlier) for earlier, later in pairwise(order)]
        # A closed chain is the same from any start, so it is as likely as all its open ones together.
        yield chain, _FEE + 2 * np.log(detectors)
        if order[0] == 0:
            yield [*chain, (order[0], order[-1])], _FEE


def _leak_prior(chain: list[tuple[int, int]], size: float, pairs: list[tuple[int, int]]) -> Reals:
    """One share along the chain. Undoing it brings in the last channel but one, by the share's square.

    With a and b marking those two sets of pairs, C = size²·(a·aᵀ + size²·b·bᵀ), and a little on the diagonal.
    """
    before = dict(chain)
    two_before = {into: before.get(source) for into, source in chain}
    last = np.array([before.get(into) == source for into, source in pairs], dtype=float)
    last_but_one = np.array([two_before.get(into) == source for into, source in pairs], dtype=float)
    alike = np.outer(last, last) + size**2 * np.outer(last_but_one, last_but_one)
    return np.asarray(size**2 * (alike + np.diag(_UNEQUAL**2 * last + _STRAY**2)))


@cache
def _candidates(detectors: int) -> _Candidates:
    pairs = channel_pairs(detectors)
    leaks: list[tuple[Reals, float]] = [(np.zeros((len(pairs), len(pairs))), 0.0)]
    leaks += [(_leak_prior(chain, size, pairs), fee) for chain, fee in _chains(detectors) for size in _LEAKS]
    priors, fees, faults = [], [], []
    for (leak, fee), bend in product(leaks, (0.0, *_BENDS)):
        priors.append(np.pad(leak, (0, len(KNEES))) + bend_prior(detectors, bend))
        fees.append(fee + _FEE if bend > 0 else fee)
        faults.append((fee > 0, bend > 0))
    return _Candidates(np.array(priors), np.array(fees), np.array(faults))


def bend_prior(detectors: int, size: float) -> Reals:
    """For a converter that does not leak, and bends from each knee with this standard deviation."""
    return np.diag(np.repeat([0.0, size**2], [len(channel_pairs(detectors)), len(KNEES)]))


def _tempered(chi2: Reals, dof: Reals) -> Reals:
    """−2·ln L at the likeliest noise that is no less than stated, so that one spoilt part cannot rule.

    With the variance k times that stated, it is χ²/k + dof·ln k, which is least at k = max(1, χ²/dof).
    """
    return np.asarray(np.minimum(chi2, dof) + dof * np.log(np.maximum(chi2 / dof, 1)))


def choose(parts: Sequence[Equations], detectors: int) -> Choice | None:
    """None for a sound converter."""
    if not parts:
        return None
    grams, dof = np.array([part.gram for part in parts]), np.array([part.dof for part in parts], dtype=float)
    priors, fees, faults = _candidates(detectors)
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
    cost = misfit.sum(axis=1) + of_prior + np.linalg.slogdet(system).logabsdet + fees
    # Charge is kept, never reversed. The noise of the volts in φ can feign the reverse.
    cost[sizes[:, : -len(KNEES)].sum(axis=1) < 0] = np.inf
    if (best := int(cost.argmin())) == 0:
        return None
    beyond_chance = np.maximum(misfit - chi2_limit(dof, _CHANCE_SIGMAS), 0).sum(axis=1)
    # The data may leave the order in doubt, so all candidates of these faults count, by their probability.
    same_faults = (faults == faults[best]).all(axis=1)
    odds = np.where(same_faults, np.exp((cost[best] - cost) / 2), 0)
    chance = odds / odds.sum()
    mean = chance @ sizes
    # A mixture's covariance: the mean of each one's C·(I + A·C)⁻¹, plus the spread of their means.
    within = np.tensordot(chance, priors @ np.linalg.inv(system), axes=1)
    between = (sizes - mean).T * chance @ (sizes - mean)
    explains = beyond_chance[best] <= _MOST_LEFT * beyond_chance[0]
    return Choice(mean, (within + within.T) / 2 + between, explains)
