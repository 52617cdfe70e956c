"""Finds how many conversions a reading should average, from the board's noise and its speed."""

import math
import time
from collections.abc import Callable, Sequence
from statistics import fmean, median, stdev

from hw.driver import Driver
from hw.probe.changes import steady_load
from hw.probe.finding import Finding

LOG_SLOPE_V_PER_DB = -0.0245  # an AD8318's
_WANTED_NOISE = 0.001  # of a detector's power; below that, other errors outweigh it
_LONGEST_S = 0.05  # for a reading, so that a sweep takes seconds and a calibration minutes
_USUAL, _MOST = 16, 4096
_SINGLES, _TIMINGS = 48, 3


def own_noise(readings: Sequence[Sequence[float]], volts_per_unit: Sequence[float]) -> float:
    """Returns a typical detector's relative noise, less what all have in common, which cancels in Γ."""
    rows = [[volts / unit for volts, unit in zip(row, volts_per_unit, strict=True)] for row in readings]
    columns = list(zip(*([value - fmean(row) for value in row] for row in rows), strict=True))
    typical: float = median(map(stdev, columns))
    return typical * math.sqrt(len(columns) / (len(columns) - 1))


def suited_average(noise: float, seconds_for: Callable[[int], float], timeout_s: float) -> int:
    """Returns the number of conversions that a reading should average, which is a power of two.

    The number is doubled while the noise calls for it or it costs little, and a reading stays quick. It costs
    little while a reading takes under twice as long as one conversion. `noise` is that of one conversion,
    and `seconds_for` times a reading of a given average.
    """
    average, cheap_s = 1, 2 * seconds_for(1)
    longest_s = min(max(_LONGEST_S, cheap_s), timeout_s / 4)
    while average < _MOST and (seconds := seconds_for(2 * average)) <= longest_s:
        is_needed = (noise / _WANTED_NOISE) ** 2 > math.sqrt(2) * average  # nearer to the next power of two
        if not (is_needed or (average < _USUAL and seconds <= cheap_s)):
            break
        average *= 2
    return average


def check_average(driver: Driver, freq_hz: int, logarithmic: bool, timeout_s: float) -> tuple[int, Finding]:
    """Measures the board's noise and speed. Returns the average that suits it, and a finding that says so."""
    board, load = driver.identity, steady_load(driver.identity)
    singles = [driver.measure(freq_hz, load).volts for _ in range(_SINGLES)]
    dark = driver.measure(freq_hz, "dark").volts if "dark" in board.loads else [0.0] * board.detectors
    signals = [
        fmean(column) - offset for column, offset in zip(zip(*singles, strict=True), dark, strict=True)
    ]
    # A relative change x of the power moves a logarithmic detector by x·slope·10 / ln 10.
    units = [
        LOG_SLOPE_V_PER_DB * 10 / math.log(10) if logarithmic else signal or math.inf for signal in signals
    ]
    noise, times = own_noise(singles, units), dict[int, float]()

    def seconds_for(average: int) -> float:
        for _ in range(_TIMINGS):
            began = time.monotonic()
            driver.measure(freq_hz, load, average=average)
            times[average] = min(time.monotonic() - began, times.get(average, math.inf))
        return times[average]

    average = suited_average(noise, seconds_for, timeout_s)
    left = noise / math.sqrt(average)
    detail = f"{average} suits it: {100 * left:.2f} % of noise in {1000 * times[average]:.1f} ms"
    more = "; more would be quieter, but slow" if left > math.sqrt(2) * _WANTED_NOISE else ""
    return average, Finding("ok", "average", detail + more)
