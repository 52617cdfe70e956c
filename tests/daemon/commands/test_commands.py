"""Each command, and the guards in front of them all."""

import json
import signal
import threading

import pytest

from calib import Quality
from calib.formats.capture import read_capture
from daemon.commands.gate import BURST
from tests.support.plant import wait_for


def hold_in_mid_calibration(rig, command_id="held"):
    """Starts a recalibration, and keeps the board from answering at ring3 until the event is set."""
    reached, release = threading.Event(), threading.Event()
    rig.callback(release.set)

    def hold(request):
        if request.load == "ring3":
            reached.set()
            release.wait()

    rig.server.on_request = hold
    rig.mqtt.send("recalibrate", {"id": command_id})
    wait_for(reached.is_set)
    return release


def test_recalibrate_reports_progress_keeps_the_capture_and_publishes_no_standard(rig):
    mqtt = rig.start()
    old = mqtt.state("calibration")["id"]
    new = mqtt.ok("recalibrate", id="r", linearize=True)["id"]
    progress = [reply["progress"] for reply in mqtt.replies("recalibrate", "r")[:-1]]
    assert len(progress) > 1
    assert progress == sorted(progress)
    assert mqtt.fresh(1)[0]["cal"] == new != old
    assert all(reading["quality"] == 0 for reading in mqtt.readings)
    assert rig.worst_good_error() < 0.01
    (capture,) = rig.daemon.state.glob(f"calibrations/*-{new}/capture.csv")
    assert {"dark", "open", "ring8"} <= set(read_capture(capture).load)


def test_a_failed_recalibration_names_the_cause_and_changes_nothing(rig):
    mqtt = rig.start()
    old = mqtt.state("calibration")["id"]
    rig.board.stuck = {"short": "open"}
    error = mqtt.call("recalibrate")["error"]
    assert "short" in error
    assert "open" in error
    assert mqtt.fresh(1)[0]["cal"] == old
    assert (rig.daemon.state / "calibrations/last-failed-capture.csv").exists()


@pytest.mark.parametrize("stuck", ["signal.pause()", "signal.raise_signal(signal.SIGSTOP)"])
def test_a_stuck_solver_is_ended(rig, tmp_path, stuck):
    (tmp_path / "sitecustomize.py").write_text(f"import os, signal\nos.nice = lambda _: {stuck}\n")
    mqtt = rig.start(env={"PYTHONPATH": str(tmp_path)}, calibration={"solver_timeout_s": 1})
    assert "did not finish in 1 s" in mqtt.call("recalibrate")["error"]


def test_one_job_at_a_time_and_cancel(rig):
    mqtt = rig.start(serial={"timeout_s": 20})
    old = mqtt.state("calibration")["id"]
    release = hold_in_mid_calibration(rig)
    for name in ("recalibrate", "verify", "rollback"):
        assert "busy" in mqtt.call(name)["error"]
    assert mqtt.ok("cancel")["cancelled"] == "recalibrate"
    release.set()
    assert mqtt.answer("recalibrate", "held")["error"] == "cancelled"
    assert mqtt.fresh(1)[0]["cal"] == old
    assert "no job" in mqtt.call("cancel")["error"]


def test_killed_in_mid_calibration_it_keeps_the_old_one_and_does_not_run_the_id_again(rig):
    mqtt = rig.start()
    old = mqtt.state("calibration")["id"]
    release = hold_in_mid_calibration(rig)
    rig.daemon.stop(signal.SIGKILL)
    release.set()
    rig.start()
    assert "stopped before" in mqtt.call("recalibrate", id="held")["error"]
    assert mqtt.fresh(1)[0]["cal"] == old


@pytest.mark.turned
def test_a_failed_verification_flags_readings_until_a_recalibration(rig):
    mqtt = rig.start(measure={"interval_s": 0.3})
    assert mqtt.ok("verify")["passed"]
    rig.board.gains = [1.05, 1, 1, 1]
    assert "checks failed" in mqtt.call("verify")["error"]
    mqtt.alarm("verify")
    assert mqtt.fresh(1)[0]["quality"] & Quality.DRIFT
    mqtt.ok("recalibrate", linearize=True)
    mqtt.alarm("verify", active=False)
    assert mqtt.fresh(1)[0]["quality"] == 0


