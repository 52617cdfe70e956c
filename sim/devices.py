"""What a plant connects: a resonator, an antenna, a cable with faults, or a probe in a liquid."""

import math
import time
from functools import partial

from sim.config import AntennaConfig, CableConfig, DutConfig, ProbeConfig, ResonatorConfig
from sim.networks import LIGHT_M_PER_PS, Load, Reflection, behind_step
from sim.touchstone import read_s1p

_LOSS_STATED_HZ = 2e9
_PROBE_LINE = Reflection(0.97, 900)
_PROBE_MISMATCH = 0.04
_IN_THE_PROBE_F, _IN_THE_SAMPLE_F = 8e-15, 30e-15  # the fringing field's capacitances, the second in air


def device(config: DutConfig, began: float | None = None) -> complex | Load:
    """Builds the device that the settings describe, as a fixed Γ or as a function of frequency.

    `began` is the monotonic time from which a resonator drifts; by default, now. Raises ValueError or OSError
    if its Touchstone file cannot be read.
    """
    if config.gamma is not None:
        return complex(*config.gamma)
    if config.resonator is not None:
        return _resonator(config.resonator, time.monotonic() if began is None else began)
    if config.cable is not None:
        return _cable(config.cable)
    if config.antenna is not None:
        return _antenna(config.antenna)
    if (liquid := config.probe) is not None:
        return _probe_in(liquid.static, liquid.optical, liquid.relaxation_ps)
    assert config.touchstone is not None
    try:
        return read_s1p(config.touchstone)
    except (ValueError, OSError) as error:
        raise type(error)(f"dut.touchstone: {error}") from None


def _resonator(config: ResonatorConfig, start: float) -> Load:
    """Builds a series resonator behind a line. Its frequency swings as a sine of the time since `start`."""
    line = Reflection(10 ** (-config.loss_db / 10), 2 * config.delay_ps)

    def gamma(freq_hz: float) -> complex:
        swing = math.sin(2 * math.pi * (time.monotonic() - start) / config.period_s)
        ratio = freq_hz / (config.freq_hz * (1 + config.drift * swing))
        impedance = (1 + 1j * config.q * (ratio - 1 / ratio)) / config.coupling
        return line(freq_hz) * (impedance - 1) / (impedance + 1)

    return gamma


def _antenna(config: AntennaConfig) -> Load:
    def gamma(freq_hz: float) -> complex:
        admittance = sum(
            1 / (ohms * (1 + 1j * q * (freq_hz / mode_hz - mode_hz / freq_hz)))
            for mode_hz, q, ohms in config.modes
        )
        impedance = 1 / admittance + 2j * math.pi * freq_hz * config.feed_nh * 1e-9
        return (impedance - 50) / (impedance + 50)

    return gamma


def _behind_series(z: complex, gamma: complex) -> complex:
    """Returns how `gamma` looks through a series impedance z, in units of 50 Ω.

    That reflects z / (z + 2) and passes 2 / (z + 2).
    """
    return (z + (2 - z) * gamma) / (z + 2 - z * gamma)


def _behind_shunt(y: complex, gamma: complex) -> complex:
    """Returns how `gamma` looks through a shunt admittance y, in units of 1 / 50 Ω.

    That reflects −y / (y + 2) and passes 2 / (y + 2).
    """
    return -_behind_series(y, -gamma)


def _cable(config: CableConfig) -> Load:
    """Builds a cable from the far end inwards, so that each fault shadows and echoes with those behind it."""
    parts = [(metres, partial(_behind_series, ohms / 50)) for metres, ohms in config.series_ohms]
    parts += [(metres, partial(_behind_shunt, 50 / ohms)) for metres, ohms in config.shunt_ohms]
    parts += [(metres, partial(behind_step, step)) for metres, step in sorted(config.reflections)]
    parts = sorted(parts, key=lambda part: part[0])[::-1]  # at one place, a resistor is the nearer
    nearer_m = [*(metres for metres, _ in parts[1:]), 0.0]
    end = _antenna(config.antenna) if config.antenna else lambda _: 0j

    def gamma(freq_hz: float) -> complex:
        seen, loss_db = end(freq_hz), config.loss_db_per_m * math.sqrt(freq_hz / _LOSS_STATED_HZ)
        for (far_m, behind), near_m in zip(parts, nearer_m, strict=True):
            length_m = far_m - near_m
            delay_ps = 2 * length_m / config.velocity_factor / LIGHT_M_PER_PS
            passed = 10 ** (-loss_db * length_m / 10)
            skin = passed**1j if config.dispersive and passed else 1
            seen = Reflection(passed, delay_ps)(freq_hz) * skin * behind(seen)
        if config.dc_block_pf:
            return _behind_series(1 / (2j * math.pi * freq_hz * 1e-12 * config.dc_block_pf * 50), seen)
        return seen

    return gamma


def _at_the_probes_connector(freq_hz: float, gamma: complex) -> complex:
    """Returns how a `gamma` at the liquid probe's tip looks through its line and its connector."""
    return behind_step(_PROBE_MISMATCH, _PROBE_LINE(freq_hz) * gamma)


def debye(static: float, optical: float, relaxation_ps: float, freq_hz: float) -> complex:
    """Returns the permittivity ε′ − jε″ of a liquid with one relaxation."""
    return optical + (static - optical) / (1 + 2e-12j * math.pi * freq_hz * relaxation_ps)


def _probe_in(static: float, optical: float, relaxation_ps: float) -> Load:
    """Builds a liquid probe that is dipped in a liquid with this Debye relaxation."""

    def gamma(freq_hz: float) -> complex:
        omega = 2 * math.pi * freq_hz
        permittivity = debye(static, optical, relaxation_ps, freq_hz)
        admittance = 50j * omega * (_IN_THE_PROBE_F + _IN_THE_SAMPLE_F * permittivity)
        return _at_the_probes_connector(freq_hz, (1 - admittance) / (1 + admittance))

    return gamma


def probe_references(config: ProbeConfig) -> dict[str, Load]:
    """Builds a liquid probe's references: the loads "short", "air" and "water".

    Water is after Liebe, Hufford and Manabe (1991), which on purpose is not the model that `calib` has.
    """
    cold = 300 / (config.water_c + 273.15) - 1
    static, relaxation_ghz = 77.66 + 103.3 * cold, 20.2 - 146.4 * cold + 316 * cold**2
    return {
        "short": lambda freq_hz: _at_the_probes_connector(freq_hz, -1),
        "air": _probe_in(1, 1, 0),
        "water": _probe_in(static, 0.0671 * static, 1e3 / (2 * math.pi * relaxation_ghz)),
    }
