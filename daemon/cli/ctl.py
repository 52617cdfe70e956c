"""`sixport ctl`: sends one command to a running daemon."""

import json
import sys
import uuid
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import click

from calib.formats import calibration as calibration_file
from calib.formats.atomic import write_atomically
from daemon.cli import status
from daemon.cli.ctl_help import HelpByCommand
from daemon.cli.ctl_summary import count_solved, summary_of
from daemon.cli.display import printable, to_the_second
from daemon.cli.exits import PARTIAL, BadInput
from daemon.cli.files import FILE, require_folder, require_format
from daemon.cli.history import history_options, write_table
from daemon.cli.remote import Ask, broker_options, call_each, locate, retained, session, usual_config
from daemon.commands.requests import MAX_BYTES, REQUESTS, validate
from daemon.history.tables import Line
from daemon.mqtt.client import Payload, login_hint
from daemon.settings import MqttSettings

_PART_BYTES = 16384
_ENVELOPE_BYTES, _ESCAPED = 512, 1.25  # around a part's text; and how much escaping its quotes adds at most


def _tell(text: str) -> None:
    """Prints a note to stderr, made safe for a terminal."""
    click.echo(printable(text), err=True)


def _in_parts(file: Path, arguments: dict[str, Any]) -> list[dict[str, Any]]:
    """Loads a calibration's file, and returns the arguments of each `import` that carries a part of it."""
    text, upload = calibration_file.dumps(calibration_file.load(file)), uuid.uuid4().hex
    size = max(1, int((min(arguments["part_bytes"], MAX_BYTES) - _ENVELOPE_BYTES) / _ESCAPED))
    starts = range(0, len(text), size)
    return [
        arguments | {"text": text[start : start + size], "upload": upload, "part": part, "parts": len(starts)}
        for part, start in enumerate(starts)
    ]


def _given(options: dict[str, Any]) -> dict[str, Any]:
    """Returns a request's arguments: the options that were given, and a default `part_bytes`."""
    given = {key: value for key, value in options.items() if value is not False and value not in (None, ())}
    return {"part_bytes": _PART_BYTES} | given


def _fetch_history(
    mqtt: MqttSettings, probe: str, arguments: dict[str, Any], timeout: float, output: Path | None
) -> None:
    """Fetches a table of the record from the daemon, part by part, and writes it as CSV."""

    def blocks(ask: Ask) -> Iterator[list[Line] | None]:
        following: dict[str, Any] = {}
        while following.get("after", 0) is not None:
            data = ask(arguments | following)
            yield from [data["rows"], *[None] * data["damaged"]]
            following = {"after": data["next"], "step": data.get("step")}

    require_format(output, ".csv")
    validate("history", {"id": "", **arguments})
    with session(mqtt, probe, "history", timeout, shows_progress=False) as ask:
        answers = blocks(ask)
        first = next(answers)  # so that a refusal comes before any output
        write_table(arguments["table"], chain([first], answers), output)


def _report_baseline(data: Payload, *, whole: bool, undo: bool) -> Payload:
    """Prints what a new or restored baseline means for the alarms, and returns the data to show.

    Unless `whole`, the points are replaced by their count. A daemon of an earlier release gives only the
    points.
    """
    if undo and data["baseline"]:
        taken = f"of {to_the_second(data['time'])}" if data.get("time") else "before"
        _tell(f"The baseline {taken} is back. An alarm stays or rises if the device differs from it.")
    for alarm in data.get("clears", ()):
        named = f"the alarm {alarm['name']} ({alarm['cause']}) after the alarm's hold time"
        _tell(
            f"This may clear {named}."
            if undo
            else f"This clears {named}. If that fault still stands, run `sixport ctl baseline --undo`."
        )
    summary = {key: value for key, value in data.items() if key != "baseline"}
    return data if whole else {"frequencies": len(data["baseline"])} | summary


def _verdict(calibration: Payload) -> str:
    """Sums up a new calibration in one line. A daemon of an earlier release names no plane."""
    plane, warnings = calibration.get("plane", "unstated"), "; ".join(calibration["warnings"]) or "none"
    return f"{count_solved(calibration)} Plane: {plane}. Warnings: {warnings}."


def _json(data: object) -> str:
    return json.dumps(data, indent=2, ensure_ascii=False) + "\n"


def _print_status_and_exit(
    mqtt: MqttSettings, probe: str, timeout: float, output: Path | None, *, as_json: bool
) -> None:
    """Prints the daemon's retained state, writes it to `output` if given, and exits with its exit code."""
    state = retained(mqtt, probe, timeout)
    if output:
        write_atomically(output, _json(state).encode())
    if as_json:
        click.echo(_json(state), nl=False)
    else:
        for label, text in status.lines(state):
            click.echo(printable(f"{label:<12} {text}"))
    if "status" not in state:
        click.echo(f"{probe} has never been online here{login_hint(mqtt)}", err=True)
    raise click.exceptions.Exit(status.exit_code(state))


