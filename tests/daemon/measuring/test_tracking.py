"""Tracking in the real process."""

import json
from dataclasses import replace
from itertools import cycle, islice

import pytest

from bench.days import calibrated, plant_board
from calib import Quality
from calib.formats import calibration as calibration_file
from daemon.measuring.frozen import FrozenWatch
from daemon.measuring.rounds import Rounds
from sim import Board, BoardConfig
from tests.support.plant import gamma, sixport, wait_for
from tests.support.rig import DEVICE, Rig
from tests.support.swing import daemon_day

OFTEN = {"interval_s": 0.1}
FLAT_OUT = {"interval_s": 0}


def tracking(mqtt, condition):
    return mqtt.state("health", lambda health: condition(health["tracking"]))["tracking"]


def is_right(readings):
    return all(reading["quality"] == 0 and abs(gamma(reading) - DEVICE) < 0.01 for reading in readings)


@pytest.mark.long
@pytest.mark.parametrize("thermometer", [True, False])
def test_through_the_swing_with_no_recalibration(tmp_path, thermometer):
    with Rig(tmp_path, board=plant_board(2, thermometer=thermometer)) as rig:
        day = daemon_day(rig, 12_000, frequencies=[2.4e9], steady=True)
        assert day.good_share >= 0.95
        assert day.rms <= 0.005
        assert day.within(1) >= 0.9
        assert day.within(3) >= 0.998
        assert len(day.errors) >= 0.95 * 12_000
        assert len({reading["cal"] for reading in rig.mqtt.readings}) == 1


def test_after_a_restart_in_the_warm_the_very_first_reading_is_right(rig):
    rig.board.temp_c = 60
    mqtt = rig.start()
    mqtt.fresh(4)
    assert is_right(mqtt.readings[:])
    assert tracking(mqtt, lambda state: state["rounds"])["miss"] > 0.01
    wait_for(lambda: mqtt.latest["health"]["counters"]["switch_throws"] == rig.board.switch.throws > 16)


def test_rounds_write_nothing(rig):
    def files():
        return {
            path: path.stat().st_mtime_ns for path in rig.daemon.state.rglob("*") if "spool" not in path.name
        }

    mqtt = rig.start(tracking=OFTEN)
    before, rig.board.temp_c = files(), 26
    tracking(mqtt, lambda state: state["rounds"] >= 3)
    assert files() == before


def test_switched_off_it_reads_no_internal_load_and_u95_grows(rig):
    mqtt = rig.start(tracking={"enabled": False})
    cool, rig.board.temp_c = mqtt.fresh(1)[0], 35
    warm = mqtt.fresh(10)
    assert all(abs(gamma(reading) - DEVICE) < reading["u95"] > 2 * cool["u95"] for reading in warm)
    assert (rig.board.switch.throws, mqtt.latest["health"]["tracking"]["state"]) == (0, "off")


def test_a_changed_load_is_named_in_an_alarm_and_readings_go_on(rig):
    rig.board.load_changes = {"ring4": 0.05}
    mqtt = rig.start(tracking=OFTEN, alarms={"tracking": {"quantity": "vswr", "above": 9}})
    assert "ring4" in mqtt.alarm("tracking.built-in")
    assert is_right(mqtt.readings[:])


def test_what_cannot_be_tracked_raises_drift_and_the_policy(rig):
    rig.board.load_changes = {f"ring{number}": 0.05 * 1j**number for number in range(1, 9)}
    mqtt = rig.start(policy={"action": "verify", "hold_s": 0, "min_interval_s": 0.1})
    assert "internal loads have changed" in mqtt.alarm("drift")
    assert mqtt.state("reply/verify")["id"].startswith("auto-drift")
    assert all(reading["quality"] & Quality.DRIFT for reading in mqtt.readings[:])


def test_readings_that_no_round_has_checked_are_flagged(rig):
    rig.server.on_request = lambda request: setattr(rig.board, "unlocked", request.load != "dut")
    mqtt = rig.start(tracking=OFTEN)
    assert mqtt.fresh(1)[0]["quality"] == Quality.UNCHECKED
    assert "could be read" in mqtt.alarm("tracking")
    rig.server.on_request = lambda _: setattr(rig.board, "unlocked", False)
    mqtt.alarm("tracking", active=False)
    assert is_right(mqtt.fresh(2))


def test_a_load_that_resets_the_board_does_not_stop_the_readings(rig):
    rig.server.on_request = lambda request: request.load == "ring2" and rig.server.reset(0)
    assert is_right(rig.start(serial={"timeout_s": 0.3}).fresh(4))


