"""Kits of one standard and two sliding terminations, and terminations that check further standards."""

from dataclasses import replace

import numpy as np
import pytest

from bench.junctions import SLIDING, capture_of, random_bench, random_loads
from calib import CalibrationError, Constant, Ring, calibrate
from calib.paper import kasa

PLAIN = SLIDING["sliding"]
THREE = SLIDING["sliding, 3 standards"]
UNMOVED = {f"near{k}": 0.25j for k in range(1, 9)}
TRUTH = random_loads(40, np.random.default_rng(0))


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def bench_of(kind, rng, **changed):
    bench = random_bench(kind, rng)
    return replace(bench, loads=bench.loads | changed)


def errors_over_u95(calibration, bench, rng, freq_hz=1):
    result = calibration.measure(freq_hz, bench.read(TRUTH, rng), linear=True)
    assert np.median(result.u95) < 0.03
    return np.abs(result.gamma - TRUTH) / result.u95


def reversed_in(kit, *names):
    return replace(kit, sliding={name: Ring(s.loads, name not in names) for name, s in kit.sliding.items()})


def test_two_circles_and_a_known_load_give_the_error_box_or_its_inversion():
    def w(gamma):
        return ((0.7 - 0.4j) * gamma + 0.3j) / ((0.2 + 0.1j) * gamma + 1)

    arc = np.exp(1j * np.arange(4))
    boxes = kasa.error_boxes(w(0.8 * arc), w(0.3j * arc), w(1j), 1j)
    found = sorted((box.gamma(w(TRUTH)) for box in boxes), key=lambda gamma: np.abs(gamma).sum())
    assert found[0] == pytest.approx(TRUTH)
    assert found[1] == pytest.approx(-1 / TRUTH)


@pytest.mark.parametrize("name", SLIDING)
def test_each_kind_is_solved_with_an_honest_u95(name, rng):
    kind = SLIDING[name]
    benches = [random_bench(kind, rng) for _ in range(6)]
    calibration = calibrate(capture_of(benches, rng), kind.kit())
    assert (calibration.failures, calibration.warnings) == ({}, ())
    shares = np.array([errors_over_u95(calibration, bench, rng, f) for f, bench in enumerate(benches, 1)])
    assert np.mean(shares <= 1) > 0.85
    assert 0.25 < np.median(shares) < shares.max() < 3


@pytest.mark.parametrize(
    ("kind", "changed", "cause"),
    [
        (replace(PLAIN, slides=(0.9, 0.85)), {}, "far and near are of nearly equal magnitude"),
        (replace(PLAIN, slides=(0.5, 0.5), layout="five_port"), {}, "nearly equal magnitude"),
        (replace(PLAIN, turn=0.3), {}, "positions of the sliding termination far are bunched"),
        (replace(PLAIN, turn=3.9), {}, "turn in no one sense"),
        (replace(PLAIN, slides=(0.9,)), {}, "one sliding termination needs 3 standards"),
        (PLAIN, UNMOVED, "near reads alike in all positions"),
        (replace(PLAIN, noise=0.01), UNMOVED, "near reads alike in all positions"),
        (THREE, {"match": 0.03}, r"short, the standard match is off by 0.0[23]"),
        (replace(THREE, slides=(0.5,)), {"match": 0.03}, "short and match, the standard open is off"),
    ],
)
def test_loads_that_cannot_give_a_true_gamma_are_refused_with_the_cause(rng, kind, changed, cause):
    with pytest.raises(CalibrationError, match=cause):
        calibrate(capture_of([bench_of(kind, rng, **changed)], rng), kind.kit())


@pytest.mark.parametrize(
    ("gamma", "cause"), [(0.02, "a standard far from Γ = 0"), (0.3j, "two junctions fit")]
)
def test_the_one_standard_must_reflect_enough(rng, gamma, cause):
    kit = replace(PLAIN.kit(), standards={"short": Constant(gamma)})
    with pytest.raises(CalibrationError, match=cause):
        calibrate(capture_of([bench_of(PLAIN, rng, short=gamma)], rng), kit)


def test_a_five_port_whose_standard_has_a_near_mirror_image_is_refused(rng):
    kind = SLIDING["sliding, five-port"]
    bench = replace(random_bench(kind, rng), q_points=0.35 + 1.3 * np.exp(2j * np.pi * np.arange(3) / 3))
    with pytest.raises(CalibrationError, match="short lies near the circle through the q-points"):
        calibrate(capture_of([bench], rng), kind.kit())


@pytest.mark.parametrize("name", ["far", "near"])
def test_one_wrong_sense_is_refused(rng, name):
    with pytest.raises(CalibrationError, match="senses of far and near contradict"):
        calibrate(capture_of([random_bench(PLAIN, rng)], rng), reversed_in(PLAIN.kit(), name))


def test_two_wrong_senses_are_shown_by_a_second_standard(rng):
    kit = replace(PLAIN.kit(), standards={"short": Constant(-1), "offset": Constant(0.9j)})
    with pytest.raises(CalibrationError, match="sense appears to be wrong"):
        calibrate(capture_of([bench_of(PLAIN, rng, offset=0.9j)], rng), reversed_in(kit, "far", "near"))


def test_positions_that_were_not_read_are_named(rng):
    capture = capture_of([random_bench(PLAIN, rng)], rng)
    fewer = capture.only(~np.isin(capture.load, ["near1", "near3", "near5"]))
    assert "near1 was not read" in calibrate(fewer, PLAIN.kit()).warnings[0]
    with pytest.raises(CalibrationError, match=r"near1 was not read.* a second termination"):
        calibrate(fewer.only(fewer.load != "near7"), PLAIN.kit())


def test_a_slightly_wrong_standard_widens_u95(rng):
    bench = bench_of(THREE, rng, match=0.007)
    calibration = calibrate(capture_of([bench], rng), THREE.kit())
    assert "match is slightly off" in calibration.warnings[0]
    assert errors_over_u95(calibration, bench, rng).max() < 1.5


def test_three_standards_can_spare_a_termination_that_was_not_moved(rng):
    bench = bench_of(THREE, rng, **UNMOVED)
    calibration = calibrate(capture_of([bench], rng), THREE.kit())
    assert "near counts as unknown loads" in calibration.warnings[0]
    assert errors_over_u95(calibration, bench, rng).max() < 2


def test_steps_of_over_half_a_turn_are_refused_and_not_mirrored(rng):
    bench, steps = random_bench(PLAIN, rng), np.arange(8) + rng.uniform(-0.1, 0.1, 8)

    def at(freq_hz):
        turns = np.exp(-1j * np.radians(46) * freq_hz * steps)
        slid = dict(zip(PLAIN.kit().positions, np.concatenate([0.9j * turns, 0.25j * turns]), strict=True))
        return replace(bench, loads=bench.loads | slid)

    calibration = calibrate(capture_of([at(freq_hz) for freq_hz in range(1, 7)], rng), PLAIN.kit())
    assert calibration.frequencies == (1, 2, 3)
    assert all("exceed a quarter of a wavelength" in calibration.failures[freq_hz] for freq_hz in (5, 6))
