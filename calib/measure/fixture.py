"""Moves the reference plane through a cable or a fixture."""

import cmath
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from calib.errors import InputError
from calib.kit.standards import Tabulated, renormalized
from calib.measure.result import Measurement, Quality

_LEAST_ROUND_TRIP = 1e-6  # 60 dB each way: nothing behind that can be seen
_ACTIVE_BEYOND = 2.0  # times u95, as at the near end


class Terms(NamedTuple):
    """A fixture's S-parameters at one frequency. Port 1 faces the reflectometer; `round_trip` is S21·S12."""

    s11: complex
    round_trip: complex
    s22: complex


@dataclass(frozen=True, eq=False, kw_only=True)
class Deembedded(Measurement):
    """A measurement at the far end of a fixture. `near` is the one that it was made from."""

    near: Measurement


@dataclass(frozen=True)
class Fixture:
    """A two-port between the calibration's plane and the device, given by its `Terms` at any frequency.

    It is taken as exact: its own uncertainty is not in u95.
    """

    terms_at: Callable[[float], Terms]

    @classmethod
    def extension(cls, *, delay_s: float, loss_db: float = 0.0, loss_at_hz: float | None = None) -> Self:
        """Makes a matched line. Its delay and loss are one way; with `loss_at_hz` the loss grows as √f."""

        def terms_at(freq_hz: float) -> Terms:
            loss = loss_db * (math.sqrt(freq_hz / loss_at_hz) if loss_at_hz else 1)
            return Terms(0, cmath.rect(10 ** (-loss / 10), -4 * math.pi * freq_hz * delay_s), 0)

        return cls(terms_at)

    @classmethod
    def two_port(cls, s: list[Tabulated], references: tuple[float, float], z0: float) -> Self:
        """Makes a fixture from tables of S11, S21, S12 and S22, in that order in `s`.

        They were measured against the two ports' impedances `references`, and are renormalized to `z0`.
        """
        near, far = renormalized(0, references[0], z0), renormalized(0, z0, references[1])

        def terms_at(freq_hz: float) -> Terms:
            s11, s21, s12, s22 = (parameter.gamma_at(freq_hz) for parameter in s)
            # Each of the three steps is a bilinear map of Γ, so they chain as matrices.
            own = np.array([[s21 * s12 - s11 * s22, s11], [-s22, 1]])
            chain = np.array([[1, near], [near, 1]]) @ own @ np.array([[1, far], [far, 1]])
            (a, b), (c, _) = chain / chain[1, 1]
            return Terms(b, a - b * c, -c)

        return cls(terms_at)

    def checked_terms_at(self, freq_hz: float) -> Terms:
        """Returns the terms at a frequency. Raises `InputError` if they are unknown or pass nothing."""
        terms = self.terms_at(freq_hz)
        if abs(terms.round_trip) < _LEAST_ROUND_TRIP:
            raise InputError(
                f"S21·S12 is next to nothing at {freq_hz:.0f} Hz. A one-path analyser writes zeros for "
                "S12 and S22: measure the fixture in both directions"
            )
        return terms

    def problem(self, frequencies: Iterable[float]) -> str | None:
        """Says why the fixture cannot be taken out at one of these frequencies, or returns None if it can."""
        try:
            for freq_hz in frequencies:
                self.checked_terms_at(freq_hz)
        except InputError as error:
            return str(error)
        return None

    def deembed(self, freq_hz: NDArray[Any], near: Measurement) -> Deembedded:
        """Moves Γ and u95 to the fixture's far end. A frequency that it does not cover has no result.

        The near end sees N = S11 + S21·S12·Γ / (1 − S22·Γ). So Γ = (N − S11) / D, with
        D = S21·S12 + S22·(N − S11), and u95 scales by |∂Γ/∂N| = |S21·S12 / D²|.
        """
        distinct, index = np.unique(freq_hz, return_inverse=True)
        s11, round_trip, s22 = np.array([self._terms_or_nan(freq) for freq in distinct.tolist()])[index].T
        with np.errstate(all="ignore"):
            divisor = round_trip + s22 * (near.gamma - s11)
            gamma = (near.gamma - s11) / divisor
            u95 = near.u95 * np.abs(round_trip / divisor**2)
        quality = near.quality | np.where(np.isnan(round_trip), Quality.UNCALIBRATED.value, 0)
        quality |= np.where(np.abs(gamma) - 1 > _ACTIVE_BEYOND * u95, Quality.NOT_PASSIVE.value, 0)
        # Our own wave has lost the line's loss by the far end, and a foreign one has not yet.
        foreign = None if near.foreign is None else near.foreign / np.abs(round_trip) ** 2
        moved = {"gamma": gamma, "u95": u95, "quality": quality, "foreign": foreign, "near": near}
        return Deembedded(**vars(near) | moved)

    def _terms_or_nan(self, freq_hz: float) -> Terms:
        try:
            return self.checked_terms_at(freq_hz)
        except InputError:
            return Terms(*[complex(math.nan, math.nan)] * 3)
