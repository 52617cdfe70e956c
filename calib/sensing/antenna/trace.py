"""Interpolates |Γ| between a sweep's points, and bounds how far the truth may lie from that."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from calib.arrays import Complexes, Mask, Reals
from calib.sensing.sweep import MOST_BRIDGED, Gap, Sweep
from calib.statistics import U95_PER_SIGMA

_NEIGHBOURS = 4  # which fix a cubic
_MEDIAN_PER_SIGMA = 0.6745  # of a normal error's size
_STANDS_OUT = 5.0  # noise alone puts the largest of ten departures this far over their median once in 200
_OVER_USUAL = 2  # times the median departure, or u95: up to there a departure is noise or ripple
_LEAST_USUAL = 1e-4  # a file's rounding is no stray
_MOST_STRAYS = 5  # that are looked for, since each suspect costs a set of cubics
_SINGLE_STEP = 1.5  # times the median step; a longer one spans a missing point
_NARROWEST_SEEN = 0.15  # steps; a narrower resonance is not told from a curve in the trace
_MOST_BETWEEN, _MOST_SAMPLES = 32, 100_000  # of the fine grid, in a step and in all: they bound its cost


def _departures(freq_hz: Reals, values: Complexes | Reals) -> Reals:
    """Gives each point's distance from the cubic through its four neighbours, scaled to one point's noise.

    The cubic predicts Σ wᵢ·yᵢ. If each point has the noise σ, then y − Σ wᵢ·yᵢ has σ·√(1 + Σ wᵢ²).
    """
    own = np.arange(len(freq_hz))[:, None]
    first = np.clip(own - _NEIGHBOURS // 2, 0, len(own) - _NEIGHBOURS - 1)  # at an end, all lie on one side
    window = first + np.arange(_NEIGHBOURS + 1)
    others = window[window != own].reshape(-1, _NEIGHBOURS)
    x = freq_hz[others] - freq_hz[own]
    # Lagrange's weights at x = 0: the product over j ≠ i of x_j / (x_j − x_i).
    # The diagonal of `gaps` is x_j, so that the factor for j = i is 1.
    gaps = x[:, None, :] - x[:, :, None] + np.eye(_NEIGHBOURS) * x[:, None, :]
    weights = np.prod(x[:, None, :] / gaps, axis=2)
    predicted = np.sum(weights * values[others], axis=1)
    return np.asarray(np.abs(values - predicted) / np.sqrt(1 + np.sum(weights**2, axis=1)))


def _unwound(sweep: Sweep) -> Complexes:
    """Gives Γ with its mean turn per hertz taken out, since a cable turns Γ faster than a cubic follows.

    The turn of a step is arg Σ Γₖ₊₁·Γₖ*. That weights each step by |Γ|², so the bottom of a dip, where the
    phase swings and is mostly noise, counts little. The resonance's two estimates weight all steps alike.
    """
    steps, gamma = np.diff(sweep.freq_hz), sweep.gamma
    single = steps <= _SINGLE_STEP * np.median(steps)
    turn = np.angle(np.sum((gamma[1:] * gamma[:-1].conj())[single])) / steps[single].mean()
    return np.asarray(gamma * np.exp(-1j * turn * (sweep.freq_hz - sweep.freq_hz[0])))


def strays(sweep: Sweep) -> Mask:
    """Marks the points that dip out of an otherwise smooth trace, as when a synthesizer glitches.

    A lone peak stays, since it may be a narrow fault: nothing that is left out makes the match look better.
    """
    freq_hz, size, stray = sweep.freq_hz, np.abs(sweep.gamma), np.zeros(len(sweep), dtype=bool)
    if len(sweep) <= 2 * _NEIGHBOURS:
        return stray
    unwound = _unwound(sweep)
    departures = _departures(freq_hz, unwound)
    usual = max(float(np.median(departures)), _LEAST_USUAL)
    # A stray point also throws out the departures of its neighbours.
    for suspect in np.argsort(-departures)[: _MOST_STRAYS * (_NEIGHBOURS + 1)]:
        near = np.abs(np.arange(len(sweep)) - suspect) <= _NEIGHBOURS + 1
        near[suspect] = False
        without = _departures(freq_hz[near], unwound[near]).max()
        # A dip that is narrower than the step is one point too, but its tails show in the neighbours.
        narrow_dip = suspect == np.argmin(size) and without > _STANDS_OUT * usual
        stands_out = departures[suspect] > _STANDS_OUT * max(without, _OVER_USUAL * usual)
        stray[suspect] = stands_out and not narrow_dip
    padded = np.pad(size, 1, mode="reflect")
    under_its_neighbours = size < (padded[:-2] + padded[2:]) / 2
    return np.asarray(stray & under_its_neighbours)


@dataclass(frozen=True, eq=False)
class Trace:
    """The curve of |Γ| on a grid finer than the sweep's, with its 95 % bounds `least` and `most`.

    It has no samples in the sweep's `gaps`.
    """

    freq_hz: Reals
    magnitude: Reals
    least: Reals
    most: Reals
    gaps: Sequence[Gap] = ()

    def band_around(self, sample: int) -> slice:
        """Gives the samples that no gap separates from this one."""
        starts = self.freq_hz.searchsorted([after for _, after in self.gaps])
        ends = np.concatenate([[0], starts, [len(self.freq_hz)]]).astype(int)
        number = ends.searchsorted(sample, side="right")
        return slice(int(ends[number - 1]), int(ends[number]))


def _u95(sweep: Sweep) -> Reals:
    """Gives each point's stated u95, or else estimates one from the scatter of |Γ|.

    The estimate is from the median departure, which a few sharp dips do not raise.
    """
    if sweep.u95 is not None:
        return sweep.u95
    sigma = np.median(_departures(sweep.freq_hz, np.abs(sweep.gamma))) / _MEDIAN_PER_SIGMA
    return np.full(len(sweep), U95_PER_SIGMA * sigma)


def holes(sweep: Sweep) -> dict[int, int]:
    """Finds the runs of missing points that cannot be bridged, as {index of the next good point: length}.

    Such a run is too long, or it is all that was swept of a band.
    """
    places, counts = np.unique(np.searchsorted(sweep.freq_hz, sweep.missing_hz), return_counts=True)
    starts = [0, *sweep.freq_hz.searchsorted([after for _, after in sweep.gaps_hz]), len(sweep)]
    of_lost_bands = {start for start, stop in pairwise(starts) if start == stop}
    runs = zip(places.tolist(), counts.tolist(), strict=True)
    return {at: count for at, count in runs if count > MOST_BRIDGED or at in of_lost_bands}


def _unseen(sweep: Sweep, u95: Reals) -> Reals:
    """Gives how far |Γ| may be off in the middle of each step, for what is too narrow for the steps to show.

    A resonance that is a fraction w of a step wide can take |Γ| from 1 to 0 between two points, and throws
    them off a smooth curve by about w. A trace that is merely curved departs far less, so small departures
    count with their square. Where points are missing in a row, anything may lie there.
    """
    # The departures are computed afresh, since the strays, which inflated their neighbours', are now gone.
    departures = _departures(sweep.freq_hz, _unwound(sweep))
    noise_and_ripple = _OVER_USUAL * np.maximum(u95, np.median(departures))
    departures = np.maximum(departures - noise_and_ripple, 0)
    nearer = np.minimum(departures[:-1], departures[1:])
    is_hole = np.isin(np.arange(1, len(sweep)), list(holes(sweep)))
    return np.where(is_hole, 1.0, np.minimum((nearer / _NARROWEST_SEEN) ** 2, 1.0))


def trace_of(sweep: Sweep, gaps: Sequence[Gap] = ()) -> Trace:
    """Interpolates a sweep's |Γ| onto a fine grid, with a lower and an upper bound.

    It interpolates P = |Γ|², which unlike |Γ| is round at the bottom of a dip, and unlike Γ has no delay.
    Between two points, P is the straight line plus c·(f − f₀)·(f − f₁). The next point on either side gives a
    value of c, the second divided difference. The smaller is used, or 0 if their signs differ, and their
    difference is the margin. To that margin are added u95, and what the steps are too wide to show. The side
    of a gap is treated like an end of the sweep.
    """
    freq_hz, power = sweep.freq_hz, np.abs(sweep.gamma) ** 2
    slopes = np.diff(power) / np.diff(freq_hz)
    bends = np.pad(np.diff(slopes) / (freq_hz[2:] - freq_hz[:-2]), 1)
    is_gap = np.isin(np.arange(1, len(sweep)), freq_hz.searchsorted([after for _, after in gaps]))
    bends[:-1][is_gap] = bends[1:][is_gap] = 0
    left, right = bends[:-1], bends[1:]
    smaller = np.where(np.abs(left) < np.abs(right), left, right)
    bend = np.where(left * right > 0, smaller, 0.0)

    between = int(np.clip(_MOST_SAMPLES // len(sweep), 1, _MOST_BETWEEN))
    place = np.arange((len(sweep) - 1) * between + 1) / between  # of each fine sample, in steps
    step = np.minimum(place, len(bend) - 1).astype(int)  # in which it lies
    fine_hz = np.interp(place, np.arange(len(sweep)), freq_hz)
    arc = (fine_hz - freq_hz[step]) * (fine_hz - freq_hz[step + 1])
    curve = np.interp(fine_hz, freq_hz, power) + bend[step] * arc
    margin = np.abs((left - right)[step] * arc)
    magnitude, least, most = np.sqrt(np.maximum([curve, curve - margin, curve + margin], 0))
    u95 = _u95(sweep)
    # 4·t·(1 − t) is 1 in the middle of a step, and 0 at the measured points.
    unseen = _unseen(sweep, u95)[step] * 4 * (place - step) * (step + 1 - place)
    reach = np.interp(fine_hz, freq_hz, u95) + unseen
    measured = ~is_gap[step] | (place % 1 == 0)
    curves = (fine_hz, magnitude, np.maximum(least - reach, 0), most + reach)
    freq_hz, magnitude, least, most = (one[measured] for one in curves)
    return Trace(freq_hz, magnitude, least, most, gaps)
