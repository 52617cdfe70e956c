"""A cable's stated loss, and the tolerances of that and of its velocity factor."""

import json

import numpy as np
import pytest

from bench.cables import drawn
from bench.sensing import noise
from calib import InputError, Quality
from calib.sensing.cable import ANALYSIS, CableSettings, cable
from calib.sensing.sweep import Sweep
from sim.config import DutConfig
from sim.devices import device

F = np.linspace(1.5e9, 2.5e9, 201)  # a range of 19.8 m, about the 2 GHz at which the simulator's loss holds


def swept(*reflections, loss=1.0, seed=0, deviation=0.0005):
    load = device(DutConfig(cable={"reflections": reflections, "loss_db_per_m": loss, "dispersive": True}))
    return Sweep.of(F, np.array([load(f) for f in F]) + noise(np.random.default_rng(seed), len(F), deviation))


def result(sweep, baseline=None, **settings):
    return ANALYSIS.result(sweep, CableSettings(velocity_factor=0.66, **settings), baseline=baseline)


@pytest.mark.parametrize("loss", [{"loss_db_per_m": 1}, {"loss_db_per_m": 0.5, "loss_at_hz": "500 MHz"}])
def test_a_far_short_has_its_true_size_in_the_list_and_the_profile(loss):
    assert result(swept((6, -1)))["magnitude"] == pytest.approx(0.252, abs=0.002)
    found = result(swept((6, -1)), **loss)
    assert (found["magnitude"], max(found["profile"])) == pytest.approx((1, 1), abs=0.02)
    assert found["magnitude_u95"] == pytest.approx(10 ** (1.2 / 20) - 1, abs=0.01)
    assert "quality" not in found


@pytest.mark.long
def test_u95_covers_a_data_sheets_error():
    covered = []
    for seed, loss in enumerate(np.random.default_rng(0).normal(1, 0.1 / 1.96, 100)):
        (one,) = cable(swept((5, 0.3), loss=loss, seed=seed), 0.66, loss_db_per_m=1).reflections
        covered.append(abs(one.magnitude - 0.3) <= one.magnitude_u95)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.04)


def test_smallest_is_a_true_size_as_far_as_the_cable_is_seen():
    sweep = swept((1, 0.005), (8, 0.03), (10, 1))
    assert len(cable(sweep, 0.66).reflections) == 1
    found = cable(sweep, 0.66, loss_db_per_m=1)
    assert [one.magnitude for one in found.reflections] == pytest.approx([0.03, 1], rel=0.05)
    assert (found.floor, found.far_floor) == pytest.approx((0.01, 0.01), abs=0.001)


def test_noise_and_ripple_beyond_the_cable_are_not_amplified():
    for seed in range(5):
        sweep = swept((6, 1), (15, 0), seed=seed, deviation=0.005)
        sweep = Sweep.of(F, sweep.gamma + 0.005 * np.exp(-2j * np.pi * F * 170e-9))
        found = cable(sweep, 0.66, loss_db_per_m=1)
        assert [one.distance_m for one in found.reflections] == pytest.approx([6], abs=0.02)
        assert found.profile[200:].max() < 0.01


@pytest.mark.parametrize("seed", [1010, 1019, 1035])
def test_a_stated_loss_neither_moves_nor_splits_what_a_dc_block_reflects(seed):
    line = drawn("a DC block before an open or short", seed)
    sweep = line.sweep()
    plain, found = (cable(sweep, 0.66, loss_db_per_m=loss).reflections for loss in (0, line.loss_db_per_m))
    assert [one.distance_m / line.bin_m for one in found] == pytest.approx([0, line.end], abs=0.5)
    for one, other in zip(found, plain, strict=True):
        assert (one.distance_m, one.distance_u95_m) == (other.distance_m, other.distance_u95_m)


def test_an_overstated_loss_is_flagged_and_stays_finite():
    for loss in (2, 1000):
        found = result(swept((6, -1)), loss_db_per_m=loss)
        assert found["quality"] == Quality.NOT_PASSIVE
        assert "loss_db_per_m" in found["cause"]
        assert json.dumps(found, allow_nan=False)
    assert "quality" not in result(swept((6, -1)), loss_db_per_m=1.1)


def test_a_far_change_has_its_true_size_and_no_change_has_the_far_floor():
    baseline = swept((10, 0.5), seed=1, deviation=0.002)
    found = result(swept((8, 0.04), (10, 0.5), deviation=0.002), baseline, loss_db_per_m=1)
    assert (found["change_distance_m"], found["change_magnitude"]) == pytest.approx((8, 0.04), rel=0.1)
    found = result(swept((10, 0.5), deviation=0.002), baseline, loss_db_per_m=1, smallest=0.002)
    assert (found["change_magnitude"], found["change_magnitude_u95"]) == (0, found["far_floor"])
    assert found["far_floor"] > 3 * found["floor"]


def test_a_cable_that_is_cut_has_its_largest_change_at_the_cut_and_not_at_its_old_end():
    found = result(swept((4, 1)), swept((9, 1), seed=1), loss_db_per_m=1.05)
    assert found["change_distance_m"] == pytest.approx(4, abs=0.02)


def test_the_velocity_factors_tolerance_widens_every_distance_and_changes_nothing_else():
    sweep, baseline = swept((1, 0.4), (2, 0.1), (4, 0.8), loss=0.1), swept((1, 0.4), (4, 0.8), loss=0.1)
    exact, guessed = (result(sweep, baseline, velocity_factor_percent=percent) for percent in (0, 20))
    for name in ("reflections", "echoes", "changes"):
        assert exact[name]
        for sure, wide in zip(exact[name], guessed[name], strict=True):
            u95 = np.hypot(sure["distance_u95_m"], 0.2 * sure["distance_m"])
            assert wide == pytest.approx(sure | {"distance_u95_m": u95})


@pytest.mark.parametrize("loss", [{"loss_db_per_m": -1}, {"loss_db_per_m": np.nan}, {"loss_at_hz": 0}])
def test_an_impossible_loss_is_refused(loss):
    with pytest.raises(InputError, match="a loss is"):
        cable(swept((6, -1)), 0.66, **loss)
