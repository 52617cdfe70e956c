"""From the board to the broker: readings, their flags, and how the daemon starts and ends."""

import cmath
import math
import signal
from pathlib import Path

import pytest

from calib import Quality
from tests.simulation.story import running
from tests.simulation.uses import Feeder
from tests.support.plant import gamma, sixport, wait_for
from tests.support.rig import DEVICE


def test_a_reading_carries_gamma_and_what_follows_from_it(rig):
    mqtt = rig.start()
    readings = mqtt.fresh(10)
    assert {reading["freq_hz"] for reading in readings} == {1_800_000_000, 2_500_000_000}
    assert [reading["seq"] for reading in mqtt.readings[:10]] == list(range(10))
    for reading in readings:
        value = gamma(reading)
        assert abs(value - DEVICE) < min(0.01, 3 * reading["u95"])
        assert (reading["quality"], reading["cal"]) == (0, mqtt.state("calibration")["id"])
        assert cmath.rect(reading["mag"], math.radians(reading["phase_deg"])) == pytest.approx(value)
        assert reading["return_loss_db"] == pytest.approx(6.02, abs=0.2)
        assert reading["vswr"] == pytest.approx(3, abs=0.1)
        assert complex(reading["r_ohm"], reading["x_ohm"]) == pytest.approx(57.7 - 61.5j, abs=2)


@pytest.mark.turned
def test_with_no_calibration_it_says_so_and_publishes_no_gamma(new_rig):
    mqtt = new_rig.start()
    health = mqtt.state("health", lambda health: health["counters"]["withheld"] > 10)
    assert health["mode"] == "uncalibrated"
    assert "no calibration" in mqtt.alarm("calibration")
    assert mqtt.state("calibration") == {"id": None}
    assert mqtt.readings == []


def test_first_start_calibrates_by_itself_and_never_loads_scipy_or_openssl(new_rig):
    mqtt = new_rig.start(calibration={"on_first_start": True})
    mqtt.fresh(5)
    assert new_rig.worst_good_error() < 0.01
    loaded = Path(f"/proc/{new_rig.daemon.pid}/maps").read_text()
    assert "/numpy/" in loaded
    assert "/scipy/" not in loaded
    assert "/_ssl." not in loaded


@pytest.mark.parametrize(("how", "code"), [(signal.SIGTERM, 0), (signal.SIGKILL, -signal.SIGKILL)])
def test_status_goes_offline_however_it_ends(rig, how, code):
    mqtt = rig.start()
    assert mqtt.state("status") == {"state": "online"}
    assert rig.daemon.stop(how) == code
    mqtt.state("status", lambda status: status == {"state": "offline"})


@pytest.mark.turned
def test_an_unlocked_source_and_a_dead_detector_are_flagged(rig):
    mqtt = rig.start()
    rig.board.unlocked = True
    assert all(reading["quality"] & Quality.UNLOCKED for reading in mqtt.fresh(4))
    rig.board.gains, rig.board.unlocked = [1, 0, 1, 1], False
    assert all(reading["quality"] for reading in mqtt.fresh(4))


@pytest.mark.turned
def test_another_boards_calibration_is_not_applied(rig):
    rig.board.serial = "OTHER"
    mqtt = rig.start(calibration={"on_first_start": True})
    mqtt.state("alarm/calibration", lambda alarm: "not OTHER" in (alarm["cause"] or ""))
    mqtt.state("health", lambda health: health["counters"]["withheld"] > 10)
    assert mqtt.readings == []
    assert mqtt.ok("recalibrate")["board_serial"] == "OTHER"
    mqtt.fresh(1)


def test_two_daemons_cannot_share_a_state_folder(rig):
    rig.start()
    second = sixport("run", "--config", rig.daemon.config_path)
    assert second.returncode == 1
    assert "another sixport daemon" in second.stderr


def files_in(folder):
    return {path.relative_to(folder): path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_steady_polling_writes_nothing():
    """On the turned clock, since to a real daemon a starved machine is a slow broker, and so an outage."""
    with running(1, {"tracking": {"enabled": True}}, use=Feeder(), loads="full") as story:
        story.restart(lambda: story.plant.config.pop("history"))
        story.wait(10)
        state, counts = story.plant.config["state_dir"], story.oracle.counts
        files, readings = files_in(state), counts["readings"]
        story.wait(130)
        assert counts["readings"] > readings + 300
        assert Path("state.json") in files
        assert files_in(state) == files


def test_a_real_broker_is_prompt_enough_to_need_no_spool(rig):
    def quiet_spell():
        before = files_in(rig.daemon.state)
        mqtt.fresh(50)
        return files_in(rig.daemon.state) == before

    mqtt = rig.start()
    wait_for(quiet_spell, "50 readings without a write")
