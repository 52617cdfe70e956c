"""`sixport twoport`: turns the readings of two six-ports into a device's S-parameters."""

from pathlib import Path
from typing import Literal

import click

from calib import Trl, TwoPort, measure_two_port
from calib.formats import calibration as calibration_file
from calib.formats.atomic import write_atomically
from calib.formats.pair import read_pair, two_port_csv, two_port_touchstone
from daemon.cli.exits import PARTIAL
from daemon.cli.files import FILE, protect_inputs, require_format


def _report(result: TwoPort) -> None:
    """Prints the warnings, the causes of flagged frequencies and the count of good ones, to stderr."""
    for warning in result.warnings:
        click.echo(f"Warning: {warning}", err=True)
    places: dict[str, list[int]] = {}
    for freq_hz, causes in zip(result.freq_hz.tolist(), result.causes, strict=True):
        for cause in causes:
            places.setdefault(cause, []).append(freq_hz)
    for cause, (first, *more) in places.items():
        click.echo(f"At {first} Hz{f' and {len(more)} more' if more else ''}: {cause}", err=True)
    click.echo(f"{sum(result.quality == 0)} of {len(result.quality)} frequencies are good.", err=True)


@click.command()
@click.argument("cal1", type=FILE)
@click.argument("cal2", type=FILE)
@click.argument("readings", type=FILE)
@click.option("--delay-ps", type=float, help="The device's rough delay, which settles the sign of S21.")
@click.option("--thru", type=FILE, help="Readings of the two ports joined, for Thru-Reflect-Line.")
@click.option("--reflect", type=FILE, help="Readings of the same strong reflection on each port.")
@click.option("--line", type=FILE, help="Readings of a line, whose impedance becomes the reference.")
@click.option(
    "--reflect-kind",
    type=click.Choice(["short", "open"]),
    help="What the reflect is nearer to, at the lowest frequency.  [default: short]",
)
@click.option(
    "-o", "--output", type=FILE, help="A .csv, or an .s2p for Touchstone.  [default: CSV on stdout]"
)
def command(
    cal1: Path,
    cal2: Path,
    readings: Path,
    delay_ps: float | None,
    thru: Path | None,
    reflect: Path | None,
    line: Path | None,
    reflect_kind: Literal["short", "open"] | None,
    output: Path | None,
) -> None:
    """Measure a two-port's S-parameters with two six-ports.

    CAL1 calibrates the six-port in columns 1 to 4 of READINGS, and CAL2 the one in columns 5 to 8.
    """
    protect_inputs(output, cal1, cal2, readings, thru, reflect, line)
    require_format(output, ".csv", ".s2p")
    trl = None
    if thru and reflect and line:
        trl = Trl(read_pair(thru), read_pair(reflect), read_pair(line), reflect_kind)
    elif thru or reflect or line or reflect_kind:
        raise click.UsageError("Thru-Reflect-Line needs all of --thru, --reflect and --line")
    result = measure_two_port(
        calibration_file.load(cal1),
        calibration_file.load(cal2),
        read_pair(readings),
        delay_s=None if delay_ps is None else delay_ps * 1e-12,
        trl=trl,
    )
    if output is None:
        click.echo(two_port_csv(result), nl=False)
    else:
        as_text = two_port_touchstone if output.suffix.lower() == ".s2p" else two_port_csv
        write_atomically(output, as_text(result).encode())
    _report(result)
    if result.quality.any():
        raise click.exceptions.Exit(PARTIAL)
