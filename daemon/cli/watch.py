"""`sixport watch`: live readings or results, status and alarms."""

import json
from contextlib import suppress
from pathlib import Path

import click

from calib.formats.cells import as_text, csv_text
from daemon.cli.display import HEADER, figure_text, printable, quality_text, reading_text
from daemon.cli.remote import broker_options, locate
from daemon.figures import of_result
from daemon.mqtt.client import Client, Payload
from daemon.payloads import Reading
from daemon.settings import load_settings

_TABLE_HEADER = f"{'id':<12} {HEADER}  quality"
_RESULT_HEADERS = {"csv": "id,time,result,figure,value,u95,unit,quality"}


def _csv(*cells: object) -> str:
    """Formats cells as one line of CSV, with None as an empty cell."""
    return csv_text([["" if cell is None else as_text(str(cell)) for cell in cells]]).rstrip("\n")


def _line(form: str, sender: str, reading: Payload, fields: list[str]) -> str:
    """Formats a reading as a line of the table, CSV or JSON. Raises if the payload is no reading."""
    shown = f"{sender:<12} {reading_text(reading)}  {quality_text(reading['quality'])}"  # checks the payload
    if form == "jsonl":
        return json.dumps({"id": sender} | reading, allow_nan=False)
    if form == "csv":
        return _csv(sender, *map(reading.get, fields))
    return shown


def _result_lines(form: str, sender: str, name: str, result: Payload) -> list[str]:
    """Formats a result as one line of JSON, or as a line of the table or CSV for each figure."""
    if form == "jsonl":
        return [json.dumps({"id": sender, "result": name} | result, allow_nan=False)]
    lines = []
    for figure in of_result(name, result):
        value, u95, quality = result[figure.field], result[figure.u95], result["quality"]
        if form == "csv":
            lines.append(_csv(sender, result["time"], name, figure.field, value, u95, figure.unit, quality))
        else:
            shown = figure_text(value, u95, figure.unit)
            verdict = result["cause"] or quality_text(quality)
            lines.append(f"{sender:<12} {result['time'][11:19]}  {figure.label:<34} {shown:<28} {verdict}")
    if form == "table" and (omitted := result.get("u95_omits")):
        lines[-1] += f"; ± leaves out {', '.join(omitted)}"
    return lines


@click.command()
@broker_options
@click.option("--count", type=click.IntRange(1), help="Stop after this many readings or results.")
@click.option(
    "--format", "form", type=click.Choice(["table", "csv", "jsonl"]), default="table", help="Of the readings."
)
@click.option("--results", is_flag=True, help="Show the results of each sweep instead.")
def command(
    config: Path | None,
    host: str | None,
    port: int | None,
    probe: str | None,
    username: str | None,
    password_file: Path | None,
    count: int | None,
    form: str = "table",
    results: bool = False,
) -> None:
    """Show live readings or results, and alarms.

    With no id, it shows those of every daemon on the broker.
    """
    mqtt, probe = locate(config, host, port, probe, username, password_file)
    topics = [
        f"{probe or '+'}/{topic}" for topic in ("status", "alarm/+", "result/+" if results else "gamma/+")
    ]
    foreign = config and load_settings(config).interference
    fields = [field for field in Reading.__annotations__ if foreign or field != "foreign_db"]
    headers = {"table": _TABLE_HEADER, "csv": ",".join(["id", *fields])}
    raised: set[str] = set()
    shown = 0
    with suppress(KeyboardInterrupt), Client(mqtt, topics) as client:
        if header := (_RESULT_HEADERS if results else headers).get(form):
            click.echo(header)
        for topic, payload in client.messages():
            sender, _, kind = topic.partition("/")
            if kind.startswith(("gamma/", "result/")):
                # Anyone may publish here: what is not a reading is passed over.
                with suppress(KeyError, TypeError, ValueError):
                    name = kind.partition("/")[2]
                    lines = (
                        _result_lines(form, sender, name, payload)
                        if results
                        else [_line(form, sender, payload, fields)]
                    )
                    click.echo("\n".join(map(printable, lines)))
                    shown += 1
            elif topic and (news := _news(topic, payload, raised)):
                click.echo(printable(f"{sender:<12} {news}"), err=True)
            if shown == count:
                return


def _news(topic: str, payload: Payload, raised: set[str]) -> str | None:
    """Returns the line to print for a status or an alarm's message, or None if there is nothing to say.

    It keeps the topics of the active alarms in `raised`, so that only those are said to clear.
    """
    kind = topic.partition("/")[2]
    if kind == "status":
        return f"is {payload.get('state')}"
    title = f"{label} ({kind})" if (label := payload.get("label")) else kind
    if payload.get("active"):
        raised.add(topic)
        return f"{title}: {payload.get('cause')}"
    if topic in raised:
        raised.remove(topic)
        return f"{title} has cleared"
    return None
