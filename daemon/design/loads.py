"""Proposes a switch's internal loads for a band, as pads, lines and ends that can be bought."""

from typing import NamedTuple

from calib.errors import InputError
from calib.kit.ring import SMALLEST_RING
from calib.measure.tracking.round import FEWEST_LOADS
from daemon.report.tables import megahertz
from sim.config import LoadConfig, SwitchConfig
from sim.networks import LIGHT_M_PER_PS

FEWEST_PORTS, MOST_PORTS = FEWEST_LOADS + 1, 16
_LOWEST_HZ = 1_500_000  # where the longest line nears the simulator's 100 m
_RING_LOSS_DB = 3.0  # of the switch and a pad together: there and back it halves Γ
_SHORTS_ALONE_UP_TO = 1.3  # of the band's top to its bottom. At 1.67, the last of five shorts meets the first
_LARGEST_RING = 8
_WIDEST_BAND = 3  # of its top to its bottom, over which the loads stay spread
# Of the top of the band to the frequency at which the loads are evenly spread. At 1.67, five become three.
_HIGHEST_RATIO = 1.3


class Proposal(NamedTuple):
    """A set of internal loads that is proposed for a switch and a band."""

    band_hz: tuple[int, int]
    switch: SwitchConfig
    loads: dict[str, LoadConfig]

    def toml(self) -> str:
        """Returns the loads as the simulator's settings."""
        rows = []
        for name, load in self.loads.items():
            sizes = {"pad_db": load.pad_db, "length_mm": load.length_mm}
            keys = "".join(f"{key} = {size:g}, " for key, size in sizes.items() if size)
            rows.append(f'{name} = {{ {keys}end = "{load.end}" }}')
        stated = {"loss_db", "velocity_factor", *self.switch.model_dump(exclude_defaults=True)}
        switch = (f"{key} = {value:g}" for key, value in self.switch.model_dump(include=stated).items())
        return "\n".join(['loads = "built"', "[switch]", *switch, "[ports]", *rows])

    @property
    def note(self) -> str:
        """The advice on how to build the loads, with a warning if the band is too wide for them."""
        note = (
            "Each is a pad, then a line, then its end. Only the differences between the lines matter, so you "
            "may add one length to all."
        )
        low, high = self.band_hz
        if high > _WIDEST_BAND * low and any(load.length_mm for load in self.loads.values()):
            note += (
                f" No one set suits so wide a band: these bunch below {megahertz(high // _WIDEST_BAND)}. "
                "Choose a narrower one with --band."
            )
        return note


def propose(band_hz: tuple[int, int], ports: int, switch: SwitchConfig) -> Proposal:
    """Proposes a load for each of a switch's `ports` but the device's. Raises `InputError` below 1.5 MHz.

    The first choice is a ring with a match inside it and full reflections outside, which is the usual kit.
    Where there is no room for a ring, full reflections go evenly round the rim.
    """
    low, high = band_hz
    if low < _LOWEST_HZ:
        raise InputError(f"loads are proposed from 1.5 MHz up, and this band begins at {low} Hz")
    even_at_hz = max((low + high) / 2, high / _HIGHEST_RATIO)
    wavelength_mm = 1e15 * LIGHT_M_PER_PS * switch.velocity_factor / even_at_hz

    def lagging(turns: float, pad_db: float = 0) -> LoadConfig:
        """Makes a load that lags a short by this share of a turn. A line of length l turns Γ by 2·l/λ.

        Shorts alone are easier to make alike. An open saves half a turn of line, which widens the band.
        """
        is_open = turns >= 0.5 and high > _SHORTS_ALONE_UP_TO * low
        length_mm = float(f"{(turns - 0.5 * is_open) * wavelength_mm / 2:.3g}")
        return LoadConfig(end="open" if is_open else "short", pad_db=pad_db, length_mm=length_mm)

    room = ports - 2  # beside the device and the match
    ring = min(max(SMALLEST_RING, room - 2), _LARGEST_RING) if room > SMALLEST_RING else 0
    stubs, pad_db = room - ring, max(1, round(_RING_LOSS_DB - switch.loss_db))
    loads = {f"ring{k + 1}": lagging(k / ring, pad_db) for k in range(ring)}
    loads["pad"] = LoadConfig(end="match")
    loads |= {"stub" if stubs == 1 else f"stub{k + 1}": lagging(k / stubs) for k in range(stubs)}
    return Proposal(band_hz, switch, loads)
