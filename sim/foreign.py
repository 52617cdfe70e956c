"""What a detector makes of our own wave and a foreign one together."""

import math
from collections.abc import Callable

_PHASES = [math.cos(math.pi * (k + 0.5) / 6) for k in range(6)]
# Shares of the mean power, with their weights. Noise has an exponential spread: Gauss-Laguerre, four points.
_SPREADS = {
    "carrier": ((1.0, 1.0),),
    "noise": ((0.32255, 0.60315), (1.74576, 0.35742), (4.53662, 0.03889), (9.39507, 0.00054)),
}


def mean_volts(curve: Callable[[float], float], own_mw: float, foreign_mw: float, kind: str) -> float:
    """Returns a detector's mean output, by its `curve` from mW to volts, for our wave plus a foreign one.

    The two beat, and a curve that is not a square law has its own mean over that swing. `kind` is "carrier"
    or "noise".
    """
    if not foreign_mw:
        return curve(own_mw)
    return sum(
        weight * curve(own_mw + share * foreign_mw + 2 * math.sqrt(own_mw * share * foreign_mw) * cosine)
        for share, weight in _SPREADS[kind]
        for cosine in _PHASES
    ) / len(_PHASES)
