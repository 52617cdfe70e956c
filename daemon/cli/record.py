"""`sixport record`: takes a capture from the board, with no broker."""

import threading
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

import click

from calib.formats.capture import write_capture
from daemon.cli.exits import Failed
from daemon.cli.files import FILE, require_format
from daemon.cli.prompt import ask
from daemon.jobs.acquisition import Acquisition
from daemon.jobs.calibrator import collect, configured_kit
from daemon.jobs.curves import choose_curves
from daemon.jobs.job import Answer, Conclusion, Job, JobError
from daemon.jobs.plan import plan_calibration
from daemon.measuring.poller import Poller
from daemon.runtime.clock import Clock
from daemon.settings import load_settings
from daemon.storage.connector import Connector
from daemon.storage.lock import exclusive
from daemon.storage.names import AWAY
from hw import BoardError


@click.command()
@click.option(
    "--config", required=True, type=FILE, help="The daemon's configuration: board, frequencies, kit."
)
@click.option(
    "--manual", is_flag=True, help="Connect the kit's known loads by hand, even if the board has them."
)
@click.option("-o", "--output", required=True, type=FILE, help="The capture file to write.")
def command(config: Path, manual: bool, output: Path) -> None:
    """Measure the kit's loads into a capture file.

    It asks you to connect those that the board cannot switch to.
    """
    require_format(output, ".csv")
    settings, woken = load_settings(config), threading.Event()
    kit, measure = configured_kit(settings), settings.measure
    if not output.parent.is_dir():  # better refused now than after the handwork
        raise click.BadParameter(f"there is no folder {output.parent}", param_hint="--output")
    # The daemon's own lock and marker: it must not start meanwhile, nor later with a standard left on.
    with ExitStack() as held:
        try:
            held.enter_context(exclusive(settings.state_dir))
        except OSError as error:
            raise Failed(f"{error}: stop it first, since record needs the board to itself") from None
        connector = Connector(settings.state_dir / AWAY)
        try:
            driver = settings.serial.open()
            poller = Poller(settings.serial.open, measure, Clock(), woken.set, on_device=lambda: False)
            poller.driver = driver
            curves = choose_curves(driver.identity, settings.detectors.linearization())
            if curves.warning:
                click.echo(f"Warning: {curves.warning}.", err=True)
            plan = plan_calibration(
                driver.identity,
                kit,
                measure.frequencies_hz,
                settings.calibration.repeats,
                sweep=curves.sweep,
                needs_dark=settings.detectors.has_offsets,
                manual=manual,
                foreign=settings.interference is not None,
            )

            def record(job: Job) -> Conclusion:
                acquisition = Acquisition(job, poller, driver.identity)
                write_capture(
                    collect(acquisition, plan, connector, settings.calibration.manual_timeout_s), output
                )
                return dict

            poller.thread.start()
            _attend(Job("record", record, woken.set), woken)
        except (JobError, BoardError) as error:
            raise Failed(str(error)) from None
    click.echo(f"Wrote {output}.", err=True)


def _attend(job: Job, woken: threading.Event) -> None:
    """Runs a job to its end, and puts its prompts to the person at the terminal. Raises the job's error."""
    job.thread.start()
    while not job.outcome.done():
        woken.wait(0.1)
        woken.clear()
        if prompt := job.prompt:
            job.answer(Answer(**ask(asdict(prompt))))
    job.outcome.result()
