"""Whether a set of loads can determine a junction, and which further load would."""

import math
from itertools import combinations

import numpy as np

from calib.arrays import Complexes
from calib.kit.ring import SMALLEST_RING
from calib.kit.sliding import FEWEST_SLIDES, SMALLEST_ANCHOR

FEWEST_STANDARDS = 3
_CLOSEST = 0.02  # of two standards, and of one to the circle through the others
_RIM = 0.9
_MOST_COMPARED = 12
OFF_THE_CIRCLE = "a known load off the circle or line through the standards"


def widest_trio(ideals: Complexes) -> tuple[int, ...]:
    """Returns the indices of the three standards whose closest two are furthest apart."""
    apart = np.abs(ideals[:, None] - ideals)
    candidates = spread_out(ideals, _MOST_COMPARED)
    return max(
        combinations(candidates, 3), key=lambda trio: min(apart[pair] for pair in combinations(trio, 2))
    )


def spread_out(gamma: Complexes, count: int) -> list[int]:
    """Returns the indices of up to `count` of the points, each the furthest from those before it."""
    chosen = [int(np.abs(gamma - gamma.mean()).argmax())]
    while len(chosen) < min(count, len(gamma)):
        distance = np.abs(gamma[:, None] - gamma[chosen]).min(axis=1)
        distance[chosen] = -1
        chosen.append(int(distance.argmax()))
    return chosen


def on_one_circle(ideals: Complexes) -> bool:
    """Says whether these standards lie on one circle or line, as any three do.

    If so, they fit Γ and its mirror image in that circle alike.
    """
    terms = np.stack([np.ones(len(ideals)), np.abs(ideals) ** 2, ideals.real, ideals.imag], axis=1)
    return len(ideals) < 4 or bool(np.linalg.svd(terms, compute_uv=False)[-1] < _CLOSEST)


def count_distinct(ideals: Complexes) -> int:
    """Counts the standards, leaving out each whose Γ is almost that of an earlier one."""
    return sum(bool((np.abs(ideals[:index] - gamma) > _CLOSEST).all()) for index, gamma in enumerate(ideals))


def _sliding_shortfall(ideals: Complexes, slides: int) -> str | None:
    """Says what a kit with sliding terminations lacks to determine a junction, or returns None."""
    if (distinct := count_distinct(ideals)) >= FEWEST_STANDARDS:
        return None
    if slides < FEWEST_SLIDES:
        return (
            f"one sliding termination needs {FEWEST_STANDARDS} standards of distinct Γ, not {distinct}; "
            f"or else a second termination of another |Γ|, in {SMALLEST_RING} positions"
        )
    if not (np.abs(ideals) >= SMALLEST_ANCHOR).any():
        return (
            "the sliding terminations need a standard far from Γ = 0, such as a short: "
            "they give the chart's centre, and a match gives neither its scale nor its angle"
        )
    return None


def shortfall(ideals: Complexes, ring: int, unknown: int, detectors: int = 4, slides: int = 0) -> str | None:
    """Says what these loads lack to determine a junction, or returns None if they are enough.

    `ideals` are the standards' Γ. `ring` counts the ring's loads, and `unknown` the other unknown loads.
    `slides` counts the sliding terminations that have enough positions. One serves as a ring does.

    With d detectors, a known load gives d − 1 equations and an unknown one d − 3. The junction has 3·d − 1
    parameters, and one equation more is needed to check them.
    """
    if slides:
        return _sliding_shortfall(ideals, slides)
    if (distinct := count_distinct(ideals)) < FEWEST_STANDARDS:
        return f"{FEWEST_STANDARDS} standards of distinct Γ are needed, not {distinct}"
    if ring >= SMALLEST_RING:
        return None
    lacking = 3 * detectors - (detectors - 1) * distinct - (detectors - 3) * (ring + unknown)
    further = max(0, math.ceil(lacking / (detectors - 1)))
    and_more = f", and {further - 1} more" if further > 1 else ""
    if not on_one_circle(ideals):
        remedy = f"{further} more known {'loads' if further > 1 else 'load'}" if further else None
    elif np.abs(ideals).min() < _RIM:
        remedy = f"{OFF_THE_CIRCLE}, such as an offset short{and_more}"
    else:  # mirrored in the rim, an unknown load would be active
        decided = ring + unknown > 0 and not further
        remedy = None if decided else f"{OFF_THE_CIRCLE}, such as a match{and_more}"
    return remedy and f"{SMALLEST_RING} ring loads are needed, not {ring}; or else {remedy}"
