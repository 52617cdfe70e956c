"""Tests a claim of what is on the connector: what the load reads like, and whether a cable explains that.

A calibration that was made at another place on the line reads a load of true reflection g as

    m = e00 + t·g / (1 − e11·g).

The round trip t turns and shrinks all loads alike, and smoothly over frequency. The mismatches e00 and e11
are small. A wrong load, or two that are swapped, does not follow that.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calib.arrays import Complexes, Reals
from calib.measure.verification import COVERAGE

ALIKE = 0.05  # in Γ, beyond the uncertainties: far above what reconnecting a load does
_NEARER = 2.0  # a rival must be this many times nearer than what is claimed
_STRONG = 0.5  # the least |Γ| of a load that shows the round trip
REPEATS_TO = 0.02  # in Γ, beyond the uncertainties: several times what a worn connector repeats to
# A load may be this far from what the others predict, and further by twice their change, up to the most.
# The mismatch of a poor cable with its adapters, 0.12 at each end, explains the most.
_LEAST_SLACK, _MOST_SLACK = 0.1, 0.6
_LONGEST_S = 1e-6  # the round trip of the longest change of cable, about 100 m
_OFF_A_LINE = 0.15  # RMS, in radians: what mismatch and dispersion may add to the phase of a round trip
_CLEARER = 3.0  # a swap must fit a line this many times better
_LEAST_ROUND_TRIP, _MISMATCH = 0.5, 0.15  # between a board's switch and its connector
_FEWEST_POINTS = 3  # of a sweep that shows which way Γ turns


@dataclass(frozen=True, eq=False)
class Trace:
    """A load's Γ at a few frequencies, which all traces that are compared share. NaN is unknown."""

    gamma: Complexes
    u95: Reals

    def apart(self, other: "Trace") -> float:
        """Returns the RMS distance between the traces, or NaN if no frequency is known in both."""
        return _rms(self.gamma - other.gamma)

    def blur(self, other: "Trace") -> float:
        """Returns the RMS distance that the two traces' uncertainties could explain."""
        return COVERAGE * _rms(np.hypot(self.u95, other.u95))

    def is_like(self, other: "Trace") -> bool:
        """Returns whether the traces are near enough, given their uncertainties, to be of the same load."""
        return self.apart(other) <= ALIKE + self.blur(other)

    def repeats(self, other: "Trace") -> bool:
        """Returns whether the traces are as near as one load gives when it is connected again.

        One load is readable at the same frequencies each time. Without that test, two loads that meet at one
        frequency would pass for the same wherever the others are unknown.
        """
        same_frequencies = np.array_equal(np.isfinite(self.gamma), np.isfinite(other.gamma))
        return same_frequencies and self.apart(other) <= REPEATS_TO + self.blur(other)


def _rms(values: Complexes | Reals) -> float:
    """Returns the RMS size of the finite values, or NaN if there are none."""
    known = np.abs(values[np.isfinite(values)])
    return math.sqrt(np.mean(known**2)) if len(known) else math.nan


def likest(read: Trace, rivals: Mapping[str, Trace], claimed: Trace | None = None) -> str | None:
    """Names the load among `rivals` that `read` is most like, or returns None if it is like none.

    If a load is `claimed`, a rival is named only if it is much nearer than that load.
    """
    name = min(
        (name for name in rivals if read.is_like(rivals[name])),
        key=lambda name: read.apart(rivals[name]),
        default=None,
    )
    if name is None or claimed is None:
        return name
    excused = max(_NEARER * read.apart(rivals[name]), read.blur(claimed))
    return name if read.apart(claimed) > excused else None


@dataclass(frozen=True, eq=False)
class Cable:
    """A change of cable, as fitted to some loads: a load of true reflection g reads `offset + round_trip·g`.

    `change` is the furthest that one of those loads has moved.
    """

    offset: Complexes
    round_trip: Complexes
    change: float
    scale: float  # a factor on the slack, since what the fit leaves out may shrink with the round trip

    def predicts(self, true: Trace) -> Trace:
        """Returns how a load of this `true` Γ would read through the cable."""
        return Trace(self.offset + self.round_trip * true.gamma, true.u95)

    def explains(self, read: Trace, true: Trace, least_slack: float = _LEAST_SLACK) -> bool:
        """Returns whether `read` is near enough to how the `true` load would read through the cable.

        It is also True if the two have no frequency in common.
        """
        slack = self.scale * min(least_slack + 2 * self.change, _MOST_SLACK)
        return not read.apart(self.predicts(true)) > slack + read.blur(true)


