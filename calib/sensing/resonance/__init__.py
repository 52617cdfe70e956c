"""Declares the analysis of a resonator's frequency, Q and coupling. `search` runs it."""

from dataclasses import asdict

from calib.sensing.analysis import Analysis, Fields, Figure, WithSpan
from calib.sensing.resonance.result import FEWEST_POINTS, Resonance
from calib.sensing.resonance.second_port import for_a_second_port
from calib.sensing.resonance.spread import of_motion
from calib.sensing.sweep import NoResult, Sweep

__all__ = ["ANALYSIS", "NoResult", "Resonance", "ResonanceSettings", "resonance"]


class ResonanceSettings(WithSpan):
    pass


def resonance(sweep: Sweep) -> Resonance:
    """Measures the sweep's most prominent resonance. Raises `NoResult` if none can be measured."""
    from calib.sensing.resonance.search import most_prominent  # loads SciPy

    return most_prominent(sweep)


def _run(sweep: Sweep, options: ResonanceSettings, transmission: Sweep | None = None) -> Fields:
    """Gives the resonance's fields, less those that a second port spoils, if `transmission` shows one."""
    found = resonance(sweep)
    return asdict(found) | (for_a_second_port(found, sweep, transmission) if transmission else {})


ANALYSIS = Analysis(
    "resonance",
    "a resonator's frequency, Q and coupling",
    ResonanceSettings,
    Resonance,
    (
        Figure("f0_hz", "f0_u95_hz", "Resonant frequency", "Hz", scales=True, values="swept"),
        Figure("q_loaded", "q_loaded_u95", "Loaded Q"),
        Figure("q_unloaded", "q_unloaded_u95", "Unloaded Q"),
        Figure("coupling", "coupling_u95", "Coupling"),
        Figure("depth_db", "depth_u95_db", "Depth", "dB"),
    ),
    _run,
    FEWEST_POINTS,
    inputs=("transmission",),
    motion=of_motion,
)
