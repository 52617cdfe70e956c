"""`sixport apply`: turns a file of readings into Γ."""

import sys
from contextlib import nullcontext
from pathlib import Path

import click
import numpy as np

from calib import Tracker
from calib.formats import calibration as calibration_file
from calib.formats.atomic import replacing
from calib.formats.readings import Readings, result_lines
from calib.formats.sweeps import USUAL_Z0
from calib.formats.table import IN_FULL, Rounded
from calib.formats.touchstone import TouchstoneWriter
from calib.measure.result import U95_LIMIT
from daemon.cli.exits import PARTIAL, BadInput
from daemon.cli.files import FILE, protect_inputs, require_format
from daemon.settings import load_offline_settings
from daemon.settings.advice import fixture_warnings


@click.command()
@click.argument("cal", type=FILE)
@click.argument("readings", type=FILE)
@click.option(
    "-o", "--output", type=FILE, help="A .csv, or an .s1p for Touchstone.  [default: CSV on stdout]"
)
@click.option(
    "--config", type=FILE, help="A daemon's configuration, for [fixture], [quality] and [interference]."
)
def command(cal: Path, readings: Path, output: Path | None, config: Path | None) -> None:
    """Apply a calibration to a file of readings."""
    protect_inputs(output, cal, readings)
    require_format(output, ".csv", ".s1p")
    calibration = calibration_file.load(cal)
    settings = load_offline_settings(config) if config else None
    fixture = settings.fixture.fixture(calibration.z0) if settings else None
    u95_limit, tracker = settings.quality.u95_limit if settings else U95_LIMIT, Tracker(calibration)
    touchstone = TouchstoneWriter(calibration.z0) if output and output.suffix.lower() == ".s1p" else None
    if settings and (warning := next(fixture_warnings(settings.fixture), None)):
        raise BadInput(f"{config}: {warning}")
    if (foreign := bool(settings and settings.interference)) and calibration.foreign_obstacle:
        raise BadInput(f"{config}: [interference] cannot be used, since {calibration.foreign_obstacle}")
    rows = empty = flagged = 0
    source, causes = Readings(readings), set()
    z0 = {} if calibration.z0 == USUAL_Z0 else {"z0": f"{calibration.z0:g}"}
    unclear: Rounded | None = None
    with replacing(output) if output else nullcontext(sys.stdout.buffer) as stream:
        for block in source:
            if np.isnan(
                block.values[:, calibration.detectors :]
            ).all():  # a five-port's v4 may be there, empty
                block = block._replace(values=block.values[:, : calibration.detectors])
            ambiguous = source.ambiguous(calibration.frequencies)
            unclear = unclear or next(iter(ambiguous), None)
            # No calibration has 0 Hz, so those rows come out as uncalibrated.
            refused_hz = [one.freq_hz for one in ambiguous if one.by_a_spreadsheet]
            freq_hz = np.where(np.isin(block.freq_hz, refused_hz), 0, block.freq_hz)
            if block.temp_c is not None and calibration.linearization and not block.linear:
                result = tracker.measure(
                    freq_hz, block.values, temp_c=block.temp_c, flags=block.flags, foreign=foreign
                )
            else:
                result = calibration.measure(
                    freq_hz, block.values, linear=block.linear, flags=block.flags, foreign=foreign
                )
            if fixture:
                result = fixture.deembed(block.freq_hz, result)
                causes.add(fixture.problem(np.unique(block.freq_hz).tolist()))
            result = result.limited_to(u95_limit)
            if rows == 0:
                stream.write((touchstone.header if touchstone else source.results_header([*z0])).encode())
            text = (
                touchstone.lines(block.freq_hz, result)
                if touchstone
                else result_lines(block.freq_hz, result, [[*cells, *z0.values()] for cells in block.others])
            )
            stream.write(text.encode())
            known = np.isfinite(result.gamma)
            rows += len(known)
            empty += int(np.count_nonzero(~known))
            flagged += int(np.count_nonzero(result.quality[known]))
    if empty or flagged:
        click.echo(
            f"Of {rows} rows, {empty} have no result and {flagged} more are flagged: see quality.", err=True
        )
    if unclear:
        said = f"{unclear.text} is too short to tell the calibrated frequencies apart"
        rounded = ", and is taken as exact. If it was rounded,"
        if unclear.by_a_spreadsheet:
            rounded = ", as if a spreadsheet had rounded it:"
        click.echo(f"{readings}: the frequency {said}{rounded} {IN_FULL}", err=True)
    if cause := min(filter(None, causes), default=None):
        click.echo(f"fixture: {cause}", err=True)
    if source.torn:
        click.echo(f"The last row is unfinished, and was left out: {source.torn}", err=True)
    if empty or source.torn:
        raise click.exceptions.Exit(PARTIAL)
