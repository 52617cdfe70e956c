"""Groups a fit's terms into reflections."""

from typing import NamedTuple

import numpy as np

from calib.arrays import Integers, Reals
from calib.sensing.cable.axis import RESOLUTION_BINS, apart

_TAIL_BINS = 3.5  # the fit leaves gaps of up to this between the terms of a smooth tail
_RINGING = 0.1  # what rings reflects much of the wave: this is left of it behind some 15 dB
VALLEY = 0.5  # of the lesser summit: the 6 dB by which the resolution is defined


class Peak(NamedTuple):
    """A reflection or an echo, as the port sees it. The distance is negative before the port."""

    distance_m: float
    distance_u95_m: float
    size: float
    size_u95: float
    fade: float  # it surely weakens by this many nepers over the span
    phase: float  # in the middle of the sweep


def groups(delays: Reals, sizes: Reals, bins: int) -> list[Integers]:
    """Groups the terms that make one reflection, and returns the indices of each group.

    Terms that are not resolved belong together, unless they only form a valley between two reflections. This
    is a watershed: from the strongest down, each term joins its neighbours, under the highest summit. So a
    faint term does not join two steps. A term that has joined a strong one is in its tail, and takes weaker
    ones from further behind, so that an antenna's ringing is one reflection.
    """
    summit = np.full(len(sizes), -1)  # for each term, the strongest of its group; −1 until its turn
    for term in np.argsort(-sizes):
        has_joined = summit != np.arange(len(sizes))
        rings = has_joined & (sizes[summit] > _RINGING)
        in_a_tail = rings & ((delays[term] - delays) % bins < _TAIL_BINS)
        near = in_a_tail | (apart(delays, delays[term], bins) < RESOLUTION_BINS)
        summits = np.unique(summit[near & (summit >= 0)])
        summit[term] = summits[np.argmax(sizes[summits])] if len(summits) else term
        with_no_valley = summits[VALLEY * sizes[summits] < sizes[term]]
        summit[np.isin(summit, with_no_valley)] = summit[term]
    return [np.flatnonzero(summit == one) for one in np.unique(summit)]