def cable_shown_by(pairs: list[tuple[Trace, Trace]]) -> Cable | None:
    """Fits m = e00 + t·g to loads given as (read, true). Returns None if none reflects enough to show t.

    One load gives t alone, with e00 taken as 0. Two that lie well apart give both, and what is then left,
    from e11, shrinks with t.
    """
    pairs = [(read, true) for read, true in pairs if math.isfinite(read.apart(true))]
    if not any(_rms(true.gamma) > _STRONG for _, true in pairs):
        return None
    change = max(read.apart(true) for read, true in pairs)
    m, g = (np.array([trace.gamma for trace in side]) for side in zip(*pairs, strict=True))
    has_offset = 2 * _rms(g - g.mean(axis=0)) > _STRONG
    m_mean, g_mean = (side.mean(axis=0) * has_offset for side in (m, g))
    with np.errstate(all="ignore"):
        round_trip = ((m - m_mean) * (g - g_mean).conj()).sum(axis=0) / (np.abs(g - g_mean) ** 2).sum(axis=0)
    return Cable(m_mean - round_trip * g_mean, round_trip, change, _rms(round_trip) if has_offset else 1.0)


def off_a_line(freq_hz: Reals, round_trip: Complexes) -> float:
    """Returns the RMS angle between `round_trip` and the nearest exp(−2πj·f·τ), for τ of either sign.

    Only those delays are tried that fit at the middle frequency. One frequency is always on a line, and so
    are a few that lie close together or at irregular steps.
    """
    known = np.isfinite(round_trip)
    freq_hz, turns = freq_hz[known], np.angle(round_trip[known]) / (2 * np.pi)
    if len(freq_hz) < 2:
        return 0.0
    middle = len(freq_hz) // 2
    most = math.ceil(_LONGEST_S * freq_hz[middle])
    misses = turns - np.outer(np.arange(-most, most + 1) + turns[middle], freq_hz / freq_hz[middle])
    return float(2 * np.pi * np.sqrt(np.mean((misses - np.rint(misses)) ** 2, axis=1)).min())


def line_explains(freq_hz: Reals, read: Trace, true: Trace) -> bool:
    """Returns whether adding or removing some length of line would turn the `true` phase into that `read`.

    It is False for a load that reflects too little to tell.
    """
    with np.errstate(all="ignore"):
        return _rms(true.gamma) > _STRONG and off_a_line(freq_hz, read.gamma / true.gamma) < _OFF_A_LINE


def are_swapped(freq_hz: Reals, one: tuple[Trace, Trace], other: tuple[Trace, Trace]) -> bool:
    """Returns whether two opposite loads, each given as (read, claimed), have changed places.

    Their difference gives t = (m₁ − m₂) / (g₁ − g₂), free of mismatch to first order. A swap turns that into
    −t, which is half a turn at every frequency, and no line does that.
    """
    (m1, g1), (m2, g2) = ((read.gamma, true.gamma) for read, true in (one, other))
    if not _rms(g1 + g2) < _STRONG * _rms(g1 - g2):
        return False
    with np.errstate(all="ignore"):
        round_trip = (m1 - m2) / (g1 - g2)
    return off_a_line(freq_hz, round_trip) > max(_OFF_A_LINE, _CLEARER * off_a_line(freq_hz, -round_trip))


def has_size_of(read: Trace, true: Trace) -> bool:
    """Returns whether the `true` load, on the connector, could give the |Γ| that is `read` at the switch.

    Only sizes are compared, since the line from the switch to the connector turns the phase.
    """
    size, own = np.abs(read.gamma), np.abs(true.gamma)
    known = np.isfinite(size + own)
    fits = (size > _LEAST_ROUND_TRIP * own - _MISMATCH) & (size < own + _MISMATCH)
    return bool(known.any() and fits[known].all())


def sense_of_sweep(sweep: Trace) -> int:
    """Returns −1 if Γ turns clockwise as the frequency rises, +1 if the other way, and 0 if unclear.

    The sense is clear if no step is over a quarter turn, and none goes back by more than the uncertainty.
    """
    known = np.isfinite(sweep.gamma) & (sweep.gamma != 0)
    gamma = sweep.gamma[known]
    if len(gamma) < _FEWEST_POINTS:
        return 0
    steps, blur = np.angle(gamma[1:] / gamma[:-1]), COVERAGE * float(np.max(sweep.u95[known] / np.abs(gamma)))
    sense = int(np.sign(steps.sum()))
    steady = np.all((sense * steps > -blur) & (sense * steps < np.pi / 2))
    return sense if steady and abs(steps.sum()) > blur else 0
