"""Configurations that use every key of each release still run."""

import json
import shutil
import subprocess
import sys
import tomllib
import urllib.request
from pathlib import Path

import pytest

from daemon.mqtt.embedded_broker import HOST, free_port
from sim import Board, BoardConfig
from tests.support import forks
from tests.support.plant import environment, listening, wait_for
from tests.support.rig import Rig
from tests.support.tools import require

CONFIGS = Path(__file__).parents[1] / "samples/configs"


def keys_of(path):
    """A table of tables, such as `alarms`, counts as one."""
    for name, value in tomllib.loads(path.read_text()).items():
        yield name
        for key, inner in value.items() if isinstance(value, dict) else ():
            named = name in ("alarms", "quantities")
            yield from (f"{name}.{own}" for own in (inner if named else [key]))


@pytest.mark.parametrize("listed", sorted(CONFIGS.glob("*.keys")), ids=lambda path: path.stem)
def test_the_samples_use_every_key(listed):
    used = {key for path in CONFIGS.glob("*.toml") for key in keys_of(path)}
    assert set(listed.read_text().split()) - used == set()


@pytest.mark.parametrize(
    ("name", "alarms"),
    [
        ("87bfc06-native", {"antenna", "quality", "configuration"}),
        ("87bfc06-lines", {"calibration"}),
        ("87bfc06-table", {"calibration"}),
        ("034e2e9-sensing", {"antenna"}),
        ("0.2.0-record", {"calibration"}),
        ("0.3.0-edges", {"calibration"}),
    ],
)
def test_it_polls_and_raises_its_alarms(tmp_path, stored_calibration, name, alarms):
    def polls_and_alarms():
        assert rig.daemon.process.poll() is None
        if not listening(port):
            return False
        with urllib.request.urlopen(f"http://{HOST}:{port}/state.json?brief") as page:
            health = json.load(page).get("health")
        polled = health and health["counters"]["readings"] + health["counters"]["withheld"]
        return polled and alarms <= set(health["alarms"])

    shutil.copytree(CONFIGS, tmp_path, dirs_exist_ok=True)
    shutil.copy(stored_calibration, tmp_path / "cal.json")
    (tmp_path / "password").write_text("not-a-secret\n")
    lines = name.endswith("lines")
    if lines:
        request = "req -x509 -newkey ed25519 -nodes -subj /CN=probe1 -keyout key.pem -out cert.pem"
        subprocess.run([require("openssl"), *request.split()], cwd=tmp_path, check=True, capture_output=True)
    board = Board(BoardConfig(protocol="lines", lines={"query": "?"})) if lines else None
    with Rig(tmp_path, board=board) as rig:
        port = free_port()
        ports = {"SERIAL": rig.server.port, "MQTT": rig.broker.port, "WEB": port, "MODBUS": free_port()}
        overrides = {f"SIXPORT_{table}__PORT": str(value) for table, value in ports.items()}
        command = ["run", "--config", tmp_path / f"{name}.toml"]
        rig.daemon.process = forks.start(command, environment(**overrides), sys.__stdout__, sys.__stderr__)
        wait_for(polls_and_alarms)
        assert rig.daemon.stop() == 0
