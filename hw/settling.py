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
_SETTLED = 1e-4  # of the change: a dark reading after a strong one needs this little
MOST_REPEATS = 12


def share_held(before: Sample, early: Sample, late: Sample) -> float:
    """Returns the share of the previous setting's reading, `before`, that the `early` reading still holds.

    That is how far `early` lies from `late` on the way to `before`. The way is taken from the middle of
    `early` and `late`, so that its noise does not correlate with their difference.
    """
    held = whole = 0.0
    for b, e, late_v in zip(before.volts, early.volts, late.volts, strict=True):
        along = b - (e + late_v) / 2
        held += (e - late_v) * along
        whole += (b - late_v) * along
    return held / whole if whole > 0 else 0.0


def shows_lag(shares: Sequence[float]) -> bool:
    """Says whether the shares held after TRIALS changes show a lag that is both harmful and beyond chance."""
    return fmean(shares) > max(_HARMLESS, _SURE * stdev(shares) / math.sqrt(len(shares)))


def _readings_to_settle(share: float) -> int:
    """Returns how many readings to throw away if the first holds this share, up to MOST_REPEATS.

    A filter's lag falls by the same share with each reading, so n readings leave shareⁿ.
    """
    if share >= _SETTLED ** (1 / MOST_REPEATS):
        return MOST_REPEATS
    return math.ceil(math.log(_SETTLED) / math.log(share))


class Settling:
    """Learns how many readings to throw away after a change.

    The first changes of load, of frequency and of level that lead to an internal load are trials, with one
    reading more. The device may move by itself, and so is never tried.
    """

    def __init__(self) -> None:
        self.presumed = 0  # from an earlier run, until the trials of this one are over
        self._latest: tuple[Measure, Sample] | None = None
        self._discards = 0
        self._shares: defaultdict[str, list[float]] = defaultdict(list)

    @property
    def discards(self) -> int:
        """The number of readings to throw away after a change: as learnt, or as presumed if that is more."""
        return max(self._discards, self.presumed)

    def trusts(self, before: Measure | None, request: Measure) -> bool:
        """Says whether the first reading of this request will do, with no trial and nothing thrown away."""
        change = _change(before, request) if before else None
        return not self.discards and not (change and self._is_on_trial(change, request))

    def saw(self, request: Measure, sample: Sample) -> None:
        """Records a reading that was taken without `settled`, so that the next change is measured from it."""
        self._latest = request, sample

    def _is_on_trial(self, change: str, request: Measure) -> bool:
        """Says whether a request is a trial: it is not for the device, and its change needs more trials."""
        return request.load != "dut" and len(self._shares[change]) < TRIALS

    def settled(self, request: Measure, read: Callable[[], Sample]) -> Sample:
        """Returns a settled reading for the request, which after a change may take several repeats.

        `read` makes this request once. A change that is on trial takes at least two readings, and may raise
        `discards` for later changes.
        """
        latest, sample, repeats = self._latest, read(), 0
        if latest and (change := _change(latest[0], request)):
            repeats = self.discards
            if self._is_on_trial(change, request):
                early, sample = sample, read()
                repeats = self._learn(change, share_held(latest[1], early, sample)) - 1
        for _ in range(repeats):
            sample = read()
        self._latest = request, sample
        return sample

    def _learn(self, change: str, share: float) -> int:
        """Records a trial's share, and returns the number of readings to throw away in this trial.

        If the last trial of this kind of change confirms a lag, it raises `discards` and logs a warning.
        """
        shares = self._shares[change]
        shares.append(share)
        if len(shares) == TRIALS and shows_lag(shares):
            self._discards = max(self._discards, _readings_to_settle(fmean(shares)))
            log.warning(
                "the board has not settled: the first reading after a change of %s holds %.1f%% of the one "
                "before, so %d are thrown away after each change; %s",
                change,
                100 * fmean(shares),
                self._discards,
                REMEDY,
            )
        if all(len(tried) == TRIALS for tried in self._shares.values()):
            self.presumed = 0
        return max(self.discards, _readings_to_settle(share) if share > _GROSS else 0)


def _change(before: Measure, now: Measure) -> str | None:
    """Names what changes between two requests: the load, else the frequency, else the level; or None."""
    if before.load != now.load:
        return "load"
    if before.freq_hz != now.freq_hz:
        return "frequency"
    return "level" if (before.level, before.step) != (now.level, now.step) else None
