"""Boards of bought modules: each fault is corrected, allowed for or refused, and is named."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from bench.days import FREQUENCIES, Day, calibrated, live_through
from bench.diagnosis import readings_of
from calib import CalibrationError, Capture, InputError, Quality, Tracker, calibrate
from calib.detectors.declared import square_law
from calib.formats import calibration as calibration_file
from calib.thermometer import believed
from daemon.report.page import render
from sim import Board, BoardConfig

FREQ = FREQUENCIES[1]
SAMPLE = Path(__file__).parents[2] / "samples/calibration-v2.json"
BENDING = {"gain": 9, "bend": 0.1, "bend_from": 0.55}


def board_with(**settings):
    return Board(BoardConfig(**settings))


@cache
def leaky_calibration():
    return calibrated(board_with(multiplexer={}))


def unswept_capture(board, repeats=4):
    loads = np.repeat(board.identity.loads[1:], repeats)
    samples = [board.measure(FREQ, load) for load in loads.tolist()]
    return Capture(FREQ, loads, [s.volts for s in samples], temp_c=[s.temp_c for s in samples])


def assert_accurate(day):
    assert day.good_share > 0.95
    assert day.rms < 0.0035
    assert day.within(1) > 0.85


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"multiplexer": {"leak": 0.06, "order": (3, 1, 4, 2)}}, "v1 into v4, v2 into v3, v3 into v1"),
        ({"multiplexer": {"leak": 0.01, "wraps": False}, "polarity": "negative"}, "v2 into v3"),
        ({"multiplexer": {"order": (4, 3, 2, 1)}, "law": "log"}, "v2 into v1, v3 into v2"),
        ({"adc": BENDING}, "converter or its amplifier is non-linear"),
    ],
)
def test_a_converter_that_leaks_or_bends_is_corrected_and_named(settings, named):
    board = board_with(**settings)
    calibration = calibrated(board)
    (warning,) = calibration.warnings
    assert named in warning
    assert_accurate(readings_of(board, calibration))


def test_a_quiet_sound_board_is_not_accused_of_what_its_curves_miss():
    calibration = calibrated(board_with(junction="correlator", noise=1e-4, noise_v=1e-6), [FREQ])
    assert (calibration.linearization.adc, calibration.warnings) == (None, ())
    assert json.loads(calibration_file.dumps(calibration))["version"] == 1


def test_a_leak_stays_corrected_through_tracking():
    day = live_through(board_with(multiplexer={}), Tracker(leaky_calibration()), rounds=12, readings=20)
    assert_accurate(day)


def test_a_recalibration_with_no_sweep_keeps_the_stored_correction():
    board, stored = board_with(multiplexer={}), calibration_file.dumps(leaky_calibration())
    law = calibration_file.loads(stored).linearization
    again = calibrate(unswept_capture(board), linearization=law)
    assert "multiplexer leaks" in again.warnings[-1]
    assert readings_of(board, again).rms < 0.006  # the ideal kit is 0.005 off


@pytest.mark.parametrize(("fault", "usual_u95"), [({"gains": [0, 1, 1, 1]}, 0.01), ({"frozen": [0]}, 0.1)])
def test_what_a_failed_detector_leaks_is_corrected_or_in_u95(fault, usual_u95):
    board = board_with(multiplexer={})
    vars(board).update(fault)
    day = readings_of(board, leaky_calibration(), without=0)
    day = replace(day, quality=day.quality & ~(Quality.DEGRADED | Quality.UNCERTAIN).value)
    assert day.within(1) > 0.9
    assert np.median(day.u95) < usual_u95


def test_a_bend_that_no_sweep_can_show_is_in_u95_and_in_the_report():
    boards = [board_with(seed=seed, law="square", adc=BENDING | {"gain": 6}) for seed in range(3)]
    calibrations = [calibrated(board, [FREQ]) for board in boards]
    assert Day.joined(list(map(readings_of, boards, calibrations))).within(1) > 0.95
    assert all("lower the gain" in render(one).lower() for one in calibrations)
    assert calibrated(board_with(law="square", adc={"gain": 2}), [FREQ]).linearization.adc is None


def test_the_sample_of_version_2_gives_its_gamma_and_is_written_as_it_was():
    calibration, board = calibration_file.load(SAMPLE), board_with(multiplexer={})
    assert_accurate(readings_of(board, calibration))
    assert calibration_file.dumps(calibration) == SAMPLE.read_text()


def test_a_converter_for_other_detectors_is_damage():
    law = leaky_calibration().linearization
    odd = replace(law, adc=replace(law.adc, leaks=np.zeros((3, 3))))
    with pytest.raises(InputError, match="damaged: adc"):
        calibration_file.loads(calibration_file.dumps(replace(leaky_calibration(), linearization=odd)))


def test_unsettled_rows_are_left_out_or_else_refused():
    board = board_with(law="square", carry_over=0.1)
    calibration = calibrate(unswept_capture(board, 7), linearization=square_law())
    assert "had not settled" in calibration.warnings[-1]
    assert readings_of(board_with(law="square"), calibration).rms < 0.006
    with pytest.raises(CalibrationError, match=r"had not settled.*wait longer"):
        calibrate(unswept_capture(board, 2), linearization=square_law())


def test_a_misfit_from_harmonics_has_its_likely_causes_in_the_report():
    page = render(calibrated(board_with(seed=1, harmonic_dbc=-20), [2_400_000_000]))
    assert "likely causes: harmonics of the source" in page


@pytest.mark.parametrize(
    ("read", "kept"),
    [
        ([85, 25, 85, 85, -127, 26], [None, 25, None, None, None, 26]),
        ([70, 80, 85, 85, 86, 25, 85], [70, 80, 85, 85, 86, 25, None]),
        ([85, 85], [85, 85]),
    ],
)
def test_a_thermometers_error_values_are_told_from_temperatures(read, kept):
    np.testing.assert_equal(believed(np.array(read, float)), np.array(kept, float))


@pytest.mark.parametrize(("reported_c", "stored_c"), [(-127, None), (85, 85)])
def test_a_calibration_names_a_doubtful_thermometer(reported_c, stored_c):
    board = board_with(law="square")
    board.thermometer_fault_c = reported_c
    calibration = calibrate(unswept_capture(board), linearization=square_law())
    assert calibration.temp_c == stored_c
    assert "thermometer" in calibration.warnings[-1]


def test_an_error_value_that_an_earlier_release_stored_is_no_temperature():
    stored = calibration_file.dumps(replace(leaky_calibration(), temp_c=-127.0))
    assert calibration_file.loads(stored).temp_c is None
