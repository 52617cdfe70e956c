"""Microcontrollers' converters, sweeps that do not determine the curves, and declared laws that are off."""

from dataclasses import replace

import numpy as np
import pytest

from bench.days import Day, calibrated, capture_by_plan
from bench.diagnosis import BOARDS, FREQUENCIES, readings_of
from calib import CalibrationError, calibrate
from calib.detectors.declared import logarithmic, square_law
from calib.detectors.quantization import quantization_noise
from calib.formats import calibration as calibration_file
from sim import Board, BoardConfig


def outcome(seeds, **settings):
    days = []
    for seed in seeds:
        board = Board(BoardConfig(seed=seed, **settings))
        calibration = calibration_file.loads(calibration_file.dumps(calibrated(board, FREQUENCIES)))
        assert (calibration.failures, calibration.warnings) == ({}, ())
        days.append(readings_of(board, calibration))
    return Day.joined(days)


@pytest.mark.parametrize(
    "name", ["12 bits", "12 bits, quiet", "12 bits, no noise", "10 bits", "log, slope ±3 %"]
)
def test_an_ordinary_board_is_calibrated_with_no_complaint(name):
    day = outcome(range(3), **BOARDS[name])
    assert (day.good_share, day.within(3)) == (1, 1)
    assert day.rms < 0.006
    assert day.within(1) > 0.9


@pytest.mark.parametrize(("noise", "average"), [(0, 1), (0, 16), (0.1, 16), (0.1, 10), (0.5, 16)])
def test_the_noise_of_quantization_is_found_from_the_values(noise, average):
    rng = np.random.default_rng(0)
    exact = rng.uniform(0, 1000, (300, 4))
    codes = np.rint(exact[..., None] + noise * rng.normal(size=(300, 4, average))).mean(axis=2)
    kept = np.rint(exact[..., None] + noise * rng.normal(size=(300, 4, 2000))).mean(axis=2) - exact
    found = quantization_noise(np.round(codes * 0.8057e-3, 7), np.arange(300)) / 0.8057e-3
    assert found == pytest.approx(np.full(4, kept.std()), abs=0.04)
    assert not quantization_noise(exact, np.arange(300)).any()


@pytest.mark.parametrize("boost", [30, 1000])
def test_a_sweep_that_never_reaches_square_law_is_refused(boost):
    board = Board(BoardConfig(levels=5, adc_range_v=100))
    board.gains = [boost] * 4
    with pytest.raises(CalibrationError, match="square law"):
        calibrated(board, FREQUENCIES)


def test_a_sweep_that_is_all_noise_is_refused_without_blaming_a_detector():
    with pytest.raises(CalibrationError, match=r"^(the|no) ") as refusal:
        calibrated(Board(BoardConfig(adc={"bits": 6, "range_v": 5, "bias_v": 1})), FREQUENCIES)
    assert "dead" not in str(refusal.value)


def test_a_slope_that_is_off_is_refined_and_taking_it_as_exact_is_worse():
    board = Board(BoardConfig(law="log", slope_ripple=0.01))
    capture = capture_by_plan(board, FREQUENCIES)
    nominal, exact = (
        readings_of(board, calibrate(capture, linearization=logarithmic(-0.025, 20, tolerance)))
        for tolerance in (0.02, 0)
    )
    assert np.mean(nominal.errors**2) < np.mean(exact.errors**2) / 1.5
    assert nominal.within(1) > 0.9


def test_diodes_declared_square_law_that_compress_a_little_are_covered():
    board = Board()
    board.gains = [0.001] * 4
    board.config = board.config.model_copy(update={"noise_v": 0, "lsb_nv": 1})
    capture = capture_by_plan(board, FREQUENCIES)
    usual = capture.only(capture.at_usual_level() | (capture.load == "dark"))
    day = readings_of(board, calibrate(replace(usual, step=None), linearization=square_law()))
    assert day.within(1) > 0.9
    assert day.rms < 0.008
