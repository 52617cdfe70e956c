"""Watches readings and results for the user's thresholds. A flagged one neither trips nor clears one."""

from collections.abc import Collection, Mapping

from calib.errors import InputError
from daemon.alarms.registry import BUILT_IN, RESERVED, Alarms
from daemon.alarms.thresholds import WHOLE_SWEEP, Threshold
from daemon.figures import Figure
from daemon.measuring.readings import DOUBTFUL, gamma_of
from daemon.payloads import Reading
from daemon.sensing.results import Found
from daemon.settings import ThresholdSettings
from daemon.storage.state import Standing, StateFile

_FIRST_RESTATED_S, _LAST_RESTATED_S = 5.0, 600.0


def require_free_names(names: Collection[str]) -> None:
    if taken := sorted(set(names) & set(RESERVED)):
        raise InputError(f"alarms.{taken[0]}: that name belongs to a built-in alarm")


class Monitor:
    """What has tripped is kept in the state file, so that a restart changes no alarm and forgets none."""

    def __init__(
        self,
        settings: Mapping[str, ThresholdSettings],
        alarms: Alarms,
        state: StateFile,
        frequencies: Collection[int] = (),
        figures: Mapping[str, tuple[str, Figure]] | None = None,
    ) -> None:
        require_free_names(settings)
        self.latest: dict[int, complex | None] = {}
        self._settings = settings
        self._alarms = alarms
        self._state = state
        self._figures = figures or {}
        self._restated: dict[str, tuple[float, float]] = {}  # when, and the wait before the next time
        self.frequencies_changed(frequencies)

    def frequencies_changed(self, frequencies: Collection[int] = ()) -> None:
        self.latest.clear()
        self._unread, stood = set(frequencies), self._state.value.alarms
        self._thresholds = {}
        for name, settings in self._settings.items():
            source = self._figures.get(settings.quantity)
            tripped = ({WHOLE_SWEEP} if source else self._unread) & set(
                stood.get(name, Standing()).frequencies_hz
            )
            self._thresholds[name] = Threshold(settings, tripped, sorted(frequencies), source)

    def add(self, reading: Reading, now: float) -> None:
        gamma = None if reading["quality"] & DOUBTFUL else gamma_of(reading)
        self.latest[reading["freq_hz"]] = gamma
        self._unread.discard(reading["freq_hz"])
        for threshold in self._thresholds.values() if gamma is not None else ():
            threshold.add(reading, self._state.value.baseline, now)

    def add_result(self, found: Found) -> None:
        for threshold in self._thresholds.values():
            if threshold.result_name == found.name and not found.payload["quality"] & DOUBTFUL:
                threshold.add_result(found.payload, found.swept_s)

    def tick(self, now: float) -> None:
        standing = dict(self._state.value.alarms)
        for name in set(standing) - set(self._thresholds) - set(BUILT_IN):  # its table has been removed
            self._alarms.set(name, None)
            standing[name] = Standing()
        for name, threshold in self._thresholds.items():
            before = standing.get(name, Standing())
            if threshold.tripped:
                standing[name] = self._keep_raised(name, threshold, before, now)
            # Until one of these, what an earlier run left retained is the best knowledge there is.
            elif before.frequencies_hz or (threshold.decided and not self._unread):
                self._alarms.set(name, threshold.cause)
                if before.frequencies_hz:
                    standing[name] = Standing()
        if standing != self._state.value.alarms:
            self._state.note(alarms=standing)

    def _keep_raised(self, name: str, threshold: Threshold, before: Standing, now: float) -> Standing:
        """Restated ever more seldom, since at a ripple's crest frequencies can come and go for months."""
        if name not in self._alarms.active:
            self._restated[name] = (now, _FIRST_RESTATED_S)
        elif now - self._restated[name][0] < self._restated[name][1]:
            return before
        moved = threshold.tripped != set(before.frequencies_hz)
        cause = threshold.cause if moved or threshold.has_value else before.cause or threshold.cause
        self._alarms.set(name, cause, before.since, frequencies_hz=sorted(threshold.tripped - {WHOLE_SWEEP}))
        if not moved and cause == before.cause:
            return before
        if before.frequencies_hz:
            self._restated[name] = (now, min(2 * self._restated[name][1], _LAST_RESTATED_S))
        return Standing(frequencies_hz=sorted(threshold.tripped), since=self._alarms.onset(name), cause=cause)
