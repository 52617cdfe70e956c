"""The reflections along a cable: where they are and how large, and what has changed since a baseline.

The sweep is taken to be Σ a·exp(−(α + 2πj·τ)·(f − f_c)), with a term for each reflection; α lets it grow or
fade across the band. The highest peak of the windowed inverse transform starts a term, all terms are fitted,
and the search goes on in what is left. So a side lobe leaves with its cause, and missing points do no harm.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light
from scipy.optimize import least_squares, minimize_scalar

from calib.arrays import Complexes, Integers, Mask, Reals
from calib.errors import InputError
from calib.sensing.grid import even_grid
from calib.sensing.sweep import (
    FEWEST_POINTS,
    SMALLEST_REFLECTION,
    Errors,
    NoResult,
    Sweep,
    fit_sensitivity,
    stacked,
)
from calib.statistics import student95

MOST_REFLECTIONS = 16
_KAISER_BETA = 6.0  # side lobes at −44 dB, and a main lobe that is 2 bins wide at −6 dB
_RESOLUTION_BINS, _APART_BINS = 2.0, 1.25
_PADDING = 8
_FALSE_ALARMS = 1e-4  # a sweep
_LOOK_AHEAD = 2  # reflections that have yet to be taken out can pass for noise
_STEEPEST = 6.0  # α, in nepers over the span
_LEAKAGE = 0.25  # what a reflection's imperfect shape leaves nearby, over what it leaves in its own lobe
_ECHO = 3.0  # a multiple reflection's size, over the product of its causes, with room for the cable's loss
_MOST_STRETCH = 1e-3
_MOST_DRAWN = 512


@dataclass(frozen=True)
class Reflection:
    """`magnitude` is the windowed RMS at the port, after the cable's loss. The distance is one way."""

    distance_m: float
    distance_u95_m: float
    magnitude: float
    magnitude_u95: float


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


def _apart(one: ArrayLike, other: ArrayLike, period: float) -> Reals:
    return np.asarray(np.abs((np.subtract(one, other) + period / 2) % period - period / 2))


