from contextlib import suppress

import numpy as np
import pytest
import skrf
from skrf.qfactor import Qfactor

from bench.resonances import antennas, matched_loads_passed, with_strays
from bench.sensing import computed_resonances, coverage, noise, resonances_through_boards, resonator
from calib import InputError
from calib.formats.touchstone import read_sweep
from calib.sensing.resonance import ANALYSIS, ResonanceSettings, resonance
from calib.sensing.sweep import NoResult, Sweep
from sim.config import DutConfig
from sim.devices import device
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


@pytest.mark.long
@pytest.mark.parametrize("overcoupled", [False, True])
def test_u95_covers_the_truth_95_times_in_100(overcoupled):
    assert coverage(computed_resonances(200, overcoupled=overcoupled)) == pytest.approx(0.95, abs=0.04)


@pytest.mark.long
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


@pytest.mark.long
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


@pytest.mark.long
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


def antenna(*modes):
    gamma = device(DutConfig(antenna={"modes": modes}))
    return Sweep.of(F, [gamma(freq_hz) for freq_hz in F])


def test_an_antenna_of_one_mode_is_answered():
    answers = list(antennas(10, [1]))
    assert len(answers) == 10
    assert not any(answer.far_off for answer in answers)


@pytest.mark.long
def test_an_antenna_of_several_modes_is_refused_or_covered():
    answers = list(antennas(20, [2, 2, 3, 4]))
    assert len(answers) >= 3
    assert sum(answer.far_off for answer in answers) <= 1


def test_two_modes_that_one_circle_follows_closely_are_refused_with_the_remedies():
    with pytest.raises(NoResult, match=r"not the circle.*span_hz.*antenna analysis"):
        resonance(antenna((2.38e9, 20, 80), (2.44e9, 20, 200)))


def test_a_clean_circle_is_not_passed_off_for_a_far_deeper_dip_beside_it():
    freq_hz = np.linspace(2.2e9, 2.6e9, 201)
    gamma = resonator(freq_hz, 2.26e9, 150, 12) * resonator(freq_hz, 2.52e9, 150, 0.8)
    with pytest.raises(NoResult, match="span_hz"):
        resonance(Sweep.of(freq_hz, gamma))


@pytest.mark.parametrize(("name", "f0_hz"), [("patch", None), ("dipole", None), ("attenuated", 7.112934e9)])
def test_measured_antennas_are_refused_and_an_attenuated_resonator_is_not(name, f0_hz):
    result = ANALYSIS.result(read_sweep(measured(name)), ResonanceSettings())
    assert result["f0_hz"] == pytest.approx(f0_hz, abs=2e3) if f0_hz else "antenna analysis" in result


def test_a_refusal_with_no_deep_dip_does_not_point_to_the_antenna_analysis():
    for gamma in (0.9 * LINE, np.where(F[40] == F, 0, LINE), LINE * np.linspace(0.9, 0.1, len(F))):
        assert "antenna" not in ANALYSIS.result(Sweep.of(F, gamma), ResonanceSettings())


def test_a_true_circle_that_a_mismatch_has_turned_keeps_its_f0_though_the_dip_moves():
    gamma = LINE * (0.6 * np.exp(0.8j) / (1 + 30j * (F / 2.4e9 - 2.4e9 / F)) - 0.8)
    assert abs(F[np.argmin(np.abs(gamma))] - 2.4e9) > 15e6
    assert resonance(Sweep.of(F, gamma)).f0_hz == pytest.approx(2.4e9, abs=1e3)


@pytest.mark.parametrize(("span_hz", "f0_hz"), [((2.2e9, 2.4e9), 2.3e9), (("2.44 GHz", "2.6 GHz"), 2.52e9)])
def test_a_span_chooses_among_resonances(span_hz, f0_hz):
    gamma = resonator(F, 2.3e9, 100, 0.8) * resonator(F, 2.52e9, 100, 0.2)
    result = ANALYSIS.result(Sweep.of(F, gamma), ResonanceSettings(span_hz=span_hz))
    assert abs(result["f0_hz"] - f0_hz) < result["f0_u95_hz"] < 2e6


