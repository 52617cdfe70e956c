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

_GRID = np.array(list(product(np.linspace(-1.2, 1.2, 11), repeat=2)))  # ln of the two ratios of level
_NEARBY = np.array(list(product((-0.08, 0, 0.08), repeat=2)))
_DUAL_CONE = np.array([[0, 2, 0, 0], [2, 0, 0, 0], [0, 0, -1, 0], [0, 0, 0, -1]])
_LEAST_OFF_CIRCLE = 0.05  # a q-point on the standards' circle would be a saddle point of the fit
_MOST_JUDGES = 16
_WORST = 1.0  # the most that one load adds to a candidate's score


def _rows(ideals: Complexes, powers: Reals) -> Reals:
    """(…, d, 2, 4): the two rows m with m·u = P at three loads, and 4·m₀·m₁ = m₂² + m₃², from (…, 3, d)."""
    terms = monomials(ideals)
    base, circle = powers.swapaxes(-1, -2) @ np.linalg.pinv(terms).T, np.linalg.svd(terms)[2][-1]
    a, b = circle @ _DUAL_CONE @ circle, base @ _DUAL_CONE @ circle
    c = np.einsum("...i,ij,...j", base, _DUAL_CONE, base)
    root = np.sqrt(np.maximum(b * b - a * c, (_LEAST_OFF_CIRCLE * a) ** 2 * (base**2).sum(axis=-1)))
    return np.asarray(
        base[..., None, :] + (np.stack([-b - root, -b + root], axis=-1) / a)[..., None] * circle
    )


def nearest_junction(matrix: Reals) -> Junction:
    """The nearest in which each row is exactly |α·Γ + β|²."""
    cross = (matrix[:, 2] - 1j * matrix[:, 3]) / 2
    sizes, axes = np.linalg.eigh(
        np.array([[matrix[:, 1], cross], [cross.conj(), matrix[:, 0]]]).transpose(2, 0, 1)
    )
    return Junction(*(axes[..., 1] * np.sqrt(np.abs(sizes[:, 1:]))).T)


def _scores(matrices: Reals, loads: Loads, powers: Reals) -> Reals:
    """Each candidate's squared errors: of the known loads' Γ, the constraint, passivity and the circles."""
    count, each = len(matrices), len(powers)
    tiled = np.tile(powers, (count, 1)).T
    solution = Solution(
        Inverse.of(matrices).at(np.arange(count).repeat(each)), tiled, (np.abs(tiled) + 0.3) ** 2
    )
    gamma = np.nan_to_num(solution.gamma, nan=9).reshape(count, each)
    errors = np.where(loads.known, np.abs(gamma - loads.ideals), np.maximum(np.abs(gamma) - 1, 0)) ** 2
    scores = np.fmin(errors + solution.chi2.reshape(count, each), _WORST).sum(axis=1)
    for circle in loads.circles:
        radii = np.abs(gamma[:, circle.rows])
        scores += radii.var(axis=1) / radii.mean(axis=1) ** 2 * len(circle.rows) / 4
        scores += _WORST * np.array(
            [turns_clockwise(ring) != circle.clockwise for ring in gamma[:, circle.rows]]
        )
    return np.asarray(scores)


def _judges(loads: Loads) -> Loads:
    """No more loads than are needed to tell the candidates apart."""
    known = np.flatnonzero(loads.known)
    others = [*(circle.rows for circle in loads.circles), np.flatnonzero(~loads.known & ~loads.on_circle)]
    chosen = [
        known[spread_out(loads.ideals[known], _MOST_JUDGES)],
        *(part[:: len(part) // _MOST_JUDGES + 1] for part in others),
    ]
    return loads.only(np.sort(np.concatenate(chosen)).tolist())


def general_starts(loads: Loads, count: int) -> Iterator[list[Junction]]:
    """The best `count` for the likeliest levels; and then, if asked again, for a wide search of them."""
    loads = _judges(loads)
    gains = np.abs(loads.powers).mean(axis=0)
    scaled = loads.powers / gains
    powers = scaled / scaled.mean(axis=1, keepdims=True)
    trio = np.flatnonzero(loads.known)[list(widest_trio(loads.ideals[loads.known]))]
    # The source may be steady, or the last detector a reference, or the powers' sum steady.
    guesses = np.log(np.abs([scaled[trio].mean(axis=1), 1 / powers[trio, -1], np.ones(3)]))
    guesses = guesses[:, 1:] - guesses[:, :1]
    choices = np.array(list(product((0, 1), repeat=len(gains))))
    for ratios in (guesses, np.concatenate([(guesses[:, None] + _NEARBY).reshape(-1, 2), _GRID])):
        levels = np.exp(np.pad(ratios[np.isfinite(ratios).all(axis=1)], ((0, 0), (1, 0))))
        rows = _rows(loads.ideals[trio], powers[trio] * levels[..., None])
        matrices = rows[:, np.arange(len(gains)), choices].reshape(-1, len(gains), 4)
        best = np.argsort(_scores(matrices, loads, powers))[:count]
        yield [nearest_junction(matrices[index] * gains[:, None]) for index in best]


def mirrored(junction: Junction, ideals: Complexes) -> Junction:
    """The junction that reads the same at the widest three of these loads, with every q-point mirrored."""
    trio, matrix = ideals[list(widest_trio(ideals))], junction.matrix()
    rows = _rows(trio, monomials(trio) @ matrix.T)
    further = np.linalg.norm(rows - matrix[:, None], axis=2).argmax(axis=1)
    return nearest_junction(rows[np.arange(len(matrix)), further])
