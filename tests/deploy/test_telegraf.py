"""examples/telegraf.conf against the payloads' schemas, by the rules of Telegraf's parser. It is not run."""

import re
import tomllib
from fnmatch import fnmatchcase
from pathlib import Path

import pytest
from paho.mqtt.client import topic_matches_sub
from pydantic import TypeAdapter

from daemon.payloads import PAYLOADS
from daemon.runtime.clock import rfc3339

CHECKOUT = Path(__file__).parents[2]
INPUTS = tomllib.loads((CHECKOUT / "examples/telegraf.conf").read_text())["inputs"]["mqtt_consumer"]
TAKEN = [name for name in PAYLOADS if name.partition("/")[0] in ("gamma", "result", "alarm")]


def flattened(name, schema, definitions):
    """Each field as Telegraf names it, with its type, and whether it is of a list."""
    schema = definitions[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
    for choice in schema.get("anyOf", ()):
        yield from flattened(name, choice, definitions)
    if (kind := schema.get("type")) == "object":
        for key, inner in (schema.get("properties") or {"any": schema["additionalProperties"]}).items():
            yield from flattened(f"{name}_{key}".lstrip("_"), inner, definitions)
    elif kind == "array":
        yield from ((*one[:2], True) for one in flattened(f"{name}_0", schema["items"], definitions))
    elif kind not in (None, "null"):
        yield name, kind, False


@pytest.mark.parametrize("payload", TAKEN)
def test_every_single_value_is_stored_and_no_list(payload):
    topic = f"sixport/probe1/{payload}" + "/x" * ("/" not in payload)
    (taker,) = (one for one in INPUTS if any(topic_matches_sub(wanted, topic) for wanted in one["topics"]))
    schema = TypeAdapter(PAYLOADS[payload]).json_schema()
    fields = list(flattened("", schema, schema.get("$defs")))
    stored = {
        name
        for name, kind, _ in fields
        if kind in ("number", "integer") or name in taker["json_string_fields"]
        if not any(fnmatchcase(name, pattern) for pattern in taker.get("fieldexclude", ()))
    }
    assert stored == {name for name, _, of_a_list in fields if not of_a_list} - {"time"}
    assert taker["json_time_key"] in schema["required"]
    # Go takes a fraction after the seconds, though the layout has none.
    assert taker["json_time_format"] == "2006-01-02T15:04:05Z07:00"
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d+Z", rfc3339(1.5))


def test_each_input_has_its_own_session_and_a_reader_may_subscribe():
    granted = (
        (CHECKOUT / "systemd/mosquitto.acl").read_text().partition("user reader")[2].partition("user ")[0]
    )
    assert len({one["client_id"] for one in INPUTS}) == len({one["name_override"] for one in INPUTS}) == 3
    assert all(f"topic read {topic}\n" in granted for one in INPUTS for topic in one["topics"])
