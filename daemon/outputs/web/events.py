"""The record's events, as the page lists them and marks them on the trend."""

import json
import re
from typing import Any

from daemon.history.events import EVENT
from daemon.history.record import Record
from daemon.storage.record import Row
from hw.link import without_login

MOST_LISTED = 30
_MARK_SLOTS = 100  # across the trend; events of one kind within a slot share a mark
# The page has no login, and the event itself quotes hosts, users and paths.
_OF_SETTINGS = "changed; `sixport history events` says how"


def _event(row: Row, content: bytes) -> dict[str, Any] | None:
    """Returns an event's row in the form that the page takes, with no settings or logins in its text.

    Returns None for a command that did not fail: what it changed has an event of its own.
    """
    stored = json.loads(content)
    name, text = stored["name"], stored["text"]
    last = text.partition(" s; the last: ")[2] if text[:1].isdigit() else ""  # of several that share a row
    said, kind = last or text, "other"
    if name.startswith("command/") and not said.startswith("failed"):
        return None
    if name.startswith("alarm/"):
        kind = "raised" if said.startswith("raised") else "cleared"
    return {
        "time_s": row.times[1],
        "name": name,
        "text": _OF_SETTINGS if name == "settings" else without_login(text),  # older releases stored it
        "kind": kind,
        "time_synced": bool(row.synced),
    }


def newest_events(record: Record) -> list[dict[str, Any]]:
    """Returns the latest events for the page's list, newest first by the record's order, not the clock."""
    events = (_event(*found) for found in reversed(record.newest(EVENT, 4 * MOST_LISTED)))
    return list(filter(None, events))[:MOST_LISTED]


class Marks:
    """Gathers events into a bounded number of marks on the trend, whatever its span.

    Each mark tells of the last of the `count` events that it stands for. `redefined_s` are the times at which
    the user's `quantity` got another meaning. Their marks stand apart.
    """

    def __init__(self, length_s: float, quantity: str) -> None:
        self.redefined_s: list[float] = []
        self._redefinition = re.compile(rf"(^| )quantities\.{re.escape(quantity)}\.(of|table|unit): ")
        self._slot_s = max(length_s, 1.0) / _MARK_SLOTS
        self._marks: dict[tuple[float, str, bool], dict[str, Any]] = {}

    def add(self, row: Row, content: bytes) -> None:
        """Adds an event's row to the mark of its time and kind, unless the page does not show such events."""
        if (event := _event(row, content)) is None:
            return
        redefined = event["name"] == "settings" and bool(
            self._redefinition.search(json.loads(content)["text"])
        )
        if redefined:
            self.redefined_s.append(event["time_s"])
            event |= {"text": "this quantity was redefined", "redefined": True}
        key = event["time_s"] // self._slot_s, event["kind"], redefined
        self._marks[key] = event | {"count": self._marks.get(key, {}).get("count", 0) + 1}

    def all(self) -> list[dict[str, Any]]:
        """Returns the marks, each an event with its `count`."""
        return list(self._marks.values())