@click.command(cls=HelpByCommand)
@click.argument("name", type=click.Choice(["status", *REQUESTS]), metavar="COMMAND")
@click.argument("file", type=FILE, required=False, metavar="[FILE|TABLE]")
@broker_options
@click.option("--linearize", is_flag=True, help="Measure the detectors' curves afresh.")
@click.option("--partial", is_flag=True, help="Use the new calibration even if it lacks some frequencies.")
@click.option("--manual", is_flag=True, help="Connect the kit's known loads by hand.")
@click.option("--unattended", is_flag=True, help="Fail rather than ask for a load.")
@click.option("--plane", type=click.Choice(["connector", "switch"]), help="Move the reference plane there.")
@click.option("--temp-c", type=float, help="The water's temperature, in °C.")
@click.option("--load", help="What is connected now; dut is the device.")
@click.option(
    "--force",
    is_flag=True,
    help="Go on despite the objection: a load that reads wrong, or Γ that would move.",
)
@click.option("--skip", is_flag=True, help="Leave out an optional load.")
@click.option("--redo", metavar="LOAD", help="Measure this earlier load again.")
@click.option("--cal", metavar="ID", help="The calibration's id, from `ctl calibrations`.")
@click.option(
    "--frequency", "frequencies_hz", metavar="HZ", multiple=True, help="Such as 2.4e9 or 2.4GHz; repeatable."
)
@click.option("--interval", "interval_s", type=float, help="Seconds between sweeps.")
@click.option("--reset", is_flag=True, help="Go back to the configuration file's values.")
@click.option("--undo", is_flag=True, help="Go back to what was stored before.")
@history_options()
@click.option(
    "--timeout", type=click.FloatRange(1), default=15.0, help="Seconds of silence before giving up."
)
@click.option(
    "--part-bytes", type=int, help="Take a large answer in messages of this size.  [default: 16384]"
)
@click.option("-o", "--output", type=click.Path(path_type=Path), help="Write the answer to this file.")
@click.option("--json", "as_json", is_flag=True, help="Print the whole answer as JSON, even to a terminal.")
def command(
    name: str,
    file: Path | None,
    config: Path | None,
    host: str | None,
    port: int | None,
    probe: str | None,
    username: str | None,
    password_file: Path | None,
    timeout: float,
    output: Path | None,
    as_json: bool = False,
    **options: Any,
) -> None:
    """Send a command to a running daemon, or ask for its status.

    Name the daemon with --config or --id. With neither, and no --host, it is that of ./sixport.toml, or
    else of /etc/sixport/sixport.toml. A terminal gets a summary of the answer, and a pipe or a file gets
    JSON, unless the list says otherwise. `sixport ctl COMMAND --help` shows a command's own options.
    """
    # The file's id and password are for its own broker, so they go to no other host unasked.
    if config is None and probe is None and host is None and (config := usual_config()):
        _tell(f"Using {config}, since neither --config nor --id is given.")
    mqtt, probe = locate(config, host, port, probe, username, password_file)
    if probe is None:
        raise BadInput("name the daemon with --id or --config")
    if name == "history":
        if as_json:
            raise BadInput("history prints CSV, and takes no --json")
        _fetch_history(mqtt, probe, _given(options) | {"table": str(file)}, timeout, output)
        return
    if (name == "import") != (file is not None):
        raise BadInput("import takes a calibration file, and no other command takes a file")
    if name == "references" and options["temp_c"] is None and not options["undo"]:
        raise BadInput("references needs the water's temperature: --temp-c")
    require_format(output, ".json")
    require_folder(output)
    if name == "status":
        _print_status_and_exit(mqtt, probe, timeout, output, as_json=as_json)
    arguments = _given(options)
    series = _in_parts(file, arguments) if file else [arguments]
    validate(name, {"id": "", **series[0]})
    data = call_each(mqtt, probe, name, series, timeout)
    summary = summary_of(name, data) if sys.stdout.isatty() and not as_json else None
    if name == "baseline":
        data = _report_baseline(data, whole=output is not None, undo=options["undo"])
    if output:
        write_atomically(output, _json(data).encode())
    if summary:
        click.echo("\n".join(map(printable, summary)))
    elif not output:
        click.echo(_json(data), nl=False)
    if name == "recalibrate":
        if not summary:
            _tell(_verdict(data))
        if data["failures"]:
            raise click.exceptions.Exit(PARTIAL)
