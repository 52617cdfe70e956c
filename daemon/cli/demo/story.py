"""Runs one set-up of the manual: prepares it as a user would, then harms and repairs the device by turns."""

import sys
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import cycle
from pathlib import Path

import click

from calib.formats.toml import read_toml
from daemon.cli.demo.stage import PATIENCE_S, address_options, daemon, seconds_of, where_the_page_is
from daemon.cli.demo.uses import BOARD_FILE, DAEMON_FILE, SETUPS, USES, Results, Use
from daemon.cli.display import quality_text
from daemon.cli.exits import Failed
from daemon.cli.remote import call
from daemon.mqtt.client import Client, Payload
from daemon.mqtt.embedded_broker import HOST, free_port
from daemon.settings import Settings
from daemon.storage.lock import exclusive
from sim import Board, BoardConfig, Server

INTERVAL_S = 2.0  # between sweeps, whatever the example says
_FIRST_CHANGE, _NEXT_CHANGE = 4, 12  # in sweeps
# The alarms have no value until the demo has calibrated and taken its baseline, which may take minutes.
_BLIND_AFTER_S = 600


def _say(who: str, text: str) -> None:
    """Prints a line of the story, with the time and who speaks."""
    click.echo(f"{datetime.now(UTC):%H:%M:%S}  {who:<6}  {text}")


def _settings(example: Settings, folder: Path, board_port: str, broker_port: int, speed: float) -> Settings:
    """Returns the example's settings with the demo's ports and folder, sped up by `speed`."""
    tables = example.model_dump(exclude_unset=True)
    tables["state_dir"] = folder / example.state_dir
    tables["calibration"]["kit"] = folder / tables["calibration"]["kit"]
    tables["serial"]["port"] = board_port
    tables["mqtt"] = {"host": HOST, "port": broker_port}
    for server in {"web", "modbus"} & tables.keys():
        tables[server] |= {"host": HOST, "port": free_port()}
    tables["measure"]["interval_s"] /= speed
    for alarm in tables["alarms"].values():
        alarm["hold_s"] /= speed
        alarm["blind_after_s"] = _BLIND_AFTER_S
    return Settings.model_validate(tables)


def _introduce(name: str, settings: Settings, speed: float) -> None:
    """Prints what the demo simulates, where its page is, and commands to try."""
    pace = f", and runs {speed:g} times as fast (interval_s, hold_s)" if speed != 1 else ""
    lines = [
        f"{USES[name].summary} All of it is simulated.",
        where_the_page_is(settings),
        *([f"Modbus is on {HOST}, port {settings.modbus.port}."] if settings.modbus else []),
        f"The settings are those in {SETUPS / name}.",
        f"The demo chooses free ports and a temporary folder{pace}.",
        "Its alarms wait for its calibration before they say that they cannot judge (blind_after_s).",
        "From another terminal:",
        f"  {sys.argv[0]} ctl status {address_options(settings)}",
        f"  {sys.argv[0]} watch --results {address_options(settings)}",
        "Times are in UTC. Ctrl-C stops everything.\n",
    ]
    click.echo("\n".join(lines), err=True)


def _sweeps(client: Client, settings: Settings) -> Iterator[tuple[str, Payload]]:
    """Yields the client's messages, with all results of one sweep gathered under the topic `results`."""
    results: dict[str, Payload] = {}
    for topic, payload in client.messages():
        kind, _, name = topic.removeprefix(f"{settings.id}/").partition("/")
        if kind != "result":
            yield f"{kind}/{name}", payload
            continue
        results = {other: one for other, one in results.items() if one["seq"] == payload["seq"]}
        results[name] = payload
        if results.keys() == settings.figures.keys():
            yield "results", results


def _await(settings: Settings, topic: str, **fields: object) -> None:
    """Waits for a message on the daemon's `topic` that has these fields. Raises Failed after a minute."""
    deadline = time.monotonic() + PATIENCE_S
    with Client(settings.mqtt, [f"{settings.id}/{topic}"]) as client:
        for _, payload in client.messages():
            if fields.items() <= payload.items():
                return
            if time.monotonic() > deadline:
                raise Failed(f"the demo's daemon is not ready: see its {topic}")


