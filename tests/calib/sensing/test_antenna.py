import numpy as np
import pytest

from bench.antennas import computed_antennas, response
from bench.sensing import coverage, noise, resonator
from calib import InputError
from calib.formats.touchstone import read_sweep
from calib.sensing.antenna import antenna
from calib.sensing.sweep import NoResult, Sweep
from tests.support.measured import measured

F = np.linspace(2.2e9, 2.7e9, 126)
FEEDER = response(F, cable={"reflections": [(3, 0)], "antenna": {}, "loss_db_per_m": 0})


def noisy(gamma, deviation=0.001):
    return gamma + noise(np.random.default_rng(0), len(gamma), deviation)


@pytest.mark.parametrize("vswr", [1.5, 2, 3])
def test_a_series_resonance_has_the_textbook_bandwidth(vswr):
    q, ratio = 20, 1.2  # of the antenna's resistance to 50 Ω
    gamma = response(F, antenna={"modes": [(2.4413e9, q, 50 * ratio)], "feed_nh": 0})
    found = antenna(Sweep.of(F, gamma), vswr)
    width_hz = 2.4413e9 / q * np.sqrt((vswr / ratio - 1) * (vswr * ratio - 1) / vswr / ratio)
    assert found.best_hz == pytest.approx(2.4413e9, abs=1e5)
    assert found.best_return_loss_db == pytest.approx(20 * np.log10(11), abs=0.1)
    assert found.bandwidth_hz == pytest.approx(width_hz, rel=1e-3)
    assert np.sqrt(found.low_hz * found.high_hz) == pytest.approx(2.4413e9, abs=1e5)


def test_a_measured_patch_and_dipole_read_as_their_traces():
    patch, dipole = (antenna(read_sweep(measured(name))) for name in ("patch", "dipole"))
    assert (patch.low_hz, patch.high_hz) == pytest.approx((2.358e9, 2.571e9), abs=2e6)
    assert (dipole.best_hz, dipole.low_hz, dipole.high_hz) == pytest.approx(
        (123.6e6, 114.7e6, 127.9e6), abs=5e5
    )


@pytest.mark.long
def test_u95_covers_the_truth():
    assert coverage(computed_antennas(40)).min() >= 0.9


def test_the_band_is_that_around_the_best_of_two_dips():
    gamma = response(F, antenna={"modes": [(2.3e9, 80, 80), (2.6e9, 80, 55)], "feed_nh": 0})
    found = antenna(Sweep.of(F, gamma))
    assert 2.58e9 < found.low_hz < found.best_hz < found.high_hz < 2.62e9


def test_two_dips_that_noise_could_swap_widen_the_best_frequency_to_both():
    gamma = resonator(F, 2.3e9, 60, 0.8) * resonator(F, 2.6e9, 60, 0.8)
    assert antenna(Sweep.of(F, gamma, 0.01)).best_u95_hz > 0.29e9


def test_an_edge_past_the_sweep_is_unknown_and_no_match_has_no_bandwidth():
    cut = antenna(Sweep.of(F, FEEDER).within(2.4e9, 2.7e9))
    assert (cut.low_hz, cut.bandwidth_hz, cut.high_hz) == (None, None, pytest.approx(2.507e9, abs=2e6))
    broken = antenna(Sweep.of(F, 1.001))
    assert (broken.low_hz, broken.high_hz, broken.bandwidth_hz, broken.worst_vswr) == (None, None, 0, 999)
    assert antenna(Sweep.of(F, 0)).best_return_loss_db == 100


def test_the_worst_vswr_is_of_the_named_band_even_between_points():
    magnitude = abs(response(np.array([2.4835e9]), antenna={})[0])
    found = antenna(Sweep.of(F, FEEDER), band_hz=(2.4e9, 2.4835e9))
    assert (found.worst_vswr, found.worst_hz) == pytest.approx(
        ((1 + magnitude) / (1 - magnitude), 2.4835e9), rel=1e-3
    )
    with pytest.raises(NoResult, match="past the sweep of 2200 to 2700 MHz"):
        antenna(Sweep.of(F, FEEDER), band_hz=(2.1e9, 2.4e9))
    with pytest.raises(InputError):
        antenna(Sweep.of(F, FEEDER), vswr=1)


@pytest.mark.parametrize(("place", "value"), [(10, 0), (60, 0), (0, 0.01), (125, 0.01)])
def test_a_stray_point_is_not_the_best_match(place, value):
    gamma = noisy(FEEDER)
    clean = antenna(Sweep.of(F, gamma), band_hz=(2.4e9, 2.48e9))
    gamma[place] = value
    found = antenna(Sweep.of(F, gamma), band_hz=(2.4e9, 2.48e9))
    assert (clean.strays, found.strays) == (0, 1)
    assert (found.best_hz, found.bandwidth_hz, found.worst_vswr) == pytest.approx(
        (clean.best_hz, clean.bandwidth_hz, clean.worst_vswr), rel=1e-3
    )


def test_a_lone_peak_is_the_worst_vswr():
    gamma = noisy(FEEDER)
    gamma[60] = 0.6
    assert antenna(Sweep.of(F, gamma), band_hz=(2.4e9, 2.48e9)).worst_vswr == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("q", [600, 1200, 2400])
def test_a_dip_between_two_points_is_within_u95(q):
    found = antenna(Sweep.of(F, noisy(resonator(F, F[50] + 2e6, q, 0.9))))
    assert found.best_return_loss_db + found.best_return_loss_u95_db > 26
    assert (found.bandwidth_hz, found.bandwidth_u95_hz > 2.4e9 / q / 2) == (0, True)


@pytest.mark.parametrize("q", [1000, 3000, 10_000])
def test_a_dip_that_only_one_point_hits_is_no_stray(q):
    found = antenna(Sweep.of(F, noisy(resonator(F, F[50], q, 0.9))))
    assert (found.best_hz, found.strays) == (pytest.approx(F[50], abs=1e6), 0)


def test_a_hole_is_refused_where_it_could_hide_something():
    def without(*places):
        return Sweep.of(F, np.where(np.isin(np.arange(len(F)), places), np.nan, FEEDER))

    band_hz = (2.4e9, 2.48e9)
    whole = antenna(without(), band_hz=band_hz)
    for bridged in ((58, 59), (5, 6, 7, 8)):
        assert antenna(without(*bridged), band_hz=band_hz).worst_vswr == pytest.approx(whole.worst_vswr)
    with pytest.raises(NoResult, match="3 points in a row are flagged or missing, from 2432 MHz"):
        antenna(without(58, 59, 60), band_hz=band_hz)
    with pytest.raises(NoResult, match="from 2200 MHz"):
        antenna(without(0, 1, 2))
    broken = antenna(Sweep.of(F, np.where((F > 2.25e9) & (F < 2.27e9), np.nan, 0.9)), band_hz=band_hz)
    assert (broken.worst_vswr, broken.bandwidth_hz, broken.bandwidth_u95_hz > 0) == (
        pytest.approx(19),
        0,
        True,
    )
