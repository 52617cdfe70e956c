"""An answer that is too large for one message, as parts of its JSON text."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from daemon.payloads import encode


def in_parts(reply: Mapping[str, Any], part_bytes: int | None) -> Iterator[Mapping[str, Any]]:
    """Yields a reply whole or, if it has data and is larger than `part_bytes`, in parts that fit.

    The parts are `running` replies with the data's JSON text, and then an `ok` that says how many there were.
    """
    if part_bytes is None or "data" not in reply or len(encode(reply)) <= part_bytes:
        yield reply
        return
    text, start, number = json.dumps(reply["data"], separators=(",", ":")), 0, 0
    while start < len(text):
        part = {
            "id": reply["id"],
            "status": "running",
            "progress": round(start / len(text), 3),
            "stage": "sending",
            "part": number,
        }
        room = part_bytes - len(encode(part | {"text": ""}))
        # Quotes and backslashes take two bytes each, so half the room is always little enough.
        count = max(room // 2, room - sum(map(text[start : start + room].count, '"\\')))
        yield part | {"text": text[start : start + count]}
        start, number = start + count, number + 1
    yield {"id": reply["id"], "status": "ok", "data": {}, "parts": number}


def joined(final: Mapping[str, Any], parts: Mapping[int, str]) -> dict[str, Any] | None:
    """Returns the whole reply from its final message and its parts' texts, or None if a part is missing."""
    if "parts" not in final:
        return dict(final)
    if len(parts) < final["parts"]:
        return None
    data = json.loads("".join(parts[number] for number in range(final["parts"])))
    return {"id": final["id"], "status": "ok", "data": data}
