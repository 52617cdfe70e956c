"""`sixport ctl`: sends one command to a running daemon."""

import json
import uuid
from pathlib import Path
from typing import Any

import click

from calib.formats import calibration as calibration_file
from calib.formats.atomic import write_atomically
from daemon.cli import status
from daemon.cli.display import printable
from daemon.cli.exits import PARTIAL, BadInput
from daemon.cli.files import FILE, require_format
from daemon.cli.remote import broker_options, call_each, locate, retained
from daemon.commands.requests import MAX_BYTES, REQUESTS, validate
from daemon.mqtt.client import login_hint

_PART_BYTES = 16384
_ENVELOPE_BYTES, _ESCAPED = 512, 1.25  # around a part's text; and how much escaping its quotes adds at most


def _in_parts(file: Path, arguments: dict[str, Any]) -> list[dict[str, Any]]:
    text, upload = calibration_file.dumps(calibration_file.load(file)), uuid.uuid4().hex
    size = max(1, int((min(arguments["part_bytes"], MAX_BYTES) - _ENVELOPE_BYTES) / _ESCAPED))
    starts = range(0, len(text), size)
    return [
        arguments | {"text": text[start : start + size], "upload": upload, "part": part, "parts": len(starts)}
        for part, start in enumerate(starts)
    ]


@click.command()
@click.argument("name", type=click.Choice(["status", *REQUESTS]))
@click.argument("file", type=FILE, required=False)
@broker_options
@click.option("--linearize", is_flag=True, help="recalibrate: sweep the detectors afresh.")
@click.option("--partial", is_flag=True, help="recalibrate, import: accept the loss of frequencies.")
@click.option("--manual", is_flag=True, help="recalibrate: connect the kit's known loads by hand.")
@click.option("--unattended", is_flag=True, help="recalibrate: fail rather than ask for a load.")
@click.option(
    "--plane", type=click.Choice(["connector", "switch"]), help="recalibrate: move the plane there."
)
@click.option("--temp-c", type=float, help="references: the water's temperature.")
@click.option("--load", help="continue: what is connected now; dut is the device.")
@click.option(
    "--force",
    is_flag=True,
    help="continue: take the load despite the problem. recalibrate: use it even if Γ moves.",
)
@click.option("--skip", is_flag=True, help="continue: leave out an optional load.")
@click.option("--redo", metavar="LOAD", help="continue: measure this earlier load again.")
@click.option("--cal", help="rollback, export: the calibration's id.")
@click.option("--frequency", "frequencies_hz", multiple=True, help="configure: 2.4e9 or 2.4GHz; repeatable.")
@click.option("--interval", "interval_s", type=float, help="configure: seconds between sweeps.")
@click.option("--reset", is_flag=True, help="configure: go back to the configuration file's values.")
@click.option(
    "--timeout", type=click.FloatRange(1), default=15.0, help="Seconds of silence before giving up."
)
@click.option(
    "--part-bytes", type=int, help="Take a large answer in messages of this size.  [default: 16384]"
)
@click.option("-o", "--output", type=click.Path(path_type=Path), help="Write the answer to this file.")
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
    **options: Any,
) -> None:
    """Send a command to a running daemon and print its answer as JSON.

    `status` prints its health instead, and `import` takes a calibration FILE.
    """
    mqtt, probe = locate(config, host, port, probe, username, password_file)
    if probe is None:
        raise BadInput("name the daemon with --id or --config")
    if (name == "import") != (file is not None):
        raise BadInput("import takes a calibration file, and no other command takes a file")
    if name == "references" and options["temp_c"] is None:
        raise BadInput("references needs the water's temperature: --temp-c")
    if name == "status":
        state = retained(mqtt, probe, timeout)
        for label, text in status.lines(state):
            click.echo(printable(f"{label:<12} {text}"))
        if "status" not in state:
            click.echo(f"{probe} has never been online here{login_hint(mqtt)}", err=True)
        raise click.exceptions.Exit(status.exit_code(state))
    require_format(output, ".json")
    arguments = {
        key: value for key, value in options.items() if value is not False and value not in (None, ())
    }
    arguments.setdefault("part_bytes", _PART_BYTES)
    series = _in_parts(file, arguments) if file else [arguments]
    validate(name, {"id": "", **series[0]})
    data = call_each(mqtt, probe, name, series, timeout)
    text = json.dumps(data, indent=2, ensure_ascii=False) + "\n"
    if output:
        write_atomically(output, text.encode())
    else:
        click.echo(text, nl=False)
    if name == "recalibrate" and data["failures"]:
        raise click.exceptions.Exit(PARTIAL)
