"""The joint fit: exact without noise, near the floor with it, and honest about its uncertainty."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from bench.junctions import KINDS, STANDARDS, Kind, capture_of, random_bench, random_loads
from calib import IDEAL_KIT, Capture, Constant, Kit, Ring, calibrate
from calib.solve.grouping import GroupedCapture
from calib.solve.joint import Problem, starting_gamma
from calib.solve.search import paper_junctions

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=30)
seeds = st.integers(0, 2**32 - 1)


def outcome(kind, *, count=40, repeats=2, apart=False, method="joint"):
    """The median floor ratio, and every error over its u95."""
    rng = np.random.default_rng(1)
    benches = [random_bench(kind, rng) for _ in range(count)]
    ratios, shares = [], []
    for batch in [[bench] for bench in benches] if apart else [benches]:
        calibration = calibrate(capture_of(batch, rng, repeats), method=method)
        assert not calibration.failures
        for freq_hz, bench in enumerate(batch, 1):
            truth = random_loads(50, rng)
            powers = bench.read(truth, rng)
            result = calibration.measure(freq_hz, powers, linear=True)
            error = np.abs(result.gamma - truth)
            ratios.append(np.linalg.norm(error) / np.linalg.norm(bench.best_gamma(powers, truth) - truth))
            shares.append(error / result.u95)
    return np.median(ratios), np.concatenate(shares)


@seeded
@given(seeds, st.lists(st.floats(0, 5), min_size=3, max_size=3), st.integers(5, 12), st.sampled_from([1, 2]))
def test_noise_free_data_from_any_regular_junction_is_recovered(seed, radii, ring_size, repeats):
    rng = np.random.default_rng(seed)
    bench = random_bench(Kind(noise=0, ring_size=ring_size), rng)
    q_points = np.append(radii * np.exp(2j * np.pi * rng.uniform(size=3)), bench.q_points[3])
    corners = 1 / (q_points[:3] - q_points[3])
    sides = corners - np.roll(corners, 1)
    assume(abs((sides[0] * sides[1].conj()).imag) > 0.1 * np.abs(sides).max() ** 2)
    bench = replace(bench, q_points=q_points)
    truth = np.append(random_loads(20, rng), 0)
    result = calibrate(capture_of([bench], rng, repeats)).measure(1, bench.read(truth, rng), linear=True)
    assert np.abs(result.gamma - truth).max() < 1e-8


@seeded
@given(seeds, st.sampled_from(list(KINDS)), st.lists(st.floats(-9, 9), min_size=4, max_size=4))
def test_the_result_depends_on_neither_row_order_nor_detector_gain(seed, kind, decades):
    rng, gains = np.random.default_rng(seed), 10.0 ** np.array(decades)
    bench = random_bench(KINDS[kind], rng)
    capture, powers = capture_of([bench], rng), bench.read(random_loads(20, rng), rng)
    order = rng.permutation(len(capture.load))
    changed = Capture(1, capture.load[order], capture.values[order] * gains, linear=True)
    plain = calibrate(capture).measure(1, powers, linear=True)
    other = calibrate(changed).measure(1, powers * gains, linear=True)
    assert (np.abs(other.gamma - plain.gamma) < 0.01 * plain.u95).all()
    assert other.u95 == pytest.approx(plain.u95, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_errors_are_near_the_floor_and_u95_covers_them(kind):
    ratio, shares = outcome(KINDS[kind])
    assert ratio < {"uneven": 2.1, "five": 1.5}.get(kind, 1.4)
    assert 0.9 < np.mean(shares <= 1) < 0.99
    assert shares.max() < 3


@pytest.mark.long
@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("kind", ["good", "noisy"])
def test_with_no_repeats_the_noise_comes_from_the_fit(kind, apart):
    assert 0.88 < np.mean(outcome(KINDS[kind], repeats=1, apart=apart)[1] <= 1) < 0.995


@pytest.mark.long
def test_one_frequency_alone_has_an_honest_u95():
    assert 0.9 < np.mean(outcome(KINDS["uneven"], apart=True)[1] <= 1) < 0.995


@pytest.mark.long
def test_the_papers_method_is_worse_and_its_u95_says_so():
    ratio, shares = outcome(KINDS["flat"], method="paper")
    assert ratio > 1.3 * outcome(KINDS["flat"])[0]
    assert np.mean(shares <= 1) > 0.93


def test_loads_of_unknown_value_help_an_uneven_ring():
    rng = np.random.default_rng(2)
    bench = random_bench(KINDS["uneven"], rng)
    offsets = {f"offset{index}": np.exp(1j * (0.7 + index)) for index in range(6)}
    plain, helped = (
        calibrate(capture_of([replace(bench, loads={**bench.loads, **more})] * 10, rng)).summary()[
            "u95_worst"
        ]
        for more in ({}, offsets)
    )
    assert helped < 0.8 * plain


def test_a_standards_stated_uncertainty_reaches_the_readings_near_it():
    rng = np.random.default_rng(3)
    bench = random_bench(KINDS["uneven"], rng)
    kit = Kit({**IDEAL_KIT.standards, "open": Constant(1, u95=0.02)})
    powers = bench.read(np.array([1, -1 + 0j]), rng)
    at_open, at_short = calibrate(capture_of([bench], rng), kit).measure(1, powers, linear=True).u95
    assert at_open == pytest.approx(0.02, rel=0.15)
    assert at_short < 0.01


@pytest.mark.parametrize("clockwise", [True, False])
def test_the_rings_sense_tells_gamma_from_its_conjugate(clockwise):
    rng = np.random.default_rng(4)
    bench = random_bench(Kind(ring_size=12), rng)
    names = tuple(name for name in bench.loads if name not in STANDARDS)
    kit = IDEAL_KIT if clockwise else Kit(IDEAL_KIT.standards, ring=Ring(names[::-1], clockwise=False))
    result = calibrate(capture_of([bench], rng), kit).measure(1, bench.exact(np.array([0.6j])), linear=True)
    assert abs(result.gamma[0] - 0.6j) < 0.01


def test_the_analytic_jacobian_matches_differences():
    rng = np.random.default_rng(5)
    kit = Kit({**IDEAL_KIT.standards, "open": Constant(1, u95=0.02)})
    loads = GroupedCapture(capture_of([random_bench(Kind(noise=0), rng)], rng), kit, None).at(1).loads
    problem, junction = Problem(loads, 1e-3, 0.01), paper_junctions(loads)[0]
    gamma = starting_gamma(loads, junction)
    analytic = problem.jacobian(junction, gamma)
    for column, step in zip(analytic.T, 1e-6 * np.eye(analytic.shape[1]), strict=True):
        ahead, behind = (problem.residuals(*problem.moved(junction, gamma, s)) for s in (step, -step))
        assert column == pytest.approx((ahead - behind) / 2e-6, abs=1e-2)
