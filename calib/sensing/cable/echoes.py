"""Tells a cable's real reflections from echoes, the waves that go back and forth between them.

A wave that returns from d₂, turns at d₁ and returns again from d₃ seems to come from d₂ + d₃ − d₁. Let the
fault at d₁ be an impedance z in series, or an admittance z in shunt. It reflects ±z / (z + 2) and passes
S₂₁ = 2 / (z + 2). If the port sees the three as a₁, a₂ and a₃, it sees the echo as

    exp(2j·arg z)·a₁*·a₂·a₃ / (L₁²·|S₂₁|²)

where L₁ is what the line and the nearer faults pass to d₁ and back. So the echo's phase tells a fault that
takes no power (a reactance, or a step of impedance), which passes 1 − |Γ|², from a resistance, which passes
(1 − |Γ|)². The port can turn `RESIDUE` of a wave, and yet show no peak.

`Echoes.without` judges the peaks from the strongest down, so that causes come before their echoes. A peak is
an echo if one of these holds, and otherwise a reflection:

1. It lies where echoes of peaks already judged fall, and they are large enough to explain it (`_as_echo`).
2. It lies behind the cable's end, and is below the largest echo expected off that end (`_largest_echo`).
3. It lies behind an open or a short, and is faint, yet more than could have passed that (`_hides`).

L₁ has two parts. The *shadow* is what the nearer faults pass, there and back. The line's own part comes from
the stated loss, from the size of the *end* (an open or a short), or from a peak's *fade* with frequency.
Shadows and the end are found from the faults, so the constructor makes a first pass without either.

Throughout, `first`, `second` and `third` are the peaks at d₁, d₂ and d₃. A *gain* is 1 / L.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

from calib.sensing.cable.axis import RESIDUE, Axis
from calib.sensing.cable.peaks import Peak
from calib.sensing.cable.result import TOTAL_REFLECTION

# These margins are choices. Each trades an echo that is listed as a fault against a fault that is taken for
# an echo, and bench/cables.py counts both on simulated cables.
_SPARE = 1.5  # an echo's size over the predicted one, as sizes are averages over the band
_CLEARLY = 1.2  # the ratio at which one peak is surely the stronger, though echoes fall on both
_UNSEEN_GAIN = 1.4  # the 1 / L₁ that any cable is granted, 3 dB, unless an end shows its loss
_TOTAL = (TOTAL_REFLECTION, 1.2)  # an open or a short, once the loss is taken out as well as it is known
_LEAKED = 0.2  # of an end's size: about the most that gets through an end of 0.9, there and back
_FAINTEST_END = 0.1  # a fainter end's slope tells little, and its echoes are seldom seen
_STEEPER = 0.5  # nepers over the span, beyond a fade's error: no loss makes the nearer of two fade faster
_LATE_BINS = 5.0  # the fit puts pieces of a fading fault's echo up to 4.3 bins behind its place
_OFF_PLACE_BINS = 0.25  # how far any echo may miss its place, beyond its causes' u95
_IN_PHASE = math.cos(math.pi / 4)  # within 45° of the turn that a resistance or a lossless fault gives


class Echoes:
    """A filter that removes echoes from a list of peaks, given the faults and the end that one sweep shows.

    `peaks` are all that sweep's peaks, by distance. `gain` gives 1 / L at a distance, by the stated loss.
    """

    def __init__(self, peaks: list[Peak], axis: Axis, gain: Callable[[float], float]) -> None:
        self._axis, self._gain = axis, gain
        # The port, as a cause that shows no peak. `RESIDUE` is a bound already, and so gets no `_SPARE`.
        self._port = Peak(0.0, _OFF_PLACE_BINS * axis.bin_m, RESIDUE / _SPARE, 0.0, 0.0, 0.0)
        # An echo casts no shadow and is no end, so a first pass sets the obvious echoes aside.
        self._shadows: dict[Peak, float] = {}
        self._end_m, self._line = math.inf, 1.0
        faults = self.without(peaks)
        self._shadows = self._find_shadows(faults, peaks)
        self._end_m, self._line = self._find_end(faults)

    def _place(self, one: Peak, first: Peak, second: Peak, third: Peak) -> float | None:
        """Returns the true distance of `one` if it lies where the echo of the other three falls, else None.

        Distances wrap round at the range, so the true distance may lie beyond it.
        A fault that fades with frequency, such as a DC block, stores the wave. So its echo fades and is late.
        """
        axis, place = self._axis, second.distance_m + third.distance_m - first.distance_m
        unsure = first.distance_u95_m + second.distance_u95_m + third.distance_u95_m
        reach = min(_OFF_PLACE_BINS * axis.bin_m + unsure, axis.resolution_m)
        stored = min(first.fade, one.fade) > max(min(second.fade, third.fade), 0) + _STEEPER
        off = math.remainder(one.distance_m - place, axis.range_m)
        latest = _LATE_BINS * axis.bin_m if stored else reach
        return place + off if -reach < off < latest else None

    def _find_shadows(self, faults: list[Peak], peaks: list[Peak]) -> dict[Peak, float]:
        """Estimates |S₂₁|² of each fault, from its size and the phase of one of its echoes.

        That is the echo between the fault and the strongest fault behind it. A fault is left out of the
        result if no such echo is among `peaks`.
        """
        shadows: dict[Peak, float] = {}
        for number, first in enumerate(faults[:-1]):
            second = max(faults[number + 1 :], key=_size)
            weaker = (one for one in peaks if one.size < min(first.size, second.size))
            if echoes := [one for one in weaker if self._place(one, first, second, second) is not None]:
                size = first.size * self._gain(first.distance_m) / math.prod(shadows.values())
                shadows[first] = _passed(size, _turn(max(echoes, key=_size), first, second, second))
        return shadows

    def _shadow(self, distance_m: float) -> float:
        """Returns the share of a wave's amplitude that the faults before this distance pass, both ways."""
        nearer_m = distance_m - self._axis.bin_m
        return math.prod(passed for one, passed in self._shadows.items() if one.distance_m < nearer_m)

    def _find_end(self, faults: list[Peak]) -> tuple[float, float]:
        """Finds the cable's end: the nearest open or short with only echoes and faint peaks behind it.

        Returns its distance and the line's own L to there and back, or (inf, 1.0) if there is no end.
        """
        for number, peak in enumerate(faults):
            size = peak.size / self._shadow(peak.distance_m)
            if peak.distance_m > 0 and size > _FAINTEST_END and self._is_total(peak, size):
                end = peak.distance_m, min(size, 1.0)
                most = max(self._largest_echo(faults[:number], *end, RESIDUE), _LEAKED * min(peak.size, 1.0))
                if all(behind.size < most for behind in faults[number + 1 :]):
                    return end
        return math.inf, 1.0

    def _largest_echo(self, nearer: list[Peak], end_m: float, line: float, port: float) -> float:
        """Returns the size below which a peak behind the end counts as an echo, wherever it lies.

        It is the largest echo between the end and a `nearer` fault, plus the echo off a port that reflects
        `port`. Off an end at d, a₂ = a₃ is L (`line`) times the shadow, and the line's part of L₁ is
        L^(d₁ / d). As no place is checked, the limit is kept low: without 1 / |S₂₁|², it stays below a strong
        first echo.
        """
        passed = line * self._shadow(end_m)

        def size(one: Peak) -> float:
            to_it = line ** min(max(one.distance_m, 0) / end_m, 1) * self._shadow(one.distance_m)
            return float(one.size * (passed / to_it) ** 2)

        return _SPARE * max(map(size, nearer), default=0) + port * passed**2

    def _is_total(self, peak: Peak, size: float) -> bool:
        """Checks whether a peak could be an open or a short, once the line's loss is taken out.

        `size` is the peak's size with the shadow taken out. The loss is the stated one, or else is inferred
        from the peak's slope, since a cable has no loss at 0 Hz.
        A loss that grows as fⁿ is slope·f / n, and n lies between ½ (skin effect) and 1 (dielectric). So it
        is from `nepers` to twice that, and some loss in between must bring the size within `_TOTAL`.
        """
        nepers = max(peak.fade, 0) * self._axis.middle_in_spans
        low, high = (math.log(limit / size) for limit in _TOTAL)
        return size * self._gain(peak.distance_m) >= _TOTAL[0] or low / 2 <= nepers <= high

    def _gain_to(self, first: Peak, second: Peak, in_phase: bool) -> float:
        """Returns the largest plausible gain of the line up to `first`: the line's part of 1 / L₁.

        An end at d shows the line's L, of which L^(d₁ / d) lies before `first`. With no end, the slope of
        `first` gives a loss of up to 2·slope·f, but never so much that `first` or `second` would reflect more
        than 1. A slope can mislead, so it counts only if the peak being judged is `in_phase` with an echo.
        """
        at_m = max(first.distance_m, 0)
        if math.isfinite(self._end_m):
            return max(self._gain(at_m), math.pow(self._line, -min(at_m / self._end_m, 1)))
        share_of_the_way = at_m / max(second.distance_m, self._axis.bin_m)
        passive = -math.log(max(first.size, second.size**share_of_the_way))
        by_slope = min(2 * first.fade * self._axis.middle_in_spans, passive) if in_phase else 0.0
        return max(_UNSEEN_GAIN, self._gain(at_m), math.exp(by_slope))

    def _predicted_size(self, one: Peak, first: Peak, second: Peak, third: Peak) -> float:
        """Predicts the size of the echo of `first`, `second` and `third`, by the module's formula.

        Both paths count if d₂ and d₃ differ. `one` is the peak being judged, and only its phase is used. The
        result is the larger of two predictions: for a lossless `first`, and for the kind that phase implies.
        """
        paths = 1 if second is third else 2
        size = paths * first.size * second.size * third.size
        if first is self._port:
            return size
        turn = _turn(one, first, second, third)
        in_phase = abs(math.cos(turn)) > _IN_PHASE
        stated, most = self._gain(first.distance_m), self._gain_to(first, second, in_phase)
        # A peak out of phase may be a real reflection, so it gets a guessed loss or a resistance, not both.
        shadow = self._shadow(first.distance_m)
        if_lossless = (most / shadow, math.pi)
        by_its_phase = ((most if in_phase else stated) / shadow, turn)
        return max(
            size * gain**2 / _passed(first.size * gain, angle) for gain, angle in (if_lossless, by_its_phase)
        )

    def _as_echo(self, one: Peak, causes: list[Peak], needed: set[Peak]) -> Peak | None:
        """Returns `one` moved to its true distance if echoes of `causes` explain its size, else None.

        The echoes that fall on it are summed, and the largest gives the distance. An echo counts only if at
        least one of its three causes is in `needed`. The port is always tried as a `first`.
        """
        axis, strong = self._axis, sorted(cause for cause in causes if _SPARE * cause.size > one.size)
        echoes = []
        for first in [*strong, self._port]:
            behind = [cause for cause in strong if cause.distance_m > first.distance_m + axis.bin_m]
            for second, third in combinations_with_replacement(behind, 2):
                place = self._place(one, first, second, third)
                if place is not None and needed & {first, second, third}:
                    echoes.append((self._predicted_size(one, first, second, third), place))
        if one.size < _SPARE * sum(size for size, _ in echoes):
            _, place_of_the_largest = max(echoes)
            return one._replace(distance_m=place_of_the_largest)
        return None

    def _hides(self, end: Peak, one: Peak, found: list[Peak]) -> bool:
        """Checks whether `end` is an open or a short, and lets through less than the faint peak behind it.

        A reflection a passes at most 1 − |a|². But a fault before an end that lies beyond the range seems to
        be behind it too. So a peak stays listed if it is not faint, or if its echo off that end shows.
        """
        behind = [peak for peak in found if peak.distance_m > end.distance_m + self._axis.bin_m]
        if one not in behind or one.size >= _LEAKED * end.size:
            return False
        has_a_cable = end.distance_m > self._axis.resolution_m
        if has_a_cable and any(self._place(echo, one, end, end) is not None for echo in set(behind) - {one}):
            return False
        gain = self._gain(end.distance_m)
        nepers = 2 * end.fade * self._axis.middle_in_spans  # see `_is_total`
        # Only a cable before it can cause a loss, and none that would make it more than total.
        if has_a_cable and nepers <= math.log(_TOTAL[1] / end.size):
            gain = max(gain, math.exp(nepers))
        return end.size * gain >= TOTAL_REFLECTION and one.size * gain > 1 - (end.size * gain) ** 2

    def without(self, found: list[Peak], known: Sequence[Peak] | None = None) -> list[Peak]:
        """Returns the peaks of `found` that are not echoes, by distance.

        If `found` holds the changes since a baseline, pass the sweep's reflections as `known`. They can then
        take part in an echo, but only together with a change, since nothing else makes a new echo.
        """
        end_m = self._end_m + self._axis.bin_m
        # An end alone makes no echo but off the port. A changed end changes all that was behind it.
        causes_m = self._end_m if known is None else end_m
        port = RESIDUE if known is None else 0.0
        real: list[Peak] = []
        echoes: list[Peak] = []

        def rank(peak: Peak) -> float:
            """Sorts the strongest first, with a head start for lying up to the end, and another at the port.

            An echo off an end is nearly as strong as its cause, and the nearer peak is likelier the cause.
            """
            up_to_the_end, at_the_port = peak.distance_m < end_m, peak.distance_m < self._axis.bin_m
            head_starts = [up_to_the_end, at_the_port].count(True)
            return -peak.size * _SPARE**head_starts

        for one in sorted(found, key=rank):
            # Wrapped round the range, a change and its echo off the end are mirror images. Where either
            # could be the new fault, both are listed.
            ambiguous = known is not None and one.distance_m < end_m
            needed = {cause for cause in real if not ambiguous or cause.size > _CLEARLY * one.size}
            echo = self._as_echo(one, [*(known or ()), *real, *echoes], needed)
            if echo is None and one.distance_m > end_m:  # behind an end, an echo needs no known place
                nearer = [cause for cause in real if cause.distance_m < causes_m]
                if one.size < self._largest_echo(nearer, self._end_m, self._line, port):
                    echo = one
            if echo is None and known is None and any(self._hides(end, one, found) for end in real):
                echo = one
            if echo is None:
                real.append(one)
            else:
                echoes.append(echo)
        return sorted(real)


def _size(peak: Peak) -> float:
    return peak.size


def _turn(echo: Peak, first: Peak, second: Peak, third: Peak) -> float:
    """Returns 2·arg z of `first`, from the phase of `echo`: 0 for a resistance, ±π for a lossless fault."""
    return echo.phase + first.phase - second.phase - third.phase


def _passed(size: float, turn: float) -> float:
    """Returns |S₂₁|² of a fault whose |Γ| is `size` and whose 2·arg z is `turn`.

    As S₂₁ ± Γ = 1, |S₂₁|² + 2·|S₂₁|·|Γ|·cos(arg z) + |Γ|² = 1. `size` is capped, so the result is never 0.
    """
    size = min(size, _TOTAL[0])
    resistive = size * abs(math.cos(turn / 2))
    return (math.sqrt(1 - size**2 + resistive**2) - resistive) ** 2
