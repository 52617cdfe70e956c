"""What a plant measures: its settings, the devices that come and go, and the truth about its thresholds."""

import cmath
from functools import cache

from sim.config import DutConfig, ProbeConfig
from sim.devices import device, probe_references

MHZ = 1_000_000
ALARM = {"hold_s": 1, "blind_after_s": 5}


def beyond(value, clearly_within, clearly_beyond):
    """None where it is too close to the limit to say."""
    return True if value > clearly_beyond else False if value < clearly_within else None


class Feeder:
    """A state is the antenna's Γ at each frequency."""

    frequencies = (1800 * MHZ, 2100 * MHZ, 2400 * MHZ)
    interval_s = 1.0

    def settings(self):
        antenna = {"quantity": "vswr", "above": 3, "hysteresis": 0.1, **ALARM, "hold_s": 0}
        return {
            "alarms": {"antenna": antenna, "moved": {"quantity": "baseline_distance", "above": 0.1, **ALARM}}
        }

    def draw(self, rng):
        sizes = rng.choice([(0.1, 0.3), (0.1, 0.3), (0.05, 0.2, 0.8), (0.8, 0.95)])
        return tuple(cmath.rect(rng.choice(sizes), rng.uniform(0, 7)) for _ in range(3))

    def gamma(self, state, freq_hz):
        return state[min(max(int(freq_hz - self.frequencies[0]) // (300 * MHZ), 0), 2)]

    def exceeded(self, _state, expected, tolerance):
        return {
            "antenna": beyond(max(map(abs, expected.values())), 0.48 - 2 * tolerance, 0.5 + 2 * tolerance)
        }


class Grain:
    """A state is the resonant frequency. The table ends at 20 %, and the wettest grain is past that."""

    frequencies = tuple(range(2300 * MHZ, 2501 * MHZ, 20 * MHZ))
    interval_s = 2.0

    def settings(self):
        table = [[2.44e9, 0], [2.41e9, 8], [2.37e9, 20]]
        return {
            "resonance": {},
            "quantities": {"moisture": {"of": "resonance.f0_hz", "table": table}},
            "alarms": {"wet": {"quantity": "moisture", "above": 14, **ALARM}},
        }

    def draw(self, rng):
        return rng.choice([2.42e9, 2.42e9, 2.376e9, 2.35e9])

    def gamma(self, state, freq_hz):
        return _device(resonator=(("freq_hz", state), ("q", 25), ("drift", 0)))(freq_hz)

    def exceeded(self, state, _expected, _tolerance):
        return {"wet": state < 2.39e9}


class Liquid:
    """A state is the static permittivity, of a liquid with no relaxation."""

    frequencies = (2200 * MHZ, 2300 * MHZ, 2400 * MHZ)
    interval_s = 1.0

    def settings(self):
        alarm = {"quantity": "permittivity.spot_real", "above": 20, **ALARM}
        return {"permittivity": {}, "alarms": {"watery": alarm}}

    def draw(self, rng):
        return rng.choice([10.0, 30.0])

    def gamma(self, state, freq_hz):
        return _device(probe=(("static", state), ("relaxation_ps", 0)))(freq_hz)

    def exceeded(self, state, _expected, _tolerance):
        return {"watery": state > 20}


@cache
def _device(**kinds):
    return device(DutConfig(**{kind: dict(items) for kind, items in kinds.items()}))


PROBE_REFERENCES = probe_references(ProbeConfig())
