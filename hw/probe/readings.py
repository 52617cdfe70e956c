"""Whether a board's source, switch and detectors give readings that can be calibrated."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from itertools import combinations, pairwise
from statistics import fmean, median, stdev

from hw.driver import Driver
from hw.probe.changes import steady_load
from hw.probe.finding import Finding
from hw.protocol import CLIPPED, UNLOCKED
from hw.wiring import ADVICE

_REFERENCE_SWING = 1 / 3  # of the least of the others', over the loads
_COARSE_STEPS, _POOR_SHARE = 1000, 0.25
_REPEATS = 4
_SPREAD_KEPT = 0.8  # diodes keep less once the level has fallen by 2 dB
_NOISE_REPEATS = 12
_NOISY = 0.01
_DISTINCT_SIGMAS = 5
_DISTINCT_FRACTION = 0.002  # drift between two readings that the repeats of either do not show


@dataclass(frozen=True)
class _Point:
    """Repeated readings of one setting: each detector's mean and σ, all flags seen, and the median time."""

    means: list[float]
    sigmas: list[float]
    flags: int
    seconds: float

    def differs_in(self, other: "_Point", detector: int) -> bool:
        """Says whether a detector's means at the two settings differ by more than noise and drift explain."""
        noise = math.hypot(self.sigmas[detector], other.sigmas[detector])
        limit = _DISTINCT_SIGMAS * noise + _DISTINCT_FRACTION * abs(self.means[detector])
        return abs(self.means[detector] - other.means[detector]) > limit

    def differs(self, other: "_Point") -> bool:
        """Says whether any detector tells the two settings apart."""
        return any(self.differs_in(other, detector) for detector in range(len(self.means)))


def _names(detectors: Iterable[int]) -> str:
    """Names the detectors at these indices, such as `v1, v3`."""
    return ", ".join(f"v{detector + 1}" for detector in detectors)


def _clipped(points: Iterable[_Point]) -> str:
    """Names the detectors that clipped at any of these settings. The text is empty if none did."""
    flags = {point.flags & CLIPPED for point in points}
    return _names(
        detector for detector in range(CLIPPED.bit_length()) if any(bits >> detector & 1 for bits in flags)
    )


def _figures(values: Iterable[float], unit: str) -> str:
    """Lists values with three digits each. Rounding first keeps 2050 from being written as 2.05e+03."""
    return f"{', '.join(format(float(f'{value:.3g}'), 'g') for value in values)} {unit}"


