"""`sixport schema`: JSON Schemas of the payloads and commands."""

import json

import click
from pydantic import TypeAdapter

from daemon.commands.requests import REQUESTS
from daemon.payloads import PAYLOADS

_MODELS = PAYLOADS | {f"cmd/{name}": request for name, request in REQUESTS.items()}
_DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}


@click.command()
@click.argument("topic", required=False, type=click.Choice(list(_MODELS)), metavar="[TOPIC]")
def command(topic: str | None) -> None:
    """Print the JSON Schema of the MQTT payloads.

    Name one topic, such as gamma or cmd/configure, or get all of them by name.
    """
    schemas = {name: _DIALECT | TypeAdapter(model).json_schema() for name, model in _MODELS.items()}
    click.echo(json.dumps(schemas[topic] if topic else schemas, indent=2))
