"""Tells reflections from the waves that go back and forth between them.

A wave that returns from d₂, turns at d₁ and returns again from d₃ seems to come from d₂ + d₃ − d₁. If the
port sees those three as a₁, a₂ and a₃, and the first takes no power, it sees the echo as

    −a₁*·a₂·a₃ / (L₁²·(1 − |a₁ / L₁|²))

where L₁ is what the line passes to d₁ and back. The port can turn `RESIDUE` of a wave, and yet show no peak.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

from calib.sensing.cable.axis import RESIDUE, Axis
from calib.sensing.cable.peaks import Peak

_SPARE = 1.5  # an echo's size over the predicted one, as sizes are averages over the band
_CLEARLY = 1.2  # stronger than another, though other echoes fall on both
_UNSEEN_GAIN = 1.4  # the 1 / L₁ that any cable is granted, 3 dB, unless an end shows its loss
_TOTAL = (0.9, 1.2)  # an open or a short, once the loss is taken out as well as it is known
_LEAKED = 0.2  # of its own size: about the most that gets through one of 0.9, there and back
_FAINTEST_END = 0.1  # a fainter one's slope tells little, and its echoes are seldom seen


class Echoes:
    """`peaks` are a sweep's, by distance, and `gain` is 1 / L by the stated loss."""

    def __init__(self, peaks: list[Peak], axis: Axis, gain: Callable[[float], float]) -> None:
        self._axis, self._gain = axis, gain
        self._port = Peak(0.0, axis.bin_m / 4, RESIDUE / _SPARE, 0.0, 0.0, 0.0)
        self._end_m, self._to_the_end = self._end(peaks)

    def _end(self, peaks: list[Peak]) -> tuple[float, float]:
        """The distance and L of an open or short that has nothing but echoes and faint peaks behind it."""
        for number, peak in enumerate(peaks):
            nearer = [one for one in peaks[:number] if one.size < 1]
            shadow = math.prod(1 - one.size**2 for one in nearer)
            if peak.distance_m > 0 and peak.size > _FAINTEST_END and self._is_total(peak, peak.size / shadow):
                passed = min(peak.size, 1.0)
                most = max(_largest_echo(nearer, peak.distance_m, passed, RESIDUE), _LEAKED * passed)
                if all(behind.size < most for behind in peaks[number + 1 :]):
                    return peak.distance_m, passed
        return math.inf, 1.0

    def _is_total(self, peak: Peak, size: float) -> bool:
        """By the stated loss, or by its own slope: a cable has no loss at 0 Hz.

        A loss that grows as fⁿ is slope·f / n, and n lies between ½ (skin effect) and 1 (dielectric).
        """
        nepers = max(peak.fade, 0) * self._axis.middle_in_spans
        low, high = (math.log(limit / size) for limit in _TOTAL)
        return size * self._gain(peak.distance_m) >= _TOTAL[0] or low / 2 <= nepers <= high

    def _gain_to(self, first: Peak, second: Peak, in_phase: bool) -> float:
        """The most that 1 / L₁ may be. A slope can mislead, so it counts only with an echo's very phase."""
        at_m = max(first.distance_m, 0)
        if math.isfinite(self._end_m):
            return float(self._to_the_end ** -min(at_m / self._end_m, 1))
        passive = -math.log(max(first.size, second.size ** (at_m / max(second.distance_m, self._axis.bin_m))))
        by_slope = min(2 * first.fade * self._axis.middle_in_spans, passive) if in_phase else 0.0
        return max(_UNSEEN_GAIN, self._gain(at_m), math.exp(by_slope))

    def _predicted(self, one: Peak, first: Peak, second: Peak, third: Peak) -> float:
        """The size of this echo, along both its paths if d₂ and d₃ differ."""
        size = (1 + (second is not third)) * first.size * second.size * third.size
        if first is self._port:
            return size
        turn = one.phase - (math.pi - first.phase + second.phase + third.phase)
        gain = self._gain_to(first, second, in_phase=math.cos(turn) > math.cos(math.pi / 4))
        return size * gain**2 / (1 - min(first.size * gain, _TOTAL[0]) ** 2)

    def _as_echo(self, one: Peak, causes: list[Peak], needed: set[Peak]) -> Peak | None:
        """At its true distance, if the echoes that fall on it explain its size. Each has a `needed` cause."""
        axis, strong = self._axis, sorted(cause for cause in causes if _SPARE * cause.size > one.size)
        echoes = []
        for first in [*strong, self._port]:
            behind = [cause for cause in strong if cause.distance_m > first.distance_m + axis.bin_m]
            for second, third in combinations_with_replacement(behind, 2):
                place = second.distance_m + third.distance_m - first.distance_m
                reach = axis.bin_m / 4 + first.distance_u95_m + second.distance_u95_m + third.distance_u95_m
                off = abs(math.remainder(one.distance_m - place, axis.range_m))
                if off < min(reach, axis.resolution_m) and needed & {first, second, third}:
                    echoes.append((self._predicted(one, first, second, third), place))
        if one.size < _SPARE * sum(size for size, _ in echoes):
            return one._replace(distance_m=max(echoes)[1])
        return None

    def without(self, found: list[Peak], known: Sequence[Peak] | None = None) -> list[Peak]:
        """Those that are no echo. Of changes, `known` are the reflections: only a change makes new echoes."""
        end_m = self._end_m + self._axis.bin_m
        # An end alone makes no echo but off the port. A changed end changes all that was behind it.
        causes_m, port = (self._end_m, RESIDUE) if known is None else (end_m, 0.0)
        real: list[Peak] = []
        echoes: list[Peak] = []

        def rank(peak: Peak) -> float:
            """An echo off an end is nearly as strong as its cause, which is likelier to be nearer."""
            return -peak.size * _SPARE ** ((peak.distance_m < end_m) + (peak.distance_m < self._axis.bin_m))

        for one in sorted(found, key=rank):
            # Wrapped, the two are mirror images. Where either could be the new fault, both are listed.
            in_doubt = known is not None and one.distance_m < end_m
            needed = {cause for cause in real if not in_doubt or cause.size > _CLEARLY * one.size}
            echo = self._as_echo(one, [*(known or ()), *real, *echoes], needed)
            if not echo and one.distance_m > end_m:
                nearer = [cause for cause in real if cause.distance_m < causes_m]
                echo = one if one.size < _largest_echo(nearer, self._end_m, self._to_the_end, port) else None
            (echoes if echo else real).append(echo or one)
        return sorted(real)


def _largest_echo(nearer: list[Peak], end_m: float, passed: float, port: float) -> float:
    """Off an end at d, a₂ = a₃ = L and L₁ = L^(d₁ / d), so an echo is a₁·L^(2 − 2·d₁ / d)."""
    sizes = (one.size * passed ** (2 - 2 * min(max(one.distance_m, 0) / end_m, 1)) for one in nearer)
    return _SPARE * max(sizes, default=0) + port * passed**2
