"""The linear junction: from Γ at the switch to the power at each detector."""

import cmath
import math
import random
from collections.abc import Sequence
from functools import lru_cache

FMIN_HZ = 1_300_000_000
FMAX_HZ = 3_000_000_000
_CENTRE_HZ = (FMIN_HZ + FMAX_HZ) / 2
_FLAT_HZ = 2.5e9

# One row a detector: |q| in mid-band, its growth to the band's edges, arg q at _FLAT_HZ in degrees, and
# degrees per GHz. At _FLAT_HZ, q1, q2 and q4 line up with the origin, so that on a ring of loads P1 against
# P2 is the flat ellipse of doi:10.1109/19.799649, figure 2. q4 is far away: the reference sees little of Γ.
_Q_POINTS = ((1.5, 0.30, 0, 0), (1.6, 0.25, 179, 70), (1.55, 0.35, 270, 45), (14.0, -0.25, 2, 110))
_LAYOUTS = {
    "mmic": _Q_POINTS,
    # Hybrids put the q-points a quarter or a third of a turn apart, and no detector is a reference.
    "correlator": tuple((1.6, 0.05, 90 * k, 3 * (-1) ** k) for k in range(4)),
    "five_port": tuple((2.0, 0.1, 120 * k, 5 * (k - 1)) for k in range(3)),
}
_COMMON_DEG_PER_GHZ = -55
_SOURCE_MATCH = 0.06
_SOURCE_DELAY_S = 0.3e-9
_EDGE_LOSS = 0.35
_FURTHEST_EDGE = 1.2


class Junction:
    """A built-in junction: one of the layouts of q-points, with random tolerances from `rng`."""

    band_hz = (FMIN_HZ, FMAX_HZ)
    usual_gain = 1.0  # the power at a detector over the source's

    def __init__(self, rng: random.Random, layout: str = "mmic") -> None:
        self._layout = _LAYOUTS[layout]
        self.detectors = len(self._layout)
        self._turn_deg = rng.uniform(0, 360)
        self._sizes = [rng.uniform(0.97, 1.03) for _ in self._layout]
        self._couplings = [rng.uniform(0.85, 1.15) for _ in self._layout]
        self.q_points = lru_cache(maxsize=4096)(self._q_points)

    def _q_points(self, freq_hz: float) -> tuple[complex, ...]:
        """Returns, for each detector, the Γ at which it reads nothing."""
        ghz = (freq_hz - _FLAT_HZ) / 1e9
        return tuple(
            cmath.rect(
                size * radius * (1 + growth * _edge(freq_hz)),
                math.radians(self._turn_deg + angle + (slope + _COMMON_DEG_PER_GHZ) * ghz),
            )
            for size, (radius, growth, angle, slope) in zip(self._sizes, self._layout, strict=True)
        )

    def powers(self, freq_hz: float, gamma: complex, turns: Sequence[complex] = (1, 1, 1, 1)) -> list[float]:
        """Returns each detector's power over the source's, which is near 1 for a match in mid-band.

        `turns` multiply the q-points.
        """
        incident = (1 - _EDGE_LOSS * _edge(freq_hz)) / abs(1 - _source_match(freq_hz) * gamma) ** 2
        return [
            incident * coupling * abs(1 - gamma / (q * turn)) ** 2
            for coupling, q, turn in zip(self._couplings, self.q_points(freq_hz), turns, strict=False)
        ]

    def foreign_powers(self, freq_hz: float, gamma: complex) -> list[float]:
        """Returns each detector's relative power from a wave out of the device, as strong as the source's.

        Such a wave reads like a load of Γ = 1/s, where s is the source's match.
        """
        match = _source_match(freq_hz)
        incident = (1 - _EDGE_LOSS * _edge(freq_hz)) / abs(1 - match * gamma) ** 2
        return [
            incident * coupling * abs(match - 1 / q) ** 2
            for coupling, q in zip(self._couplings, self.q_points(freq_hz), strict=True)
        ]


def _source_match(freq_hz: float) -> complex:
    return cmath.rect(_SOURCE_MATCH, -2 * math.pi * freq_hz * _SOURCE_DELAY_S)


def _edge(freq_hz: float) -> float:
    """Returns how near the band's edge a frequency is: 0 in the middle, and 1 at either end.

    It levels off further out, where harmonics lie.
    """
    return min(((freq_hz - _CENTRE_HZ) / (FMAX_HZ - _CENTRE_HZ)) ** 2, _FURTHEST_EDGE)
