"""The error that a converter's steps leave in a reading, which repeats do not show and averaging keeps.

Means of n conversions lie on a lattice of step/n. Where noise does not dither the converter, they also
crowd at whole steps. The coherence C = |mean exp(2πj·V/step)| measures that, and C·step²/12 the variance.
"""

import numpy as np

from calib.arrays import Reals

_AVERAGES = np.unique([*(2 ** np.arange(11)), 3, 5, 10, 20, 25, 50, 100, 200])
_FINEST = 2e-6  # of the values' range: a finer lattice is their printing, and does no harm
_FEWEST_STEPS = 8  # over that range: at a coarser period, it is the loads that crowd
_FEWEST_VALUES = 5
_OFF_LATTICE = 0.1
_MOST_DIVISIONS = 64
_CHANCE = 5.0  # times the C² of random values
_MOST_VALUES = 1000


def lattice(values: Reals) -> float:
    """The step of which all differences are multiples, or 0."""
    gaps = np.sort(np.diff(np.unique(values)))
    gaps = gaps[gaps > 1e-9 * gaps.sum()]  # sums in another order differ in their last bits
    if len(gaps) + 1 < _FEWEST_VALUES:
        return 0.0
    for step in gaps[0] / np.arange(1, _MOST_DIVISIONS + 1):
        if step < _FINEST * gaps.sum():
            break
        near = gaps[gaps < 100 * gaps[0]]  # the step is not known well enough to count longer gaps in it
        counts = np.rint(near / step)
        step = near.sum() / counts.sum()
        off = np.abs(near / step - counts).max()
        if (2 * off) ** (len(np.unique(counts)) - 1) < 1e-4 and off < _OFF_LATTICE:
            return float(step)
    return 0.0


def quantization_noise(values: Reals, states: Reals) -> Reals:
    """By detector. `values` are all the readings, and `states` one of each set of repeats."""
    steps = np.array([lattice(column) for column in values.T])
    # The detectors share a converter, and a reference that hardly moves does not show its step.
    steps = np.where(steps > 0, steps, steps.max())
    if not steps.any():
        return steps
    states = states[:: len(states) // _MOST_VALUES + 1]
    periods = _AVERAGES[:, None] * steps
    squares = np.abs(np.exp(2j * np.pi * states[:, None] / periods).mean(axis=0)) ** 2
    spanned = periods * _FEWEST_STEPS < np.subtract(*np.quantile(states, [0.75, 0.25], axis=0))
    pooled = (squares * spanned).sum(axis=1) / np.maximum(spanned.sum(axis=1), 1)
    coherence = np.sqrt(pooled * (pooled * len(states) > _CHANCE))
    return np.asarray(steps * np.sqrt(max(1.0, (coherence * _AVERAGES**2).max()) / 12))
