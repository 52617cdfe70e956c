"""The paper's results on the simulated MMIC junction: eight loads of |Γ| = 0.5, 0.1 % noise."""

import numpy as np
import pytest
import skrf
from skrf.calibration import OnePort

from calib import CalibrationError
from calib.paper.ellipse import extrema
from calib.paper.errorbox import ErrorBox
from calib.paper.method import solve
from sim import Board

STANDARDS = np.array([1, -1, 0], dtype=complex)
RING = 0.5 * np.exp(-2j * np.pi * (np.arange(8) + 0.2) / 8)
CHART = np.outer([0, 0.25, 0.5, 0.75, 1], np.exp(2j * np.pi * np.arange(24) / 24)).ravel()
NO_OTHERS = np.empty((0, 4))
BOARD = Board()


def mmic(freq_hz, loads, rng=None):
    powers = np.array([BOARD.powers(freq_hz, gamma) for gamma in loads])
    return powers * (1 + 0.001 * rng.normal(size=powers.shape)) if rng else powers


def junction(q_points):
    return lambda loads: np.abs(np.column_stack([loads[:, None] - np.array(q_points), 1 + 0.1j * loads])) ** 2


def invariants(reduction):
    z, r, w1, u2, v2 = reduction
    return np.array([z, r, (u2 - w1) ** 2 + v2**2, u2**2 + v2**2, w1**2])


@pytest.mark.parametrize("mhz", range(1300, 3001, 100))
def test_it_converges_from_within_7_percent_and_meets_the_papers_error(mhz):
    rng, freq_hz = np.random.default_rng(mhz), mhz * 1e6
    best = solve(
        mmic(freq_hz, RING, rng), mmic(freq_hz, STANDARDS, rng), STANDARDS, NO_OTHERS, clockwise=True
    )[0]
    assert np.abs(invariants(best.initial) / invariants(best.refined) - 1).max() < 0.07
    error = np.abs(best.gamma(mmic(freq_hz, CHART, rng)) - CHART).max()
    assert error <= (0.02 if 1600 <= mhz <= 2600 else 0.04)


def test_at_2500_mhz_a_single_ellipse_breaks_down_and_the_median_does_not():
    def ratios(powers):
        return (powers[:, :3] / powers[:, 3:]).T

    dense = ratios(mmic(2.5e9, 0.5 * np.exp(2j * np.pi * np.arange(720) / 720)))[0]
    rng, failures = np.random.default_rng(25), {True: 0, False: 0}
    for _ in range(200):
        trio = ratios(mmic(2.5e9, RING, rng))
        for single in failures:
            estimate = extrema(trio, single_ellipse=single)[0]
            failures[single] += not np.allclose(estimate, [dense.min(), dense.max()], rtol=0.07)
    assert failures[False] == 0
    assert failures[True] >= 20


@pytest.mark.parametrize("q_points", [(2, 2j, -1.5 - 1.5j), (2j, 2, -1.5 - 1.5j), (0.2j, 2, -1.5 - 1.5j)])
@pytest.mark.parametrize("clockwise", [True, False])
def test_five_loads_find_the_signs(q_points, clockwise):
    powers, ring = junction(q_points), 0.5 * np.exp((-1j if clockwise else 1j) * (0.1 + 1.2 * np.arange(5)))
    best = solve(powers(ring), powers(STANDARDS), STANDARDS, NO_OTHERS, clockwise=clockwise)[0]
    np.testing.assert_allclose(best.gamma(powers(CHART)), CHART, atol=1e-8)
    alpha, beta = best.coefficients()
    np.testing.assert_allclose(-(beta / alpha)[:3], q_points, atol=1e-7)


@pytest.mark.parametrize(
    ("q_points", "ring", "standards", "cause"),
    [
        ((2, 2j, -2), RING, 0.6 * np.array([1, 1j, -1]), "mirror image"),
        ((2, 2j, -2), RING[:4], STANDARDS, "5 are needed"),
        ((2, 2j, -2), RING, STANDARDS[[0, 0, 1]], "three known loads"),
        ((2, 2j, -2), 0.5 * np.exp(-0.2j * np.arange(8)), STANDARDS, "bunched"),
    ],
)
def test_what_is_missing_is_named(q_points, ring, standards, cause):
    powers = junction(q_points)
    with pytest.raises(CalibrationError, match=cause):
        solve(powers(ring), powers(standards), standards, NO_OTHERS, clockwise=True)


@pytest.mark.parametrize("q_points", [(2, 2j, -2), (2j, 2, -2)])
def test_with_three_offset_shorts_the_ring_is_passive(q_points):
    powers, shorts = junction(q_points), np.exp(1j * np.array([3.1, 1.0, -1.2]))
    (only,) = solve(powers(RING), powers(shorts), shorts, NO_OTHERS, clockwise=True)
    np.testing.assert_allclose(only.gamma(powers(CHART)), CHART, atol=1e-8)


def test_q_points_nearly_in_line_are_refused():
    def powers(loads):
        return (
            np.abs(np.column_stack([loads[:, None] - [-2 + 1.5j, 1.55j, 2 + 1.5j], np.ones(len(loads))])) ** 2
        )

    with pytest.raises(CalibrationError, match="singular"):
        solve(powers(RING), powers(STANDARDS), STANDARDS, NO_OTHERS, clockwise=True)


@pytest.mark.parametrize("count", [3, 5])
def test_the_error_box_agrees_with_scikit_rf(count):
    def networks(values):
        return [skrf.Network(f=[1e9], f_unit="Hz", s=[value]) for value in values]

    measured, ideals, (device,) = np.split(
        np.random.default_rng(count).normal(size=(2 * count + 1, 2)) @ [1, 1j], [count, 2 * count]
    )
    expected = OnePort(measured=networks(measured), ideals=networks(ideals)).apply_cal(networks([device])[0])
    assert abs(ErrorBox.fit(measured, ideals).gamma(device) - expected.s[0, 0, 0]) < 1e-9
