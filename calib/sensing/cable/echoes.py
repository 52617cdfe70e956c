"""Tells reflections from the waves that go back and forth between them."""

from dataclasses import replace
from itertools import combinations_with_replacement

from calib.sensing.cable.result import Reflection
from calib.sensing.cable.terms import RESOLUTION_BINS, apart

_ECHO = (0.5, 3.0)  # an echo's size over the product of its causes, with room for the cable's loss


def _as_echo(
    one: Reflection, causes: list[Reflection], needed: list[Reflection], bin_m: float, range_m: float
) -> Reflection | None:
    """At its true distance, d₂ + d₃ − d₁, if it is an echo among the causes, one of them `needed`."""
    stronger = sorted(
        (cause for cause in causes if cause.magnitude > one.magnitude), key=lambda cause: cause.distance_m
    )
    for number, first in enumerate(stronger):
        for second, third in combinations_with_replacement(stronger[number + 1 :], 2):
            size = (1 + (second is not third)) * first.magnitude * second.magnitude * third.magnitude
            if not (_ECHO[0] < one.magnitude / size < _ECHO[1] and {first, second, third} & set(needed)):
                continue
            place = second.distance_m + third.distance_m - first.distance_m
            reach = bin_m / 4 + first.distance_u95_m + second.distance_u95_m + third.distance_u95_m
            if apart(one.distance_m, place, range_m) < min(reach, RESOLUTION_BINS * bin_m):
                return replace(one, distance_m=place)
    return None


def without_echoes(
    found: list[Reflection], known: list[Reflection], bin_m: float, range_m: float
) -> list[Reflection]:
    """Those that are no echo of a stronger one among them, be it with the help of `known` ones."""
    real: list[Reflection] = []
    echoes: list[Reflection] = []
    for one in sorted(found, key=lambda reflection: -reflection.magnitude):
        echo = _as_echo(one, [*known, *real, *echoes], real, bin_m, range_m)
        (echoes if echo else real).append(echo or one)
    return [one for one in found if one in real]
