"""What has happened, in words. Facts are remembered over a restart, so a change meanwhile is an event too."""

import json
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from daemon.history.record import Record, Stream
from daemon.history.timeline import Era
from daemon.runtime.pacing import RateLimit
from daemon.settings import Settings
from daemon.storage.record import Allowance, Row, packed

EVENT, _FACTS = "event", "facts"
STREAMS = {EVENT: Stream(256 << 10, Allowance(1)), _FACTS: Stream(0, Allowance(1, most_rows=1))}
MAX_BYTES = 10_000_000
# So that an alarm that flaps, or a program that polls, cannot push the other events out.
BURST, EVERY_S = 40, 300.0
# Past these, a name's events wait for the next batch, so that they do not wear the card out.
PROMPT_WRITES, _PROMPT_EVERY_S = 20, 3 * 3600.0
_LONGEST_TEXT, _LONGEST_SETTING = 1000, 80
_UNTOLD = {"mqtt": {"password", "path"}}  # may hold a secret


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _flat(value, f"{prefix}{key}.")
            continue
        text = json.dumps(
            sorted(value) if isinstance(value, frozenset) else value, ensure_ascii=False, default=str
        )
        if len(text) > _LONGEST_SETTING:
            text = f"{text[:_LONGEST_SETTING]}… (CRC {zlib.crc32(text.encode()):08x})"
        yield prefix + key, text


def stated_settings(settings: Settings) -> dict[str, str]:
    """Only those that the user has set, so that a new release's keys are no change."""
    return dict(_flat(settings.model_dump(exclude_unset=True, exclude=_UNTOLD)))


@dataclass
class _Crowd:
    """The events of one name that came too fast. They share a row, which tells of the last."""

    row: Row
    count: int = 0


class Events:
    """`urgent` is set by each event that deserves a write of its own."""

    def __init__(self, record: Record, era: Era) -> None:
        self.urgent = False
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

    def add(self, name: str, text: str, now: float) -> None:
        text = text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"
        row = Row(self._record.new_number(), EVENT, now, now, *self._era, b"")
        if self._limits[name].admit(now):
            self._crowds.pop(name, None)
            self.urgent |= self._prompt[name].admit(now)
        else:
            crowd = self._crowds.setdefault(name, _Crowd(row))
            crowd.count, row = crowd.count + 1, crowd.row._replace(last_s=now)
            if crowd.count > 1:
                text = f"{crowd.count} events within {now - row.first_s:.0f} s; the last: {text}"
        self._record.put(row._replace(content=packed(json.dumps({"name": name, "text": text}).encode())))

    def clock_changed(self, era: Era) -> None:
        self._era = era
        self._crowds.clear()

    def _remember(self, key: str, value: object, now: float) -> None:
        self._facts = {name: fact for name, fact in (self._facts | {key: value}).items() if fact is not None}
        content = packed(json.dumps(self._facts).encode())
        self._record.put(Row(self._facts_number, _FACTS, now, now, *self._era, content))

    def fact(self, name: str, value: str, now: float) -> None:
        """An event if it is not as it was."""
        if value != (before := self._facts.get(name)):
            self.add(name, f"{value}; before: {before}" if before else value, now)
            self._remember(name, value, now)

    def start(self, run: str, version: str, settings: Mapping[str, str], now: float) -> None:
        abrupt = "; the last run ended abruptly, as by a power cut" if self._facts.get("running") else ""
        self.add("start", f"sixport {version}, run {run}{abrupt}", now)
        self._remember("running", True, now)
        before = self._facts.get("settings", settings)
        changes = [
            f"{key}: {before.get(key, 'unset')} → {settings.get(key, 'unset')}"
            for key in sorted(before.keys() | settings.keys())
            if before.get(key) != settings.get(key)
        ]
        if changes:
            self.add("settings", "; ".join(changes), now)
        self._remember("settings", dict(settings), now)

    def stop(self, cause: str, now: float) -> None:
        self.add("stop", cause, now)
        self._remember("running", None, now)

    def alarm(self, topic: str, cause: str | None, now: float, since: str | None = None) -> bool:
        """Returns whether it has risen. One that stood before a restart, `since` an earlier time, has not."""
        before = self._facts.get(topic)
        if cause == before:
            return False
        if not before:
            self.add(
                topic, f"raised: {cause}; it has stood since {since}" if since else f"raised: {cause}", now
            )
        elif not cause:
            self.add(topic, f"cleared; it was: {before}", now)
        self._remember(topic, cause, now)
        return not (before or since)
