"""What is known of a resonance."""

from dataclasses import dataclass

FEWEST_POINTS = 7


@dataclass(frozen=True)
class Resonance:
    """`depth_db` is the dip's, below the detuned level. `delay_s` is the line's, one way."""

    f0_hz: float
    f0_u95_hz: float
    q_loaded: float
    q_loaded_u95: float
    q_unloaded: float
    q_unloaded_u95: float
    coupling: float
    coupling_u95: float
    depth_db: float
    depth_u95_db: float
    delay_s: float
    misfit: float  # RMS, in Γ
