"""What the junction can look into: the switched bank, and the path to the connector."""

import cmath
import math
import random
import re
from functools import partial

from sim.config import BoardConfig, LoadConfig, PathConfig, SwitchConfig
from sim.devices import device as device
from sim.junction import FMAX_HZ, FMIN_HZ
from sim.networks import LIGHT_M_PER_PS, behind_step
from sim.networks import Load as Load
from sim.networks import Reflection as Reflection

STANDARDS = ("open", "short", "match")
RING = tuple(f"ring{number}" for number in range(1, 9))
OFFSET_SHORTS = ("offset1", "offset2", "offset3")
VERIFICATION = "mismatch"
_FEWEST_IN_A_RING = 5
_ENDS = {"open": 1, "short": -1, "match": 0}
_FAR_STEP = -0.6  # the step at a path's far end, as a multiple of the near one
_STANDARD_SETS = {
    "near_ideal": (Reflection(0.999, 0.12), Reflection(-0.998, 0.08), Reflection(0.002, 140)),
    "offset": (Reflection(0.985, 31), Reflection(-0.98, 24), Reflection(0.03, 140)),
}


def ring_of(config: BoardConfig) -> tuple[str, ...]:
    """Names the ring that can be connected by hand."""
    return () if config.loads == "ringless" else RING[:_FEWEST_IN_A_RING] if config.has_own_loads else RING


def ring_of_kit(config: BoardConfig) -> tuple[str, ...]:
    """Names the ring among the switch's ports, in numeric order, or else the one to connect by hand."""
    own = sorted((name for name in config.ports if re.fullmatch(r"ring\d+", name)), key=lambda n: int(n[4:]))
    return tuple(own) if len(own) >= _FEWEST_IN_A_RING else ring_of(config)


def for_band(loads: dict[str, Load], band_hz: tuple[int, int]) -> dict[str, Load]:
    """Scales the loads' lines, so that in the middle of this band they are as in that of the built-in one."""
    if (ratio := (FMIN_HZ + FMAX_HZ) / sum(band_hz)) == 1:
        return loads
    return {name: partial(_scaled, load, ratio) for name, load in loads.items()}


def _scaled(load: Load, ratio: float, freq_hz: float) -> complex:
    return load(ratio * freq_hz)


def bank(config: BoardConfig, rng: random.Random) -> dict[str, Load]:
    """Makes the loads that can be connected by hand. Most boards have a twin of each inside."""
    loads: dict[str, Load] = dict(zip(STANDARDS, _STANDARD_SETS[config.standards], strict=True))
    for index, name in enumerate(ring := ring_of(config)):
        magnitude = 0.5 * (1 + config.ring_spread * rng.uniform(-1, 1))
        angle = -math.radians(360 / len(ring) * index + rng.uniform(-8, 8))
        loads[name] = Reflection(cmath.rect(magnitude, angle), 60)
    for name, delay_ps in zip(OFFSET_SHORTS, (105, 270, 370), strict=True):
        loads[name] = Reflection(-0.97, delay_ps)
    loads[VERIFICATION] = Reflection(1 / 3, 85)
    return loads


def on_switch(
    config: BoardConfig, by_hand: dict[str, Load], band_hz: tuple[int, int] = (FMIN_HZ, FMAX_HZ)
) -> dict[str, Load]:
    """Returns the internal loads. An eight-way switch has room for seven, beside the device."""
    if not config.has_own_loads:
        return by_hand
    if config.ports:
        return {name: _built(port, config.switch or SwitchConfig()) for name, port in config.ports.items()}
    ring = {name: by_hand[name] for name in ring_of(config)}
    return ring | for_band({"pad": Reflection(0.04, 140), "stub": Reflection(-0.9, 105)}, band_hz)


def _built(port: LoadConfig, switch: SwitchConfig) -> Load:
    """Makes a load of a pad, a line and an end. The wave passes the first two twice."""
    metres = port.length_mm / 1000
    end = complex(*port.gamma) if port.gamma else _ENDS[port.end or "match"]
    size = 10 ** (-(port.pad_db + metres * switch.line_loss_db_per_m) / 10)
    line = Reflection(size * end, port.delay_ps + 2 * metres / switch.velocity_factor / LIGHT_M_PER_PS)
    return lambda freq_hz: behind_step(port.mismatch, line(freq_hz))


def through(path: PathConfig, freq_hz: float, gamma: complex) -> complex:
    """Returns how a Γ at a path's far end looks from its near end.

    The path is a lossy line with a step of impedance at each end.
    """
    return behind_step(path.mismatch, _line(path, freq_hz) * behind_step(_FAR_STEP * path.mismatch, gamma))


def beyond(path: PathConfig, freq_hz: float, seen: complex) -> complex:
    """Undoes `through`: returns the Γ at the far end that looks like `seen` from the near one."""
    return behind_step(-_FAR_STEP * path.mismatch, behind_step(-path.mismatch, seen) / _line(path, freq_hz))


def _line(path: PathConfig, freq_hz: float) -> complex:
    """Returns the factor by which a path's loss and delay, there and back, multiply Γ."""
    return Reflection(10 ** (-path.loss_db / 10), 2 * path.delay_ps)(freq_hz)
