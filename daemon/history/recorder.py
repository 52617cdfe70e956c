"""What the main loop tells the record. No method waits for the card."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from daemon.history import events, trend, volts
from daemon.history.events import Events, stated_settings
from daemon.history.outgoing import Told
from daemon.history.record import Record
from daemon.history.timeline import STEP_S, era_now
from daemon.history.trend import Trend
from daemon.history.volts import Volts
from daemon.history.writer import Writer, require_room
from daemon.measuring.poller import Acquired
from daemon.measuring.readings import Converted
from daemon.measuring.sweeps import Swept
from daemon.runtime.clock import Clock
from daemon.sensing.results import Found
from daemon.settings import Settings
from daemon.storage.record import EVENTS_FILE, HISTORY_FILE, RecordFile
from daemon.storage.state import StateFile
from daemon.version import VERSION

_SOON_S = 3.0  # after a start or an alarm, when someone may be looking
_STOP_S = 5.0
_UNRECORDED_ARGUMENTS = {"id", "expires", "part_bytes", "text", "upload"}


def records_of(settings: Settings, *, offline: bool) -> tuple[Record, Record]:
    """Returns the state folder's two records: that of the events, and that of the trend and the volts.

    With `offline`, history.db is read even with no [history], and reading goes on past damage.
    """
    folder, spools = settings.state_dir, settings.spool.max_mb * 1e6 * (2 if settings.sparkplug else 1)
    # The events are small and always on, so they do not ask for the spool's room.
    of_events = Record(
        events.STREAMS,
        RecordFile(folder / EVENTS_FILE, digs=offline),
        events.MAX_BYTES,
        partial(require_room, folder, 0),
    )
    history = Record(
        trend.STREAMS | volts.STREAMS,
        RecordFile(folder / HISTORY_FILE, digs=offline) if offline or settings.history else None,
        int(settings.history.max_mb * 1e6) if settings.history else 0,
        partial(require_room, folder, int(spools)),
    )
    return of_events, history


class Recorder:
    """Turns what the main loop reports into events, the trend and the volts, and has them written.

    Without [history], a trend is still kept in memory if there is a page to show it.
    """

    def __init__(self, settings: Settings, state: StateFile, clock: Clock, run: str) -> None:
        self.events_record, self.history = records_of(settings, offline=False)
        self.writer = Writer([self.events_record, self.history], clock)
        self._clock = clock
        self._era = era_now(clock)
        self._events = Events(self.events_record, self._era)
        self._volts = Volts(self.history, settings.history, self._era) if settings.history else None
        self._trend = None
        if settings.history or settings.web:
            steps = [step for step in trend.STEPS_S if settings.web or step != "recent"]
            self._trend = Trend(
                self.history, steps, settings.named_figures, lambda p: state.value.baseline_at(p)
            )
        self._has_swept = self._has_stopped = False
        self._events.start(run, VERSION, stated_settings(settings), clock.monotonic())

    @property
    def takes_sweeps(self) -> bool:
        """Whether a trend is kept, so that `sweep` has a use for sweeps."""
        return self._trend is not None

    def readings(self, taken: Sequence[object], converted: Sequence[Converted]) -> None:
        """Adds the detectors' volts of a batch of readings to those kept for an alarm, with [history]."""
        if self._volts:
            self._volts.add([raw for raw in taken if isinstance(raw, Acquired)], converted)

    def sweep(self, swept: Swept) -> None:
        """Adds a sweep to the trend. The run's first sweep also prompts a write."""
        if self._trend:
            self._trend.add_sweep(swept)
        if not self._has_swept:
            self._has_swept = True
            self.writer.hurry(self.history, _SOON_S)

    def result(self, found: Found) -> None:
        """Adds an analysis's result to its sweep in the trend."""
        if self._trend:
            self._trend.add_result(found)

    def state(self, topic: str, payload: Mapping[str, Any]) -> None:
        """Takes a change of a retained topic, and records it if it is an alarm's.

        When an alarm rises, the volts around that moment are kept.
        """
        if not topic.startswith("alarm/"):
            return
        now, is_older = self._clock.monotonic(), self._clock.seconds_since(payload["time"]) > STEP_S
        has_risen = self._events.alarm(topic, payload["cause"], now, payload["time"] if is_older else None)
        if has_risen and self._volts and self._volts.keep_around(topic, now):
            self.writer.hurry(self.history, _SOON_S)

    def facts(self, facts: Iterable[tuple[str, str]]) -> None:
        """Takes the present (name, value) of each fact, and adds an event for each that has changed."""
        now = self._clock.monotonic()
        for name, value in facts:
            self._events.fact(name, value, now)

    def command(self, name: str, request: Mapping[str, Any], outcome: str) -> None:
        """Adds an event with a command's outcome, id and arguments."""
        arguments = {key: value for key, value in request.items() if key not in _UNRECORDED_ARGUMENTS}
        given = f" with {json.dumps(arguments, ensure_ascii=False, default=str)[:200]}" if arguments else ""
        self._events.add(
            f"command/{name}", f"{outcome}; id {request['id']!r}{given}", self._clock.monotonic()
        )

    def take_events(self) -> list[Told]:
        """Hands over the events that are yet to be published, in order."""
        self._events.end_crowds(self._clock.monotonic())
        return self._events.outgoing.take()

    def tick(self, now: float) -> None:
        """Moves what is complete of the trend and the volts into rows, and wakes the writer if need be."""
        if self._trend:
            self._trend.tick(self._era, now)
        if self._volts:
            self._volts.tick(now)
        if self._events.urgent or self.events_record.is_crowded:
            self._events.urgent = False
            self.writer.hurry(self.events_record)
        if self.history.is_crowded:
            self.writer.hurry(self.history, _SOON_S)

    def follow_clock(self, now: float) -> None:
        """Checks whether the time of day has stepped or been set, and if so begins a new era.

        A step is an event. Once the clock is set, this run's earlier rows get their true time.
        """
        before, era = self._era, era_now(self._clock, self._era)
        if era is before:
            return
        self._era = era
        self._events.clock_changed(era)
        if self._trend:
            self._trend.end_rows()
        if self._volts:
            self._volts.clock_changed(era)
        step_s, has_been_set = era.offset_s - before.offset_s, era.synced and not before.synced
        if has_been_set:
            for record in (self.events_record, self.history):
                record.clock_is_set(era)
                self.writer.hurry(record)
        if abs(step_s) >= STEP_S:
            mended = "; it is now synchronized, and this run's times are corrected" if has_been_set else ""
            self._events.add("clock", f"it has stepped by {step_s:+.0f} s{mended}", now)

    def stopping(self, cause: str) -> None:
        """Adds the `stop` event with its cause. Further calls do nothing."""
        if not self._has_stopped:
            self._has_stopped = True
            self._events.stop(cause, self._clock.monotonic())

    def close(self, cause: str) -> None:
        """Completes the open rows, adds the `stop` event, and waits a few seconds for the last write."""
        if self._trend:
            self._trend.tick(self._era, math.inf)
        if self._volts:
            self._volts.seal()
        self.stopping(cause)
        self.writer.stop(_STOP_S)
