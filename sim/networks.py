"""The two pieces that every load is made of: a line, and a step of impedance."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

Load = Callable[[float], complex]
LIGHT_M_PER_PS = 299_792_458e-12


@dataclass(frozen=True, slots=True)
class Reflection:
    """A fixed reflection, seen through a line of this round-trip delay."""

    gamma: complex
    delay_ps: float

    def __call__(self, freq_hz: float) -> complex:
        return self.gamma * cmath.exp(-2e-12j * math.pi * freq_hz * self.delay_ps)


def behind_step(reflection: float, gamma: complex) -> complex:
    """Returns how `gamma` looks through a step of impedance that has this `reflection` of its own."""
    return (reflection + gamma) / (1 + reflection * gamma)
