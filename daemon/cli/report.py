"""`sixport report`: a page on whether to trust a calibration."""

from pathlib import Path

import click

from calib.formats import calibration as calibration_file
from calib.formats.atomic import write_atomically
from daemon.cli.files import FILE, protect_inputs, require_format
from daemon.report.page import render


@click.command()
@click.argument("cal", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="The HTML file to write.")
def command(cal: Path, output: Path) -> None:
    """Write one self-contained page about a calibration."""
    require_format(output, ".html")
    protect_inputs(output, cal)
    write_atomically(output, render(calibration_file.load(cal)).encode())
