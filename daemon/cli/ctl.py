"""`sixport ctl`: sends one command to a running daemon."""

import json
from pathlib import Path
from typing import Any

import click

from calib.formats.atomic import write_atomically
from daemon.cli.exits import PARTIAL, BadInput
from daemon.cli.remote import broker_options, call, locate
from daemon.commands.requests import REQUESTS, validate

_PART_BYTES = 16384


@click.command()
@click.argument("name", type=click.Choice(list(REQUESTS)))
@broker_options
@click.option("--linearize", is_flag=True, help="recalibrate: sweep the detectors afresh.")
@click.option("--partial", is_flag=True, help="recalibrate: accept the loss of frequencies that fail.")
@click.option("--manual", is_flag=True, help="recalibrate: connect the kit's known loads by hand.")
@click.option("--load", help="continue: what is connected now; dut is the device.")
@click.option("--cal", help="rollback, export: the calibration's id.")
@click.option(
    "--frequency", "frequencies_hz", type=float, multiple=True, help="configure: in Hz; repeatable."
)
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
    """Send a command to a running daemon and print its answer as JSON."""
    mqtt, probe = locate(config, host, port, probe, username, password_file)
    if probe is None:
        raise BadInput("name the daemon with --id or --config")
    arguments = {
        key: value for key, value in options.items() if value is not False and value not in (None, ())
    }
    arguments.setdefault("part_bytes", _PART_BYTES)
    validate(name, {"id": "", **arguments})
    data = call(mqtt, probe, name, arguments, timeout)
    text = json.dumps(data, indent=2, ensure_ascii=False) + "\n"
    if output:
        write_atomically(output, text.encode())
    else:
        click.echo(text, nl=False)
    if name == "recalibrate" and data["failures"]:
        raise click.exceptions.Exit(PARTIAL)
