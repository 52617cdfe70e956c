"""A wave that comes in from the device, on simulated boards whose diodes see its beat."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from bench.days import FREQUENCIES, calibrated, wandering
from calib import Quality
from calib.measure.fixture import Fixture
from sim import Board, BoardConfig
from sim.config import ForeignConfig


@cache
def board_and_calibration(**kind):
    board = Board(BoardConfig(seed=3, **kind))
    return board, calibrated(board)


def read(wave, *, foreign=True, **kind):
    """The result, and its errors."""
    board, calibration = board_and_calibration(**kind)
    board.foreign, truth, freq_hz = wave, [wandering(0.7 * n) for n in range(150)], FREQUENCIES * 50
    volts = [board.measure(freq).volts for freq, board.dut in zip(freq_hz, truth, strict=True)]
    result = calibration.measure(freq_hz, volts, foreign=foreign)
    return result, np.abs(result.gamma - truth)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("kind", ["carrier", "noise"])
def test_at_minus_10_db_it_is_taken_out_and_its_level_is_known(kind):
    result, errors = read(ForeignConfig(kind=kind))
    assert not result.quality.any()
    assert rms(errors) < 0.004
    assert np.mean(errors < result.u95) > 0.9
    assert np.abs(10 * np.log10(result.foreign) + 10).max() < 2.5
    assert np.isnan(result.residual).all()
    left_in, errors = read(ForeignConfig(kind=kind), foreign=False)
    assert (rms(errors) > 0.008, left_in.surplus.all(), not left_in.foreign.any()) == (True,) * 3


def test_with_none_it_costs_little_and_shows_none():
    result, errors = read(None)
    assert rms(errors) < 1.3 * rms(read(None, foreign=False)[1])
    assert not result.foreign.any()


@pytest.mark.parametrize("law", ["diode", "log"])
@pytest.mark.parametrize("level_db", [-5, 0, 10])
def test_a_stronger_one_gives_right_or_flagged_readings(law, level_db):
    result, errors = read(ForeignConfig(level_db=level_db, kind="noise"), law=law)
    assert not (errors > np.maximum(0.02, 3 * result.u95))[result.quality == 0].any()
    assert (result.quality != 0).all() or level_db < 10


def test_too_little_coming_back_is_still_a_disagreement():
    board, calibration = board_and_calibration()
    board.foreign, board.dut, flagged = None, 0.2, []
    for board.gains in ([1.05, 1, 1, 1], [0.95, 1, 1, 1], [1] * 4):
        flagged += calibration.measure(2e9, board.measure(2e9).volts, foreign=True).quality.tolist()
    assert sorted(flagged) == [0, 0, Quality.INCONSISTENT]


def test_its_level_is_stated_at_the_far_end_of_a_fixture():
    near, _ = read(ForeignConfig())
    far = Fixture.extension(delay_s=0, loss_db=3).deembed(np.array(FREQUENCIES * 50), near)
    assert 10 * np.log10(far.foreign / near.foreign) == pytest.approx(6)


def test_a_calibration_that_cannot_take_it_out_says_why():
    assert "recalibrate" in replace(board_and_calibration()[1], references=None).foreign_obstacle
    assert "correlator" in board_and_calibration(junction="correlator", law="square")[1].foreign_obstacle


def test_a_source_that_is_levelled_from_the_reference_hides_the_match_and_widens_u95():
    board, calibration = board_and_calibration()
    powers = {freq_hz: rows / rows[:, -1:] for freq_hz, rows in calibration.references.powers.items()}
    levelled = replace(calibration, references=replace(calibration.references, powers=powers))
    board.foreign, board.dut = ForeignConfig(), 0.2
    result = levelled.measure(FREQUENCIES, [board.measure(freq).volts for freq in FREQUENCIES], foreign=True)
    assert (np.abs(result.gamma - 0.2) > 0.005).any()
    assert (np.abs(result.gamma - 0.2) < result.u95).all()
