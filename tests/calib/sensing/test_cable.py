import numpy as np
import pytest

from bench.sensing import noise
from calib import InputError
from calib.sensing.cable import cable
from calib.sensing.sweep import NoResult, Sweep
from sim.config import DutConfig
from sim.devices import device

F = np.linspace(1.3e9, 3e9, 201)


def swept(*reflections, deviation=0.002, seed=0, stretch=1, loss_db_per_m=0.2):
    load = device(
        DutConfig(
            cable={
                "reflections": reflections,
                "loss_db_per_m": loss_db_per_m,
                "velocity_factor": 0.66 / stretch,
            }
        )
    )
    return np.array([load(freq_hz) for freq_hz in F]) + noise(np.random.default_rng(seed), len(F), deviation)


def places(reflections):
    return [reflection.distance_m for reflection in reflections]


@pytest.mark.parametrize("deviation", [0, 0.002, 0.02])
@pytest.mark.parametrize(
    "reflections",
    [
        [(1.234, 0.2), (3.456, -0.6)],
        [(0, 0.1), (11, 0.9)],
        [(2, 0.3), (2.14, 0.3)],
        [(4, 0.04), (4.4, 1)],
        [(1, 0.4), (2.5, 1)],
        [(metres, 0.1) for metres in (0.7, 1.9, 3.6, 4.4, 7.1, 9.3)],
    ],
    ids=["two", "at-both-ends", "close", "small-beside-large", "echoing", "many"],
)
def test_reflections_are_placed_within_a_centimetre_and_nothing_else_is_listed(reflections, deviation):
    found = cable(Sweep.of(F, swept(*reflections, deviation=deviation)), 0.66)
    assert places(found.reflections) == pytest.approx([metres for metres, _ in reflections], abs=0.01)


def test_resolution_and_range_are_stated_and_a_far_reflection_wraps():
    found = cable(Sweep.of(F, swept((13, 0.5), loss_db_per_m=0)), 0.66)
    assert (found.resolution_m, found.range_m) == pytest.approx((0.1164, 11.64), rel=1e-3)
    assert places(found.reflections) == pytest.approx([13 - found.range_m], abs=0.01)
    assert found.reflections[0].magnitude == pytest.approx(0.5, abs=0.002)


def test_noise_alone_gives_no_reflection():
    for seed in range(40):
        assert cable(Sweep.of(F, noise(np.random.default_rng(seed), len(F), 0.1)), 0.66).reflections == []


def test_missing_points_bring_no_side_lobes():
    gamma = np.where(np.random.default_rng(0).random(len(F)) < 0.25, np.nan, swept((2, 0.05), (5, 0.9)))
    assert places(cable(Sweep.of(F, gamma), 0.66).reflections) == pytest.approx([2, 5], abs=0.01)


@pytest.mark.long
def test_u95_covers_the_truth():
    covered = []
    for seed in range(150):
        near, _ = cable(
            Sweep.of(F, swept((2, 0.1), (5, 0.2), seed=seed, deviation=0.01, loss_db_per_m=0)), 0.66
        ).reflections
        covered.append(
            (abs(near.distance_m - 2) <= near.distance_u95_m, abs(near.magnitude - 0.1) <= near.magnitude_u95)
        )
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.04)


def test_a_new_fault_stands_out_against_the_baseline_and_a_warmer_cable_does_not():
    baseline = Sweep.of(F, swept((1, 0.1), (9, 0.8), seed=1))
    warmer = Sweep.of(F, swept((1, 0.1), (9, 0.8), stretch=1.0004))
    faulty = Sweep.of(F, swept((1, 0.1), (8.7, 0.03), (9, 0.8), stretch=1.0004))
    assert np.abs(warmer.gamma - baseline.gamma).max() > 0.2
    assert cable(warmer, 0.66, baseline=baseline).changes == []
    assert places(cable(faulty, 0.66, baseline=baseline).changes) == pytest.approx([8.7], abs=0.01)


def test_uneven_frequencies_and_a_percentage_are_refused():
    with pytest.raises(NoResult, match="evenly spaced"):
        cable(Sweep.of(np.geomspace(1e9, 3e9, 50), 0.1), 0.66)
    with pytest.raises(InputError, match="is a fraction"):
        cable(Sweep.of(F, 0.1), 66)


@pytest.mark.parametrize("q", [3, 10, 100])
def test_an_antenna_is_one_reflection_and_hides_no_fault_before_it(q):
    def feeder(fault):
        freq_hz = np.linspace(2.2e9, 2.7e9, 126)
        metre, impedance = (
            np.exp(-4j * np.pi * freq_hz / 0.85 / 299792458),
            1 + 1j * q * (freq_hz / 2.44e9 - 2.44e9 / freq_hz),
        )
        behind = 0.7 * metre**8 * (impedance - 1) / (impedance + 1)
        gamma = 0.6 * metre**12 * (fault + behind) / (1 + fault * behind)
        return Sweep.of(freq_hz, gamma + noise(np.random.default_rng(q + bool(fault)), 126, 0.001))

    found = cable(feeder(0.1), 0.85, baseline=feeder(0))
    assert places(found.reflections) == pytest.approx([12, 20], abs=0.1)
    assert places(found.changes) == pytest.approx([12], abs=0.01)


def test_no_fault_is_taken_for_an_echo_wherever_it_lies():
    def sweep(*faults):
        load = device(DutConfig(cable={"reflections": [(0.2, 0.1), *faults, (3.2, 0.8)]}))
        return Sweep.of(freq_hz, np.array([load(f) for f in freq_hz]) + noise(rng, 41, 0.001))

    rng, freq_hz = np.random.default_rng(0), np.linspace(1.8e9, 2.8e9, 41)
    for metres in np.linspace(0.6, 2.8, 23):
        largest = max(
            cable(sweep((metres, 0.06)), 0.66, baseline=sweep()).changes, key=lambda one: one.magnitude
        )
        assert (largest.distance_m, largest.magnitude) == pytest.approx((metres, 0.06), abs=0.05)


@pytest.mark.parametrize(("before", "now"), [(1, -1), (0.5, -0.5), (0.3, 0.3j)])
def test_a_new_termination_is_not_taken_for_a_stretch(before, now):
    rng, freq_hz = np.random.default_rng(0), np.linspace(2.4e9, 2.5e9, 101)
    line = 0.5 * np.exp(-4j * np.pi * freq_hz * 40 / 0.66 / 299792458)
    old, new = (Sweep.of(freq_hz, end * line + noise(rng, 101, 0.002)) for end in (before, now))
    (change,) = cable(new, 0.66, baseline=old).changes
    assert (change.distance_m, change.magnitude) == pytest.approx((40, abs(now - before) / 2), abs=0.02)


def test_what_too_few_points_leave_unlisted_is_below_the_floor():
    freq_hz, sizes = np.linspace(2e9, 3e9, 11), {0.5e-9: 0.3, 3e-9: 0.25, 5.5e-9: 0.2, 8e-9: 0.15}
    found = cable(
        Sweep.of(freq_hz, sum(size * np.exp(-2j * np.pi * freq_hz * s) for s, size in sizes.items()), 0.001),
        1,
    )
    assert len(found.reflections) == 4 or found.floor > 0.1
