"""Whether a resonance is right or refused: on antennas, with stray points, on weak returns, and in motion."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from bench.figures import show
from bench.sensing import Errors, coverage, noise, resonator
from calib.arrays import Complexes, Reals
from calib.measure.plane import Plane
from calib.sensing.analysis import Fields
from calib.sensing.resonance import ANALYSIS, Resonance, ResonanceSettings, resonance
from calib.sensing.sweep import NoResult, Sweep
from calib.statistics import U95_PER_SIGMA
from daemon.measuring.sweeps import Swept
from daemon.sensing.motion import Motion
from sim.config import DutConfig
from sim.devices import device

F0_HZ = 2.4e9
_SIGMA = 0.002
_PLANE = Plane("connector", "kit")


def _found(sweep: Sweep) -> Resonance | None:
    with suppress(NoResult):
        return resonance(sweep)
    return None


def _loaded_modes(modes: Sequence[tuple[float, float, float]], feed_nh: float) -> tuple[Reals, Reals]:
    """The true f₀ and loaded Q of each, from the poles of Γ: the roots of Z + 50 Ω in s = j·f / F0_HZ."""
    s, above, below = Polynomial([0, 1]), Polynomial([0]), Polynomial([1])  # of the admittance
    for mode_hz, q, ohms in modes:
        branch = ohms * (s + q * (s * s * F0_HZ / mode_hz + mode_hz / F0_HZ))
        above, below = above * branch + s * below, below * branch
    roots = (below + above * (50 + s * 2e-9 * math.pi * F0_HZ * feed_nh)).roots()
    roots = roots[roots.imag > 1e-6]
    return np.abs(roots) * F0_HZ, np.abs(roots) / (-2 * roots.real)


class Answer(NamedTuple):
    """Against the nearest mode. `far_off` is outside u95 and also by 3 % of the bandwidth, or 5 % of Q."""

    f0_covered: bool
    q_covered: bool
    far_off: bool


def antennas(count: int, modes: Sequence[int], seed: int = 0) -> Iterator[Answer]:
    """Those that are not refused. Half are behind a lossy cable with a connector."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        q = 10 ** rng.uniform(0.7, 2)
        others = [
            (
                F0_HZ * math.exp(rng.uniform(-4, 4) / max(q, 8)),
                q * 2 ** rng.uniform(-1, 1),
                rng.uniform(25, 250),
            )
            for _ in range(rng.choice(modes) - 1)
        ]
        antenna: Fields = {"modes": [(F0_HZ, q, rng.uniform(25, 100)), *others], "feed_nh": rng.uniform(0, 2)}
        ends = [(0, rng.uniform(-0.04, 0.04)), (rng.uniform(0.05, 1.5), 0)]
        cable = {"reflections": ends, "loss_db_per_m": rng.uniform(0.1, 1), "antenna": antenna}
        gamma: Any = device(
            DutConfig.model_validate({"cable": cable} if rng.random() < 0.5 else {"antenna": antenna})
        )
        freq_hz = F0_HZ * (
            1 + np.linspace(-1, 1, rng.choice([41, 101, 201])) * min(0.6, rng.uniform(2, 8) / q)
        )
        scatter = noise(rng, len(freq_hz), rng.choice([0.0005, 0.003]))
        if found := _found(Sweep.of(freq_hz, scatter + list(map(gamma, freq_hz)))):
            true_hz, true_q = _loaded_modes(**antenna)
            bandwidth_hz = found.f0_hz / found.q_loaded
            nearest = np.argmin(
                np.hypot(2 * (true_hz - found.f0_hz) / bandwidth_hz, np.log(true_q / found.q_loaded))
            )
            off_hz, off_q = abs(true_hz[nearest] - found.f0_hz), abs(true_q[nearest] - found.q_loaded)
            yield Answer(
                off_hz <= found.f0_u95_hz,
                off_q <= found.q_loaded_u95,
                off_hz > max(found.f0_u95_hz, 0.03 * bandwidth_hz)
                or off_q > max(found.q_loaded_u95, 0.05 * true_q[nearest]),
            )


def with_strays(count: int, points: int, strays: int) -> Iterator[tuple[bool, bool, bool]]:
    """Of those that are not refused: whether the strays are counted right, and u95 covers f₀ and unloaded Q.

    A stray has the wrong sign, or is 0.05 to 1 off. Every other sweep states its u95.
    """
    rng = np.random.default_rng([points, strays])
    for number in range(count):
        coupling = 10 ** rng.uniform(-0.8, 0.6)
        freq_hz = F0_HZ * (
            1 + (np.linspace(-1, 1, points) + rng.uniform(-0.2, 0.2)) * rng.uniform(1, 2) / 200
        )
        gamma = resonator(freq_hz, F0_HZ, 200, coupling, rng.uniform(0, 0.5) / np.ptp(freq_hz))
        for place in rng.choice(points, strays, replace=False):
            jump = 10 ** rng.uniform(-1.3, 0) * np.exp(2j * np.pi * rng.random())
            gamma[place] += jump if rng.random() < 0.5 or abs(gamma[place]) < 0.05 else -2 * gamma[place]
        u95 = U95_PER_SIGMA * _SIGMA if number % 2 else None
        if found := _found(Sweep.of(freq_hz, gamma + noise(rng, points, _SIGMA), u95)):
            yield (
                found.stray_points == strays,
                abs(found.f0_hz - F0_HZ) <= found.f0_u95_hz,
                abs(found.q_unloaded - 200 * (1 + coupling)) <= found.q_unloaded_u95,
            )


