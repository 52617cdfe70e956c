"""Watches readings and results for the user's thresholds, and says which of them cannot judge."""

from collections.abc import Callable, Collection, Mapping

from calib.errors import InputError
from calib.measure.plane import Plane
from daemon.alarms.registry import BUILT_IN, RESERVED, Alarms
from daemon.alarms.thresholds import WHOLE_SWEEP, Moment, Threshold
from daemon.conditions import Use
from daemon.figures import Figure
from daemon.measuring.recent import Recent
from daemon.payloads import Reading
from daemon.sensing.results import Found
from daemon.settings import ThresholdSettings
from daemon.storage.state import Standing, StateFile

_FIRST_RESTATED_S, _LAST_RESTATED_S = 5.0, 600.0


def require_free_names(names: Collection[str]) -> None:
    """Raises InputError if one of the user's alarms has a name that is reserved for a built-in one."""
    if taken := sorted(set(names) & set(RESERVED)):
        raise InputError(f"alarms.{taken[0]}: that name belongs to a built-in alarm")


class Monitor:
    """Feeds readings and results to the user's thresholds, and raises and clears their alarms.

    What has tripped is kept in the state file, so that a restart changes no alarm and forgets none. `plane`
    returns the readings' plane, which a baseline must share. `blind` names the alarms that cannot judge.
    """

    def __init__(
        self,
        settings: Mapping[str, ThresholdSettings],
        alarms: Alarms,
        state: StateFile,
        frequencies: Collection[int] = (),
        figures: Mapping[str, tuple[str, Figure]] | None = None,
        plane: Callable[[], Plane | None] = lambda: None,
    ) -> None:
        require_free_names(settings)
        self.recent = Recent(frequencies)
        self.blind: list[str] = []
        self._alarms = alarms
        self._state = state
        self._plane = plane
        self._baseline_time = state.value.baseline_time
        self._restated: dict[str, tuple[float, float]] = {}  # when, and the wait before the next time
        self._thresholds = {}
        for name, own in settings.items():
            stood, source = state.value.alarms.get(name, Standing()), (figures or {}).get(own.quantity)
            self._thresholds[name] = Threshold(
                own, stood.frequencies_hz, sorted(frequencies), source, blind=stood.unknown
            )

    def frequencies_changed(self, frequencies: Collection[int] = ()) -> None:
        """Tells `recent` and every threshold which frequencies are now polled."""
        self.recent.poll(frequencies)
        for threshold in self._thresholds.values():
            threshold.poll(sorted(frequencies))

    def add(self, reading: Reading, now: float, use: Use | None = None) -> None:
        """Gives a reading to `recent`, and to each threshold on readings.

        Alarms follow at the next `tick`.
        """
        plane = self._plane()
        self.recent.add(reading, plane, now)
        for threshold in self._thresholds.values():
            if threshold.result_name is None:
                threshold.add(reading, self._state.value.baseline_at(plane), now, use)

    def standing_against_baseline(self) -> list[dict[str, str | None]]:
        """Lists the name and cause of each tripped alarm that compares with the baseline.

        A new baseline will clear these, whether or not their fault is mended.
        """
        return [
            {"name": name, "cause": self._state.value.alarms.get(name, Standing()).cause or threshold.cause}
            for name, threshold in self._thresholds.items()
            if threshold.tripped and threshold.is_against_baseline
        ]

    def add_result(self, found: Found) -> None:
        """Gives a result to each threshold that watches it."""
        for threshold in self._thresholds.values():
            if threshold.result_name == found.name:
                threshold.add_result(found)

    def tick(self, now: float, interval_s: float = 0.0) -> None:
        """Raises or clears each threshold's alarm, updates `blind`, and stores any change in the state.

        `interval_s` is the polling interval, which shows whether readings have stopped.
        """
        standing = dict(self._state.value.alarms)
        for name in set(standing) - set(self._thresholds) - set(BUILT_IN):  # its table has been removed
            self._alarms.set(name, None)
            standing[name] = Standing()
        moment, flowing = Moment(now, self.recent.sweeps), self.recent.flowing(now, interval_s)
        self._notice_baseline(moment)
        self.blind = [name for name, one in self._thresholds.items() if one.blind(moment, flowing=flowing)]
        for name, threshold in self._thresholds.items():
            before, unknown = standing.get(name, Standing()), name in self.blind
            if threshold.tripped:
                standing[name] = self._keep_raised(name, threshold, before, unknown, now)
            elif unknown or before != Standing():
                self._alarms.set(name, None, unknown=unknown)
                standing[name] = Standing(unknown=unknown)
            # The first all-clear waits for a whole sweep. Until then, an earlier run's message stands.
            elif threshold.decided and self.recent.sweeps >= 1:
                self._alarms.set(name, threshold.cause)
        if standing != self._state.value.alarms:
            self._state.note(alarms=standing)

    def _notice_baseline(self, moment: Moment) -> None:
        """Gives the alarms that need a baseline time for the first sweep after a new one."""
        before, self._baseline_time = self._baseline_time, self._state.value.baseline_time
        if self._baseline_time not in (before, None):
            for threshold in self._thresholds.values():
                if threshold.is_against_baseline:
                    threshold.wait_anew(moment)

    def _keep_raised(
        self, name: str, threshold: Threshold, before: Standing, unknown: bool, now: float
    ) -> Standing:
        """Raises or restates a tripped threshold's alarm, and returns what to store of it.

        It is restated ever more seldom, since at a ripple's crest frequencies can come and go for months.
        """
        if name not in self._alarms.active:
            self._restated[name] = (now, _FIRST_RESTATED_S)
        elif now - self._restated[name][0] < self._restated[name][1] and unknown == before.unknown:
            return before
        tripped = sorted(threshold.tripped)
        moved = tripped != before.frequencies_hz
        cause = threshold.cause if moved or threshold.has_value else before.cause or threshold.cause
        where = [freq_hz for freq_hz in tripped if freq_hz != WHOLE_SWEEP]
        self._alarms.set(name, cause, before.since, frequencies_hz=where, unknown=unknown)
        if before.frequencies_hz and (moved or cause != before.cause):
            self._restated[name] = (now, min(2 * self._restated[name][1], _LAST_RESTATED_S))
        return Standing(frequencies_hz=tripped, since=self._alarms.onset(name), cause=cause, unknown=unknown)
