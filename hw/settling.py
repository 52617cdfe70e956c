"""Copes with a board that answers before it has settled, by repeating the reading after each change."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from statistics import fmean, stdev

from hw.protocol import Measure, Sample

log = logging.getLogger(__name__)

TRIALS = 8
REMEDY = "make the firmware wait longer after each change"
_HARMLESS = 0.002  # of the change, which moves Γ by about as much
_SURE = 6.0  # standard errors; by chance, one set of eight trials in 4,000 shows this much
_GROSS = 0.03  # far beyond the noise of a usable board, so that one trial is reason enough to wait
_MOST_REPEATS = 8


def share_held(before: Sample, early: Sample, late: Sample) -> float:
    """How far `early` lies from `late` towards `before`, as a share of that way.

    The way is taken from the middle of the two, so that its noise does not correlate with their difference.
    """
    held = whole = 0.0
    for b, e, late_v in zip(before.volts, early.volts, late.volts, strict=True):
        along = b - (e + late_v) / 2
        held += (e - late_v) * along
        whole += (b - late_v) * along
    return held / whole if whole > 0 else 0.0


def shows_lag(shares: Sequence[float]) -> bool:
    """Of TRIALS changes."""
    return fmean(shares) > max(_HARMLESS, _SURE * stdev(shares) / math.sqrt(len(shares)))


class Settling:
    """Learns how many readings to throw away after a change of load, of frequency, and of level.

    The first changes of each kind that lead to an internal load are trials, with one reading more. The
    device may move by itself, and so is never tried.
    """

    def __init__(self) -> None:
        self._latest: tuple[Measure, Sample] | None = None
        self._discards: defaultdict[str, int] = defaultdict(int)
        self._shares: defaultdict[str, list[float]] = defaultdict(list)

    def settled(self, request: Measure, read: Callable[[], Sample]) -> Sample:
        """`read` makes this request once."""
        latest, sample = self._latest, read()
        if latest and (changes := _changes(latest[0], request)):
            for _ in range(max(self._discards[change] for change in changes)):
                sample = read()
            if request.load != "dut" and len(self._shares[changes[0]]) < TRIALS:
                sample = self._tried(changes[0], latest[1], sample, read)
        self._latest = request, sample
        return sample

    def _tried(self, change: str, before: Sample, early: Sample, read: Callable[[], Sample]) -> Sample:
        late, shares = read(), self._shares[change]
        shares.append(share_held(before, early, late))
        for _ in range(_MOST_REPEATS):
            if share_held(before, early, late) < _GROSS:
                break
            early, late = late, read()
        if len(shares) == TRIALS and shows_lag(shares) and self._discards[change] < _MOST_REPEATS:
            self._discards[change] += 1
            log.warning(
                "the board has not settled: reading %d after a change of %s holds %.1f%% of the one before, "
                "and is thrown away from now on; %s",
                self._discards[change],
                change,
                100 * fmean(shares),
                REMEDY,
            )
            shares.clear()  # the next reading is on trial now
        return late


def _changes(before: Measure, now: Measure) -> list[str]:
    differs = {
        "load": before.load != now.load,
        "frequency": before.freq_hz != now.freq_hz,
        "level": (before.level, before.step) != (now.level, now.step),
    }
    return [change for change, changed in differs.items() if changed]
