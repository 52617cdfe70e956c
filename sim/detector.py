"""Power detectors: from milliwatts and temperature to volts."""

import math
import random

from sim.config import REST_C, BoardConfig
from sim.log_amp import LogAmp, nominal_law

_BOLTZMANN_V_PER_K = 8.617333e-5
_ZERO_C_IN_K = 273.15
_PEAK_V2_PER_MW = 0.1  # in 50 Ω
_SATURATION_A, _BARRIER_V = 3e-6, 0.69  # typical of a zero-bias Schottky diode
_NEWTON_STEPS = 6

_SQUARE_V_PER_MW = 0.5
_LOG_V_PER_DB = -0.025
_LOG_INTERCEPT_DBM = 20.0
_RIPPLE_HZ = 2e8  # to the radian
_LOG_FLOOR_MW = 1e-7

# No two detectors warm alike, which is why a ratio of powers does not cancel temperature.
_SENSITIVITY_PER_K = (4e-4, -4e-4, 2e-4, -1e-4)


def _log_bessel_i0(x: float) -> float:
    """Returns ln I₀(x), by the power series, or by the asymptotic one for a large x."""
    if x > 15:
        t = 1 / (8 * x)
        return x + math.log((1 + t * (1 + t * (4.5 + t * (37.5 + t * 459.375)))) / math.sqrt(2 * math.pi * x))
    quarter_square = x * x / 4
    total = term = quarter_square
    k = 1
    while term > 1e-9 * total:
        k += 1
        term *= quarter_square / (k * k)
        total += term
    return math.log1p(total)


def nominal_log_law(config: BoardConfig) -> tuple[float, float]:
    """Returns the slope in V/dB and the intercept in dBm that the detectors' data sheet would give."""
    slope, intercept = nominal_law(config.log_amp) if config.log_amp else (_LOG_V_PER_DB, _LOG_INTERCEPT_DBM)
    return (slope if config.polarity == "positive" else -slope), intercept


class Detector:
    """One detector, of a diode's, a square or a logarithmic law, with its own offset and drift."""

    def __init__(self, index: int, config: BoardConfig, rng: random.Random) -> None:
        self._law = config.law
        self._sign = 1 if config.polarity == "positive" else -1
        self._ideality = rng.uniform(1.05, 1.15)
        self._offset_v = config.offset_v * rng.uniform(0.5, 1) * rng.choice((-1, 1))
        self._sensitivity_per_k = _SENSITIVITY_PER_K[index]
        self._video_ohm = config.video_ohm
        drift, thermal = config.drift, random.Random(f"thermal {config.seed} {index}")
        self._sensitivity_per_k += drift.gain * thermal.uniform(-1, 1)
        self._offset_v_per_k = drift.offset_v * thermal.uniform(-1, 1)
        self._warming = 1 + drift.unequal_warming * thermal.uniform(-1, 1)
        self._saturation_a = _SATURATION_A * thermal.uniform(0.8, 1.25)
        self._ripple, self._ripple_phase = config.slope_ripple, thermal.uniform(0, math.tau)
        self._log_amp = LogAmp(config.log_amp, thermal) if config.log_amp else None

    def volts(self, power_mw: float, temp_c: float, freq_hz: float = 0) -> float:
        """Returns the output for this power, with the offset and the drift but with no noise."""
        rise = self._warming * (temp_c - REST_C)
        power_mw *= max(0, 1 + self._sensitivity_per_k * rise)
        if self._law == "diode":
            volts = self._rectified(power_mw, REST_C + rise)
        elif self._law == "square":
            volts = _SQUARE_V_PER_MW * power_mw
        else:
            slope = 1 + self._ripple * math.sin(freq_hz / _RIPPLE_HZ + self._ripple_phase)
            if self._log_amp:
                volts = slope * self._log_amp.volts(power_mw, rise, freq_hz)
            else:
                above_db = 10 * math.log10(power_mw + _LOG_FLOOR_MW) - _LOG_INTERCEPT_DBM
                volts = slope * _LOG_V_PER_DB * above_db
        return self._sign * volts + self._offset_v + self._offset_v_per_k * rise

    def _rectified(self, power_mw: float, temp_c: float) -> float:
        """Returns a diode's mean output in volts.

        An unloaded diode passes no mean current, so V = nVt·ln I0(peak / nVt). That is square-law well below
        nVt, and follows the peak well above it. A video resistor R draws current, which takes
        nVt·ln(1 + V / (R·Is)) off V; and Is doubles every 8 °C or so.
        """
        thermal_v = self._ideality * _BOLTZMANN_V_PER_K * (temp_c + _ZERO_C_IN_K)
        unloaded = thermal_v * _log_bessel_i0(math.sqrt(_PEAK_V2_PER_MW * power_mw) / thermal_v)
        if self._video_ohm is None:
            return unloaded
        warmth = (temp_c + _ZERO_C_IN_K) / (REST_C + _ZERO_C_IN_K)
        drop_v = (
            self._video_ohm * self._saturation_a * warmth**2 * math.exp(_BARRIER_V / thermal_v * (warmth - 1))
        )
        volts = 0.0
        for _ in range(_NEWTON_STEPS):
            excess = volts + thermal_v * math.log1p(volts / drop_v) - unloaded
            volts -= excess / (1 + thermal_v / (drop_v + volts))
        return volts
