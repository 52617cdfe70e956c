"""First estimates of any junction, from three known loads and whatever else was read. No ring is needed.

With the source's level at each of three known loads, a detector's three powers put its q-point on two
circles of Apollonius. They cross in a pair of mirror images, so d detectors give 2ᵈ junctions. The two
ratios of level are guessed, or searched on a grid, and the other loads choose among the candidates.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from calib.arrays import Complexes, Reals
from calib.kit.ring import turns_clockwise
from calib.kit.sufficiency import spread_out, widest_trio
from calib.measure.estimator import Inverse, Solution
from calib.measure.junction import Junction, monomials
from calib.solve.loads import Loads

# The ln of the two ratios of level: a grid over ±5 dB in steps of 1 dB, and a third of a step round each
# guess. A finer search costs time, and a start need only be near enough for the fit.
_GRID = np.array(list(product(np.linspace(-1.2, 1.2, 11), repeat=2)))
_NEARBY = np.array(list(product((-0.08, 0, 0.08), repeat=2)))
# mᵀ·K·m = 4·m₀·m₁ − m₂² − m₃², which is 0 for a row m that is |α·Γ + β|².
_DUAL_CONE = np.array([[0, 2, 0, 0], [2, 0, 0, 0], [0, 0, -1, 0], [0, 0, 0, -1]])
_LEAST_OFF_CIRCLE = 0.05  # a q-point on the standards' circle would be a saddle point of the fit
_MOST_SCORED = 16  # loads of each kind, since every candidate measures every one
_WORST = 1.0  # the most that one load adds to a candidate's score, so that no one load decides
_NO_GAMMA = 9  # stands for a Γ that has no solution: so far outside the chart that it scores the worst
_WEAK_POWER = 0.3  # of the mean: it is added to each power's scale, so that one near its null does not rule
_CIRCLE_WEIGHT = 1 / 4  # turns a relative variance of |Γ| into a squared error of Γ, as if |Γ| were ½


def _rows(ideals: Complexes, powers: Reals) -> Reals:
    """Returns the two matrix rows, for each detector, that give its powers at three known loads.

    `powers` are (…, 3, d), and the result is (…, d, 2, 4). A row m has m·u = P at each load, and
    4·m₀·m₁ = m₂² + m₃². The three linear equations leave a line m = m_base + t·n, where their null vector n
    is the circle through the loads. On it, mᵀ·K·m = a·t² + 2·b·t + c = 0. Roots that are complex or too close
    are moved apart.
    """
    terms = monomials(ideals)
    base, circle = powers.swapaxes(-1, -2) @ np.linalg.pinv(terms).T, np.linalg.svd(terms)[2][-1]
    a, b = circle @ _DUAL_CONE @ circle, base @ _DUAL_CONE @ circle
    c = np.einsum("...i,ij,...j", base, _DUAL_CONE, base)
    root = np.sqrt(np.maximum(b * b - a * c, (_LEAST_OFF_CIRCLE * a) ** 2 * (base**2).sum(axis=-1)))
    along = np.stack([-b - root, -b + root], axis=-1) / a  # t
    return np.asarray(base[..., None, :] + along[..., None] * circle)


def nearest_junction(matrix: Reals) -> Junction:
    """Returns the junction whose matrix is nearest to this one. A junction's rows are exactly |α·Γ + β|².

    Such a row makes the Hermitian matrix [[m₁, c], [c*, m₀]], with c = (m₂ − j·m₃)/2, equal to v·vᴴ for
    v = (α, β). So v is taken as the eigenvector of the larger eigenvalue λ, times √|λ|.
    """
    cross = (matrix[:, 2] - 1j * matrix[:, 3]) / 2
    sizes, axes = np.linalg.eigh(
        np.array([[matrix[:, 1], cross], [cross.conj(), matrix[:, 0]]]).transpose(2, 0, 1)
    )
    return Junction(*(axes[..., 1] * np.sqrt(np.abs(sizes[:, 1:]))).T)


def _scores(matrices: Reals, loads: Loads, powers: Reals) -> Reals:
    """Scores each candidate matrix by how it reads the loads. The lowest is the best.

    A score sums squared errors: of the known loads' Γ, the constraint, passivity and the circles.
    """
    count, each = len(matrices), len(powers)
    tiled = np.tile(powers, (count, 1)).T
    inverse = Inverse.of(matrices).at(np.arange(count).repeat(each))
    solution = Solution(inverse, tiled, (np.abs(tiled) + _WEAK_POWER) ** 2)
    gamma = np.nan_to_num(solution.gamma, nan=_NO_GAMMA).reshape(count, each)
    errors = np.where(loads.known, np.abs(gamma - loads.ideals), np.maximum(np.abs(gamma) - 1, 0)) ** 2
    scores = np.fmin(errors + solution.chi2.reshape(count, each), _WORST).sum(axis=1)
    for circle in loads.circles:
        radii = np.abs(gamma[:, circle.rows])
        scores += radii.var(axis=1) / radii.mean(axis=1) ** 2 * len(circle.rows) * _CIRCLE_WEIGHT
        wrong_sense = [turns_clockwise(ring) != circle.clockwise for ring in gamma[:, circle.rows]]
        scores += np.where(wrong_sense, _WORST, 0)
    return np.asarray(scores)


def _scoring_loads(loads: Loads) -> Loads:
    """Returns a sample of the loads of each kind, no larger than is needed to tell the candidates apart."""
    known = np.flatnonzero(loads.known)
    others = [*(circle.rows for circle in loads.circles), np.flatnonzero(~loads.known & ~loads.on_circle)]
    chosen = [
        known[spread_out(loads.ideals[known], _MOST_SCORED)],
        *(part[:: len(part) // _MOST_SCORED + 1] for part in others),
    ]
    return loads.only(np.sort(np.concatenate(chosen)).tolist())


def general_starts(loads: Loads, count: int) -> Iterator[list[Junction]]:
    """Yields two lists of the best `count` starts: for the likeliest source levels, then for a wide grid."""
    loads = _scoring_loads(loads)
    gains = np.abs(loads.powers).mean(axis=0)
    scaled = loads.powers / gains
    powers = scaled / scaled.mean(axis=1, keepdims=True)
    trio = np.flatnonzero(loads.known)[list(widest_trio(loads.ideals[loads.known]))]
    # The source may be steady, or the last detector a reference, or the powers' sum steady.
    guesses = np.log(np.abs([scaled[trio].mean(axis=1), 1 / powers[trio, -1], np.ones(3)]))
    guesses = guesses[:, 1:] - guesses[:, :1]
    wide = np.concatenate([(guesses[:, None] + _NEARBY).reshape(-1, 2), _GRID])
    choices = np.array(list(product((0, 1), repeat=len(gains))))  # of one root for each detector
    for ratios in (guesses, wide):
        # The first load's level is 1.
        levels = np.exp(np.pad(ratios[np.isfinite(ratios).all(axis=1)], ((0, 0), (1, 0))))
        rows = _rows(loads.ideals[trio], powers[trio] * levels[..., None])
        matrices = rows[:, np.arange(len(gains)), choices].reshape(-1, len(gains), 4)
        best = np.argsort(_scores(matrices, loads, powers))[:count]
        yield [nearest_junction(matrices[index] * gains[:, None]) for index in best]


def mirrored(junction: Junction, ideals: Complexes) -> Junction:
    """Returns the junction with every q-point mirrored, which reads the same at the widest three `ideals`."""
    trio, matrix = ideals[list(widest_trio(ideals))], junction.matrix()
    rows = _rows(trio, monomials(trio) @ matrix.T)
    further = np.linalg.norm(rows - matrix[:, None], axis=2).argmax(axis=1)
    return nearest_junction(rows[np.arange(len(matrix)), further])
