"""`sixport demo`: a broker, a simulated board and the daemon, in one process."""

import cmath
import importlib.util
import logging
import math
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path

import click

from daemon.cli.display import HEADER, gamma_text, quality_text, reading_text
from daemon.cli.exits import BadInput
from daemon.cli.remote import call
from daemon.clock import Clock
from daemon.mqtt.client import Client
from daemon.mqtt.embedded_broker import HOST, embedded_broker, free_port
from daemon.notify import Notifier
from daemon.service import Service
from daemon.settings import Settings
from sim import Board, BoardConfig, Server

PROBE = "demo"
_PATIENCE_S = 60.0
# A plant's day in four minutes. Left alone, this board would read 0.02 off at its warmest.
_WARMING = BoardConfig.model_validate(
    {
        "profile": {"points": [(0, 25), (90, 50), (210, 15), (240, 25)], "repeat": True},
        "drift": {"gain": 5e-4, "offset_v": 10e-6, "q_deg": 0.03},
        "switch_scatter": 0.0005,
    }
)


def _antenna(freq_hz: float, seconds: float) -> complex:
    """A resonator behind a short line, slowly detuned back and forth."""
    resonance_hz = 2.4e9 + 150e6 * math.sin(seconds / 15)
    impedance = 0.8 * (1 + 3j * (freq_hz / resonance_hz - resonance_hz / freq_hz))
    return (impedance - 1) / (impedance + 1) * cmath.exp(-2j * math.pi * freq_hz * 50e-12)


@contextmanager
def _daemon(settings: Settings) -> Iterator[None]:
    service = Service(settings, Clock())
    thread = threading.Thread(target=service.run, args=(Notifier(),), name="daemon")
    thread.start()
    try:
        yield
    finally:
        service.stop()
        thread.join()


def _show_readings(settings: Settings, seconds: float) -> None:
    click.echo(f"{HEADER} {'°C':>5} {'simulated truth':>17} {'error':>7}  quality")
    deadline = time.monotonic() + seconds
    with Client(settings.mqtt, [f"{PROBE}/gamma/+"]) as client:
        for topic, reading in client.messages():
            if topic and reading["re"] is not None:
                truth = _antenna(reading["freq_hz"], datetime.fromisoformat(reading["time"]).timestamp())
                error = abs(complex(reading["re"], reading["im"]) - truth)
                quality = quality_text(reading["quality"])
                beside = f"{reading['temp_c']:5.1f} {gamma_text(truth):>17} {error:7.4f}"
                click.echo(f"{reading_text(reading)} {beside}  {quality}")
            if time.monotonic() > deadline:
                return


@click.command()
@click.option(
    "--seconds", type=click.FloatRange(0), help="Show readings for this long.  [default: until Ctrl-C]"
)
@click.option("--port", type=click.IntRange(1, 65535), help="The broker's port.  [default: a free one]")
def command(seconds: float | None, port: int | None) -> None:
    """Calibrate a simulated board over MQTT, and show Γ beside the truth as the board warms."""
    if importlib.util.find_spec("amqtt") is None:
        raise BadInput("the demo's broker is an extra: install sixport-daemon[demo]")
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    # Overrides meant for a real daemon must not point the demo at a real board, broker or state folder.
    for name in [name for name in os.environ if name.upper().startswith("SIXPORT_")]:
        del os.environ[name]
    logging.getLogger("daemon").setLevel(logging.ERROR)
    port = port or free_port()
    web_port = free_port()
    board = Board(_WARMING)
    board.dut = lambda freq_hz: _antenna(freq_hz, time.time())
    with suppress(KeyboardInterrupt), ExitStack() as running:
        folder = Path(running.enter_context(tempfile.TemporaryDirectory(prefix="sixport-demo-")))
        running.enter_context(embedded_broker(port))
        server = running.enter_context(Server(board))
        settings = Settings.model_validate(
            {
                "id": PROBE,
                "state_dir": folder,
                "serial": {"port": server.port},
                "measure": {"frequencies_hz": [1.8e9, 2.4e9, 2.5e9]},
                "calibration": {"kit": board.write_kit(folder / "kit"), "on_first_start": False},
                "mqtt": {"host": HOST, "port": port},
                "tracking": {"interval_s": 2},
                "web": {"port": web_port},
            }
        )
        running.enter_context(_daemon(settings))
        where = f"--host {HOST} --port {port} --id {PROBE}"
        click.echo(
            f"The live page is at http://{HOST}:{web_port}/\n"
            f"A simulated board is on {server.port}. From another terminal:\n"
            f"  {sys.argv[0]} watch {where}\n"
            f"  {sys.argv[0]} ctl recalibrate {where}\n"
            f"  mosquitto_sub -h {HOST} -p {port} -v -t 'sixport/#'\n"
            "Calibrating over MQTT. Ctrl-C stops everything.",
            err=True,
        )
        call(settings.mqtt, PROBE, "recalibrate", {}, _PATIENCE_S)
        _show_readings(settings, math.inf if seconds is None else seconds)
