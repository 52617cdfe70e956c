"""A converter of few bits. Each conversion is rounded by itself, so only noise lets a mean resolve more."""

import random

from sim.config import AdcConfig

_MOST_CONVERSIONS = 256  # that are drawn one by one


def _bent(volts: float, config: AdcConfig) -> float:
    """Applies the converter's nonlinearity, which is straight up to a knee and a parabola above it."""
    above = min(max(volts / config.range_v - config.bend_from, 0) / (1 - config.bend_from), 1)
    return volts + config.bend * config.range_v * above**2


def convert(volts: float, average: int, config: AdcConfig, rng: random.Random) -> tuple[float, bool]:
    """Averages noisy conversions. Returns the mean in volts at the ADC's pin, and whether any clipped."""
    step, top = config.range_v / 2**config.bits, 2**config.bits - 1
    exact = _bent(config.bias_v + config.gain * volts, config) / step
    codes = [
        min(max(round(rng.gauss(exact, config.noise_steps)), 0), top)
        for _ in range(min(average, _MOST_CONVERSIONS))
    ]
    return step * sum(codes) / len(codes), min(codes) == 0 or max(codes) == top
