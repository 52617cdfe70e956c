"""The log of events: starts, stops, alarms, commands and other changes, in words.

Each event goes into the record and to the topic `event`. A *fact* is a named state, such as an alarm's cause
or the settings. The facts are stored too, so a change while the daemon was stopped is also an event.

Two rate limits apply to each name. Past the first, its events wait for the next batch of writes. Past the
second, they are merged into one row, a *crowd*, which is published once. An alarm's events are still each
published.
"""

import json
import math
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from daemon.history.outgoing import Outgoing
from daemon.history.record import Record, Stream
from daemon.history.timeline import Era
from daemon.payloads import Event
from daemon.runtime.pacing import RateLimit
from daemon.settings import Settings
from daemon.storage.record import Allowance, Row, packed
from hw.link import without_login

EVENT, _FACTS = "event", "facts"
STREAMS = {EVENT: Stream(256 << 10, Allowance(1)), _FACTS: Stream(0, Allowance(1, most_rows=1))}
MAX_BYTES = 10_000_000
# So that an alarm that flaps, or a program that polls, cannot push the other events out.
BURST, EVERY_S = 40, 300.0
# Past these, a name's events wait for the next batch, so that they do not wear the card out.
PROMPT_WRITES, _PROMPT_EVERY_S = 20, 3 * 3600.0
_LONGEST_TEXT, _LONGEST_SETTING = 1000, 80
_UNRECORDED = {"mqtt": {"password", "path"}}  # may hold a secret
_UNPUBLISHED = ("mqtt.", "serial.")  # their values say how to reach the broker and the board
RESTORE = "restore"  # the one event that is written while the daemon is stopped
_MOST_RESTORES = 20  # in a row, that are published at the next start
_ALARM = "alarm/"
# Among the facts: the alarms whose last event may have been published, but not written, or the reverse.
UNSETTLED = "unsettled"


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yields (dotted key, value as JSON) for each setting in nested tables.

    A long value is cut short and given a CRC, so that a change in the rest still shows.
    """
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _flattened(value, f"{prefix}{key}.")
            continue
        text = json.dumps(
            sorted(value) if isinstance(value, frozenset) else value, ensure_ascii=False, default=str
        )
        if len(text) > _LONGEST_SETTING:
            text = f"{text[:_LONGEST_SETTING]}… (CRC {zlib.crc32(text.encode()):08x})"
        yield prefix + key, text


def stated_settings(settings: Settings) -> dict[str, str]:
    """Returns the settings that the user has set, as JSON text by dotted key, without the secrets.

    Defaults are left out, so that a new release's keys do not count as a change.
    """
    return dict(_flattened(settings.model_dump(exclude_unset=True, exclude=_UNRECORDED)))


def _changes(before: Mapping[str, str], after: Mapping[str, str], *, published: bool) -> str:
    """Describes the settings that differ, as "key: old → new; …", or returns "" if none do.

    Text that is to be `published` has no logins, and no values of [mqtt] or [serial].
    """

    def change(key: str) -> str:
        values = (before.get(key, "unset"), after.get(key, "unset"))
        if not published:
            return " → ".join(values)
        return "changed" if key.startswith(_UNPUBLISHED) else " → ".join(map(without_login, values))

    keys = (key for key in sorted(before.keys() | after.keys()) if before.get(key) != after.get(key))
    return "; ".join(f"{key}: {change(key)}" for key in keys)


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"


@dataclass
class _Crowd:
    """The events of one name that came too fast. They share a row, which has their count and last text."""

    row: Row
    count: int = 0
    unpublished: str | None = None  # its text, which goes out once the row is complete


class Events:
    """Puts each event into the record, and into `outgoing` for the topic `event`.

    `urgent` is set by each event that deserves a write of its own.
    """

    def __init__(self, record: Record, era: Era) -> None:
        self.urgent = False
        self.outgoing = Outgoing()
        self._era = era
        self._record = record
        self._limits: dict[str, RateLimit] = defaultdict(lambda: RateLimit(1 / EVERY_S, BURST))
        self._prompt: dict[str, RateLimit] = defaultdict(
            lambda: RateLimit(1 / _PROMPT_EVERY_S, PROMPT_WRITES)
        )
        self._crowds: dict[str, _Crowd] = {}
        self._facts_number = record.new_number()
        stored = record.first(_FACTS)
        self._facts: dict[str, Any] = json.loads(stored[1]) if stored else {}
        self._to_restate = set(self._unsettled)

    @property
    def _unsettled(self) -> list[str]:
        """The alarms whose last event may have been published but not written, or the reverse."""
        return list(self._facts.get(UNSETTLED, ()))

    def _new_row(self, now: float) -> Row:
        """Makes an empty event row for this moment, which takes the record's next number."""
        return Row(self._record.new_number(), EVENT, now, now, *self._era, b"")

    def add(self, name: str, text: str, now: float) -> None:
        """Records an event, and queues it for publication."""
        self._add(name, text, text, now)

    def _add(self, name: str, text: str, public: str, now: float) -> Event | None:
        """Records an event with `text`, and queues it for publication with the text `public`.

        Returns the queued payload, or None if the event came too fast and waits in a crowd.
        """
        row, lead, prompt = self._new_row(now), "", False
        stored, crowd = row, None
        if self._limits[name].admit(now):
            self._end_crowd(name)
            prompt = self._prompt[name].admit(now)
            self.urgent |= prompt
        else:
            crowd = self._crowds.setdefault(name, _Crowd(row))
            crowd.count, stored = crowd.count + 1, crowd.row._replace(last_s=now)
            if crowd.count > 1:
                lead = f"{crowd.count} events within {now - stored.first_s:.0f} s; the last: "
        content = json.dumps({"name": name, "text": lead + _shortened(text)})
        self._record.put(stored._replace(content=packed(content.encode())))
        public = _shortened(without_login(public))
        if name.startswith(_ALARM):  # no rise or clear is kept from a subscriber
            if not prompt and name not in self._unsettled:
                self._remember(UNSETTLED, [*self._unsettled, name], now)
                self.urgent = True
        elif crowd:
            crowd.unpublished = lead + public
            return None
        return self.outgoing.add(row, name, public, urgent=prompt)

    def _end_crowd(self, name: str) -> None:
        """Closes the crowd of that name, if there is one, and queues its text if that is unpublished."""
        if (crowd := self._crowds.pop(name, None)) and crowd.unpublished is not None:
            self.outgoing.add(crowd.row, name, crowd.unpublished)

    def end_crowds(self, now: float = math.inf) -> None:
        """Closes and publishes each crowd that began at least `EVERY_S` before `now`; by default, all."""
        for name in [name for name, crowd in self._crowds.items() if now - crowd.row.first_s >= EVERY_S]:
            self._end_crowd(name)

    def clock_changed(self, era: Era) -> None:
        """Dates further events by the new era, and closes all crowds."""
        self._era = era
        self.end_crowds()

    def _remember(self, key: str, value: object, now: float) -> None:
        """Sets a fact, or removes it if `value` is None, and puts the row of all facts into the record."""
        self._facts = {name: fact for name, fact in (self._facts | {key: value}).items() if fact is not None}
        content = packed(json.dumps(self._facts).encode())
        self._record.put(Row(self._facts_number, _FACTS, now, now, *self._era, content))

    def fact(self, name: str, value: str, now: float) -> None:
        """Remembers a named value, and adds an event if it differs from the value remembered before."""
        if value != (before := self._facts.get(name)):
            self.add(name, f"{value}; before: {before}" if before else value, now)
            self._remember(name, value, now)

    def _publish_restores(self) -> None:
        """Publishes the `restore` events at the end of the record, which no daemon was running to send.

        The `start` event that follows them marks them as done.
        """
        newest = [(row, json.loads(content)) for row, content in self._record.newest(EVENT, _MOST_RESTORES)]
        for row, event in reversed(list(takewhile(lambda one: one[1]["name"] == RESTORE, newest[::-1]))):
            self.outgoing.add(row, RESTORE, event["text"], urgent=True)

    def start(self, run: str, version: str, settings: Mapping[str, str], now: float) -> None:
        """Adds the `start` event, and a `settings` event if the settings differ from the last run's.

        Any restores since the last run are published first.
        """
        self.outgoing.run = run
        self._publish_restores()
        abrupt = "; the last run ended abruptly, as by a power cut" if self._facts.get("running") else ""
        text = f"sixport {version}, run {run}{abrupt}"
        if event := self._add("start", text, text, now):
            event["alarms"] = sorted(
                key.removeprefix(_ALARM) for key in self._facts if key.startswith(_ALARM)
            )
        self._remember("running", True, now)
        before = self._facts.get("settings", settings)
        if changes := _changes(before, settings, published=False):
            self._add("settings", changes, _changes(before, settings, published=True), now)
        self._remember("settings", dict(settings), now)

    def stop(self, cause: str, now: float) -> None:
        """Closes all crowds, adds the `stop` event, and remembers that this run ended in order."""
        self.end_crowds()
        self.add("stop", cause, now)
        self._remember("running", None, now)
        self._remember(UNSETTLED, sorted(self._to_restate) or None, now)

    def alarm(self, topic: str, cause: str | None, now: float, since: str | None = None) -> bool:
        """Takes an alarm's state, and adds an event if it is raised or cleared. Returns whether it rose.

        `cause` is None if it is clear. An alarm that stood before a restart, `since` an earlier time, has not
        risen. An alarm that was unsettled when the last run ended abruptly is published even if it is
        unchanged, since a subscriber may have missed its last event.

        Events are published even while the record cannot be written. If the record has not kept an alarm's
        rise, and the alarm ends with that run, only the `alarms` of the next `start` show that it is clear.
        """
        before, event = self._facts.get(topic), None
        if bool(cause) != bool(before):
            stood = f"; it has stood since {since}" if since else ""
            text = f"raised: {cause}{stood}" if cause else f"cleared; it was: {before}"
            event = self._add(topic, text, text, now)
        elif topic in self._to_restate:
            text = _shortened(f"raised: {cause}; restated" if cause else "cleared; restated")
            event = self.outgoing.add(self._new_row(now), topic, text, urgent=True)
        if event:
            event["active"] = bool(cause)
        self._to_restate.discard(topic)
        if cause == before:
            return False
        self._remember(topic, cause, now)
        return not (before or since)
