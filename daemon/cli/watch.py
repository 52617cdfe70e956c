"""`sixport watch`: live readings, status and alarms."""

from contextlib import suppress
from pathlib import Path

import click

from daemon.cli.display import HEADER, printable, quality_text, reading_text
from daemon.cli.remote import broker_options, locate
from daemon.mqtt.client import Client, Payload


@click.command()
@broker_options
@click.option("--count", type=click.IntRange(1), help="Stop after this many readings.")
def command(
    config: Path | None,
    host: str | None,
    port: int | None,
    probe: str | None,
    username: str | None,
    password_file: Path | None,
    count: int | None,
) -> None:
    """Show live readings: of one daemon, or with no id of all on the broker."""
    mqtt, probe = locate(config, host, port, probe, username, password_file)
    topics = [f"{probe or '+'}/{topic}" for topic in ("status", "alarm/+", "gamma/+")]
    raised: set[str] = set()
    shown = 0
    with suppress(KeyboardInterrupt), Client(mqtt, topics) as client:
        click.echo(f"{'id':<12} {HEADER}  quality")
        for topic, payload in client.messages():
            sender, _, kind = topic.partition("/")
            if kind.startswith("gamma/"):
                # Anyone may publish here: what is not a reading is passed over.
                with suppress(KeyError, TypeError, ValueError):
                    line = f"{sender:<12} {reading_text(payload)}  {quality_text(payload['quality'])}"
                    click.echo(printable(line))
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
