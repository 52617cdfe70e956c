"""Runs the commands in docs/running/procedures.md on the real daemon and a simulated board."""

import csv
import re
import shlex
import shutil
import sys
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from daemon.cli import sixport
from daemon.mqtt.embedded_broker import HOST
from sim import Board, BoardConfig
from tests.support.installing import install
from tests.support.operator import Operator, attend
from tests.support.plant import gamma, wait_for
from tests.support.rig import DEVICE, Rig

PAGE = (Path(__file__).parents[3] / "docs/running/procedures.md").read_text()
LIQUID = {"probe": {"static": 30, "optical": 30}}
TABLES = {
    "permittivity": {},
    "quantities": {"water": {"of": "permittivity.spot_real", "table": [[24, 0], [36, 20]]}},
    "alarms": {"moved": {"quantity": "baseline_distance", "above": 0.1}},
}


class Reader:
    """Follows a procedure on a machine whose root is the rig's folder."""

    def __init__(self, rig, title):
        self.rig, self.said = rig, ""
        section = PAGE.partition(f"\n## {title}\n")[2].partition("\n## ")[0]
        blocks = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
        self.blocks = [block.strip().splitlines() for block in blocks]
        assert self.blocks

    def step(self):
        self.said = "".join(self.run(line) for line in self.blocks.pop(0))
        return self.said

    def finish(self):
        while self.blocks:
            self.step()
        return self.said

    def run(self, line):
        rig = self.rig
        line = re.sub(r"(?<=[ =])(?=/(etc|var|mnt)/)", str(rig.folder), line)
        line = line.replace("broker.example", f"{HOST} --port {rig.broker.port}")
        line = re.sub(r"2030-01-31T[\d:]+", lambda printed: self.moved(printed[0]), line)
        words = shlex.split(line.strip().removeprefix("sudo "))
        environment = dict([words.pop(0).split("=")]) if "=" in words[0] else {}
        match words:
            case ["systemd/install.sh", *options]:
                assert install(rig.folder, *options).returncode == 0
                example = rig.daemon.config_path  # it must not lead to this machine's own state folder
                example.write_text(example.read_text().replace("/var/lib/sixport", str(rig.daemon.state)))
            case ["sudoedit", path]:
                assert Path(path).is_file()
            case ["systemctl", "stop", "sixport"]:
                assert rig.daemon.process.poll() is not None or rig.daemon.stop() == 0
            case ["systemctl", "start", "sixport"]:
                with pytest.MonkeyPatch.context() as patch:  # on the file as it is
                    patch.setattr(rig.daemon, "configure", lambda: None)
                    rig.start()
            case ["sixport", *arguments] if {"--manual", "references"} & set(arguments):
                put_on = self.put_on_standard if "--manual" in arguments else rig.board.connect
                attend([sys.executable, "-m", "daemon", *arguments], put_on)
            case ["sixport", *arguments]:
                done = CliRunner().invoke(sixport, arguments, env=environment, catch_exceptions=False)
                assert done.exit_code == 0, (line, done.output)
                return done.output
            case _:
                pytest.fail(f"no stand-in for {line}")
        return ""

    def put_on_standard(self, load):
        self.rig.board.connect(load)
        if load == "short":  # the kit's, where the board would take the probe's
            self.rig.board.dut = partial(self.rig.board.true_gamma, load)

    @staticmethod
    def moved(printed):
        """The page's alarm rose at 14:05."""
        after = datetime.fromisoformat(printed) - datetime(2030, 1, 31, 14, 5)
        return (datetime.now(UTC) + after).isoformat()


