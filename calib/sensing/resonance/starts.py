"""Where the fit of a resonance starts. `x` is the frequency in spans from the sweep's centre."""

import math

import numpy as np

from calib.arrays import Complexes, Reals

_STARTS, _MOST_POINTS = 2, 1001
_TURNS_IN_DOUBT, _MOST_TURNS_IN_DOUBT = 1.5, 100.0


def _delays(x: Reals, gamma: Complexes) -> Reals:
    """Those to try, around the phase's slope over the closely spaced points, to which the resonator adds."""
    steps, angles = np.diff(x), np.angle(gamma[1:] * gamma[:-1].conj())
    close = steps <= 1.5 * np.median(steps)
    reach = min(_TURNS_IN_DOUBT / steps[close].sum(), _MOST_TURNS_IN_DOUBT)
    slope = -angles[close].sum() / steps[close].sum() / (2 * np.pi)
    return np.asarray(slope + np.linspace(-reach, reach, 1 + round(16 * reach)))


def starts_for(x: Reals, gamma: Complexes) -> list[Reals]:
    """The best of a grid of delays, centres and widths, on each point of which A and B are linear."""
    speed = np.abs(np.diff(gamma)) / np.diff(x)
    marks = (x[np.argmin(np.abs(gamma))], np.convolve(x, [0.5, 0.5], "valid")[np.argmax(speed)])
    turns = _delays(x, gamma)
    widths = 2.0 ** -np.arange(math.ceil(math.log2(len(x))))
    poles = [(centre, width) for width in widths[:5] for centre in np.arange(-0.5, 0.51, width / 2)]
    poles += [(centre, width) for width in widths[2:] for centre in marks]
    stride = -(-len(x) // _MOST_POINTS)
    kept = (np.arange(len(x)) % stride == 0) | (np.abs(x - marks[0]) < 50 / len(x))
    x, gamma = x[kept], gamma[kept]
    circles = 1 / (1 + 2j * (x - np.array(poles)[:, :1]) / np.array(poles)[:, 1:])
    turned = gamma * np.exp(2j * np.pi * turns[:, None] * x)
    # The term in x stands for the delay between two of the grid's.
    plain = np.linalg.qr(np.array([np.ones_like(x), x]).T)[0]
    shapes, rest = (values - values @ plain @ plain.T for values in (circles, turned))
    explained = np.abs(rest @ shapes.conj().T) ** 2 / np.sum(np.abs(shapes) ** 2, axis=1)
    left = np.sum(np.abs(rest) ** 2, axis=1)[:, None] - explained
    starts = []
    for delay in np.argsort(left.min(axis=1))[:_STARTS]:
        pole = np.argmin(left[delay])
        a, b = np.linalg.lstsq(np.array([np.ones_like(x), circles[pole]]).T, turned[delay])[0]
        starts.append(
            np.array([a.real, a.imag, b.real, b.imag, poles[pole][0], np.log(poles[pole][1]), turns[delay]])
        )
    return starts
