from contextlib import suppress

import numpy as np
import pytest
import skrf
from skrf.qfactor import Qfactor

from bench.sensing import computed_resonances, coverage, noise, resonances_through_boards, resonator
from calib import InputError
from calib.formats.touchstone import read_sweep
from calib.sensing.resonance import resonance
from calib.sensing.sweep import NoResult, Sweep
from tests.support.measured import measured

F = np.linspace(2.2e9, 2.6e9, 101)
LINE = np.exp(-2j * np.pi * F * 3e-9)


def by_scikit_rf(sweep):
    fit = Qfactor(skrf.Network(f=sweep.freq_hz, f_unit="Hz", s=sweep.gamma), res_type="reflection")
    found = fit.fit(method="NLQFIT7")
    return found.f_L, found.Q_L, fit.Q_unloaded(found)


def test_the_npl_cavity_has_its_published_q():
    sweep = read_sweep(measured("cavity"))
    found = resonance(sweep)
    assert found.f0_hz == pytest.approx(3.652938e9, rel=1e-5)
    assert (found.q_loaded, found.q_unloaded) == pytest.approx((708, 862), rel=0.01)
    assert (found.f0_hz, found.q_loaded, found.q_unloaded) == pytest.approx(by_scikit_rf(sweep), rel=0.002)


@pytest.mark.parametrize("coupling", [0.3, 2.5])
def test_it_agrees_with_scikit_rf(coupling):
    freq_hz = 2.4e9 + np.linspace(-3e6, 3e6, 201)
    sweep = Sweep.of(
        freq_hz, resonator(freq_hz, 2.4e9, 900, coupling, 1e-9) + noise(np.random.default_rng(0), 201, 1e-3)
    )
    found = resonance(sweep)
    assert (found.f0_hz, found.q_loaded, found.q_unloaded) == pytest.approx(by_scikit_rf(sweep), rel=0.005)


@pytest.mark.parametrize("coupling", [0.05, 0.5, 1.2, 15])
@pytest.mark.parametrize("delay_s", [0, -1e-9, 20e-9])
def test_an_exact_sweep_gives_the_exact_figures(coupling, delay_s):
    found = resonance(Sweep.of(F, resonator(F, 2.437e9, 40, coupling, delay_s)))
    depth_db = -20 * np.log10(abs(1 - coupling) / (1 + coupling))
    figures = (
        found.f0_hz,
        found.q_loaded,
        found.q_unloaded,
        found.coupling,
        found.depth_db,
        found.delay_s * 1e9,
    )
    assert figures == pytest.approx(
        (2.437e9, 40, 40 * (1 + coupling), coupling, depth_db, delay_s * 1e9), abs=1e-5, rel=1e-6
    )


@pytest.mark.parametrize("overcoupled", [False, True])
def test_u95_covers_the_truth_95_times_in_100(overcoupled):
    assert coverage(computed_resonances(200, overcoupled=overcoupled)) == pytest.approx(0.95, abs=0.04)


def test_u95_holds_through_boards_whose_errors_do_not_average_out():
    assert coverage(resonances_through_boards(4)).mean() >= 0.85


def test_a_shared_error_does_not_shrink_with_more_points():
    def u95(points, shared):
        freq_hz = np.linspace(2.3e9, 2.5e9, points)
        return resonance(Sweep.of(freq_hz, resonator(freq_hz, 2.4e9, 40, 0.5), 0.005, shared)).coupling_u95

    assert u95(800, 0) == pytest.approx(u95(50, 0) / 4, rel=0.1)
    assert u95(800, 0.005) == pytest.approx(u95(50, 0.005), rel=0.1)


def test_of_two_resonances_it_takes_the_deeper():
    gamma = resonator(F, 2.3e9, 100, 0.8) * resonator(F, 2.52e9, 100, 0.2)
    found = resonance(Sweep.of(F, gamma))
    assert (found.f0_hz, found.q_loaded) == (pytest.approx(2.3e9, abs=1e6), pytest.approx(100, rel=0.05))


