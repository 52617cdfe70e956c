"""Where the fit of a resonance starts. `x` is the frequency in spans from the sweep's centre."""

import math

import numpy as np

from calib.arrays import Complexes, Reals

_STARTS = 2  # delays from which the fit is tried. Each costs a fit
_SINGLE_STEP = 1.5  # times the median step. Over a longer one, the phase may have wrapped
_UNKNOWN_TURNS = 1.5  # over the single steps together; the resonator itself adds up to 1
_MOST_UNKNOWN_TURNS = 100.0  # over the span, which bounds the grid where those steps cover little of it
_DELAYS_PER_TURN = 8  # so the nearest is off by 11° at most, at the ends of the sweep
_WIDTHS_EVERYWHERE = 5  # from 1 to 1/16 of the span, a width is tried at every centre
_TOO_WIDE_FOR_MARKS = 2  # and from 1/4 down, also at the two places that the sweep itself marks
_MOST_POINTS = 1001  # a longer sweep is thinned, since the search's cost grows with it
_KEPT_AROUND_THE_DIP = 50  # steps either side, so that thinning loses no narrow resonance


def _delays(x: Reals, gamma: Complexes) -> Reals:
    """Gives the delays to try, in turns a span, around the phase's mean slope −Σ arg(Γₖ₊₁·Γₖ*) / (2π·Σ Δx).

    A plain sum of angles has an error with a known bound, which the grid can cover: a resonator adds one
    turn at most. The estimates in `strays` and in the antenna's `trace` are used as they are, with no search.
    """
    steps, angles = np.diff(x), np.angle(gamma[1:] * gamma[:-1].conj())
    single = steps <= _SINGLE_STEP * np.median(steps)
    reach = min(_UNKNOWN_TURNS / steps[single].sum(), _MOST_UNKNOWN_TURNS)
    slope = -angles[single].sum() / steps[single].sum() / (2 * np.pi)
    return np.asarray(slope + np.linspace(-reach, reach, 1 + round(2 * _DELAYS_PER_TURN * reach)))


def _poles(x: Reals, gamma: Complexes) -> Reals:
    """Gives the centres and widths to try, (poles, 2). Widths halve from the span down to a step or two."""
    speed, midpoints = np.abs(np.diff(gamma)) / np.diff(x), (x[1:] + x[:-1]) / 2
    marks = (x[np.argmin(np.abs(gamma))], midpoints[np.argmax(speed)])  # Γ is least, and moves fastest
    widths = 2.0 ** -np.arange(math.ceil(math.log2(len(x))))
    everywhere = [
        (centre, width)
        for width in widths[:_WIDTHS_EVERYWHERE]
        for centre in np.arange(-0.5, 0.51, width / 2)  # both ends included
    ]
    at_marks = [(centre, width) for width in widths[_TOO_WIDE_FOR_MARKS:] for centre in marks]
    return np.array(everywhere + at_marks)


def _thinned(x: Reals, gamma: Complexes) -> tuple[Reals, Complexes]:
    """Thins a long sweep evenly, but keeps every point around its deepest dip."""
    evenly = np.arange(len(x)) % math.ceil(len(x) / _MOST_POINTS) == 0
    around_the_dip = np.abs(x - x[np.argmin(np.abs(gamma))]) < _KEPT_AROUND_THE_DIP / len(x)
    kept = evenly | around_the_dip
    return x[kept], gamma[kept]


def starts_for(x: Reals, gamma: Complexes) -> list[Reals]:
    """Gives parameters from which to start the fit: the best few of a grid of delays, centres and widths.

    With the delay taken out, the sweep is y = A + B·c, where c = 1 / (1 + 2j·(x − centre) / width). Once a
    straight line in x is taken out of both y and c, the best B leaves |y|² − |cᴴ·y|² / |c|².
    """
    turns, poles = _delays(x, gamma), _poles(x, gamma)
    x, gamma = _thinned(x, gamma)
    centres, widths = poles.T
    circles = 1 / (1 + 2j * (x - centres[:, None]) / widths[:, None])
    turned = gamma * np.exp(2j * np.pi * turns[:, None] * x)
    # The term in x stands for the delay between two of the grid's.
    plain = np.linalg.qr(np.array([np.ones_like(x), x]).T)[0]
    shapes, rest = (values - values @ plain @ plain.T for values in (circles, turned))
    explained = np.abs(rest @ shapes.conj().T) ** 2 / np.sum(np.abs(shapes) ** 2, axis=1)
    left = np.sum(np.abs(rest) ** 2, axis=1)[:, None] - explained  # (delays, poles)
    starts = []
    for delay in np.argsort(left.min(axis=1))[:_STARTS]:
        pole = np.argmin(left[delay])
        a, b = np.linalg.lstsq(np.array([np.ones_like(x), circles[pole]]).T, turned[delay])[0]
        starts.append(
            np.array([a.real, a.imag, b.real, b.imag, centres[pole], np.log(widths[pole]), turns[delay]])
        )
    return starts
