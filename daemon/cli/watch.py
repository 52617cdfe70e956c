"""`sixport watch`: live readings, status and alarms."""

import json
from contextlib import suppress
from pathlib import Path

import click

from calib.formats.cells import as_text, csv_text
from daemon.cli.display import HEADER, printable, quality_text, reading_text
from daemon.cli.remote import broker_options, locate
from daemon.mqtt.client import Client, Payload
from daemon.payloads import Reading

_FIELDS = list(Reading.__annotations__)
_HEADERS = {"table": f"{'id':<12} {HEADER}  quality", "csv": ",".join(["id", *_FIELDS]), "jsonl": ""}


def _line(form: str, sender: str, reading: Payload) -> str:
    shown = f"{sender:<12} {reading_text(reading)}  {quality_text(reading['quality'])}"  # or it is no reading
    if form == "jsonl":
        return json.dumps({"id": sender} | reading, allow_nan=False)
    if form == "csv":
        cells = (sender, *("" if reading.get(name) is None else str(reading[name]) for name in _FIELDS))
        return csv_text([map(as_text, cells)]).rstrip("\n")
    return shown


@click.command()
@broker_options
@click.option("--count", type=click.IntRange(1), help="Stop after this many readings.")
@click.option(
    "--format", "form", type=click.Choice(["table", "csv", "jsonl"]), default="table", help="Of the readings."
)
def command(
    config: Path | None,
    host: str | None,
    port: int | None,
    probe: str | None,
    username: str | None,
    password_file: Path | None,
    count: int | None,
    form: str = "table",
) -> None:
    """Show live readings: of one daemon, or with no id of all on the broker."""
    mqtt, probe = locate(config, host, port, probe, username, password_file)
    topics = [f"{probe or '+'}/{topic}" for topic in ("status", "alarm/+", "gamma/+")]
    raised: set[str] = set()
    shown = 0
    with suppress(KeyboardInterrupt), Client(mqtt, topics) as client:
        if header := _HEADERS[form]:
            click.echo(header)
        for topic, payload in client.messages():
            sender, _, kind = topic.partition("/")
            if kind.startswith("gamma/"):
                # Anyone may publish here: what is not a reading is passed over.
                with suppress(KeyError, TypeError, ValueError):
                    click.echo(printable(_line(form, sender, payload)))
                    shown += 1
            elif topic and (news := _news(topic, payload, raised)):
                click.echo(printable(f"{sender:<12} {news}"), err=True)
            if shown == count:
                return


def _news(topic: str, payload: Payload, raised: set[str]) -> str | None:
    kind = topic.partition("/")[2]
    if kind == "status":
        return f"is {payload.get('state')}"
    if payload.get("active"):
        raised.add(topic)
        return f"{kind}: {payload.get('cause')}"
    if topic in raised:
        raised.remove(topic)
        return f"{kind} has cleared"
    return None
