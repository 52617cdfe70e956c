"""`sixport report`: a page on whether to trust a calibration."""

from pathlib import Path

import click

from calib.formats import calibration as calibration_file
from calib.formats.atomic import write_atomically
from daemon.cli.exits import BadInput
from daemon.cli.files import FILE, protect_inputs, require_format
from daemon.report.page import render
from daemon.settings import load_settings
from daemon.storage.calibrations import CalibrationStore
from daemon.storage.names import CALIBRATIONS


def _probe_of(config: Path, cal_id: str) -> str:
    """Returns the configuration's id. Raises BadInput unless that daemon's store holds the calibration."""
    settings = load_settings(config)
    store = CalibrationStore(settings.state_dir / CALIBRATIONS, settings.calibration.keep)
    if cal_id not in store.ids():
        raise BadInput(
            f"{settings.id} does not hold the calibration {cal_id}, or {settings.state_dir} cannot be read: "
            "if it is that probe's all the same, name the probe with --id"
        )
    return settings.id


@click.command()
@click.argument("cal", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="The HTML file to write.")
@click.option("--config", type=FILE, help="Name the probe by this configuration, if its daemon holds CAL.")
@click.option("--id", "probe", help="Name the probe yourself.")
def command(cal: Path, output: Path, config: Path | None = None, probe: str | None = None) -> None:
    """Write one self-contained page about a calibration."""
    require_format(output, ".html")
    protect_inputs(output, cal, config)
    if config and probe:
        raise BadInput("give --config or --id, not both")
    calibration = calibration_file.load(cal)
    named = _probe_of(config, calibration.id) if config else probe
    write_atomically(output, render(calibration, named).encode())
