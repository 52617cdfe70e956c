"""Whatever a sweep holds, an analysis gives finite figures or a cause, and never an exception."""

import json
import math

import numpy as np
import pytest

from bench.sensing import noise, resonator
from calib.sensing.permittivity import ProbeReferences
from calib.sensing.sweep import Sweep
from daemon.sensing.kinds import analyzed


def odd_sweep(rng):
    count, low = rng.choice([0, 1, 7, 8, 9, 15, 40]), 10 ** rng.uniform(5, 10)
    freq_hz = low + np.arange(count) * low * 10 ** rng.uniform(-6, 1)
    gamma = rng.choice(
        [
            np.zeros(count),
            np.ones(count),
            np.arange(count) == 3,
            (-1.0) ** np.arange(count),
            noise(rng, count, 10 ** rng.uniform(-9, 3)),
            resonator(
                freq_hz, rng.choice([low, *freq_hz]), 10 ** rng.uniform(0, 6), 10 ** rng.uniform(-3, 3)
            ),
        ]
    )
    u95 = rng.choice([None, 10 ** rng.uniform(-7, 0)])
    return Sweep.of(
        freq_hz, np.where(rng.random(count) < rng.choice([0, 0.4]), math.nan, gamma), u95, rng.choice([0, 1])
    )


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_any_sweep_gives_figures_or_a_cause(seed):
    rng = np.random.default_rng(seed)
    for _ in range(150):
        sweep = odd_sweep(rng)
        standards = (Sweep.of([1, *sweep.freq_hz], gamma, 0.01) for gamma in (-1, 1, -0.8j))
        for kind, options in {
            "resonance": {},
            "antenna": {"band_hz": (1e6, 2e6) if seed == 0 else None},
            "permittivity": {"references": ProbeReferences(*standards, 25)},
            "cable": {"velocity_factor": 0.7, "baseline": Sweep.of(sweep.freq_hz, sweep.gamma[::-1])},
        }.items():
            assert json.dumps(analyzed(kind, sweep, options), allow_nan=False)
