"""`sixport demo`: a broker, a simulated board and the daemon, in one process."""

import importlib.util
import logging
import math
import os
import signal
import tempfile
from contextlib import suppress
from pathlib import Path

import click

from daemon.cli.demo import resonator, story
from daemon.cli.demo.stage import PROBE
from daemon.cli.demo.uses import USES, write_files
from daemon.cli.exits import BadInput
from daemon.mqtt.embedded_broker import embedded_broker, free_port

__all__ = ["PROBE", "command"]


@click.command(
    epilog="\b\nUSE is one of:\n" + "\n".join(f"  {name:<8}{use.summary}" for name, use in USES.items())
)
@click.argument("use", type=click.Choice(list(USES)), required=False, metavar="[USE]")
@click.option(
    "--seconds", type=click.FloatRange(0), help="Show readings for this long.  [default: until Ctrl-C]"
)
@click.option("--port", type=click.IntRange(1, 65535), help="The broker's port.  [default: a free one]")
@click.option(
    "--write-files",
    "files",
    type=click.Path(file_okay=False, path_type=Path),
    help="Run nothing, but copy the USE's two example files to this folder.",
)
def command(
    seconds: float | None, port: int | None, use: str | None = None, files: Path | None = None
) -> None:
    """Try it all on a simulated board, with no hardware.

    This starts a broker, the board, the daemon and its live page. With a USE it runs that set-up of the
    manual, in which an alarm rises and clears. With none it follows a drifting resonator as the board warms.
    """
    if files:
        if use is None:
            raise BadInput(f"--write-files needs one of {', '.join(USES)}")
        click.echo(f"Wrote {' and '.join(map(str, write_files(use, files)))}.", err=True)
        return
    if importlib.util.find_spec("amqtt") is None:
        raise BadInput("the demo's broker is an extra: install sixport-daemon[demo]")
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    # Overrides meant for a real daemon must not point the demo at a real board, broker or state folder.
    for name in [name for name in os.environ if name.upper().startswith("SIXPORT_")]:
        del os.environ[name]
    logging.getLogger("daemon").setLevel(logging.ERROR)
    port, seconds = port or free_port(), math.inf if seconds is None else seconds
    with (
        suppress(KeyboardInterrupt),
        tempfile.TemporaryDirectory(prefix="sixport-demo-") as folder,
        embedded_broker(port),
    ):
        if use:
            story.show(use, Path(folder), port, seconds)
        else:
            resonator.show(Path(folder), port, seconds)
