"""The plain demo: a drifting resonator on a board that warms, beside the truth."""

import cmath
import math
import sys
import time
from pathlib import Path

import click

from daemon.cli.demo.stage import PATIENCE_S, PROBE, address_options, daemon, seconds_of, where_the_page_is
from daemon.cli.display import gamma_text, quality_text
from daemon.cli.remote import call
from daemon.mqtt.client import Client, Payload
from daemon.mqtt.embedded_broker import HOST, free_port
from daemon.settings import Settings
from sim import Board, BoardConfig, Server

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
    """Returns the simulated sensor's true resonant frequency at a Unix time."""
    return 2.4e9 + 8e6 * math.sin(seconds / 15)


def _sensor(freq_hz: float, seconds: float) -> complex:
    """Returns the simulated sensor's true Γ at a frequency and a Unix time.

    It is a resonator with an unloaded Q of 80 behind a short line, slowly detuned back and forth.
    """
    ratio = freq_hz / _resonance_hz(seconds)
    impedance = (1 + 80j * (ratio - 1 / ratio)) / 0.8
    return (impedance - 1) / (impedance + 1) * cmath.rect(0.95, -2 * math.pi * freq_hz * 400e-12)


def _line(reading: Payload, result: Payload) -> str:
    """Formats a reading and a resonance as one line of the table, each beside the truth."""
    truth = _sensor(reading["freq_hz"], seconds_of(reading))
    f0, u95, true_f0 = (
        hz / 1e6 for hz in (result["f0_hz"], result["f0_u95_hz"], _resonance_hz(seconds_of(result)))
    )
    gamma = complex(reading["re"], reading["im"])
    return (
        f"{reading['time'][11:19]:<10} {reading['temp_c']:5.1f}  {f0:7.2f} ± {u95:4.2f} {true_f0:8.2f}  "
        f"{gamma_text(gamma):>16} {reading['u95']:7.4f} {abs(gamma - truth):7.4f}  "
        f"{quality_text(reading['quality'] | result['quality'])}"
    )


def _show_readings(settings: Settings, seconds: float) -> None:
    """Follows the daemon for `seconds`, and prints a line for each sweep."""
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


def show(folder: Path, port: int, seconds: float) -> None:
    """Runs the plain demo: starts a board and a daemon, calibrates, and prints readings for `seconds`.

    `port` is that of a running broker, and `folder` takes the daemon's state.
    """
    web_port = free_port()
    board = Board(_WARMING)
    board.dut = lambda freq_hz: _sensor(freq_hz, time.time())
    with Server(board) as server:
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
        with daemon(settings):
            where = address_options(settings)
            click.echo(
                f"{where_the_page_is(settings)}\n"
                f"A simulated board is on {server.port}. From another terminal:\n"
                f"  {sys.argv[0]} watch {where}\n"
                f"  {sys.argv[0]} ctl recalibrate {where}\n"
                f"  mosquitto_sub -h {HOST} -p {port} -v -t 'sixport/#'\n"
                "Calibrating over MQTT. Ctrl-C stops everything.",
                err=True,
            )
            call(settings.mqtt, PROBE, "recalibrate", {}, PATIENCE_S)
            _show_readings(settings, seconds)
