"""What all demos share: the daemon in a thread, and where to find it."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from daemon.cli.exits import Failed
from daemon.mqtt.client import Client, Payload
from daemon.mqtt.embedded_broker import HOST
from daemon.runtime.clock import Clock
from daemon.runtime.notify import Notifier
from daemon.service import Service
from daemon.settings import Settings

PROBE = "demo"
PATIENCE_S = 60.0


@contextmanager
def daemon(settings: Settings) -> Iterator[None]:
    """Runs the daemon in a thread for the length of the `with` block."""
    service = Service(settings, Clock())
    thread = threading.Thread(target=service.run, args=(Notifier(),), name="daemon")
    thread.start()
    try:
        yield
    finally:
        service.stop()
        thread.join()


def where_the_page_is(settings: Settings) -> str:
    """Waits for the daemon to start, and returns a sentence with its page's address, or why it has none.

    The daemon runs on without its port, and the address would then be another program's. Raises Failed if the
    daemon does not start.
    """
    assert settings.web
    deadline = time.monotonic() + PATIENCE_S
    with Client(settings.mqtt, [f"{settings.id}/alarm/delivery"]) as client:
        for topic, alarm in client.messages():
            if topic and alarm["active"]:
                return f"The live page is not served for now ({alarm['cause']})"
            if topic:
                return f"The live page is at http://{HOST}:{settings.web.port}/"
            if time.monotonic() > deadline:
                break
    raise Failed("the demo's daemon did not start")


def address_options(settings: Settings) -> str:
    """Returns the options by which `ctl` and `watch` reach this daemon."""
    return f"--host {settings.mqtt.host} --port {settings.mqtt.port} --id {settings.id}"


def seconds_of(payload: Payload) -> float:
    """Returns a payload's `time` as Unix time."""
    return datetime.fromisoformat(payload["time"]).timestamp()
