"""The error that a converter's steps leave in a reading, which repeats do not show and averaging keeps.

Means of n conversions lie on a lattice of step/n. Where noise does not dither the converter, they also
crowd at whole steps. The coherence C = |mean exp(2πj·V/step)| measures that, and the variance is C²·step²/12.
"""

import numpy as np

from calib.arrays import Integers, Reals, groups_of
from calib.capture import Capture

_AVERAGES = np.unique([*(2 ** np.arange(11)), 3, 5, 10, 20, 25, 50, 100, 200])  # the n that are tried
_NEIGHBOURS = np.array([1, 0.81, 0.87, 0.93, 0.97, 1.03, 1.07, 1.13, 1.19])  # the period itself comes first
_FINEST = 2e-6  # of the values' range: a finer lattice is their printing, and does no harm
_FEWEST_VALUES = 5
_OFF_LATTICE = 0.1  # steps, by which a gap may miss a whole number of them
_MOST_DIVISIONS = 64  # of the smallest gap, that are tried as the step
_BY_CHANCE = 1e-5  # for each of those, so values on no lattice show one less than once in 1,000
_STANDS_OUT = 8.0  # times the C² of neighbouring periods, which the loads' own crowding raises too
_MOST_VALUES = 300  # for C, whose cost grows with them


def lattice(values: Reals) -> float:
    """Finds the step of which all differences between the values are multiples, or returns 0 if none is.

    A random gap comes within ε of a whole number of steps with a chance of 2·ε. One gap is spent on the step.
    """
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-9 * gaps.sum()]  # sums in another order differ in their last bits
    if len(gaps) + 1 < _FEWEST_VALUES:
        return 0.0
    for step in gaps.min() / np.arange(1, _MOST_DIVISIONS + 1):
        if step < _FINEST * gaps.sum():
            break
        for reach in (3, 20, 200, np.inf):  # each pass gives the step well enough to count longer gaps in it
            near = gaps[gaps < reach * gaps.min()]
            step = near.sum() / np.rint(near / step).sum()
        off = np.abs(gaps / step - np.rint(gaps / step)).max()
        if off < _OFF_LATTICE and (2 * off) ** (len(gaps) - 1) < _BY_CHANCE:
            return float(step)
    return 0.0


def quantization_noise(values: Reals, state: Integers) -> Reals:
    """Estimates each detector's RMS error of quantization, in the unit of the values.

    It is 0 if the values show no steps. Rows of one `state` are repeats.
    """
    steps = np.array([lattice(column) for column in values.T])
    # The detectors share a converter, and a reference that hardly moves does not show its step.
    steps = np.where(steps > 0, steps, steps.max())
    if not steps.any():
        return steps
    sample = values[np.unique(state, return_index=True)[1]]
    sample = sample[:: len(sample) // _MOST_VALUES + 1]
    periods = _AVERAGES[:, None, None] * _NEIGHBOURS[:, None] * steps
    coherence = np.abs(np.exp(2j * np.pi * sample[:, None, None] / periods).mean(axis=0))
    squares = (coherence**2).mean(axis=2)  # (averages, neighbours), over all detectors
    background = np.maximum(squares[:, 1:].mean(axis=1), 1 / len(sample))  # random values give 1 / count
    crowding = np.where(squares[:, 0] > _STANDS_OUT * background, squares[:, 0], 0.0)
    # The converter's own step is n times the lattice's. With no crowding, the lattice's rounding is left.
    return np.asarray(steps * np.sqrt(max(1.0, (crowding * _AVERAGES**2).max()) / 12))


def quantization_in(capture: Capture) -> Reals:
    """Estimates each detector's RMS error of quantization in a capture, in the unit of its values."""
    state = groups_of(capture.freq_hz, capture.load, capture.integers("level"), capture.integers("step"))
    return quantization_noise(capture.values, state)
