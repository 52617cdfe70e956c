"""The events as lines of JSON, so that each can be checked, and no database from outside is ever opened."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, Field, ValidationError, model_validator

from calib.errors import InputError
from calib.formats.toml import explain
from daemon.backup.secrets import without_logins
from daemon.history.events import EVENT, MAX_BYTES, RESTORE, STREAMS, UNSETTLED
from daemon.history.timeline import era_now
from daemon.runtime.clock import Clock
from daemon.storage.record import RecordFile, Row, Span, packed

EVENTS = "events.jsonl"
MOST_EVENTS = 200_000  # more than the record's cap can hold
_LONGEST_LINE = 4 << 20


class Entry(BaseModel):
    """A row of the record: an event, or the facts by which the next run tells what has changed."""

    stream: Literal["event", "facts"]
    first_s: float = Field(allow_inf_nan=False)
    last_s: float = Field(allow_inf_nan=False)
    offset_s: float = Field(allow_inf_nan=False)
    synced: bool
    content: dict[str, Any]

    @model_validator(mode="after")
    def _usable(self) -> Self:
        """Refuses an event with no name or text, and settings or their names in the wrong form."""
        texts = (self.content.get(key) for key in ("name", "text"))
        if self.stream == EVENT and not all(isinstance(text, str) for text in texts):
            raise ValueError("an event has a name and a text")
        if not isinstance(self.content.get("settings", {}), dict):
            raise ValueError("settings must be a table")
        names = self.content.get(UNSETTLED, [])
        if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
            raise ValueError(f"{UNSETTLED} must be a list of names")
        return self


def stored_entries(path: Path) -> Iterator[Entry | None]:
    """Yields each row of the events' record as an entry, and None for whatever cannot be read.

    Rows are only ever added, so a running daemon does no harm.
    """
    try:
        for stream in STREAMS:
            for row in RecordFile(path).read(stream, Span(), 0):
                content = row and row.unpacked()
                yield Entry(**row._asdict() | {"content": json.loads(content)}) if row and content else None
    except (sqlite3.Error, ValueError):
        yield None


def export(record: Path, target: Path) -> list[str]:
    """Writes the events' record to `target` as lines of JSON, with any logins taken out of URLs.

    Returns a note if some of the record could not be read, and otherwise an empty list.
    """
    whole = True
    with target.open("w", encoding="ascii") as stream:
        for entry in stored_entries(record):
            if entry:
                entry.content.pop("running", None)  # or the first start would take it for a power cut
                stream.write(json.dumps(without_logins(entry.model_dump())) + "\n")
            whole &= entry is not None
    return [] if whole else [f"{record} is damaged or cannot be read; some of its events are left out"]


def read_entries(path: Path) -> list[Entry]:
    """Reads a backup's file of events. Raises InputError for a bad line, or for too many."""
    entries: list[Entry] = []
    with path.open("rb") as stream:
        while line := stream.readline(_LONGEST_LINE):
            try:
                entries.append(Entry.model_validate(json.loads(line)))
            except ValidationError as error:
                raise InputError(explain(error, f"{path}, line {len(entries) + 1}")) from None
            except (ValueError, RecursionError):
                raise InputError(f"{path}, line {len(entries) + 1}: not valid JSON") from None
            if len(entries) > MOST_EVENTS:
                raise InputError(f"{path} has more than {MOST_EVENTS} events")
    return entries


def merge(saved: list[Entry], present: Iterable[Entry | None], text: str, clock: Clock, target: Path) -> None:
    """Writes a new record with the backup's events, the present ones, and a `restore` event with `text`.

    A restore undoes nothing that has happened, so the present events stay. An event that is in both is
    written once. Raises OSError if `target` cannot be written.
    """
    here, now = list(filter(None, present)), clock.monotonic()
    # Events are matched by monotonic time and not the time of day, which is corrected when the clock is set.
    known = {(one.first_s, json.dumps(without_logins(one.content))) for one in here}
    entries = [*(one for one in saved if (one.first_s, json.dumps(one.content)) not in known), *here]
    content = {"name": RESTORE, "text": text}
    entries.append(
        Entry(stream="event", first_s=now, last_s=now, content=content, **era_now(clock)._asdict())
    )
    rows = [
        Row(number, one.stream, one.first_s, one.last_s, one.offset_s, one.synced, _packed(one))
        for number, one in enumerate(entries, 1)
    ]
    allowances = {name: stream.allowance for name, stream in STREAMS.items() if stream.allowance}
    try:
        RecordFile(target).write(rows, allowances, MAX_BYTES)
    except sqlite3.Error as error:
        raise OSError(f"cannot write {target}: {error}") from None


def _packed(entry: Entry) -> bytes:
    return packed(json.dumps(entry.content).encode())
