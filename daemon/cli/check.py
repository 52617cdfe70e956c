"""`sixport check`: validates a configuration, and the files that it names, without starting."""

from pathlib import Path

import click

from calib.formats import calibration as calibration_file
from calib.measure.plane import Plane
from daemon.alarms.monitor import require_free_names
from daemon.cli.exits import BAD_INPUT
from daemon.cli.files import FILE
from daemon.health.configuration import ConfigurationCheck
from daemon.jobs.calibrator import configured_kit
from daemon.measuring.active import require_volts
from daemon.mqtt.tls import tls_context
from daemon.outputs import require_extras
from daemon.settings import load_settings
from daemon.storage.calibrations import CalibrationStore
from daemon.storage.names import CALIBRATIONS, PROBE, STATE_FILE
from daemon.storage.probe import ProbeStore
from daemon.storage.state import StateFile


@click.command()
@click.option("--config", required=True, type=FILE, help="The TOML configuration.")
def command(config: Path) -> None:
    """Check a configuration, and the files that it names.

    It touches no board or broker, and a running daemon does not mind.
    """
    settings = load_settings(config)
    require_free_names(settings.alarms)
    require_extras(settings)
    settings.detectors.linearization()
    settings.mqtt.read_password()
    if settings.mqtt.tls:
        tls_context(settings.mqtt)
    kit, state = configured_kit(settings), StateFile(settings.state_dir / STATE_FILE)
    plan = state.measure_settings(settings.measure)
    for standard in (*kit.standards.values(), *kit.verify.values()):
        for freq_hz in plan.frequencies_hz:
            standard.gamma_at(freq_hz)
    stored = CalibrationStore(settings.state_dir / CALIBRATIONS, settings.calibration.keep).ids()
    if settings.calibration.file and not stored:
        require_volts(calibration_file.load(settings.calibration.file), str(settings.calibration.file))
    problems = ConfigurationCheck(settings, stored, state.value, kit.z0).problems(plan, state.value)
    for problem in problems:
        click.echo(f"{config}: {problem}", err=True)
    # Missing references are reported, but are no failure: only a running daemon can take them, and a script
    # may check before it starts one.
    if "permittivity" in settings.analyses:
        probe = ProbeStore(settings.state_dir / PROBE)
        if probe.references is None:
            absence = probe.problem(Plane("unstated", ""), plan.frequencies_hz)
            click.echo(f"{config}: permittivity has no result yet, since {absence}", err=True)
    if problems:
        raise click.exceptions.Exit(BAD_INPUT)
    click.echo(f"{config} is sound.")
