"""A successive-detection logarithmic amplifier, with the ripple and the bent ends of a real one.

docs/reference/simulator.md says which figures come from the data sheets, and which are assumed.
"""

import math
import random
from itertools import pairwise
from typing import NamedTuple

from sim.config import LogAmpConfig


class _Typical(NamedTuple):
    """A data sheet's figures at one frequency. The output is 1 dB off its line at the two input levels."""

    ghz: float
    slope_v_per_db: float
    intercept_dbm: float
    weakest_dbm: float
    strongest_dbm: float


_PARTS = {
    "ad8317": (
        _Typical(0.9, -0.022, 16, -53, -3),
        _Typical(5.8, -0.022, 16, -54, -4),
        _Typical(8.0, -0.022, 21, -46, -2),
    ),
    "ad8318": (
        _Typical(0.9, -0.0245, 22.0, -58, -1),
        _Typical(2.2, -0.0244, 19.6, -60, -2),
        _Typical(8.0, -0.0230, 27.0, -55, -3),
    ),
}
_ONE_DB = 10**0.1 - 1
_RATED_RISE_C = 60  # from 25 to 85 °C, over which the next three apply
_INTERCEPT_DRIFT_DB, _END_DRIFT_DB, _SLOPE_DRIFT = 0.5, 1.0, 0.005
_SLOPE_SPREAD, _INTERCEPT_SPREAD_DB = 0.02, 1.0  # between parts
_RIPPLE_STATED_GHZ = 2.0


def _typical_at(rows: tuple[_Typical, ...], ghz: float) -> _Typical:
    """Interpolates between the data sheet's frequencies, and holds its figures beyond them."""
    for below, above in pairwise(rows):
        if ghz < above.ghz:
            share = max(0, ghz - below.ghz) / (above.ghz - below.ghz)
            return _Typical(*(low + share * (high - low) for low, high in zip(below, above, strict=True)))
    return rows[-1]


def nominal_law(config: LogAmpConfig) -> tuple[float, float]:
    """Returns the part's typical slope in V/dB and intercept in dBm, at 2 GHz."""
    typical = _typical_at(_PARTS[config.part], _RIPPLE_STATED_GHZ)
    return typical.slope_v_per_db, typical.intercept_dbm


class LogAmp:
    """One logarithmic amplifier, whose tolerances and drifts are drawn from `rng`."""

    def __init__(self, config: LogAmpConfig, rng: random.Random) -> None:
        self._config = config
        self._slope_error = _SLOPE_SPREAD * rng.uniform(-1, 1)
        self._gain_db = _INTERCEPT_SPREAD_DB * rng.uniform(-1, 1) - config.pad_db
        self._phase = rng.uniform(0, math.tau)
        self._intercept_drift_db = _INTERCEPT_DRIFT_DB * rng.uniform(-1, 1)
        self._slope_drift = _SLOPE_DRIFT * rng.uniform(-1, 1)
        self._shift_db_per_ghz = config.shift_db_per_ghz * rng.uniform(-1, 1)
        self._shift_db_per_c = config.shift_db_per_c * rng.uniform(-1, 1)

    def volts(self, power_mw: float, rise_c: float, freq_hz: float) -> float:
        """Returns the output for this power before the pad, at `rise_c` above 25 °C.

        V = slope·(x + ripple·sin(2π·x / period + phase)), where x is the dB above the intercept.

        The stages hand over at fixed output voltages, so the ripple follows x, apart from its `shift`.
        """
        config, ghz, warmth = self._config, freq_hz / 1e9, rise_c / _RATED_RISE_C
        typical, narrower_db = _typical_at(_PARTS[config.part], ghz), _END_DRIFT_DB * abs(warmth)
        floor_mw = _ONE_DB * 10 ** ((typical.weakest_dbm + narrower_db) / 10)
        ceiling_mw = 10 ** ((typical.strongest_dbm - narrower_db) / 10) / _ONE_DB
        power_mw *= 10 ** (self._gain_db / 10)
        seen_dbm = 10 * math.log10(floor_mw + power_mw / (1 + power_mw / ceiling_mw))
        x = seen_dbm - typical.intercept_dbm + self._intercept_drift_db * warmth
        shift = self._shift_db_per_ghz * (ghz - _RIPPLE_STATED_GHZ) + self._shift_db_per_c * rise_c
        ripple = config.ripple_db * math.sin(math.tau * (x + shift) / config.period_db + self._phase)
        return typical.slope_v_per_db * (1 + self._slope_error + self._slope_drift * warmth) * (x + ripple)
