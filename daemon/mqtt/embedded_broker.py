"""An MQTT broker on loopback, for the demo and for machines without Mosquitto. Needs the `demo` extra."""

import asyncio
import logging
import socket
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager

HOST = "127.0.0.1"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


@contextmanager
def embedded_broker(port: int) -> Iterator[None]:
    """Runs a broker with no login on a loopback port, in a thread, for the length of the `with` block.

    Raises OSError if it cannot start.
    """
    from amqtt.broker import Broker

    for chatty in ("amqtt", "transitions"):
        logging.getLogger(chatty).setLevel(logging.CRITICAL)
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    started: Future[None] = Future()
    stopping = threading.Event()

    async def serve() -> None:
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                broker = Broker(config)
            await broker.start()
        except Exception as error:
            started.set_exception(OSError(f"cannot start a broker on port {port}: {error}"))
            return
        started.set_result(None)
        while not stopping.is_set():
            await asyncio.sleep(0.05)
        await broker.shutdown()

    thread = threading.Thread(target=lambda: asyncio.run(serve()), name="embedded broker", daemon=True)
    thread.start()
    started.result()
    try:
        yield
    finally:
        stopping.set()
        thread.join(3.0)
