"""Standards whose Γ varies with frequency: a measured table, or the usual coefficient model."""

import cmath
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from calib.errors import InputError

_NO_PHASE_BELOW = 0.02  # the phase of a good match is noise, and not worth following
_WIDEST_TURN = math.radians(150)


def renormalized(gamma: complex, old_z: complex, new_z: complex) -> complex:
    """Converts Γ from the reference impedance `old_z` to `new_z`."""
    step = (old_z - new_z) / (old_z + new_z)
    return (gamma + step) / (1 + step * gamma)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A standard whose Γ is given as a table by frequency. `source` names it in messages."""

    source: str
    freq_hz: NDArray[np.float64]
    gamma: NDArray[np.complex128]
    u95: float = 0.0

    def gamma_at(self, freq_hz: float) -> complex:
        """Interpolates Γ in magnitude and phase, since a straight line would cut across a turning Γ.

        Raises InputError outside the table, or where it is too coarse to tell which way Γ turns.
        """
        grid = self.freq_hz
        if not grid[0] <= freq_hz <= grid[-1]:
            raise InputError(f"{self.source} covers {grid[0]:.0f} to {grid[-1]:.0f} Hz, not {freq_hz:.0f} Hz")
        above = int(np.searchsorted(grid, freq_hz))
        if grid[above] == freq_hz:
            return complex(self.gamma[above])
        low, high = complex(self.gamma[above - 1]), complex(self.gamma[above])
        share = float((freq_hz - grid[above - 1]) / (grid[above] - grid[above - 1]))
        if min(abs(low), abs(high)) < _NO_PHASE_BELOW:
            return low + share * (high - low)
        turn = cmath.phase(high / low)
        if abs(turn) > _WIDEST_TURN:
            raise InputError(f"{self.source} is too coarse near {freq_hz:.0f} Hz to tell which way Γ turns")
        return cmath.rect(abs(low) + share * (abs(high) - abs(low)), cmath.phase(low) + share * turn)

    def u95_at(self, freq_hz: float) -> float:
        return self.u95


@dataclass(frozen=True)
class Modelled:
    """A termination behind a lossy offset line, as kit makers specify it. All values are in SI units.

    `polynomial` gives, in rising powers of frequency, an open's capacitance or else a series inductance.
    """

    kind: Literal["open", "short", "load"]
    polynomial: tuple[float, ...] = ()
    resistance: float = 0.0
    delay: float = 0.0
    loss: float = 0.0  # ohms per second of delay, at 1 GHz
    offset_z0: float = 50.0
    z0: float = 50.0
    u95: float = 0.0
    shunt: tuple[float, ...] = ()  # a capacitance across a load, likewise

    def gamma_at(self, freq_hz: float) -> complex:
        omega = 2 * math.pi * freq_hz
        loss = self.loss * math.sqrt(freq_hz / 1e9)
        line_z = self.offset_z0 + (1 - 1j) * loss / (2 * omega)
        propagation = 1j * omega * self.delay + (1 + 1j) * loss * self.delay / (2 * self.offset_z0)
        reactive, shunt = (
            1j * omega * sum(term * float(freq_hz) ** power for power, term in enumerate(terms))
            for terms in (self.polynomial, self.shunt)
        )
        if self.kind == "open":
            end = (1 - reactive * line_z) / (1 + reactive * line_z)
        else:
            impedance = (self.resistance + reactive) / (1 + shunt * (self.resistance + reactive))
            end = (impedance - line_z) / (impedance + line_z)
        return renormalized(end * cmath.exp(-2 * propagation), line_z, self.z0)

    def u95_at(self, freq_hz: float) -> float:
        return self.u95
