"""Carries an error of the circle as a whole into each figure of a resonance."""

import math
from collections.abc import Mapping
from typing import Any


def spread(found: Mapping[str, Any], f0_hz: float, width: float, diameter: float) -> dict[str, float]:
    """Gives each figure's error, for an error of f₀ and relative errors of the bandwidth and the diameter d.

    β = d / (2 − d), Q₀ = Q·(1 + β), and the depth is −20·log₁₀∣1 − d∣. So a relative change δ of d moves β by
    β·(1 + β)·δ, Q₀ by Q₀·β·δ, and the depth by (20 / ln 10)·d·δ / ∣1 − d∣.
    """
    coupling = found["coupling"]
    d = 2 * coupling / (1 + coupling)
    return {
        "f0_hz": f0_hz,
        "q_loaded": found["q_loaded"] * width,
        "q_unloaded": found["q_unloaded"] * math.hypot(width, coupling * diameter),
        "coupling": coupling * (1 + coupling) * diameter,
        "depth_db": 20 / math.log(10) * d * diameter * 10 ** (found["depth_db"] / 20),
    }


def of_motion(found: Mapping[str, Any], moved: Mapping[str, float]) -> dict[str, float]:
    """Gives each figure's error if the figures `moved` so far during the sweep, in any order of frequencies.

    At worst f₀ moved just while the resonance was crossed, which stretches the bandwidth by that much. The
    points stay on their circle meanwhile, so its diameter suffers less. A change of Q or of the coupling
    makes the circle lopsided, which moves f₀ by up to that share of half a bandwidth.
    """
    bandwidth_hz, coupling = found["f0_hz"] / found["q_loaded"], found["coupling"]
    shifted = moved["f0_hz"] / bandwidth_hz
    of_the_diameter = moved["coupling"] / coupling / (1 + coupling)  # the δ of `spread`
    reshaped = math.hypot(moved["q_loaded"] / found["q_loaded"], of_the_diameter)
    f0_hz = bandwidth_hz * math.hypot(shifted, reshaped / 2)
    return spread(found, f0_hz, math.hypot(shifted, reshaped), math.hypot(shifted / 2, reshaped))