def matched_loads_passed(count: int) -> int:
    """Up to four reflections of 0.001 to 0.03 each, with noise from far below them to above them."""
    rng, passed = np.random.default_rng(0), 0
    for _ in range(count):
        freq_hz, many = np.linspace(2.2e9, 2.6e9, rng.choice([11, 41, 101])), rng.integers(5)
        waves: Complexes = np.exp(
            -2j * np.pi * freq_hz[:, None] * rng.uniform(0, rng.choice([5e-9, 30e-9]), many)
        )
        gamma = waves @ 10 ** rng.uniform(-3, -1.5, many) + noise(
            rng, len(freq_hz), 10 ** rng.uniform(-5, -2)
        )
        passed += bool(_found(Sweep.of(freq_hz, gamma)))
    return passed


def swaying(times_s: Reals, bandwidths: float, period_s: float) -> Reals:
    """The f₀ of a resonator with a loaded Q of 100."""
    return np.asarray(F0_HZ * (1 + bandwidths / 100 * np.sin(2 * np.pi * times_s / period_s)))


def watched(
    f0_hz: Any, sweeps: int, interval_s: float, order: str = "rising"
) -> Iterator[tuple[Fields, float]]:
    """Each result as the daemon gives it, with the true f₀ at its time. A sweep of 21 points takes 1 s.

    `f0_hz` takes times. One sweep in ten is skipped.
    """
    rng, motion, freq_hz = np.random.default_rng(0), Motion(ANALYSIS), F0_HZ * np.linspace(0.98, 1.02, 21)
    rising = np.linspace(-1, 0, 21)
    before_s = {"rising": rising, "falling": rising[::-1], "shuffled": rng.permutation(rising)}[order]
    for ended_s in np.cumsum(interval_s * rng.choice([1, 2], sweeps, p=[0.9, 0.1])).tolist():
        gamma = resonator(freq_hz, f0_hz(ended_s + before_s), 100, 0.7, 1e-9) + noise(rng, 21, _SIGMA)
        result = ANALYSIS.result(Sweep.of(freq_hz, gamma, U95_PER_SIGMA * _SIGMA), ResonanceSettings())
        if not isinstance(result, str):
            message: Any = {"freq_hz": freq_hz.tolist(), "duration_s": 1.0}
            yield motion.covered(result, Swept(message, ended_s, _PLANE)), float(f0_hz(np.array(ended_s)))


def errors_in_motion(results: Iterator[tuple[Fields, float]]) -> Errors:
    """Of f₀, Q, unloaded Q and coupling, from the second sweep on."""
    for result, f0_hz in itertools.islice(results, 1, None):
        truths = zip(ANALYSIS.figures, (f0_hz, 100, 170, 0.7), strict=False)
        yield tuple((result[figure.field] - true) / result[figure.u95] for figure, true in truths)


def _percent(shares: Reals) -> str:
    return ", ".join(f"{100 * share:.0f}" for share in shares) + " %"


def main() -> None:
    print("Resonances: right or refused")
    for label, modes in (("one mode", [1]), ("2 to 4 modes", [2, 2, 3, 4])):
        answers = np.array(list(antennas(500, modes, seed=1)))
        show(f"500 antennas of {label}: answered, far off", f"{len(answers)}, {answers[:, 2].sum()}")
        show("  of those, f₀ and Q within u95", _percent(answers[:, :2].mean(axis=0)))
    for points, strays in ((9, 0), (101, 0), (9, 1), (15, 1), (21, 2), (41, 3), (101, 1), (101, 5)):
        rows = np.array(list(with_strays(200, points, strays)))
        label = f"{strays} strays in {points}: answered; counted, f₀ and unloaded Q within u95"
        show(
            label,
            f"{len(rows) / 2:.0f} %; {_percent(rows.mean(axis=0))}",
            "≥ 90 %",
            rows.mean(axis=0).min() >= 0.9,
        )
    show("1000 matched loads with ripple: passed for a resonance", str(matched_loads_passed(1000)))
    for label, bandwidths, period_s, interval_s, order in (
        ("still", 0, 1, 1, "rising"),
        ("creeping at the noise", 0.1, 400, 1, "rising"),
        ("drifting", 0.5, 60, 1, "falling"),
        ("drifting, polled in any order", 0.5, 60, 1, "shuffled"),
        ("swaying faster than it is polled", 0.1, 3.7, 10, "rising"),
        ("vibrating within a sweep", 0.02, 0.73, 10, "rising"),
    ):
        f0_hz = partial(swaying, bandwidths=bandwidths, period_s=period_s)
        shares = coverage(errors_in_motion(watched(f0_hz, 300, interval_s, order)))
        show(f"{label}: f₀, Q, unloaded Q, coupling", _percent(shares), "≥ 90 %", bool(shares.min() >= 0.9))


if __name__ == "__main__":
    main()
