"""`sixport run`: the daemon."""

import logging
import os
import signal
from pathlib import Path

import click

from daemon.runtime.memory import keep_heap_small, load_less


@click.command()
@click.option("--config", required=True, type=click.Path(path_type=Path), help="The TOML configuration.")
def command(config: Path) -> None:
    """Run the daemon: poll the board and publish Γ until stopped."""
    load_less()
    from daemon.runtime.clock import Clock
    from daemon.runtime.notify import Notifier
    from daemon.service import Service
    from daemon.settings import load_settings
    from daemon.storage.lock import exclusive

    keep_heap_small()
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    logging.basicConfig(level=logging.INFO, format=f"{stamp}%(levelname)s %(message)s")
    settings = load_settings(config)
    with exclusive(settings.state_dir):
        service = Service(settings, Clock(settings.clock.synced_file))
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: service.stop())
        service.run(Notifier())
