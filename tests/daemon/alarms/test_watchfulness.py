"""The daemon knows when it is wrong: drift, the policy, thresholds and the clock."""

import re
import signal
import sys
import time

import pytest

from calib import Quality
from tests.support.day import simulate_day
from tests.support.plant import gamma, seconds, wait_for
from tests.support.rig import DEVICE


@pytest.mark.parametrize("detector", range(4))
@pytest.mark.turned
def test_a_two_percent_gain_change_raises_drift_within_100_readings(rig, detector):
    mqtt = rig.start(measure={"interval_s": 0.01})
    mqtt.alarm("drift", active=False)
    rig.board.gains = [1.02 if number == detector else 1 for number in range(4)]
    assert all(reading["quality"] & Quality.DRIFT for reading in mqtt.fresh(110)[-10:])
    mqtt.alarm("drift")
    rig.board.gains = [1, 1, 1, 1]
    mqtt.alarm("drift", active=False)


@pytest.mark.turned
def test_drift_is_remembered_over_a_restart(rig):
    mqtt = rig.start()
    rig.board.gains = [1, 1.02, 1, 1]
    mqtt.alarm("drift")
    rig.daemon.stop()
    rig.start().fresh(1)
    run = mqtt.latest["health"]["run"]
    assert next(reading for reading in mqtt.readings if reading["run"] == run)["quality"] & Quality.DRIFT


@pytest.mark.turned
def test_the_policy_heals_drift(rig):
    mqtt = rig.start(policy={"action": "recalibrate", "hold_s": 0, "min_interval_s": 0.1})
    old = mqtt.state("calibration")["id"]
    rig.board.gains = [1, 1, 1.03, 1]
    mqtt.state("calibration", lambda calibration: calibration["id"] != old)
    (reading,) = mqtt.fresh(1)
    assert reading["quality"] == 0
    assert abs(gamma(reading) - DEVICE) < 0.01


@pytest.mark.turned
def test_the_policy_verifies_with_age(rig):
    mqtt = rig.start(policy={"action": "verify", "max_age_s": 0.5, "hold_s": 0, "min_interval_s": 0.1})
    assert mqtt.state("reply/verify", lambda reply: reply["status"] == "ok")["id"].startswith("auto-age")


@pytest.mark.long
@pytest.mark.turned
def test_through_a_day_of_15_to_55_degrees_good_readings_stay_within_002(rig):
    day = simulate_day(rig, policy=True, steps=24)
    assert day.worst_good_error <= 0.02
    assert day.good_share > 0.5


@pytest.mark.turned
def test_thresholds_trip_and_clear(rig):
    alarms = {
        "antenna": {"quantity": "vswr", "above": 4, "hysteresis": 0.5},
        "moved": {"quantity": "baseline_distance", "above": 0.05},
    }
    mqtt = rig.start(alarms=alarms)
    mqtt.fresh(2)
    mqtt.ok("baseline")
    rig.daemon.stop()
    rig.start().alarm("moved", active=False)
    rig.board.dut = 0.7
    assert re.fullmatch(r"VSWR 5\.\d, above 4, at (1.8|2.5|1.8–2.5) GHz", mqtt.alarm("antenna"))
    mqtt.alarm("moved")
    rig.board.dut = DEVICE
    mqtt.alarm("antenna", active=False)
    mqtt.alarm("moved", active=False)


def test_readings_before_the_clock_is_synchronized_are_marked(rig):
    mqtt = rig.start(clock={"require_sync": True, "synced_file": "synced"})
    (before,) = mqtt.fresh(1)
    assert (before["time_synced"], before["quality"]) == (False, Quality.CLOCK_UNSYNCED)
    (rig.folder / "synced").touch()
    mqtt.state("health", lambda health: health["clock"]["synchronized"])
    (after,) = mqtt.fresh(1)
    assert (after["time_synced"], after["quality"]) == (True, 0)


JUMPING_CLOCK = """
import signal, time
from daemon.cli import main
true_time, jumps, shift = time.time, [86400, -86400], [0]
time.time = lambda: true_time() + shift[-1]
signal.signal(signal.SIGUSR1, lambda *_: shift.append(jumps.pop(0)))
main()
"""


def test_a_clock_jump_neither_stalls_nor_rushes_the_schedule(rig):
    began = time.monotonic()
    mqtt = rig.start(launcher=[sys.executable, "-c", JUMPING_CLOCK])
    for shift in (86400, -86400):
        rig.daemon.process.send_signal(signal.SIGUSR1)

        def shifted(shift=shift):
            return [r for r in mqtt.readings[:] if abs(seconds(r) - shift - time.time()) < 1000]

        wait_for(lambda: len(shifted()) > 20)
    sweeps = len(mqtt.readings) / 2
    assert sweeps <= (time.monotonic() - began) / 0.04 + 1


@pytest.mark.turned
def test_a_restart_gives_no_false_all_clear_and_keeps_the_onset(rig):
    rig.board.dut = lambda freq_hz: 0.8 if freq_hz > 2e9 else 0.1
    mqtt = rig.start(alarms={"antenna": {"quantity": "vswr", "above": 4, "hold_s": 1}})
    mqtt.alarm("antenna")
    rig.daemon.stop()
    rig.start().fresh(10)
    said = [alarm for topic, alarm in mqtt.heard[:] if topic == "alarm/antenna"]
    assert said == [said[0]] * 2


@pytest.mark.parametrize("change", [{"alarms": {"antenna": None}}, {"measure": {"frequencies_hz": [1.8e9]}}])
@pytest.mark.turned
def test_an_alarm_clears_once_its_table_or_its_frequency_is_gone(rig, change):
    rig.start(alarms={"antenna": {"quantity": "vswr", "above": 2, "frequencies_hz": [2.5e9]}}).alarm(
        "antenna"
    )
    rig.daemon.stop()
    rig.start(**change).alarm("antenna", active=False)


@pytest.mark.turned
def test_frequencies_that_trip_one_after_another_are_one_alarm(rig):
    mqtt = rig.start(alarms={"antenna": {"quantity": "vswr", "above": 4}})
    rig.board.dut = lambda freq_hz: 0.8 if freq_hz > 2e9 else 0.1
    first = mqtt.state("alarm/antenna", lambda alarm: alarm["active"])
    for rig.board.dut in [0.8, lambda freq_hz: 0.8 if freq_hz > 2e9 else 0.1] * 3 + [0.8]:
        mqtt.fresh(2)
    later = mqtt.state("alarm/antenna", lambda alarm: 1800000000 in alarm["frequencies_hz"])
    assert later["time"] == first["time"]
    assert 1 <= rig.daemon.log.count("alarm antenna") <= 3