def _take_references(settings: Settings, board: Board) -> None:
    """Runs the command `references`, and connects each load that it asks for on the simulated board.

    Raises Failed if the daemon reports a problem or an error.
    """

    def do_as_asked(reply: Payload) -> Payload | None:
        if reply["status"] != "waiting":
            return None
        if reply["problem"]:
            raise Failed(f"references: {reply['problem']}")
        _say("demo", f'Doing as asked: "{reply["message"]}"')
        board.connect(reply["load"])
        return {}

    assert board.config.dut.probe
    temp_c, probe = board.config.dut.probe.water_c, settings.id
    _say("demo", f"Taking the probe's references: sixport ctl references --temp-c {temp_c:g}")
    with Client(settings.mqtt, [f"{probe}/reply/references", f"{probe}/status"], PATIENCE_S) as client:
        reply = client.call(probe, "references", {"temp_c": temp_c}, do_as_asked)
    if reply["status"] == "error":
        raise Failed(f"references: {reply['error']}")


def _prepare(use: Use, settings: Settings, board: Board) -> None:
    """Calibrates, and then takes the baseline or the probe's references if the use needs them."""
    _say(
        "demo", f"Calibrating at {len(settings.measure.frequencies_hz)} frequencies: sixport ctl recalibrate"
    )
    call(settings.mqtt, settings.id, "recalibrate", {}, PATIENCE_S)
    if use.step:  # both are refused until there are good readings
        _await(settings, f"gamma/{settings.measure.frequencies_hz[0]}", quality=0)
        _await(settings, f"gamma/{settings.measure.frequencies_hz[-1]}", quality=0)
    if use.step == "baseline":
        _say("demo", "Storing the sound feeder as the baseline: sixport ctl baseline")
        call(settings.mqtt, settings.id, "baseline", {}, PATIENCE_S)
    elif use.step == "references":
        _take_references(settings, board)


def _finding(use: Use, results: Results, settings: Settings, board: Board) -> str:
    """Returns one sweep's results in words, beside the truth at that time, or why there is no good result."""
    for result in results.values():
        if result["quality"]:
            return f"no good result: {result['cause'] or quality_text(result['quality'])}"
    age_s = time.time() - max(map(seconds_of, results.values()))
    return use.finding(results, board.states.at(board.seconds() - age_s), settings)


def _follow(use: Use, settings: Settings, board: Board, seconds: float) -> None:
    """Prints the results and alarms for `seconds`, and harms or repairs the device every few sweeps."""
    changes = cycle([("wet", use.harm), ("dut", use.repair)])
    began, deadline, sweeps_left = time.time(), time.monotonic() + seconds, _FIRST_CHANGE
    changed = began
    raised: set[str] = set()
    with Client(settings.mqtt, [f"{settings.id}/result/+", f"{settings.id}/alarm/+"]) as client:
        for topic, payload in _sweeps(client, settings):
            kind, _, name = topic.partition("/")
            # A sweep from before the last step of the preparation may still be on its way.
            if kind == "results" and (swept := min(map(seconds_of, payload.values()))) >= began:
                _say("daemon", _finding(use, payload, settings, board))
                if swept >= changed:  # on a slow machine, results lag
                    sweeps_left -= 1
            elif kind == "alarm" and payload["active"] and name not in raised:
                raised.add(name)
                news = "rises" if seconds_of(payload) >= began else "still stands from the preparation"
                _say("ALARM", f"{name} {news}: {payload['cause']}")
                if {"label", "remedy"} <= payload.keys():
                    _say("", f"{payload['label']}. {payload['remedy']}")
            elif kind == "alarm" and not payload["active"] and name in raised:
                raised.remove(name)
                _say("ALARM", f"{name} clears")
            if not sweeps_left:
                (state, meaning), sweeps_left = next(changes), _NEXT_CHANGE
                _say("demo", meaning)
                board.connect(state)
                changed = time.time()
            if time.monotonic() > deadline:
                return


def show(name: str, folder: Path, port: int, seconds: float) -> None:
    """Runs the demo of the set-up `name`: starts a board and a daemon, prepares them, and tells the story.

    `port` is that of a running broker, and `folder` takes the kit and the daemon's state.
    """
    example = Settings.model_validate(read_toml(SETUPS / name / DAEMON_FILE))
    config = BoardConfig.model_validate(read_toml(SETUPS / name / BOARD_FILE))
    speed = example.measure.interval_s / INTERVAL_S
    board = Board(config.model_copy(update={"change_s": config.change_s / speed}))
    board.write_kit(folder / "kit")
    with Server(board) as server:
        settings = _settings(example, folder, server.port, port, speed)
        with exclusive(settings.state_dir), daemon(settings):
            _introduce(name, settings, speed)
            _prepare(USES[name], settings, board)
            _follow(USES[name], settings, board, seconds)
