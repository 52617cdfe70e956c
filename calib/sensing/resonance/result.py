"""What is known of a resonance."""

from dataclasses import dataclass, field

from calib.sensing import sweep

FEWEST_POINTS = sweep.FEWEST_POINTS["resonance"]


@dataclass(frozen=True)
class Resonance:
    """A resonance's frequency, Q, coupling and depth, each with its u95.

    `depth_db` is the dip's, below the detuned level. `delay_s` is the line's, one way.
    """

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
    stray_points: int = 0  # that lay far off the circle, and were left out
    # By figure, the part of its u95 that is for a moving device. Only successive sweeps show it.
    motion_u95: dict[str, float] | None = field(default=None, hash=False)
