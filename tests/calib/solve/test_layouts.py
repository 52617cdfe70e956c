"""Correlators, five-ports, ratios, and kits with no ring."""

from dataclasses import replace

import numpy as np
import pytest

from bench.junctions import LAYOUTS, Kind, capture_of, random_bench, random_loads
from calib import CalibrationError, Constant, InputError, Kit, Quality, calibrate
from calib.formats import calibration as calibration_file
from calib.formats.capture import read_capture, write_capture
from calib.measure.geometry import kind_of

TRUTH = random_loads(60, np.random.default_rng(0))


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def read(calibration, bench, rng, freq_hz=1, **options):
    return calibration.measure(freq_hz, bench.read(TRUTH, rng), linear=True, **options)


def kit_of(bench, names):
    return Kit({name: Constant(bench.loads[name]) for name in names})


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_is_solved_near_the_floor_with_an_honest_u95(name, rng):
    kind = LAYOUTS[name]
    benches = [random_bench(kind, rng) for _ in range(16)]
    calibration = calibrate(capture_of(benches, rng), kind.kit())
    assert (calibration.failures, calibration.warnings) == ({}, ())
    ratios, shares = [], []
    for freq_hz, bench in enumerate(benches, 1):
        powers = bench.read(TRUTH, rng)
        result = calibration.measure(freq_hz, powers, linear=True)
        assert not result.quality.any()
        assert np.isnan(result.residual).all() == (kind.layout == "five_port")
        error = np.abs(result.gamma - TRUTH)
        ratios.append(np.linalg.norm(error) / np.linalg.norm(bench.best_gamma(powers, TRUTH) - TRUTH))
        shares += list(error / result.u95)
    assert np.median(ratios) < 1.6
    assert 0.9 < np.mean(np.array(shares) <= 1) < 0.995
    assert max(shares) < 3


@pytest.mark.parametrize("radius", [1.05, 2])
def test_a_perfect_correlator_is_solved_stored_and_still_checks_each_reading(rng, radius):
    bench = replace(random_bench(Kind(layout="correlator"), rng), q_points=radius * 1j ** np.arange(4))
    exact = calibration_file.loads(
        calibration_file.dumps(calibrate(capture_of([replace(bench, noise=0)], rng)))
    )
    assert np.abs(exact.measure(1, bench.exact(TRUTH), linear=True).gamma - TRUTH).max() < 1e-3
    noisy = calibrate(capture_of([bench], rng))
    faulty = noisy.measure(1, bench.exact(0.5 * TRUTH) * [1, 1.1, 1, 1], linear=True)
    assert (faulty.quality & Quality.INCONSISTENT).all()
    assert kind_of(noisy.points[1].matrix).startswith("correlator")


@pytest.mark.parametrize("count", [3, 4])
def test_a_junction_with_two_passive_solutions_is_refused(rng, count):
    kind = Kind(layout="five_port" if count == 3 else "correlator", known=6)
    bench = replace(
        random_bench(kind, rng), q_points=0.6 * np.exp(2j * np.pi * (np.arange(count) + 0.1) / count)
    )
    with pytest.raises(CalibrationError, match="two passive loads read alike"):
        calibrate(capture_of([bench], rng), kind.kit())


@pytest.mark.parametrize(
    ("kind", "remedy"),
    [
        (
            Kind(ring_size=0, spiral=9),
            "a known load off the circle or line through the standards, such as an offset",
        ),
        (Kind(layout="five_port", known=4, ring_size=0, spiral=9), "1 more known load$"),
    ],
)
def test_loads_that_cannot_decide_are_told_what_to_add(rng, kind, remedy):
    with pytest.raises(CalibrationError, match=remedy):
        calibrate(capture_of([random_bench(kind, rng)], rng), kind.kit())


def test_three_offset_shorts_and_passive_unknown_loads_are_enough(rng):
    bench = random_bench(Kind(known=0, ring_size=0, spiral=9), rng)
    shorts = {f"short{number}": np.exp(2.1j * number) for number in range(3)}
    bench = replace(bench, loads=bench.loads | shorts)
    result = read(calibrate(capture_of([bench], rng), kit_of(bench, shorts)), bench, rng)
    assert (np.abs(result.gamma - TRUTH) < np.minimum(2 * result.u95, 0.03)).all()


@pytest.mark.parametrize("name", ["correlator", "spiral"])
def test_a_bad_load_is_still_singled_out(rng, name):
    kind = replace(LAYOUTS[name], known=6)
    capture = capture_of([random_bench(kind, rng)], rng)
    capture.values[capture.load == (bad := capture.load[-1]), 1] *= 1.2
    assert f"{bad} was set aside" in calibrate(capture, kind.kit()).warnings[0]


def test_with_known_loads_alone_a_wrong_one_is_refused(rng):
    kind = Kind(known=6, ring_size=0)
    bench = random_bench(kind, rng)
    with pytest.raises(CalibrationError, match="mismatch is suspect"):
        calibrate(capture_of([replace(bench, loads=bench.loads | {"mismatch": 0.1j})], rng), kind.kit())


@pytest.mark.parametrize("name", ["reference", "correlator"])
@pytest.mark.parametrize("detector", range(4))
def test_three_of_four_detectors_give_gamma_with_a_true_u95_or_say_that_they_cannot(rng, name, detector):
    bench = random_bench(Kind(layout=name), rng)
    calibration, powers = calibrate(capture_of([bench], rng)), bench.read(TRUTH, rng)
    powers[:, detector] = np.nan
    result = calibration.measure(1, powers, linear=True, without=detector, flags=1 << detector)
    usable = result.quality == Quality.DEGRADED
    assert usable.mean() > 0.6
    assert np.mean((np.abs(result.gamma - TRUTH) <= result.u95)[usable]) > 0.85
    assert not (np.abs(result.gamma - TRUTH) > 3 * result.u95).any()


def test_a_five_ports_files_have_three_columns(rng, tmp_path):
    bench = random_bench(LAYOUTS["five-port"], rng)
    write_capture(replace(capture_of([bench], rng), freq_hz=1e9), tmp_path / "capture.csv")
    calibration = calibration_file.loads(
        calibration_file.dumps(calibrate(read_capture(tmp_path / "capture.csv")))
    )
    assert np.abs(read(calibration, bench, rng, 1e9).gamma - TRUTH).max() < 0.02
    with pytest.raises(InputError, match="rows of 3 values"):
        calibration.measure(1e9, np.ones(4), linear=True)


def test_several_workers_give_the_same_calibration(rng):
    benches = [random_bench(Kind(), rng) for _ in range(32)]
    capture = capture_of(
        [*benches, replace(benches[0], q_points=np.array([1.5, -1.5, 2.5, 30]) * 1j**0.4)], rng
    )
    one, two = (calibrate(capture, workers=workers) for workers in (1, 2))
    assert one.failures == two.failures != {}
    assert all((one.points[freq].matrix == two.points[freq].matrix).all() for freq in one.frequencies)
