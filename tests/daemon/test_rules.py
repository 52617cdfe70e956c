"""The daemon's timing rules, with time passed in."""

import json

import numpy as np
import pytest

from daemon.alarms.thresholds import Threshold
from daemon.commands.policy import Policy
from daemon.measuring.drift import DriftMonitor
from daemon.measuring.poller import Acquired
from daemon.measuring.readings import make_reading
from daemon.payloads import encode
from daemon.runtime.pacing import Backoff, RateLimit, next_slot
from daemon.settings import PolicySettings, ThresholdSettings
from hw import Sample


def reading_of(gamma, freq_hz=10**9):
    raw = Acquired(0.5, True, "B", freq_hz, Sample((1, 1, 1, 1), None, 0))
    return make_reading(raw, complex(gamma), u95=0.1, residual=1.0, quality=0, z0=50, run="r", seq=0, cal="c")


@pytest.mark.parametrize(
    ("gamma", "absent"),
    [(0, {"return_loss_db"}), (1, {"vswr", "r_ohm", "x_ohm"}), (1.01j, {"vswr"}), (0.5, set())],
)
def test_what_does_not_exist_is_null(gamma, absent):
    payload = json.loads(encode(reading_of(gamma)))
    assert {key for key, value in payload.items() if value is None} == absent | {"temp_c"}
    assert payload["time"] == "1970-01-01T00:00:00.500000Z"


def test_the_schedule_keeps_its_grid_and_skips_what_it_missed():
    assert next_slot(10.0, 10.3, 1.0) == 11.0
    assert next_slot(10.0, 14.3, 1.0) == 15.0
    assert next_slot(10.0, 14.3, 0.0) == 14.3


def test_back_off_doubles_to_its_cap():
    backoff = Backoff(1, 5)
    assert [backoff.next_delay() for _ in range(5)] == [1, 2, 4, 5, 5]


def test_the_rate_limit_allows_a_burst_and_then_its_rate():
    limit = RateLimit(per_second=2, burst=3)
    assert [limit.admit(now) for now in (0, 0, 0, 0, 0.4, 0.6, 0.7)] == [True] * 3 + [
        False,
        False,
        True,
        False,
    ]


def test_drift_ignores_a_few_wild_readings_but_not_one_bad_frequency_in_twenty():
    monitor, noise = DriftMonitor(), np.abs(np.random.default_rng(1).normal(size=20_000))
    noise[5000:5005] = 1e6
    for number, residual in enumerate(noise):
        monitor.add(number % 20, residual)
        assert not monitor.drifting
    for number, residual in enumerate(noise[:200]):
        monitor.add(number % 20, residual if number % 20 else 9.0)
    assert monitor.drifting


def test_a_threshold_needs_its_hold_time_and_its_hysteresis():
    threshold = Threshold(ThresholdSettings(quantity="return_loss_db", below=10, hysteresis=2, hold_s=5))
    story = [(0, 9, False), (4, 11, False), (5, 9, False), (10, 9, True), (11, 11, True), (30, 11, True)]
    for now, loss_db, active in [*story, (31, 13, True), (36, 13, False)]:
        threshold.add(reading_of(10 ** (-loss_db / 20)), {}, now)
        assert bool(threshold.cause) == active, now


def test_the_policy_holds_and_backs_off_while_it_fails():
    policy = Policy(PolicySettings(action="recalibrate", hold_s=10, min_interval_s=100))
    policy.rebase(25.0, age_s=50, now=0)
    assert [now for now in range(800) if policy.trigger(drifting=True, temp_c=25, now=now)] == [
        50,
        150,
        350,
        750,
    ]


def test_the_policy_measures_temperature_from_its_last_check():
    policy = Policy(PolicySettings(action="verify", temp_change_c=5, hold_s=0, min_interval_s=1))
    policy.rebase(25.0, age_s=1000, now=0)
    assert policy.trigger(drifting=False, temp_c=29.9, now=1) is None
    assert policy.trigger(drifting=False, temp_c=30.1, now=2) == "temperature"
    policy.rebase(30.1, age_s=0, now=3)
    assert not any(policy.trigger(drifting=False, temp_c=30 + (-1) ** now, now=now) for now in range(4, 99))


def test_the_policy_is_off_unless_asked_for():
    assert Policy(PolicySettings(hold_s=0)).trigger(drifting=True, temp_c=99, now=1e9) is None
