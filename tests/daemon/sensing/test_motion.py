"""A result's u95 covers a device that moves during the sweep."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from bench.resonances import F0_HZ, errors_in_motion, swaying, watched
from bench.sensing import coverage, resonator
from calib.measure.plane import Plane
from calib.sensing.analysis import MOTION
from calib.sensing.resonance import ANALYSIS, ResonanceSettings
from calib.sensing.sweep import Sweep
from daemon.alarms.estimates import of_result
from daemon.conditions import Use
from daemon.measuring.sweeps import Swept
from daemon.sensing.motion import Motion, reach
from daemon.sensing.results import Found

F = F0_HZ * np.linspace(0.98, 1.02, 21)
PLANE = Plane("connector", "kit")
F0, Q = ANALYSIS.figures[:2]


def result_at(f0_hz):
    return ANALYSIS.result(Sweep.of(F, resonator(F, f0_hz, 100, 0.7), 0.005), ResonanceSettings())


def swept(ended_s, plane=PLANE, freq_hz=F, cal="a"):
    return Swept({"freq_hz": list(freq_hz), "duration_s": 1.0, "cal": cal}, ended_s, plane)


def reached(values, times_s=None, u95=0.0):
    times_s = 10.0 * np.arange(len(values)) if times_s is None else np.array(times_s)
    return reach(times_s, np.array(values, dtype=float), np.full(len(values), u95), duration_s=1.0)


def test_a_steady_speed_counts_for_the_sweeps_duration_though_sweeps_are_skipped():
    assert reached([0, 30, 60, 150, 180], times_s=[0, 10, 20, 50, 60]) == pytest.approx(3)
    assert reached([0, 30, 60, 90, 120], u95=100) == pytest.approx(3)


def test_a_step_spoils_one_result_and_a_scatter_all():
    steps = [0, 0, 0, 0, 50, 50, 50, 50]
    assert [reached(steps[:count]) for count in range(4, 9)] == [0, 50, 0, 0, 0]
    assert reached([0, 5, -5, 5, 0, 5, 5]) == 10


@pytest.mark.parametrize(
    ("bandwidths", "period_s", "interval_s", "order"),
    [(0.5, 60, 1, "rising"), (0.5, 60, 1, "shuffled"), (0.1, 3.7, 10, "falling")],
)
def test_u95_covers_a_drift_and_a_sway(bandwidths, period_s, interval_s, order):
    f0_hz = partial(swaying, bandwidths=bandwidths, period_s=period_s)
    results = list(watched(f0_hz, 14, interval_s, order))
    assert coverage(errors_in_motion(iter(results))).min() == 1
    assert np.mean([abs(one["f0_hz"] - true) < F0.own_u95(one) for one, true in results]) < 0.5


def test_noise_alone_hardly_widens_u95():
    results = [one for one, _ in watched(lambda times_s: F0_HZ + 0 * times_s, 25, 1)]
    for figure in ANALYSIS.figures:
        assert np.median([one[figure.u95] / figure.own_u95(one) for one in results]) < 1.1


@pytest.mark.parametrize(
    ("second", "compared"),
    [
        (swept(2, cal="b"), True),
        (swept(2, plane=replace(PLANE, fixture="a cable")), False),
        (swept(2, freq_hz=F[1:]), False),
    ],
)
def test_only_sweeps_at_one_plane_and_the_same_frequencies_are_compared(second, compared):
    motion = Motion(ANALYSIS)
    first = motion.covered(result_at(2.4e9), swept(1))
    assert (MOTION in first["u95_omits"], first["motion_u95"]) == (True, None)
    result = motion.covered(result_at(2.401e9), second)
    assert (MOTION not in result["u95_omits"], result["f0_u95_hz"] > 1e6) == (compared, compared)


def test_an_alarm_judges_a_flagged_result_as_if_the_device_were_still():
    still = result_at(2.4e9)
    moving = ANALYSIS.with_motion(still, {"f0_hz": 5e6, "q_loaded": 0, "coupling": 0})
    for figure in (F0, Q):
        assert moving[figure.u95] > 10 * still[figure.u95]
        as_before, now = (
            of_result(Found("resonance", one, 0, Use.TRIP), figure, 0) for one in (still, moving)
        )
        assert (now.low, now.high) == pytest.approx((as_before.low, as_before.high), rel=1e-9)