def test_a_span_beside_the_sweep_is_refused():
    result = ANALYSIS.result(Sweep.of(F, resonator(F, 2.4e9, 40, 1)), ResonanceSettings(span_hz=(1e9, 2e9)))
    assert "there are 0" in result


@pytest.mark.parametrize("places", [[0], [50], [20, 48, 49, 50, 100]])
@pytest.mark.parametrize("coupling", [0.05, 0.7])
def test_points_of_the_wrong_sign_are_left_out_and_counted(places, coupling):
    gamma = resonator(F, 2.4e9, 40, coupling, 2e-9) + noise(np.random.default_rng(0), len(F), 0.001)
    without = resonance(Sweep.of(np.delete(F, places), np.delete(gamma, places)))
    gamma[places] *= -1
    found = resonance(Sweep.of(F, gamma))
    assert (found.stray_points, without.stray_points) == (len(places), 0)
    assert (found.q_unloaded, found.q_loaded_u95) == pytest.approx(
        (without.q_unloaded, without.q_loaded_u95), rel=1e-4
    )


@pytest.mark.parametrize(("points", "strays"), [(9, 0), (9, 1), (21, 2), (41, 3)])
def test_strays_are_found_in_short_sweeps_with_and_without_a_stated_u95(points, strays):
    rows = np.array(list(with_strays(10, points, strays)))
    assert len(rows) >= 9
    assert rows[:, 0].all()
    assert rows[:, 1:].mean() >= 0.85


def test_a_point_within_its_own_stated_u95_is_no_stray():
    gamma, doubtful = resonator(F, 2.4e9, 40, 0.7), F[50] == F
    found = resonance(Sweep.of(F, gamma + 0.05 * doubtful, np.where(doubtful, 0.1, 0.002)))
    assert (found.stray_points, found.q_loaded) == (0, pytest.approx(40, rel=1e-3))


@pytest.mark.parametrize("loss_db", [29, 60])
def test_a_clean_circle_behind_an_attenuator_has_the_same_figures(loss_db):
    freq_hz = np.linspace(2.399e9, 2.401e9, 101)
    gamma = resonator(freq_hz, 2.4e9, 5000, 2.5, 5e-9) + noise(np.random.default_rng(0), 101, 0.003)
    found = resonance(Sweep.of(freq_hz, gamma * 10 ** (-loss_db / 20)))
    assert (found.q_loaded, found.coupling) == pytest.approx((5000, 2.5), rel=0.01)


def test_a_weak_circle_within_the_calibrations_error_is_refused():
    with pytest.raises(NoResult):
        resonance(Sweep.of(F, 0.01 * resonator(F, 2.4e9, 40, 0.7), 0.01, 0.009))


def test_the_ripple_and_noise_of_a_matched_load_are_no_resonance():
    assert matched_loads_passed(15) == 0


@pytest.mark.parametrize("span_mhz", [(120, 140), (110, 135), (100, 150)])
def test_a_span_of_a_measured_dipole_gives_its_dip_or_nothing(span_mhz):
    part, f0_hz = read_sweep(measured("dipole")).within(*1e6 * np.array(span_mhz)), None
    with suppress(NoResult):
        f0_hz = resonance(part).f0_hz
    assert f0_hz in (None, pytest.approx(123.6e6, abs=2e6))


@pytest.mark.parametrize("beta", [0.3, 0.025], ids=["deep", "shallow"])
def test_a_sweep_with_three_dips_is_not_told_to_widen_its_span(beta):
    freq_hz = np.linspace(2e9, 3e9, 101)
    wide = resonator(freq_hz, 3.3e9, 2, 2)
    dips = np.prod([resonator(freq_hz, f0_hz, 20, beta) / -0.9 for f0_hz in (2.2e9, 2.5e9, 2.8e9)], axis=0)
    for gamma, advice in ((wide * dips, "choose one with span_hz"), (wide, "widen the span")):
        with pytest.raises(NoResult, match=advice):
            resonance(Sweep.of(freq_hz, gamma + noise(np.random.default_rng(0), 101, 0.001)))
