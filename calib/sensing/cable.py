"""The reflections along a cable: where they are and how large, and what has changed since a baseline."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy.constants import speed_of_light
from scipy.optimize import minimize_scalar

from calib.arrays import Complexes, Reals
from calib.errors import InputError
from calib.sensing.grid import even_grid
from calib.sensing.sweep import (
    FEWEST_POINTS,
    SMALLEST_REFLECTION,
    Errors,
    NoResult,
    Sweep,
)
from calib.sensing.terms import RESOLUTION_BINS, Reflection, Terms, apart

_ECHO = (0.5, 3.0)  # an echo's size over the product of its causes, with room for the cable's loss
_CONTRADICTED = 12.0  # χ²
_MOST_STRETCH = 1e-3
_MOST_DRAWN = 512


@dataclass(frozen=True, eq=False)
class Cable:
    """One beyond `range_m` appears at its distance less that range. None below `floor` would be listed.

    `stretch` is the relative change of length since the baseline. `profile` is the windowed transform's
    magnitude, at equal steps from 0 to the range.
    """

    reflections: list[Reflection]
    echoes: list[Reflection]
    changes: list[Reflection] | None
    stretch: float | None
    resolution_m: float
    range_m: float
    floor: float
    profile: Reals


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


def _real(found: list[Reflection], known: list[Reflection], bin_m: float, range_m: float) -> list[Reflection]:
    """Those that are no echo of a stronger one among them, be it with the help of `known` ones."""
    real: list[Reflection] = []
    echoes: list[Reflection] = []
    for one in sorted(found, key=lambda reflection: -reflection.magnitude):
        echo = _as_echo(one, [*known, *real, *echoes], real, bin_m, range_m)
        (echoes if echo else real).append(echo or one)
    return [one for one in found if one in real]


class _Stretched:
    """The baseline with all its delays scaled, since warmth lengthens a cable and that is no fault."""

    def __init__(self, old: Terms, before: Complexes, now: Complexes, in_spans: Reals) -> None:
        self._before, self._now, self._in_spans = before, now, in_spans
        self._parts = np.array([old.model(term[None]) for term in old.terms]).reshape(-1, len(now))
        delays = old.delays
        steps = min(100, math.ceil(4 * np.pi * _MOST_STRETCH * delays.max(initial=1) * in_spans[-1]))
        step, misfit = _MOST_STRETCH / steps, partial(self._misfit, delays=delays)
        coarse = min((step * number for number in range(-steps, steps + 1)), key=misfit)
        stretch = float(
            minimize_scalar(misfit, bounds=(coarse - step, coarse + step), options={"xatol": 1e-9}).x
        )
        # An echo from beyond the range has come further than it seems, and so moves more.
        for one_more_lap in old.bins * np.eye(len(delays)):
            delays = min(
                (delays + laps * one_more_lap for laps in range(3)), key=partial(self._misfit, stretch)
            )
        self.stretch = stretch if len(delays) and not self._contradicted(stretch, delays) else 0.0
        self.gamma = self._at(self.stretch, delays)

    def _moved(self, stretch: float, delays: Reals) -> Complexes:
        return np.asarray(self._parts * np.exp(-2j * np.pi * stretch * delays[:, None] * self._in_spans))

    def _at(self, stretch: float, delays: Reals) -> Complexes:
        return np.asarray(self._before + (self._moved(stretch, delays) - self._parts).sum(axis=0))

    def _misfit(self, stretch: float, delays: Reals) -> float:
        return float(np.sum(np.abs(self._now - self._at(stretch, delays)) ** 2))

    def _contradicted(self, stretch: float, delays: Reals) -> bool:
        """A new termination turns a reflection as a stretch would, but leaves its delay."""

        def left(stretch: float) -> float:
            waves, rest = self._moved(stretch, delays).T, self._now - self._at(stretch, delays)
            return float(np.sum(np.abs(rest - waves @ np.linalg.lstsq(waves, rest)[0]) ** 2))

        return left(stretch) > left(0.0) * (1 + _CONTRADICTED / len(self._now))


def _changes(
    sweep: Sweep, baseline: Sweep, smallest: float, bin_m_hz: float
) -> tuple[list[Reflection], float]:
    """And the stretch that was taken out first."""
    sweep = sweep.only(baseline.positions(sweep.freq_hz) >= 0)
    if len(sweep) < FEWEST_POINTS["cable"]:
        raise NoResult("the baseline is of other frequencies")
    before, errors = baseline.gamma[baseline.positions(sweep.freq_hz)], sweep.errors()
    index, span = even_grid(sweep.freq_hz), float(np.ptp(sweep.freq_hz))
    old = Terms(index, before, errors, smallest)
    expected = _Stretched(old, before, sweep.gamma, sweep.freq_hz / span)
    doubled = errors and Errors(errors.gamma, 2 * errors.own, 2 * errors.shared)
    # What has no term is not stretched, and may have turned half a circle.
    change = Terms(index, sweep.gamma - expected.gamma, doubled, max(smallest, 2 * old.unfitted))
    return change.reflections(bin_m_hz / span), expected.stretch


def cable(
    sweep: Sweep,
    velocity_factor: float,
    *,
    baseline: Sweep | None = None,
    smallest: float = SMALLEST_REFLECTION,
) -> Cable:
    """Frequencies must be evenly spaced, though some may be missing. `smallest` is the least |Γ| listed."""
    if not 0 < velocity_factor <= 1:
        raise InputError("the velocity factor is a fraction of the speed of light, such as 0.66")
    sweep.require_points_for("cable")
    bin_m_hz = speed_of_light * velocity_factor / 2
    terms = Terms(even_grid(sweep.freq_hz), sweep.gamma, sweep.errors(), smallest)
    bin_m, profile = bin_m_hz / float(np.ptp(sweep.freq_hz)), np.abs(terms.transform(sweep.gamma))
    edges = np.linspace(0, len(profile), min(len(profile), _MOST_DRAWN), endpoint=False).astype(int)
    found, range_m = terms.reflections(bin_m), terms.bins * bin_m
    reflections, changes, stretch = _real(found, [], bin_m, range_m), None, None
    if baseline:
        changed, stretch = _changes(sweep, baseline, smallest, bin_m_hz)
        changes = _real(changed, reflections, bin_m, range_m)
    return Cable(
        reflections=reflections,
        echoes=[one for one in found if one not in reflections],
        changes=changes,
        stretch=stretch,
        resolution_m=RESOLUTION_BINS * bin_m,
        range_m=range_m,
        floor=terms.floor,
        profile=np.maximum.reduceat(profile, edges),
    )
