"""The reflections along a cable: where they are and how large, and what has changed since a baseline."""

import math
from dataclasses import dataclass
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

_ECHO = 3.0  # a multiple reflection's size, over the product of its causes, with room for the cable's loss
_MOST_STRETCH = 1e-3
_MOST_DRAWN = 512


@dataclass(frozen=True, eq=False)
class Cable:
    """One beyond `range_m` appears at its distance less that range. None below `floor` would be listed.

    `profile` is the windowed transform's magnitude, at equal steps from 0 to the range.
    """

    reflections: list[Reflection]
    changes: list[Reflection] | None
    resolution_m: float
    range_m: float
    floor: float
    profile: Reals


def _without_echoes(
    found: list[Reflection], causes: list[Reflection], bin_m: float, range_m: float
) -> list[Reflection]:
    """A wave that goes back and forth between reflections seems to come from d₂ + d₃ − d₁."""
    echoes = []
    for number, first in enumerate(causes):
        for second, third in combinations_with_replacement(causes[number + 1 :], 2):
            ways, size = 1 + (second is not third), first.magnitude * second.magnitude * third.magnitude
            place = second.distance_m + third.distance_m - first.distance_m
            reach = bin_m / 4 + first.distance_u95_m + second.distance_u95_m + third.distance_u95_m
            echoes.append((place, min(reach, RESOLUTION_BINS * bin_m), _ECHO * ways * size))
    return [
        one
        for one in found
        if not any(
            apart(one.distance_m, place, range_m) < reach and one.magnitude < size
            for place, reach, size in echoes
        )
    ]


def _stretched(old: Terms, before: Complexes, now: Complexes, in_spans: Reals) -> Complexes:
    """The baseline, with all its delays scaled to match: warmth lengthens a cable, and that is no fault."""
    parts = np.array([old.model(term[None]) for term in old.terms]).reshape(-1, len(now))
    delays = old.delays

    def at(stretch: float, delays: Reals) -> Complexes:
        turns = stretch * delays[:, None] * in_spans
        return np.asarray(before + (parts * np.expm1(-2j * np.pi * turns)).sum(axis=0))

    def misfit(stretch: float, delays: Reals) -> float:
        return float(np.sum(np.abs(now - at(stretch, delays)) ** 2))

    steps = min(100, math.ceil(4 * np.pi * _MOST_STRETCH * delays.max(initial=1) * in_spans[-1]))
    step = _MOST_STRETCH / steps
    coarse = min((step * number for number in range(-steps, steps + 1)), key=partial(misfit, delays=delays))
    stretch = minimize_scalar(
        partial(misfit, delays=delays), bounds=(coarse - step, coarse + step), options={"xatol": 1e-9}
    ).x
    # An echo from beyond the range has come further than it seems, and so moves more.
    for one_more_lap in old.bins * np.eye(len(delays)):
        delays = min((delays + laps * one_more_lap for laps in range(3)), key=partial(misfit, stretch))
    return at(stretch, delays)


def _changes(sweep: Sweep, baseline: Sweep, smallest: float, bin_m_hz: float) -> list[Reflection]:
    sweep = sweep.only(baseline.positions(sweep.freq_hz) >= 0)
    if len(sweep) < FEWEST_POINTS["cable"]:
        raise NoResult("the baseline is of other frequencies")
    before, errors = baseline.gamma[baseline.positions(sweep.freq_hz)], sweep.errors()
    index, span = even_grid(sweep.freq_hz), float(np.ptp(sweep.freq_hz))
    expected = _stretched(Terms(index, before, errors, smallest), before, sweep.gamma, sweep.freq_hz / span)
    doubled = errors and Errors(errors.gamma, 2 * errors.own, 2 * errors.shared)
    return Terms(index, sweep.gamma - expected, doubled, smallest).reflections(bin_m_hz / span)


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
    found = terms.reflections(bin_m)
    real = partial(_without_echoes, causes=found, bin_m=bin_m, range_m=terms.bins * bin_m)
    return Cable(
        reflections=real(found),
        changes=real(_changes(sweep, baseline, smallest, bin_m_hz)) if baseline else None,
        resolution_m=RESOLUTION_BINS * bin_m,
        range_m=terms.bins * bin_m,
        floor=terms.floor,
        profile=np.maximum.reduceat(profile, edges),
    )
