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

from daemon.cli.display import gamma_text, quality_text
from daemon.cli.exits import BadInput, Failed
from daemon.cli.remote import call
from daemon.mqtt.client import Client, Payload
from daemon.mqtt.embedded_broker import HOST, embedded_broker, free_port
from daemon.runtime.clock import Clock
from daemon.runtime.notify import Notifier
from daemon.service import Service
from daemon.settings import Settings
from sim import Board, BoardConfig, Server

PROBE = "demo"
_PATIENCE_S = 60.0
_SHOWN_HZ = 2_400_000_000
_HEADER = (
    f"{'time (UTC)':<10} {'°C':>5}  {'resonance, MHz':>14} {'truth':>8}  "
    f"{'Γ at 2.4 GHz':>16} {'u95':>7} {'error':>7}  quality"
)
# A plant's day in four minutes. Left alone, this board would read 0.02 off at its warmest.
_WARMING = BoardConfig.model_validate(
    {
        "profile": {"points": [(0, 25), (90, 50), (210, 15), (240, 25)], "repeat": True},
        "drift": {"gain": 5e-4, "offset_v": 10e-6, "q_deg": 0.03},
        "switch_scatter": 0.0005,
    }
)


def _resonance_hz(seconds: float) -> float:
    return 2.4e9 + 8e6 * math.sin(seconds / 15)


def _sensor(freq_hz: float, seconds: float) -> complex:
    """A resonator with an unloaded Q of 80 behind a short line, slowly detuned back and forth."""
    ratio = freq_hz / _resonance_hz(seconds)
    impedance = (1 + 80j * (ratio - 1 / ratio)) / 0.8
    return (impedance - 1) / (impedance + 1) * cmath.rect(0.95, -2 * math.pi * freq_hz * 400e-12)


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


def _where_the_page_is(settings: Settings, port: int) -> str:
    """The daemon runs on without its port, and the address would then be another program's."""
    deadline = time.monotonic() + _PATIENCE_S
    with Client(settings.mqtt, [f"{PROBE}/alarm/delivery"]) as client:
        for topic, alarm in client.messages():
            if topic and alarm["active"]:
                return f"The live page is not served for now ({alarm['cause']})"
            if topic:
                return f"The live page is at http://{HOST}:{port}/"
            if time.monotonic() > deadline:
                break
    raise Failed("the demo's daemon did not start")


def _seconds(payload: Payload) -> float:
    return datetime.fromisoformat(payload["time"]).timestamp()


def _line(reading: Payload, result: Payload) -> str:
    truth = _sensor(reading["freq_hz"], _seconds(reading))
    f0, u95, true_f0 = (
        hz / 1e6 for hz in (result["f0_hz"], result["f0_u95_hz"], _resonance_hz(_seconds(result)))
    )
    gamma = complex(reading["re"], reading["im"])
    return (
        f"{reading['time'][11:19]:<10} {reading['temp_c']:5.1f}  {f0:7.2f} ± {u95:4.2f} {true_f0:8.2f}  "
        f"{gamma_text(gamma):>16} {reading['u95']:7.4f} {abs(gamma - truth):7.4f}  "
        f"{quality_text(reading['quality'] | result['quality'])}"
    )


def _show_readings(settings: Settings, seconds: float) -> None:
    click.echo(_HEADER)
    deadline, reading = time.monotonic() + seconds, None
    with Client(settings.mqtt, [f"{PROBE}/gamma/{_SHOWN_HZ}", f"{PROBE}/result/resonance"]) as client:
        for topic, payload in client.messages():
            if payload.get("re") is not None:
                reading = payload
            elif topic and reading and payload.get("f0_hz"):
                click.echo(_line(reading, payload))
            if time.monotonic() > deadline:
                return


@click.command()
@click.option(
    "--seconds", type=click.FloatRange(0), help="Show readings for this long.  [default: until Ctrl-C]"
)
@click.option("--port", type=click.IntRange(1, 65535), help="The broker's port.  [default: a free one]")
def command(seconds: float | None, port: int | None) -> None:
    """Calibrate a simulated board over MQTT, and follow a drifting resonator as the board warms."""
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
    board.dut = lambda freq_hz: _sensor(freq_hz, time.time())
    with suppress(KeyboardInterrupt), ExitStack() as running:
        folder = Path(running.enter_context(tempfile.TemporaryDirectory(prefix="sixport-demo-")))
        running.enter_context(embedded_broker(port))
        server = running.enter_context(Server(board))
        settings = Settings.model_validate(
            {
                "id": PROBE,
                "state_dir": folder,
                "serial": {"port": server.port},
                "measure": {"frequencies_hz": {"start": 2.3e9, "stop": 2.5e9, "points": 41}},
                "calibration": {"kit": board.write_kit(folder / "kit"), "on_first_start": False},
                "mqtt": {"host": HOST, "port": port},
                "tracking": {"interval_s": 2},
                "resonance": {},
                "alarms": {"detuned": {"quantity": "resonance.f0_hz", "above": 2.41e9}},
                "web": {"port": web_port},
            }
        )
        running.enter_context(_daemon(settings))
        where = f"--host {HOST} --port {port} --id {PROBE}"
        click.echo(
            f"{_where_the_page_is(settings, web_port)}\n"
            f"A simulated board is on {server.port}. From another terminal:\n"
            f"  {sys.argv[0]} watch {where}\n"
            f"  {sys.argv[0]} ctl recalibrate {where}\n"
            f"  mosquitto_sub -h {HOST} -p {port} -v -t 'sixport/#'\n"
            "Calibrating over MQTT. Ctrl-C stops everything.",
            err=True,
        )
        call(settings.mqtt, PROBE, "recalibrate", {}, _PATIENCE_S)
        _show_readings(settings, math.inf if seconds is None else seconds)
