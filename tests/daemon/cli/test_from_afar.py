"""What an operator does with no hand on the device, and the bring-up page as it is typed."""

import csv
import json
import re
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pytest

from bench.days import calibrated
from calib.formats import calibration as calibration_file
from sim import Board, BoardConfig
from tests.support.operator import attend, connect
from tests.support.plant import LocalBroker, environment, gamma, sixport, wait_for
from tests.support.rig import DEVICE

POLLED = (1_800_000_000, 2_500_000_000)


def ctl(rig, *arguments):
    return sixport("ctl", *arguments, "--config", rig.daemon.config_path)


def test_status_raw_and_watch(rig):
    (rig.folder / "one-path.s2p").write_text("# GHz S RI\n1 0 0 0.9 0 0 0 0 0\n3 0 0 0.9 0 0 0 0 0\n")
    mqtt = rig.start(fixture={"touchstone": "one-path.s2p"})
    assert "fixture.touchstone: S21·S12 is next to nothing" in mqtt.alarm("configuration")
    status = ctl(rig, "status")
    assert status.returncode == 3
    assert re.search("fixture +one-path.s2p(.|\n)*ALARM +configuration: fixture", status.stdout)
    raw = mqtt.ok("raw")["readings"][0]
    assert abs(raw["volts"][0] / rig.board.measure(raw["freq_hz"]).volts[0] - 1) < 0.02
    watch = ("watch", "--config", rig.daemon.config_path, "--count", 1, "--format")
    (row,) = csv.DictReader(sixport(*watch, "csv").stdout.splitlines())
    line = json.loads(sixport(*watch, "jsonl").stdout)
    assert (list(row), row["re"], row["quality"]) == (list(line), "", "64")
    rig.daemon.stop()
    assert ctl(rig, "status").returncode == 1


def test_import_is_off_by_default_and_takes_only_what_fits_the_board(rig):
    def saved(name, calibration):
        calibration_file.save(calibration, rig.folder / name)
        return rig.folder / name

    own = calibrated(Board(), POLLED)
    mqtt = rig.start(calibration={"file": None})
    assert "off unless commands.allow" in mqtt.call("import", text="{}")["error"]
    old = mqtt.ok("recalibrate")["id"]
    rig.daemon.stop()
    rig.start(commands={"allow": ["import"]}, calibration={"file": saved("own.json", own)})
    foreign = calibration_file.dumps(calibrated(Board(BoardConfig(seed=5)), POLLED[:1]))
    fewer = calibration_file.dumps(replace(own, points={POLLED[0]: own.points[POLLED[0]]}))
    for text, cause in (
        (foreign, "does not fit this board"),
        (fewer, "would be lost"),
        (fewer[:-9], "damaged"),
    ):
        assert cause in mqtt.call("import", text=text)["error"]
    assert mqtt.fresh(1)[0]["cal"] == old
    done = ctl(rig, "import", rig.folder / "own.json", "--part-bytes", 8000)
    assert done.returncode == 0, done.stderr
    assert all(r["cal"] == own.id and abs(gamma(r) - DEVICE) < 0.01 for r in mqtt.fresh(2))


def test_a_changed_calibration_file_is_not_ignored_in_silence(rig):
    rig.start().alarm("configuration", active=False)
    rig.daemon.stop()
    calibration_file.save(calibrated(Board(), POLLED), rig.folder / "newer.json")
    assert "ctl import" in rig.start(calibration={"file": "newer.json"}).alarm("configuration")


def test_a_calibration_by_hand_outlives_its_terminal(rig):
    mqtt = rig.start(calibration={"kit": None})
    command = [
        sys.executable,
        "-m",
        "daemon",
        "ctl",
        "recalibrate",
        "--manual",
        "--config",
        rig.daemon.config_path,
    ]
    dropped = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, env=environment()
    )
    assert "run this again to join" in dropped.stderr
    assert "waiting for open" in ctl(rig, "status").stdout
    connect(rig.board, "open")
    assert ctl(rig, "continue", "--force").returncode == 0
    mqtt.state("health", lambda health: health["job"]["awaits"] == "short")
    attend(command, lambda load: connect(rig.board, load))
    assert mqtt.state("calibration", lambda calibration: calibration["transfer_from"])


def test_ctl_waits_out_the_first_calibration(new_rig):
    new_rig.server.on_request = lambda _: "has started" in new_rig.daemon.log and wait_for(refused)

    def refused():
        return "busy" in new_rig.daemon.log

    new_rig.daemon.start(calibration={"on_first_start": True}, serial={"timeout_s": 20})
    wait_for(lambda: "has started" in new_rig.daemon.log)
    done = ctl(new_rig, "recalibrate")
    assert (done.returncode, "Waiting for the daemon's own" in done.stderr) == (0, True)


@pytest.mark.long
def test_the_bring_up_page_works_as_typed(tmp_path):
    page = (Path(__file__).parents[3] / "docs/board/bring-up.md").read_text()
    lines = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines()
    with ExitStack() as running:
        broker = LocalBroker(tmp_path)
        running.callback(broker.stop)
        broker.start()
        variables = environment(SIXPORT_MQTT__PORT=str(broker.port))
        variables["PATH"] = f"{Path(sys.executable).parent}:{variables['PATH']}"
        where = {"cwd": tmp_path, "env": variables}
        for line in lines:
            if setting := re.fullmatch(r"(\w+)=(.*)", line):
                variables[setting[1]] = setting[2]
            elif line.endswith("&"):
                process = running.enter_context(subprocess.Popen(["sh", "-c", f"exec {line[:-1]}"], **where))
                running.callback(process.terminate)
                wait_for((tmp_path / "board").exists)
            elif "recalibrate" in line:
                attend(["sh", "-c", line], (tmp_path / "connector").write_text, **where)
            else:
                said = subprocess.run(
                    ["sh", "-c", line], stdout=subprocess.PIPE, text=True, check=True, **where
                ).stdout
    real, imag = map(float, re.search(r"([-+][\d.]+) ([-+][\d.]+)j.* good$", said).groups())
    assert abs(complex(real, imag) - (0.3 - 0.2j)) < 0.02
