"""What the junction can look into: the switched bank, the device under test, and the path to it."""

import cmath
import math
import random
import time
from collections.abc import Callable
from dataclasses import dataclass

from sim.config import BoardConfig, DutConfig, PathConfig, ResonatorConfig
from sim.touchstone import read_s1p

Load = Callable[[float], complex]

STANDARDS = ("open", "short", "match")
RING = tuple(f"ring{number}" for number in range(1, 9))
OFFSET_SHORTS = ("offset1", "offset2", "offset3")
VERIFICATION = "mismatch"


@dataclass(frozen=True, slots=True)
class Reflection:
    """A fixed reflection, seen through a line of this round-trip delay."""

    gamma: complex
    delay_ps: float

    def __call__(self, freq_hz: float) -> complex:
        return self.gamma * cmath.exp(-2e-12j * math.pi * freq_hz * self.delay_ps)


_STANDARD_SETS = {
    "near_ideal": (Reflection(0.999, 0.12), Reflection(-0.998, 0.08), Reflection(0.002, 140)),
    "offset": (Reflection(0.985, 31), Reflection(-0.98, 24), Reflection(0.03, 140)),
}


def bank(config: BoardConfig, rng: random.Random) -> dict[str, Load]:
    loads: dict[str, Load] = dict(zip(STANDARDS, _STANDARD_SETS[config.standards], strict=True))
    for index, name in enumerate(RING if config.loads != "ringless" else ()):
        magnitude = 0.5 * (1 + config.ring_spread * rng.uniform(-1, 1))
        angle = -math.radians(360 / len(RING) * index + rng.uniform(-8, 8))
        loads[name] = Reflection(cmath.rect(magnitude, angle), 60)
    for name, delay_ps in zip(OFFSET_SHORTS, (105, 270, 370), strict=True):
        loads[name] = Reflection(-0.97, delay_ps)
    loads[VERIFICATION] = Reflection(1 / 3, 85)
    return loads


def device(config: DutConfig) -> complex | Load:
    if config.gamma is not None:
        return complex(*config.gamma)
    if config.resonator is not None:
        return _resonator(config.resonator)
    assert config.touchstone is not None
    return read_s1p(config.touchstone)


def _resonator(config: ResonatorConfig) -> Load:
    start = time.monotonic()

    def gamma(freq_hz: float) -> complex:
        swing = math.sin(2 * math.pi * (time.monotonic() - start) / config.period_s)
        ratio = freq_hz / (config.freq_hz * (1 + config.drift * swing))
        impedance = (1 + 1j * config.q * (ratio - 1 / ratio)) / config.coupling
        return (impedance - 1) / (impedance + 1)

    return gamma


def through(path: PathConfig, freq_hz: float, gamma: complex) -> complex:
    """Γ at the connector as the switch sees it: a step of impedance at each end of a lossy line."""
    line = Reflection(10 ** (-path.loss_db / 10), 2 * path.delay_ps)(freq_hz)
    return _behind_step(path.mismatch, line * _behind_step(-0.6 * path.mismatch, gamma))


def _behind_step(reflection: float, gamma: complex) -> complex:
    return (reflection + gamma) / (1 + reflection * gamma)
