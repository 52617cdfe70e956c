"""A multiplexer in front of one converter, whose sampling capacitor keeps some of its last charge."""

from collections.abc import Sequence

from sim.config import MultiplexerConfig


def leaked(volts: Sequence[float], config: MultiplexerConfig) -> list[float]:
    """Returns the volts as converted: each is pulled towards those of the channel converted before it."""
    order = [number - 1 for number in config.order if number <= len(volts)]
    held, result = volts[order[-1]] if config.wraps else 0.0, list(volts)
    for index in order:
        result[index] += config.leak * (held - volts[index])
        held = volts[index]
    return result
