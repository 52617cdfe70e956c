"""The tracker against the simulated board, in simulated time."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from bench.days import FREQUENCIES, Day, calibrated, live_through, plant_board, round_of
from bench.junctions import random_loads
from calib import Quality, Tracker, verify
from calib.formats import calibration as calibration_file
from calib.kit import Constant

TRUTH = random_loads(150, np.random.default_rng(0))
FREQ = FREQUENCIES[1]


def at_rest(_):
    return 25.0


@cache
def usual_calibration():
    return calibrated(plant_board(0))


@pytest.fixture
def board():
    return plant_board(0)


@pytest.fixture
def tracker():
    return Tracker(usual_calibration())


def days(seeds, changes=None, warming_c=0, frequencies=FREQUENCIES, **options):
    boards = [plant_board(seed, **changes or {}) for seed in seeds]
    trackers = [Tracker(calibrated(board, frequencies, warming_c)) for board in boards]
    return Day.joined([live_through(*pair, **options) for pair in zip(boards, trackers, strict=True)])


def assert_honest(day):
    assert 0.9 <= day.within(1) <= 0.995
    assert day.within(3) >= 0.998


def read(board, tracker, time_s, **options):
    volts = [board.measure(FREQ).volts for board.dut in TRUTH]
    result = tracker.measure(FREQ, volts, time_s, **{"temp_c": board.temp_c} | options)
    return Day(np.abs(result.gamma - TRUTH), result.u95, result.quality, np.empty(0))


def learn(board, tracker, times):
    return [tracker.learn(round_of(board, FREQUENCIES), time_s) for time_s in times][-1]


@pytest.mark.long
@pytest.mark.parametrize("thermometer", [True, False])
def test_through_the_swing_it_stays_nearly_as_right_as_at_rest(thermometer):
    day = days(range(4), {"thermometer": thermometer}, rounds=30)
    assert day.good_share >= 0.95
    assert day.rms <= min(0.005, 1.5 * days(range(4), temp_c=at_rest, loads=None, rounds=4).rms)
    assert_honest(day)


@pytest.mark.long
@pytest.mark.parametrize("thermometer", [True, False])
def test_with_no_rounds_u95_grows_until_the_reading_is_flagged(thermometer):
    day = days(range(4), {"thermometer": thermometer, "video_ohm": 1e6}, loads=None, readings=60)
    assert 0.05 < day.good_share < 0.5
    assert_honest(day)


@pytest.mark.long
def test_frequencies_that_no_round_has_read_are_tracked_too():
    day = days([2], frequencies=range(1_400_000_000, 3_000_000_000, 20_000_000), rounds=24)
    assert day.good_share >= 0.95
    assert day.rms <= 0.005
    assert_honest(day)


@pytest.mark.long
def test_logarithmic_detectors_are_tracked():
    day = days([0, 2], {"law": "log", "drift": {"gain": 2e-3, "offset_v": 1e-4}}, rounds=20)
    assert day.good_share >= 0.95
    assert day.within(1) >= 0.9


def test_one_round_takes_out_25_degrees_and_reports_the_miss(board, tracker):
    board.temp_c = 50
    untracked = np.sqrt(np.mean(read(board, tracker, 0).errors ** 2))
    assert untracked > 0.02
    assert learn(board, tracker, [0]).miss == pytest.approx(untracked, rel=0.3)
    assert read(board, tracker, 1).rms < 0.004
    again = learn(board, tracker, [60])
    assert again.miss == pytest.approx(again.expected_miss, rel=0.4)


def test_a_calibration_while_the_board_warms_is_as_good():
    steady, warming = (
        days(range(4), warming_c=change, temp_c=at_rest, loads=None, rounds=5) for change in (0, 3)
    )
    assert warming.rms < 1.1 * steady.rms
    assert np.median(warming.u95) < 1.15 * np.median(steady.u95)


@pytest.mark.long
def test_the_switchs_scatter_is_measured_and_covered():
    scatters = [calibrated(plant_board(seed, switch_scatter=0.002)).switch_scatter for seed in range(4)]
    assert np.mean(scatters) == pytest.approx(0.002, rel=0.15)
    assert_honest(days(range(8), {"switch_scatter": 0.002}, temp_c=at_rest, rounds=8, readings=10))


def test_a_switch_that_wears_is_noticed(tracker):
    learn(plant_board(0, switch_scatter=0.003), tracker, range(0, 600, 60))
    assert tracker.switch_scatter == pytest.approx(0.003, rel=0.25)
    assert tracker.changed_loads == []


@pytest.mark.parametrize("load", ["match", "offset2"])
def test_a_load_that_changes_is_named_left_out_and_taken_back(board, tracker, load):
    board.load_changes = {load: 0.03j}
    learn(board, tracker, [0])
    assert tracker.changed_loads == []  # once may be a bad contact
    assert read(board, tracker, 1).rms < 0.004
    learn(board, tracker, [60, 120])
    assert tracker.changed_loads == [load]
    board.load_changes = {}
    learn(board, tracker, range(180, 600, 60))
    assert tracker.changed_loads == []


def test_a_load_that_ages_slowly_does_not_lead_it_astray(tracker):
    board = plant_board(0, ageing={"load": "open", "per_hour": -0.001})
    for hour in range(30):
        board.seconds = lambda hour=hour: 3600 * hour
        learn(board, tracker, [3600 * hour])
        assert read(board, tracker, 3600 * hour).within(2) > 0.98
    assert tracker.changed_loads == ["open"]


@pytest.mark.parametrize(
    "fault",
    [
        {"gains": [1, 3, 1, 1]},
        {"frozen": range(4)},
        {"stuck": {f"ring{number}": "open" for number in range(1, 9)}},
    ],
)
def test_a_fault_is_not_learnt_as_drift(board, tracker, fault):
    learn(board, tracker, [0])
    vars(board).update(fault)
    assert learn(board, tracker, [60]).lost
    assert read(plant_board(0), tracker, 61).rms < 0.004


def test_a_round_with_no_source_is_refused_and_teaches_nothing(board, tracker):
    board.unlocked = True
    verdict = learn(board, tracker, [0])
    assert (verdict.accepted, verdict.lost, tracker.correcting) == (False, False, False)
    board.unlocked, board.source_on = False, False
    assert not learn(board, tracker, [60]).accepted


def test_u95_grows_with_the_time_and_the_temperature_since_the_last_round(board, tracker):
    learn(board, tracker, [0, 60, 120])
    assert not tracker.calls_for_round(180, 25.1)
    assert tracker.calls_for_round(180, 26)
    fresh = np.median(read(board, tracker, 121).u95)
    assert np.median(read(board, tracker, 121, temp_c=28).u95) > 1.5 * fresh
    assert (read(board, tracker, 7 * 86400).quality & Quality.UNCERTAIN).all()


def test_a_thermometers_glitch_gives_no_wrong_gamma_that_looks_good(board, tracker):
    for number in range(6):
        board.temp_c = 25 + number
        learn(board, tracker, [240 * number])
    day = read(board, tracker, 1201, temp_c=85)
    assert (day.errors < day.u95).all()


def test_the_loads_stated_stability_is_in_u95(board):
    tracker = Tracker(usual_calibration(), load_u95=0.02)
    learn(board, tracker, [0])
    assert read(board, tracker, 1).u95.min() > 0.02


@pytest.mark.long
@pytest.mark.parametrize("thermometer", [True, False])
def test_u95_allows_for_loads_on_fr4(thermometer):
    assert_honest(days(range(2), {"load_drift": {}, "thermometer": thermometer}, rounds=15))


@pytest.mark.parametrize("error_c", [85, -127, np.nan])
def test_through_a_thermometers_error_the_last_temperature_holds(board, tracker, error_c):
    volts = [board.measure(FREQ).volts] * 3
    warm, during, cool = tracker.measure(FREQ, volts, temp_c=[35, error_c, 25], pooled=False).u95
    assert during == warm > 2 * cool


def test_verification_judges_what_the_tracker_gives(board, tracker):
    board.temp_c, standards = 45, {"mismatch": Constant(board.true_gamma("mismatch", FREQ))}
    learn(board, tracker, [0])
    capture = replace(round_of(board, [FREQ]), visit_s=1.0)
    passed = [verify(tracker.calibration, capture, standards, given)[0].passed for given in (None, tracker)]
    assert passed == [False, True]


def test_a_round_may_spell_its_loads_in_any_case(board, tracker):
    capture = round_of(board, FREQUENCIES)
    verdict = tracker.learn(replace(capture, load=np.char.upper(capture.load)), 0)
    assert verdict.accepted
    assert verdict == Tracker(tracker.calibration).learn(capture, 0)


def test_tracking_changes_nothing_that_is_stored_and_works_from_a_file(board, tracker):
    stored = calibration_file.dumps(tracker.calibration)
    loaded, board.temp_c = Tracker(calibration_file.loads(stored)), 40
    capture = round_of(board, FREQUENCIES)
    assert loaded.learn(capture, 0) == tracker.learn(capture, 0)
    assert calibration_file.dumps(tracker.calibration) == stored


def test_a_wide_u95_is_flagged_at_the_set_limit(board):
    volts, calibration = [board.measure(FREQ).volts], usual_calibration()
    assert calibration.measure(FREQ, volts).quality[0] == 0
    assert calibration.measure(FREQ, volts, u95_limit=0.001).quality[0] == Quality.UNCERTAIN
