"""Logarithmic amplifiers, sweeps with no step attenuator, and curves from another temperature."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from bench.curves import reusing_curves, unswept
from bench.days import (
    PLANT,
    Day,
    calibrated,
    capture_by_plan,
    declared_law,
    live_through,
    modules,
    plant_board,
    solved,
)
from bench.diagnosis import FREQUENCIES, readings_of
from calib import CalibrationError, Quality, Tracker
from calib.detectors.declared import logarithmic, tabulated
from calib.formats import calibration as calibration_file
from daemon.report.page import render
from sim import Board, BoardConfig

SAMPLES = Path(__file__).parents[2] / "samples"
RIPPLING = modules(ripple_db=0.15)


def board_with(seed=0, **settings):
    return Board(BoardConfig(seed=seed, **settings))


@cache
def rippling_capture():
    return capture_by_plan(board_with(**RIPPLING), FREQUENCIES)


def swept_only(capture, loads):
    return capture.only(capture.at_usual_level() | np.isin(capture.load, ["dark", *loads]))


def coverage(day):
    return np.mean(day.errors <= day.u95)


@pytest.mark.parametrize(
    ("settings", "rms"),
    [
        ({"has_step": False}, 0.003),
        (RIPPLING, 0.008),
        (modules(part="ad8317", pad_db=35) | {"has_step": True}, 0.008),  # swept into its floor
    ],
)
def test_a_level_sweep_measures_the_curves(settings, rms):
    days = []
    for seed in range(3):
        board = board_with(seed, **settings)
        calibration = calibration_file.loads(calibration_file.dumps(calibrated(board)))
        assert (calibration.failures, calibration.warnings) == ({}, ())
        days.append(readings_of(board, calibration))
    day = Day.joined(days)
    assert day.good_share > 0.98
    assert day.rms < rms
    assert coverage(day) > 0.88


def test_flattened_curves_do_not_win_a_sweep_with_no_step():
    board = board_with(16, has_step=False, adc={"gain": 4})
    assert readings_of(board, calibrated(board)).rms < 0.003


def test_with_no_sweep_u95_allows_for_the_ripple_and_the_converter_is_not_blamed():
    board = board_with(**RIPPLING)
    calibration = unswept(board)
    (warning,) = calibration.warnings
    assert "measure their curves with a level sweep" in warning
    assert calibration.linearization.adc is None
    assert coverage(readings_of(board, calibration)) > 0.9
    assert "No step attenuator is needed" in render(calibration)


def test_one_swept_load_is_refused_unless_a_law_is_declared():
    board = board_with(has_step=False)
    with pytest.raises(CalibrationError, match="several loads that read differently"):
        solved(board, swept_only(capture_by_plan(board, FREQUENCIES), ["open"]), None)
    for board in (board_with(has_step=False, law="square"), board_with(1, **RIPPLING)):
        capture = swept_only(capture_by_plan(board, FREQUENCIES[:1], sweep=True), ["open"])
        calibration = solved(board, capture, declared_law(board))
        assert calibration.linearization.declared
        assert "the level sweep was not used" in calibration.warnings[-1]


@pytest.mark.parametrize("has_step", [True, False])
def test_logarithmic_detectors_that_were_not_declared_are_named(has_step):
    board = board_with(**RIPPLING | {"has_step": has_step})
    with pytest.raises(CalibrationError, match='declare law = "log"'):
        solved(board, capture_by_plan(board, FREQUENCIES), None)


def test_the_other_parts_slope_is_corrected_and_twice_the_slope_is_refused():
    board = board_with(**RIPPLING)
    calibration = solved(board, rippling_capture(), logarithmic(-0.022, 16))
    assert calibration.warnings == ()
    assert readings_of(board, calibration).rms < 0.008
    with pytest.raises(CalibrationError, match=r"0\.5 times the detectors' declared slope"):
        solved(board, rippling_capture(), logarithmic(-0.049, 20))


def test_a_slope_within_the_declared_tolerance_is_not_refused():
    board = board_with(law="log", has_step=False)
    calibration = solved(board, capture_by_plan(board, FREQUENCIES[:1]), logarithmic(-0.025 / 1.28, 20, 0.1))
    assert readings_of(board, calibration).rms < 0.008


def test_a_misfit_that_the_measured_curves_leave_is_not_put_down_to_a_ripple():
    board = board_with(**modules(), harmonic_dbc=-20)
    with pytest.raises(CalibrationError, match="harmonics"):
        calibrated(board, (2_000_000_000,))


def test_a_users_table_still_flags_readings_past_its_ends_once_it_is_swept():
    board, dbm = board_with(law="log", has_step=False), np.linspace(-45, 10, 12)
    calibration = solved(board, capture_by_plan(board, FREQUENCIES[:1]), tabulated(-0.025 * (dbm - 20), dbm))
    flags = calibration.measure(FREQUENCIES[0], [[0.2] * 4, [0.8] * 4, [1.7] * 4]).quality
    assert [bool(one & Quality.OUT_OF_RANGE) for one in flags] == [True, False, True]


def test_a_diode_sweep_that_runs_wild_below_its_levels_blames_no_detector():
    board = board_with(has_step=False, levels=5, adc_range_v=100)
    board.gains = [10] * 4
    with pytest.raises(CalibrationError, match="square law"):
        calibrated(board)


def test_a_leak_is_told_from_a_ripple():
    (warning,) = calibrated(board_with(**RIPPLING, multiplexer={})).warnings
    assert "leaks" in warning


@pytest.mark.long
def test_tracking_follows_logarithmic_amplifiers():
    board = plant_board(0, **RIPPLING)
    day = live_through(board, Tracker(calibrated(board)), rounds=15, readings=20)
    assert day.good_share > 0.9
    assert day.rms < 0.01
    assert day.within(1) > 0.9


@pytest.mark.parametrize("thermometer", [True, False])
def test_curves_from_another_temperature_are_corrected_and_covered(thermometer):
    boards = [board_with(seed, **PLANT, thermometer=thermometer) for seed in range(2)]
    calibrations = [calibration_file.loads(calibration_file.dumps(reusing_curves(b, 25))) for b in boards]
    day = Day.joined(list(map(readings_of, boards, calibrations)))
    assert day.rms < 0.005
    assert coverage(day) > 0.92
    law = calibrations[0].linearization
    assert [law.holds_at(temp_c) for temp_c in (28, 50, None)] == [thermometer, False, False]
    assert ("swept at 25 °C and reused at 50 °C" in render(calibrations[0])) == thermometer


def test_a_declared_law_holds_anywhere_and_older_curves_where_they_were_calibrated():
    assert logarithmic(-0.025, 20).holds_at(None)
    old = calibration_file.load(SAMPLES / "calibration-v2.json")
    assert [old.linearization.holds_at(old.temp_c + away) for away in (0, 20)] == [True, False]


def test_the_sample_of_version_3_gives_its_gamma_and_is_written_as_it_was():
    sample = SAMPLES / "calibration-v3.json"
    calibration, board = calibration_file.load(sample), board_with(**RIPPLING, temp_c=40)
    assert (calibration.temp_c, calibration.linearization.temp_c) == (40, 25)
    assert readings_of(board, calibration).rms < 0.01
    assert calibration_file.dumps(calibration) == sample.read_text()
    assert "Departure from a line" in render(calibration)


def test_readings_with_the_source_off_are_not_good():
    board = board_with(**RIPPLING)
    calibration = solved(board, replace(rippling_capture(), temp_c=None), declared_law(board))
    board.source_on = False
    assert readings_of(board, calibration).good_share == 0