@pytest.mark.parametrize("deviation", [0, 0.001, 0.01])
@pytest.mark.parametrize(
    "gamma",
    [
        0 * LINE,
        0 * LINE + 1,
        0.9 * LINE,
        LINE * np.exp(-np.sqrt(F / 1e9)),
        *(LINE * (0.6 + 0.15 * np.exp(-2j * np.pi * F * delay_s)) for delay_s in (1.5e-9, 2.7e-9, 8e-9)),
        resonator(F, 2.65e9, 40, 0.8),
        resonator(F, 2.4e9, 20_000, 0.8),
        resonator(F, 2.4e9, 40, 0.8).conj(),
        np.where(F[40] == F, 0, LINE),
    ],
)
def test_what_is_no_resonance_gives_no_number(gamma, deviation):
    with pytest.raises(NoResult):
        resonance(Sweep.of(F, gamma + noise(np.random.default_rng(1), len(F), deviation)))


def test_a_sweep_takes_points_in_any_order_and_leaves_out_the_unknown():
    sweep = Sweep.of([3, 1, 2], [0.3, 0.1, np.nan], 0.01)
    assert (sweep.freq_hz.tolist(), sweep.gamma.tolist()) == ([1, 3], [0.1, 0.3])
    with pytest.raises(NoResult, match="needs 7 good points, and there are 2"):
        resonance(sweep)
    for bad in (([1, 1], [0, 0]), ([1, 2, 3], [0, 0]), ([1, 2], [0, 0], 0)):
        with pytest.raises(InputError):
            Sweep.of(*bad)


@pytest.mark.parametrize(
    ("freq_hz", "delay_s"),
    [
        (np.concatenate([np.linspace(2.28e9, 2.32e9, 15), 1e8 * np.array([20, 21, 22, 24, 25, 26])]), 3e-9),
        (np.delete(np.linspace(2.2e9, 2.4e9, 41), range(4, 13)), 25e-9),
    ],
)
def test_frequencies_may_be_uneven_behind_a_long_line(freq_hz, delay_s):
    gamma = resonator(freq_hz, 2.3e9, 100, 0.7, delay_s) + noise(
        np.random.default_rng(0), len(freq_hz), 0.002
    )
    assert resonance(Sweep.of(freq_hz, gamma)).q_loaded == pytest.approx(100, rel=0.02)


@pytest.mark.parametrize(("mismatch", "loss_db"), [(0.02, 0), (0, 3)])
def test_a_connector_or_a_lossy_cable_gives_a_result_that_u95_covers(mismatch, loss_db):
    rng, freq_hz, covered = np.random.default_rng(0), np.linspace(2.35e9, 2.45e9, 101), []
    for _ in range(40):
        gamma = resonator(freq_hz, 2.4e9, 100, rng.uniform(0.3, 2), rng.uniform(5e-9, 25e-9))
        gamma *= 10 ** (-loss_db * np.sqrt(freq_hz / 2.4e9) / 10)
        found = resonance(
            Sweep.of(freq_hz, (mismatch + gamma) / (1 + mismatch * gamma) + noise(rng, 101, 0.001))
        )
        covered += [
            abs(found.f0_hz - 2.4e9) <= found.f0_u95_hz,
            abs(found.q_loaded - 100) <= found.q_loaded_u95,
        ]
    assert np.mean(covered) >= 0.88


def test_a_cable_with_several_reflections_is_no_resonance():
    rng, found = np.random.default_rng(0), 0
    for _ in range(100):
        sizes, delays = [rng.uniform(0.2, 0.9), *rng.uniform(0.02, 0.15, 2)], rng.uniform(0, 30e-9, 3)
        with suppress(NoResult):
            resonance(
                Sweep.of(F, np.exp(-2j * np.pi * F[:, None] * delays) @ sizes + noise(rng, len(F), 0.002))
            )
            found += 1
    assert found <= 1