class _Terms:
    """The reflections of one sweep. A term's parameters are Re a, Im a, α over the span, and τ in bins."""

    def __init__(self, index: Integers, gamma: Complexes, errors: Errors | None, smallest: float) -> None:
        self._index, self._gamma, self._stated, self.bins = index, gamma, errors, int(index[-1])
        self._x = index / self.bins - 0.5
        window = np.kaiser(self.bins + 1, _KAISER_BETA)[index]
        self._window = window / window.sum()
        self._grid = np.arange(_PADDING * self.bins) / _PADDING
        tried: Reals = np.empty((0, 4))
        self.terms = tried
        self.floor = self._floor(tried, smallest)
        while len(tried) < min(MOST_REFLECTIONS, len(index) // 4, len(self.terms) + _LOOK_AHEAD + 1):
            rest = self.transform(gamma - self.model(tried))
            peak = np.argmax(np.abs(rest) * ~self._near(tried))
            if abs(rest[peak]) < smallest / 2:
                break
            tried = self._refined(np.array([*tried, [rest[peak].real, rest[peak].imag, 0, self._grid[peak]]]))
            floor = self._floor(tried, smallest)
            if (sound := np.hypot(tried[:, 0], tried[:, 1]) > floor).sum() > len(self.terms):
                self.terms, self.floor = tried[sound], floor

    def transform(self, values: Complexes) -> Complexes:
        """Σ w·Γ·exp(2πj·τ·x), for each τ of the grid."""
        spread = np.zeros(len(self._grid), dtype=complex)
        spread[self._index] = self._window * values
        return np.asarray(np.fft.ifft(spread, norm="forward") * np.exp(-1j * np.pi * self._grid))

    def _waves(self, terms: Reals) -> Complexes:
        return np.exp(-self._x[:, None] * (terms[:, 2] + 2j * np.pi * terms[:, 3]))

    def model(self, terms: Reals) -> Complexes:
        return self._waves(terms) @ (terms[:, 0] + 1j * terms[:, 1])

    def _jacobian(self, terms: Reals) -> Complexes:
        waves = self._waves(terms)
        tilted = -self._x[:, None] * waves * (terms[:, 0] + 1j * terms[:, 1])
        return np.stack([waves, 1j * waves, tilted, 2j * np.pi * tilted], axis=-1).reshape(len(waves), -1)

    def _refined(self, terms: Reals) -> Reals:
        root, reach = np.sqrt(self._window), np.array([np.inf, np.inf, _STEEPEST, 1.0])
        centre = terms * [0, 0, 0, 1]

        def misfit(p: Reals) -> Reals:
            return stacked(root * (self.model(p.reshape(-1, 4)) - self._gamma))

        def slopes(p: Reals) -> Reals:
            return stacked(root[:, None] * self._jacobian(p.reshape(-1, 4)))

        return least_squares(
            misfit,
            terms.ravel(),
            slopes,
            bounds=((centre - reach).ravel(), (centre + reach).ravel()),
            x_scale="jac",
            ftol=1e-4,
            max_nfev=20,
        ).x.reshape(-1, 4)

    def _near(self, terms: Reals) -> Mask:
        return np.asarray((_apart(self._grid[:, None], terms[:, 3], self.bins) < _APART_BINS).any(axis=1))

    def _errors(self, terms: Reals) -> tuple[Errors, float]:
        """The stated errors, or the scatter about the fit if that is greater, and the degrees of freedom."""
        count, rest = len(self._index), self._gamma - self.model(terms)
        dof = 2 * count - terms.size
        # The median, since a reflection that is still in it takes few bins.
        typical = np.median(np.abs(self.transform(rest)) ** 2) / math.log(2) / np.sum(self._window**2)
        seen = min(typical * count, np.sum(np.abs(rest) ** 2)) / dof + 1e-14
        if self._stated is None:
            return Errors(self._gamma, np.full(count, seen), np.zeros(count)), dof
        own = self._stated.own
        return Errors(
            self._gamma, own * max(1.0, seen / np.mean(own + self._stated.shared)), self._stated.shared
        ), math.inf

    def _floor(self, terms: Reals, smallest: float) -> float:
        """Above the highest peak that noise, the shared error or a neighbour's misfit would make."""
        errors, dof = self._errors(terms)
        rarity = math.log(2 * self.bins / _FALSE_ALARMS)
        if math.isfinite(dof):  # the noise's own size is in doubt
            rarity = dof / 4 * math.expm1(4 * rarity / dof)
        noise = math.sqrt(2 * rarity * (self._window**2 @ errors.own))
        rest = np.abs(self.transform(self._gamma - self.model(terms)))
        leaked = _LEAKAGE * rest[self._near(terms)].max(initial=0)
        return float(max(smallest, noise + 3 * math.sqrt(self._window @ errors.shared), leaked))

    @property
    def delays(self) -> Reals:
        """One at the port may read a little short of it, and that is not the far end of the range."""
        return (self.terms[:, 3] + 1) % self.bins - 1

    def reflections(self, bin_m: float) -> list[Reflection]:
        """Terms that are not resolved make one reflection, as do those of an antenna's ringing."""
        if not len(self.terms):
            return []
        errors, dof = self._errors(self.terms)
        jacobian, order = self._jacobian(self.terms), np.argsort(self.delays)
        sensitivity, found = fit_sensitivity(jacobian, self._window), []
        for group in np.split(order, 1 + np.flatnonzero(np.diff(self.delays[order]) >= _RESOLUTION_BINS)):
            wave, sizes = self.model(self.terms[group]), np.hypot(*self.terms[group, :2].T)
            size, strongest = math.sqrt(self._window @ np.abs(wave) ** 2), group[np.argmax(sizes)]
            own = (4 * group[:, None] + np.arange(4)).ravel()
            by_size = (self._window * wave.conj() @ jacobian[:, own]).real / size @ sensitivity[own]
            delay_u95, size_u95 = student95(dof) * errors.deviation(
                np.array([sensitivity[4 * strongest + 3], by_size])
            )
            delay = float(self.delays[strongest])
            extent = math.sqrt(np.average((self.delays[group] - delay) ** 2, weights=sizes))
            if size > self.floor:
                found.append(
                    Reflection(delay * bin_m, math.hypot(delay_u95, extent) * bin_m, size, float(size_u95))
                )
        return found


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
            echoes.append((place, min(reach, _RESOLUTION_BINS * bin_m), _ECHO * ways * size))
    return [
        one
        for one in found
        if not any(
            _apart(one.distance_m, place, range_m) < reach and one.magnitude < size
            for place, reach, size in echoes
        )
    ]


def _stretched(old: _Terms, before: Complexes, now: Complexes, in_spans: Reals) -> Complexes:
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
    expected = _stretched(_Terms(index, before, errors, smallest), before, sweep.gamma, sweep.freq_hz / span)
    doubled = errors and Errors(errors.gamma, 2 * errors.own, 2 * errors.shared)
    return _Terms(index, sweep.gamma - expected, doubled, smallest).reflections(bin_m_hz / span)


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
    terms = _Terms(even_grid(sweep.freq_hz), sweep.gamma, sweep.errors(), smallest)
    bin_m, profile = bin_m_hz / float(np.ptp(sweep.freq_hz)), np.abs(terms.transform(sweep.gamma))
    edges = np.linspace(0, len(profile), min(len(profile), _MOST_DRAWN), endpoint=False).astype(int)
    found = terms.reflections(bin_m)
    real = partial(_without_echoes, causes=found, bin_m=bin_m, range_m=terms.bins * bin_m)
    return Cable(
        reflections=real(found),
        changes=real(_changes(sweep, baseline, smallest, bin_m_hz)) if baseline else None,
        resolution_m=_RESOLUTION_BINS * bin_m,
        range_m=terms.bins * bin_m,
        floor=terms.floor,
        profile=np.maximum.reduceat(profile, edges),
    )
