"""One of the user's alarms: a limit on a figure of the readings, or of a result."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from daemon.alarms.estimates import Estimate, of_reading, of_result
from daemon.alarms.wording import crossing, ranges
from daemon.conditions import Use
from daemon.figures import OF_READINGS, SWEEPS_MISSED, Figure, is_against_baseline
from daemon.payloads import Reading
from daemon.runtime.pacing import Hold
from daemon.sensing.results import Found
from daemon.settings import ThresholdSettings

WHOLE_SWEEP = 0  # stands for the frequency, where a result has tripped
_RESTATE_AT = 0.25  # the change in the excess over the limit that is worth a new cause


class Moment(NamedTuple):
    """A point in time, both in seconds and in sweeps read, since one sweep may take minutes."""

    seconds: float
    sweeps: float


_NEVER = Moment(-math.inf, -math.inf)


class Threshold:
    """Judges values against one limit, with hysteresis and a hold time.

    Each frequency trips and clears by itself, and the alarm stands while any is in `tripped`. A result counts
    as the one frequency `WHOLE_SWEEP`.

    `source` is the result's name and the figure, unless the quantity is a figure of the readings. With no
    `polled`, readings at any frequency count. `blind` says that it could not judge before a restart.
    """

    def __init__(
        self,
        settings: ThresholdSettings,
        tripped: Iterable[int] = (),
        polled: Sequence[int] = (),
        source: tuple[str, Figure] | None = None,
        *,
        blind: bool = False,
    ) -> None:
        self.result_name = source[0] if source else None
        self._figure = source[1] if source else OF_READINGS[settings.quantity]
        self.tripped = set(tripped)
        self._settings = settings
        self._sign = 1 if settings.above is not None else -1
        self._holds: dict[int, Hold] = {}
        self._excesses: dict[int, float] = {}  # how far past the limit each frequency last was
        self._stated_excess: float | None = None
        self._distance_m: float | None = None
        self._judged = False
        self._moment: Moment | None = None  # of the latest turn of the main loop
        self._judged_at: dict[int, Moment | None] = {}  # by watched frequency, the longest ago first
        self.poll(polled)
        if blind:
            self._judged_at = dict.fromkeys(self._judged_at, _NEVER)

    def poll(self, polled: Sequence[int]) -> None:
        """Sets the polled frequencies, and forgets any trip at others, which could never clear."""
        self._polled = polled
        watched = [WHOLE_SWEEP] if self.result_name else self._settings.frequencies_hz or polled
        self._live = set(watched) if self.result_name or not polled else set(watched) & set(polled)
        self._lacking = len(self._live) < len(watched)
        if watched:
            self.tripped &= self._live
        self._holds = {key: hold for key, hold in self._holds.items() if key in self._live}
        kept = {key: moment for key, moment in self._judged_at.items() if key in self._live}
        self._judged_at = kept | dict.fromkeys(self._live - kept.keys(), self._moment)

    def blind(self, moment: Moment, *, flowing: bool) -> bool:
        """Says whether the threshold cannot judge. Call it at every turn, since it also notes the time.

        It is blind if a frequency that it watches is not polled, or has missed its turns and gone unjudged
        for `blind_after_s`. `flowing` says whether readings are coming at all.
        """
        if self._moment is None:  # its time begins now
            self._judged_at = {key: judged or moment for key, judged in self._judged_at.items()}
        self._moment = moment
        overdue = False
        for key, judged in self._judged_at.items():
            seconds, sweeps = judged or moment
            missed = not flowing or moment.sweeps - sweeps >= SWEEPS_MISSED
            if not (missed and moment.seconds - seconds >= self._settings.blind_after_s):
                break
            self._judged_at[key], overdue = _NEVER, True  # so that only a judgement ends it
            if judged != _NEVER:
                self._holds.pop(key, None)  # what happened meanwhile is not known
        return overdue or self._lacking

    def wait_anew(self, moment: Moment) -> None:
        """Restarts the wait for a value. One that is blind already stays so until it has judged."""
        self._judged_at = {key: at if at == _NEVER else moment for key, at in self._judged_at.items()}

    @property
    def decided(self) -> bool:
        """Whether its state is known: it has tripped, or has judged with no hold time still running."""
        return bool(self.tripped) or (self._judged and not self._holds)

    @property
    def is_against_baseline(self) -> bool:
        return is_against_baseline(self._figure)

    @property
    def has_value(self) -> bool:
        """Whether a value past the limit is known for a tripped frequency. After a restart, none is yet."""
        return not self.tripped.isdisjoint(self._excesses)

    @property
    def cause(self) -> str | None:
        """The alarm's cause in words, with the worst value and where it is, or None if nothing has tripped.

        The value that was stated is remembered, and stays until the worst has really moved.
        """
        if not self.tripped:
            self._stated_excess = None
            return None
        worst = max((self._excesses[key] for key in self.tripped if key in self._excesses), default=None)
        stated, limit, figure = self._stated_excess, self._settings.limit, self._figure
        if worst is not None and not (stated and math.isclose(worst, stated, rel_tol=_RESTATE_AT)):
            self._stated_excess = stated = worst
        side = "above" if self._sign > 0 else "below"
        text = crossing(
            figure.label, figure.unit, limit + self._sign * stated if stated else None, side, limit
        )
        if self.result_name:
            return text if self._distance_m is None else f"{text}, at {self._distance_m:z.1f} m"
        return f"{text}, at {ranges(self.tripped, self._polled)}"

    def add(
        self,
        reading: Reading,
        baseline: Mapping[int, tuple[float, float]],
        now: float,
        use: Use | None = None,
    ) -> None:
        """Judges a reading, if its frequency is watched and it is of any use.

        A reading that was in flight during `configure` may be of a frequency that is no longer polled.
        """
        freq_hz = reading["freq_hz"]
        watched = freq_hz in self._live or not (self._polled or self._live)
        if watched and (estimate := of_reading(reading, self._settings.quantity, baseline.get(freq_hz), use)):
            self._judge(freq_hz, estimate, now)

    def add_result(self, found: Found) -> None:
        """Judges a result, if it is of any use, and keeps the distance that it gives for the cause."""
        if estimate := of_result(found, self._figure, absent=-self._sign * math.inf):
            if (distance_m := found.payload.get(self._figure.distance)) is not None:
                self._distance_m = distance_m
            self._judge(WHOLE_SWEEP, estimate, found.swept_s)

    def _judge(self, key: int, estimate: Estimate, now: float) -> None:
        """Trips or clears the frequency `key`, once its values have been on the other side for `hold_s`.

        Only an estimate whose bounds are both on one side counts. Any other changes nothing.
        """
        limit, tripped = self._settings.limit, key in self.tripped
        least, most = sorted(self._sign * (end - limit) for end in (estimate.low, estimate.high))
        edge = -self._settings.hysteresis
        beyond = least >= edge if tripped else least > 0
        within = (most < edge if tripped else most <= 0) and estimate.use >= Use.BOUNDS
        if not (beyond or within):
            return
        wants_change = within if tripped else beyond
        if self._holds.setdefault(key, Hold(self._settings.hold_s)).lasted(wants_change, now):
            self.tripped ^= {key}
            wants_change = False
        if not wants_change:
            del self._holds[key]
        if least > 0:  # past a table's end there is no value to state, which 0 stands for
            self._excesses[key] = 0.0 if estimate.value is None else self._sign * (estimate.value - limit)
        self._judged = True
        if wants_change and self._judged_at.get(key) == _NEVER:
            return  # from unknown it goes straight to its new state, with no false word meanwhile
        self._judged_at.pop(key, None)
        self._judged_at[key] = self._moment