class ReadingChecks:
    """Checks of a board's readings. Creating it reads every load and level, and the step attenuator.

    `sees_clipping` is false if the driver can never flag clipping.
    """

    def __init__(self, driver: Driver, freq_hz: int, average: int, *, sees_clipping: bool) -> None:
        self._driver = driver
        self._board = board = driver.identity
        self._all = range(board.detectors)
        self._freq_hz = freq_hz
        self._average = average
        self._sees_clipping = sees_clipping
        self._internal = [load for load in board.loads if load not in ("dut", "dark")]
        steady = steady_load(board)
        self._operating = self._read(steady, repeats=_NOISE_REPEATS)
        self._dark = self._read("dark") if "dark" in board.loads else None
        self._loads = {load: self._read(load) for load in ("dut", *self._internal)}
        self._levels = [self._read(steady, level=level) for level in range(board.levels) if board.levels > 1]
        self._step = self._read(steady, step=True) if board.has_step else None

    def _read(
        self,
        load: str,
        freq_hz: int | None = None,
        *,
        level: int | None = None,
        step: bool = False,
        repeats: int = _REPEATS,
    ) -> _Point:
        """Reads one setting `repeats` times, and returns the statistics."""
        volts, seconds, flags = [], [], 0
        for _ in range(repeats):
            start = time.monotonic()
            sample = self._driver.measure(
                freq_hz or self._freq_hz, load, level=level, step=step, average=self._average
            )
            seconds.append(time.monotonic() - start)
            volts.append(sample.volts)
            flags |= sample.flags
        channels = list(zip(*volts, strict=True))
        return _Point(list(map(fmean, channels)), list(map(stdev, channels)), flags, median(seconds))

    def findings(self) -> Iterator[Finding]:
        """Runs the checks, other than `converter`, and yields a finding for each."""
        milliseconds = self._operating.seconds * 1000
        yield Finding(
            "ok", "round trip", f"{milliseconds:.1f} ms for a reading that averages {self._average}"
        )
        yield self._offsets()
        yield self._noise()
        yield self._clipping()
        yield self._detectors()
        yield self._source()
        yield self._switch()
        yield self._junction()
        yield self._link()

    def _offsets(self) -> Finding:
        """Reports the dark offsets, and fails if turning the source off changes nothing."""
        if self._dark is None:
            return Finding("skip", "offsets", "the board cannot turn its source off")
        if not self._dark.differs(self._operating):
            return Finding("FAIL", "offsets", "dark reads like a load: the source is always on, or never")
        return Finding("ok", "offsets", _figures((mean * 1e3 for mean in self._dark.means), "mV"))

    def _noise(self) -> Finding:
        """Reports each detector's noise, and warns if it is over 1 % of the signal or is zero."""
        point = self._operating
        offsets = self._dark.means if self._dark else [0.0] * len(self._all)
        detail = _figures((sigma * 1e6 for sigma in point.sigmas), "µV rms")
        signals = [abs(mean - offset) for mean, offset in zip(point.means, offsets, strict=True)]
        if noisy := _names(i for i in self._all if point.sigmas[i] > _NOISY * signals[i]):
            return Finding("warn", "noise", f"{detail}; over 1 % of the signal in {noisy}: average more")
        if frozen := _names(i for i in self._all if point.sigmas[i] == 0):
            return Finding("warn", "noise", f"{detail}; none in {frozen}: stuck, clipped, or a coarse ADC")
        return Finding("ok", "noise", detail)

    def _clipping(self) -> Finding:
        """Fails if a detector clips at the operating level, and warns if one clips only at other levels."""
        if not self._sees_clipping:
            return Finding("skip", "clipping", "give the ADC's range with --clip")
        if names := _clipped([*self._loads.values(), *filter(None, [self._dark])]):
            return Finding(
                "FAIL", "clipping", f"{names} at the operating level: check the drive and the offsets"
            )
        if names := _clipped(self._levels):
            return Finding("warn", "clipping", f"{names} at some levels, which cannot serve to linearize")
        return Finding("ok", "clipping", "none")

    def _detectors(self) -> Finding:
        """Fails if a detector reads the same at every setting."""
        points = [*self._loads.values(), *self._levels, *filter(None, [self._dark, self._step])]
        if len(points) == 1:
            volts = _figures(self._operating.means, "V")
            return Finding(
                "skip", "detectors", f"{volts}; change the load by hand, and see that v1 to v3 move"
            )
        # A good reference hardly sees the load, so only a change of the source shows that it is alive.
        judged = self._all if self._dark or self._levels or self._step else self._all[:3]
        if dead := _names(
            i for i in judged if not any(a.differs_in(b, i) for a, b in combinations(points, 2))
        ):
            return Finding("FAIL", "detectors", f"no response from {dead}")
        return Finding("ok", "detectors", f"{_names(judged)} respond")

    def _source(self) -> Finding:
        """Checks that the source locks, that the step and levels act, and that the levels fall in order."""
        if any(point.flags & UNLOCKED for point in self._loads.values()):
            return Finding("FAIL", "source", f"not locked at {self._freq_hz} Hz: {ADVICE['lock']}")
        if self._step and not self._step.differs(self._operating):
            return Finding("FAIL", "source", "the step attenuator changes nothing")
        if self._levels and not self._levels[0].differs(self._levels[-1]):
            return Finding("FAIL", "source", f"the first level reads like the last: {ADVICE['attenuator']}")
        if not self._levels_fall():
            return Finding(
                "warn", "source", f"the levels do not fall in order from level 0: {ADVICE['attenuator']}"
            )
        working = [name for name, read in (("the levels", self._levels), ("the step", self._step)) if read]
        return Finding(
            "ok", "source", "; ".join(["locked", *(f"{name} can be switched" for name in working)])
        )

    def are_logarithmic(self) -> bool | None:
        """Reads the loads at two levels, and returns True for logarithmic detectors and False for diodes.

        Loads differ by the same volts at any level on a logarithmic detector, and draw together on a diode.
        Returns None if the board lacks the levels or the loads to tell.
        """
        if len(self._internal) < 2 or not self._levels or not self._levels[0].differs(self._levels[-1]):
            return None
        spreads = []
        count = len(self._levels)
        for level in (0, max(min(3, count - 1), count // 3)):  # weaker ones may reach a detector's floor
            points = [self._read(load, level=level, repeats=2).means for load in self._internal]
            spreads.append(sum(map(stdev, zip(*points, strict=True))))
        return spreads[1] > _SPREAD_KEPT * spreads[0]

    def _levels_fall(self) -> bool:
        """Says whether the last detector shows no level to be stronger than the one before it."""
        if not self._levels:
            return True
        # Volts may rise or fall with power, but always move towards the dark reading as it weakens.
        weakest = (self._dark or self._levels[-1]).means[-1]
        return not any(
            abs(after.means[-1] - weakest) > abs(before.means[-1] - weakest) and after.differs_in(before, -1)
            for before, after in pairwise(self._levels)
        )

    def _switch(self) -> Finding:
        """Fails if any two internal loads read alike."""
        if len(self._internal) < 2:
            return Finding("skip", "loads", "no internal loads: connect the standards by hand to calibrate")
        alike = [pair for pair in combinations(self._internal, 2) if not self._distinct(*pair)]
        if alike:
            pairs = "; ".join(f"{first} and {second}" for first, second in alike[:5])
            more = f" and {len(alike) - 5} more pairs" if len(alike) > 5 else ""
            return Finding("FAIL", "loads", f"{pairs}{more} read alike: {ADVICE['switch']}")
        return Finding("ok", "loads", f"all {len(self._internal)} read differently")

    def _distinct(self, first: str, second: str) -> bool:
        """Says whether two loads read differently.

        If they seem alike, both are read at the band's edges too.
        """
        if self._loads[first].differs(self._loads[second]):
            return True
        # Two sound loads of unequal delay may meet at one frequency.
        edges = {self._board.fmin_hz, self._board.fmax_hz} - {self._freq_hz}
        return any(self._read(first, edge).differs(self._read(second, edge)) for edge in sorted(edges))

    def _junction(self) -> Finding:
        """Reports the kind of junction, and warns if a detector other than v4 acts as the reference."""
        if len(self._all) == 3:
            return Finding("ok", "junction", "a five-port: with three detectors, no reading checks itself")
        if len(self._internal) < 3:
            return Finding("skip", "junction", "no internal loads: calibrate, and see the report")
        dark = self._dark.means if self._dark else [0.0] * 4
        signals = [[abs(self._loads[load].means[i] - dark[i]) for load in self._internal] for i in self._all]
        swings = [(max(signal) - min(signal)) / (max(signal) or 1) for signal in signals]
        least, second = sorted(self._all, key=swings.__getitem__)[:2]
        if swings[least] >= _REFERENCE_SWING * swings[second]:
            return Finding("ok", "junction", "a six-port with no reference detector, such as a correlator")
        if least != 3:
            return Finding(
                "warn", "junction", f"{_names([least])} hardly sees the load: a reference must be v4"
            )
        return Finding("ok", "junction", "a six-port with v4 as its reference")

    def converter(self, step_of: Callable[[list[float]], float], range_v: float | None) -> Finding:
        """Reads single conversions, and warns if the strongest signal uses too little of the ADC's range.

        `step_of` finds the ADC's step among single conversions. `range_v` is its range, if that is known.
        """
        loads = [*self._loads] * math.ceil(_NOISE_REPEATS / len(self._loads))
        singles = [self._driver.measure(self._freq_hz, load, average=1).volts for load in sorted(loads * 2)]
        step = max(step_of(list(channel)) for channel in zip(*singles, strict=True))
        dark = self._dark.means if self._dark else [0.0] * 4
        signal = max(
            abs(point.means[i] - dark[i])
            for point in (*self._loads.values(), *self._levels)
            for i in self._all
        )
        detail = f"the strongest signal is {signal:.3g} V"
        detail += f", {signal / step:.0f} steps" if step else ""
        detail += f", {signal / range_v:.0%} of the range" if range_v else ""
        coarse = signal < _COARSE_STEPS * step
        if (range_v and signal < _POOR_SHARE * range_v and (coarse or not step)) or (coarse and not range_v):
            return Finding("warn", "ADC range", f"{detail}: amplify it if the range allows, or average more")
        return Finding("ok", "ADC range", detail)

    def _link(self) -> Finding:
        """Warns if the driver has counted any retries, timeouts, bad lines or stale replies."""
        counts = asdict(self._driver.counters)
        if trouble := [f"{name.replace('_', ' ')}: {count}" for name, count in counts.items() if count]:
            return Finding("warn", "link", f"{', '.join(trouble)}; check the cable")
        return Finding("ok", "link", "no line lost or damaged")


Survey = ReadingChecks  # its released name