@pytest.mark.turned
def test_history_is_bounded_and_a_rollback_outlives_a_restart(rig):
    mqtt = rig.start(calibration={"keep": 2})
    assert "no earlier" in mqtt.call("rollback")["error"]
    second, third = (mqtt.ok("recalibrate")["id"] for _ in range(2))
    assert [entry["id"] for entry in mqtt.ok("calibrations")["calibrations"]] == [third, second]
    assert mqtt.ok("rollback")["id"] == second
    rig.daemon.stop()
    assert rig.start().fresh(1)[0]["cal"] == second
    assert mqtt.ok("rollback", cal=third)["id"] == third
    assert "cal" in mqtt.call("export", cal="../../sixport.toml")["error"]


@pytest.mark.turned
def test_a_damaged_calibration_falls_back_with_an_alarm(rig):
    mqtt = rig.start()
    old = mqtt.state("calibration")["id"]
    new = mqtt.ok("recalibrate")["id"]
    rig.daemon.stop()
    (path,) = rig.daemon.state.glob(f"calibrations/*-{new}/calibration.json")
    path.write_bytes(path.read_bytes()[:500])
    assert rig.start().fresh(1)[0]["cal"] == old
    assert f"{new} is damaged" in mqtt.alarm("calibration")


@pytest.mark.turned
def test_configure_outlives_a_restart_but_not_an_edit_of_the_file(rig):
    mqtt = rig.start()
    assert "outside" in mqtt.call("configure", frequencies_hz=[9e9])["error"]
    assert mqtt.ok("configure", frequencies_hz=[2e9], interval_s=0.02)["uncalibrated_hz"] == [2e9]
    rig.daemon.stop()
    for reading in rig.start().fresh(3):
        assert (reading["freq_hz"], reading["re"], reading["quality"]) == (2e9, None, Quality.UNCALIBRATED)
    assert "not calibrated" in mqtt.alarm("calibration")
    rig.daemon.stop()
    assert rig.start(measure={"frequencies_hz": [1.8e9]}).fresh(1)[0]["freq_hz"] == 1.8e9


def test_a_repeated_id_gets_the_first_answer_even_after_a_restart(rig):
    mqtt = rig.start()
    first = mqtt.call("recalibrate", id="once")
    assert mqtt.call("recalibrate", id="once") == first
    rig.daemon.stop(signal.SIGKILL)
    assert rig.start().call("recalibrate", id="once") == first
    assert len(mqtt.ok("calibrations")["calibrations"]) == 2


def test_retained_expired_and_forbidden_commands_are_refused(rig):
    rig.mqtt.send("verify", {"id": "old"}, retain=True).wait_for_publish()
    mqtt = rig.start(commands={"allow": ["verify", "calibrations"]})
    assert "retained" in mqtt.answer("verify", "old")["error"]
    assert "expired" in mqtt.call("verify", expires="2020-01-01T00:00:00Z")["error"]
    assert mqtt.ok("calibrations", expires="2999-01-01T00:00:00Z")["active"]
    assert "not allowed" in mqtt.call("recalibrate")["error"]


def test_malformed_commands_are_refused_with_the_cause(rig):
    mqtt = rig.start()
    for name, payload, cause in [
        ("verify", b"\xff{", "not valid JSON"),
        ("verify", b"[]", '"id"'),
        ("verify", b'{"id": true}', '"id"'),
        ("verify", b'{"id": "\\ud800"}', "not valid JSON"),
        ("verify", b"[" * 30_000, "nested"),
        ("verify", b'{"id": "a", "b": [[[[[[[[[]]]]]]]]]}', "nested"),
        ("verify", json.dumps({"id": "big", "pad": "x" * 2_000_000}).encode(), "larger"),
        ("recalibrate", b'{"id": "b", "linearise": true}', "linearise"),
        ("configure", b'{"id": "c", "interval_s": NaN}', "interval_s"),
        ("reboot", b'{"id": "d"}', "unknown command"),
    ]:
        mqtt.latest.pop(f"reply/{name}", None)
        mqtt.send(name, payload)
        assert cause in mqtt.state(f"reply/{name}")["error"]


def test_a_flood_is_refused_and_loses_no_reading(rig):
    mqtt = rig.start()
    for number in range(1000):
        mqtt.send("calibrations", {"id": str(number)})
    mqtt.state("health", lambda health: health["counters"]["commands_refused"] > BURST)
    mqtt.fresh(10)
    assert any("too many commands" in payload.get("error", "") for _, payload in mqtt.heard)
    numbers = [reading["seq"] for reading in mqtt.readings]
    assert numbers == list(range(len(numbers)))
