"""Calibration by hand, boards with no switch, transfer standards and fixtures."""

import cmath
import signal
import sys

import pytest

from bench.days import modules
from bench.modules import AD8318
from calib.formats import calibration as calibration_file
from sim import Board, BoardConfig
from tests.support.operator import Operator, attend, connect
from tests.support.plant import gamma, sixport, wait_for
from tests.support.rig import DEVICE, Rig
from tests.support.turned import TurnedRig

LAWS = {"square": {"law": "square"}, "log": {"law": "log", "slope_v_per_db": -0.025, "intercept_dbm": 20}}


def lines_rig(folder, law="square"):
    config = BoardConfig(protocol="lines", loads="bare", has_step=False, law=law, lines={"query": "?"})
    rig = Rig(folder, board=Board(config))
    rig.daemon.configure(
        serial={"protocol": "lines", "query": "?", "scale": 1e-6},
        detectors=LAWS[law],
        measure={"frequencies_hz": [2.4e9]},
        calibration={"kit": None, "on_first_start": True},
    )
    return rig


@pytest.mark.parametrize("law", LAWS)
def test_a_lines_board_calibrated_by_hand_reads_within_002(tmp_path, law):
    with lines_rig(tmp_path, law) as rig:
        mqtt = rig.start()
        assert Operator(rig).follow()["status"] == "ok"
        for truth in (DEVICE, 0.9j, -0.8, 0.05):
            rig.board.dut = truth
            (reading,) = mqtt.fresh(2)[1:]
            assert reading["quality"] == 0
            assert abs(gamma(reading) - truth) < 0.02


def test_a_dark_that_was_taken_with_the_source_on_is_named_and_can_be_redone(tmp_path):
    with lines_rig(tmp_path) as rig:
        rig.start()
        operator = Operator(rig)
        assert operator.next()["load"] == "dark"
        assert "still seems to be on" in operator.go_on()["problem"]
        operator.go_on()
        operator.follow(until="dut")
        connect(rig.board, "dut")
        assert 'if it was on, answer "redo dark"' in operator.go_on()["problem"]
        connect(rig.board, operator.go_on(redo="dark")["load"])
        assert operator.go_on()["load"] == "dut"
        assert operator.go_on()["problem"] == "the source still seems to be off"
        assert operator.follow()["status"] == "ok"


@pytest.mark.turned
def test_it_notices_an_unchanged_or_unsteady_load_and_lets_a_step_be_redone(rig):
    mqtt = rig.start(calibration={"kit": None})
    operator = Operator(rig, manual=True)
    assert operator.next()["load"] == "open"
    assert "same as the device" in operator.go_on()["problem"]
    rig.board.dut = 0.8j  # the wrong thing, as the open
    assert operator.go_on()["load"] == "short"
    assert "same as open" in operator.go_on()["problem"]
    turns = iter(range(10**9))
    rig.board.dut = lambda _: cmath.rect(1, 3 + 0.02 * next(turns))
    assert "not steady" in operator.go_on()["problem"]
    assert "cannot be skipped" in operator.go_on(skip=True)["problem"]
    assert "awaited is short" in mqtt.call("continue", load="match")["error"]
    assert operator.go_on(redo="open")["load"] == "open"
    operator.follow(until="dut")
    assert "not as the device did" in operator.go_on()["problem"]
    assert operator.follow()["status"] == "ok"
    mqtt.fresh(4)
    assert all(abs(gamma(reading) - DEVICE) < 0.01 for reading in mqtt.readings)


@pytest.mark.parametrize(
    "ending",
    [
        pytest.param("cancel", marks=pytest.mark.turned),
        pytest.param("timeout", marks=pytest.mark.turned),
        "crash",
    ],
)
def test_no_gamma_until_the_device_is_confirmed_back(rig, ending):
    mqtt = rig.start(calibration={"manual_timeout_s": 0.5 if ending == "timeout" else 900})
    operator = Operator(rig, manual=True)
    connect(rig.board, operator.next()["load"])
    if ending == "crash":
        rig.daemon.stop(signal.SIGKILL)
        rig.start()
    elif ending == "cancel":
        mqtt.ok("cancel")
    mqtt.state("health", lambda health: health["mode"] == "waiting_for_device")
    mqtt.alarm("device_away")
    assert "connect the device" in mqtt.call("continue")["error"]
    wait_for(rig.polls(10))
    connect(rig.board, "dut")
    mqtt.ok("continue", load="dut")
    mqtt.fresh(4)
    assert all(abs(gamma(reading) - DEVICE) < 0.01 for reading in mqtt.readings)