@pytest.fixture
def plant(tmp_path, stored_calibration, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Rig(tmp_path, stored_calibration, Board(BoardConfig(dut=LIQUID))) as rig:
        for folder in ("etc/sixport", "mnt/usb"):
            (tmp_path / folder).mkdir(parents=True)
        daemon = rig.daemon
        daemon.config_path, daemon.state = tmp_path / "etc/sixport/sixport.toml", tmp_path / "var/lib/sixport"
        daemon.config["state_dir"] = daemon.state
        yield rig
    assert "Traceback" not in rig.daemon.log


@pytest.mark.long
def test_back_up_and_replace_the_card_and_then_the_board(plant):
    """One story, since each procedure needs a plant that is set up, and that takes most of the time."""
    rig, folder = plant, plant.folder
    rig.board.connect("dut")
    mqtt = rig.start(**TABLES)
    operator = Operator(rig, "references", temp_c=25)
    step = operator.next()
    while step["status"] == "waiting":
        rig.board.connect(step["load"])
        step = operator.go_on()
    mqtt.fresh(4)
    baseline = mqtt.ok("baseline")
    before, water = mqtt.fresh(16), mqtt.next("result/water")
    references = (rig.daemon.state / "probe.json").read_bytes()
    assert "Wrote" in Reader(rig, "Back up").finish()

    rig.daemon.kill()
    for lost in ("etc", "var", "kit"):
        shutil.rmtree(folder / lost)
    card = Reader(rig, "Replace the card")
    for _ in range(4):
        card.step()
    mqtt.state("health", lambda health: not health["alarms"])
    assert "ALARM" not in card.finish()
    after = mqtt.fresh(16)
    for reading in after:
        assert (reading["quality"], reading["cal"]) == (0, before[0]["cal"])
        # Means, since the noise of two single readings exceeds the u95 of one now and then.
        old, new = (
            np.mean([gamma(one) for one in readings if one["freq_hz"] == reading["freq_hz"]])
            for readings in (before, after)
        )
        assert new == pytest.approx(old, abs=reading["u95"])
    assert mqtt.next("result/water")["value"] == pytest.approx(water["value"], abs=water["u95"])
    assert (rig.daemon.state / "probe.json").read_bytes() == references
    assert mqtt.latest["health"]["baseline_time"] == baseline["time"]
    events = card.run("sixport history events --config /etc/sixport/sixport.toml")
    names = [row["name"] for row in csv.DictReader(events.splitlines())]
    assert [name for name in names if name in ("start", "restore", "baseline")] == [
        *("start", "baseline", "restore", "start")
    ]
    assert "abruptly" not in events

    board = Reader(rig, "Replace the board")
    assert re.search(r"plane +switch", board.step())
    rig.server.unplug()
    rig.board = rig.server.board = Board(BoardConfig(dut=LIQUID, seed=1, serial="SIM2"))
    rig.server.plug()
    rig.board.write_kit(next((folder / "etc/sixport").rglob("kit.toml")).parent)
    board.step()
    assert "of board SIM1, not SIM2" in mqtt.alarm("calibration")
    for plane in ("switch", "connector"):
        board.step()
        mqtt.state(
            "calibration", lambda cal, plane=plane: (cal["plane"], cal["board_serial"]) == (plane, "SIM2")
        )
    assert "another plane" in mqtt.next("result/water")["cause"]
    assert "change of board" in mqtt.alarm("configuration")
    board.step()
    board.step()
    assert mqtt.next("result/water")["value"] == pytest.approx(10, abs=2)
    assert "water" in board.step()
    mqtt.state("health", lambda health: not health["alarms"])
    board.finish()

    rig.daemon.stop()
    shutil.rmtree(rig.daemon.state / "replaced")
    board.run("sixport restore /mnt/usb/probe1-old-board.zip --config /etc/sixport/sixport.toml")
    Reader(rig, "The backup file").finish()
    board.run("sixport restore /mnt/usb/undo.zip --config /etc/sixport/sixport.toml")
    assert '"board": "SIM2"' in (rig.daemon.state / "state.json").read_text()


@pytest.mark.long
def test_look_into_an_alarm(plant):
    def table(name):
        return list(csv.DictReader((plant.folder / name).read_text().splitlines()))

    mqtt = plant.start(history={"after_s": 0.3}, alarms={"match": {"quantity": "vswr", "above": 4}})
    mqtt.fresh(6)
    plant.board.dut = 0.8
    cause = mqtt.alarm("match")
    mqtt.fresh(6)
    plant.board.dut = DEVICE
    mqtt.alarm("match", active=False)
    reader = Reader(plant, "Look into an alarm")
    reader.run("systemctl stop sixport")
    reader.run("systemctl start sixport")
    assert f"raised: {cause}" in reader.step()
    wait_for(lambda: mqtt.fresh(1)[0]["quality"] == 0)
    assert "cleared" in reader.finish()
    assert max(float(row["max"]) for row in table("trend.csv") if row["figure"] == "vswr") > 8
    published, again = (
        [complex(float(row["re"]), float(row["im"])) for row in table(name)]
        for name in ("volts.csv", "again.csv")
    )
    assert again == pytest.approx(published, abs=0.01)
    assert max(map(abs, again)) == pytest.approx(0.8, abs=0.01)