def test_a_calibration_of_an_earlier_release_is_tracked_from_its_stored_capture(rig):
    rig.start(calibration={"file": None}).ok("recalibrate")
    rig.daemon.stop()
    (path,) = rig.daemon.state.glob("calibrations/*/calibration.json")
    calibration_file.save(replace(calibration_file.load(path), references=None), path)
    rig.board.temp_c = 60
    assert is_right(rig.start().fresh(4))
    assert "references" not in json.loads(path.read_text())


@pytest.mark.parametrize(
    ("frozen", "named", "flag"),
    [(range(4), "1, 2, 3, 4", Quality.FROZEN), ([3], "detector 4 ", Quality.DEGRADED)],
)
def test_a_converter_that_repeats_itself_is_flagged(rig, frozen, named, flag):
    mqtt = rig.start(measure={"interval_s": 0.01})
    mqtt.fresh(1)
    rig.board.frozen = frozen
    assert named in mqtt.alarm("board")
    assert mqtt.fresh(1)[0]["quality"] & flag
    rig.board.frozen = ()
    mqtt.alarm("board", active=False)


@pytest.mark.parametrize("lsb_nv", [1000, 30_000, 100_000, 300_000, 1_000_000])
def test_no_working_converter_is_taken_for_frozen(lsb_nv):
    board = Board(BoardConfig(lsb_nv=lsb_nv, law="square", noise=2e-4, jitter=2e-4))
    watch = FrozenWatch(calibrated(board, [2_000_000_000]).references)
    for board.dut in (0.04 * number - 0.9 for number in range(40)):
        assert not any(watch.add(1, board.measure(2e9).volts, 1) for _ in range(200))


def rounds_in_an_hour(frequencies, *, wanted, reading_s, interval_s=60):
    board = Board()
    calibration = calibrated(board, [2_000_000_000])
    rounds, now, taken, device = Rounds(interval_s), 0.0, [], 0
    rounds.calibration = replace(calibration, points=dict.fromkeys(frequencies, calibration.points[2e9]))
    rounds.wanted, sample = wanted, board.measure(2e9)
    while now < 3600:
        rounds.begin_if_due(board.identity, frequencies, now)
        if rounds.next is None:
            device += 1
            rounds.link_served_others(1)
        elif whole := rounds.record(sample, now, now + reading_s):
            taken.append(whole.capture)
        now += reading_s
    return taken, 1 - device * reading_s / now


def test_a_thousand_frequencies_cost_under_five_percent_of_the_link():
    taken, share = rounds_in_an_hour(
        range(10**9, 2 * 10**9, 10**6), wanted=True, reading_s=0.05, interval_s=0
    )
    assert 0.03 < share < 0.05
    assert len({freq_hz for capture in taken for freq_hz in capture.freq_hz}) > 150


def test_rounds_keep_their_interval_and_are_rare_when_nothing_calls():
    counts = [len(rounds_in_an_hour([10**9], wanted=wanted, reading_s=0.05)[0]) for wanted in (True, False)]
    assert counts == [60, 4]


def test_apply_widens_u95_by_the_temperature_in_the_file(tmp_path, stored_calibration):
    volts = ",".join(map(str, Board().measure(1.8e9).volts))
    rows = "".join(f"1.8e9,{volts},{temp_c}\n" for temp_c in (25, "err", 35, 80))
    (tmp_path / "in.csv").write_text(f"freq_hz,v1,v2,v3,v4,temp_c\n{rows}")
    lines = sixport("apply", stored_calibration, tmp_path / "in.csv").stdout.splitlines()[1:]
    cool, unknown, warm, hot = ([float(cell) for cell in line.split(",")[3:5]] for line in lines)
    assert cool == unknown
    assert warm[0] > 2 * cool[0]
    assert (warm[1], hot[1]) == (0, Quality.UNCERTAIN)


def test_one_detector_that_freezes_in_a_sweep_is_flagged_within_four_readings_and_a_sound_one_never():
    board, frequencies = Board(), [1_800_000_000, 2_100_000_000, 2_400_000_000]
    watch = FrozenWatch(calibrated(board, frequencies).references)
    readings = ((freq_hz, board.measure(freq_hz).volts) for freq_hz in cycle(frequencies))
    assert not any(watch.add(*reading, 1.0) for reading in islice(readings, 5000))
    board.frozen = [2]
    assert [watch.add(*reading, 1.0) for reading in islice(readings, 4)][-1]
    assert watch.suspects == {2}