def test_a_remote_recalibration_keeps_the_connectors_plane(tmp_path):
    with TurnedRig(tmp_path, board=Board(BoardConfig(path={}))) as rig:

        def error():
            readings = mqtt.fresh(8)
            return max(abs(gamma(reading) - DEVICE) for reading in readings)

        mqtt = rig.start(calibration={"kit": None})
        mqtt.ok("recalibrate")
        assert error() > 0.1  # the internal loads taken as ideal
        by_hand = Operator(rig, manual=True).follow()["data"]
        assert error() < 0.01
        rig.board.gains = [1.04, 0.97, 1, 1.02]
        assert error() > 0.01
        rig.daemon.stop()
        rig.start()
        for _ in range(2):
            assert mqtt.ok("recalibrate", linearize=True)["transfer_from"] == by_hand["id"]
            assert error() < 0.01
        assert mqtt.ok("verify")["passed"]


@pytest.mark.turned
def test_without_transfer_standards_the_plane_does_not_fall_back_to_the_switch(rig):
    rig.board._loads = ("dut", "dark", "open", "short", "mismatch")
    mqtt = rig.start(calibration={"kit": None})
    warning = Operator(rig, manual=True).follow()["data"]["warnings"][-1]
    assert warning.startswith("no transfer standards") and "add a short behind a line" in warning
    assert "reference plane" in mqtt.call("verify")["error"]
    mqtt.send("recalibrate", {"id": "remote"})
    mqtt.state("reply/recalibrate", lambda reply: (reply["id"], reply["status"]) == ("remote", "waiting"))


@pytest.mark.turned
def test_a_port_extension_moves_the_published_plane(rig):
    rig.board.dut = lambda freq_hz: DEVICE * cmath.rect(10**-0.1, -4 * cmath.pi * freq_hz * 300e-12)
    rig.start(fixture={"delay_ps": 300, "loss_db": 1}).fresh(4)
    assert rig.worst_good_error() < 0.01


def attend_sixport(board, *arguments):
    attend([sys.executable, "-m", "daemon", *map(str, arguments)], lambda load: connect(board, load))


def test_ctl_prompts_for_each_load(tmp_path):
    with lines_rig(tmp_path) as rig:
        mqtt = rig.start()
        attend_sixport(rig.board, "ctl", "recalibrate", "--config", rig.daemon.config_path)
        assert abs(gamma(mqtt.fresh(1)[0]) - DEVICE) < 0.02


def test_record_writes_a_capture_that_calibrates(tmp_path):
    with lines_rig(tmp_path) as rig:
        rig.broker.stop()
        config = ("--config", rig.daemon.config_path)
        attend_sixport(rig.board, "record", *config, "-o", tmp_path / "capture.csv")
        assert (
            sixport("calibrate", tmp_path / "capture.csv", *config, "-o", tmp_path / "cal.json").returncode
            == 0
        )
        result = calibration_file.load(tmp_path / "cal.json").measure(2.4e9, [rig.board.measure(2.4e9).volts])
        assert abs(result.gamma[0] - DEVICE) < 0.02


def test_record_sweeps_logarithmic_detectors_that_have_no_step(tmp_path):
    with Rig(tmp_path, board=Board(BoardConfig(**modules()))) as rig:
        rig.daemon.configure(detectors=AD8318)
        config = ("--config", rig.daemon.config_path)
        attend_sixport(rig.board, "record", *config, "-o", tmp_path / "capture.csv")
        sixport("calibrate", tmp_path / "capture.csv", *config, "-o", tmp_path / "cal.json")
        assert not calibration_file.load(tmp_path / "cal.json").linearization.declared
