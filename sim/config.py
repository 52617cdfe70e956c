"""The settings of a simulated board."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator

REST_C = 25.0  # where every drift is zero
VELOCITY_FACTOR = 0.7  # of a coaxial line filled with PTFE
MOST_LOADS = 31
BuiltIn = Literal["mmic", "correlator", "five_port"]
_Hertz = Annotated[int, Field(ge=1, le=10**13)]
_INTERNAL_LOADS = "open|short|match|mismatch|ring[1-8]|offset[1-3]"


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class PathConfig(_Section):
    """What lies between the switch and the connector. Loss and delay are one way."""

    loss_db: float = Field(0.8, ge=0, le=60)
    delay_ps: float = Field(180, ge=0, le=1e6)
    mismatch: float = Field(0.08, ge=0, le=0.3)


class SwitchConfig(PathConfig):
    """The switch, which lies in front of every load and of the device; and the lines of the loads on it."""

    loss_db: float = Field(1, ge=0, le=60)
    delay_ps: float = Field(0, ge=0, le=1e6)
    mismatch: float = Field(0, ge=0, le=0.3)
    velocity_factor: float = Field(VELOCITY_FACTOR, gt=0, le=1)
    line_loss_db_per_m: float = Field(0, ge=0, le=1000)


class LoadConfig(_Section):
    """An internal load: a pad, then a line, then an `end` or any other fixed reflection.

    `delay_ps` is there and back, and adds to that of `length_mm`. `mismatch` is the pad's own reflection.
    """

    gamma: tuple[Annotated[float, Field(ge=-1, le=1)], Annotated[float, Field(ge=-1, le=1)]] | None = None
    delay_ps: float = Field(0, ge=0, le=1e6)
    end: Literal["open", "short", "match"] | None = None
    pad_db: float = Field(0, ge=0, le=60)
    length_mm: float = Field(0, ge=0, le=1e5)
    mismatch: float = Field(0, ge=-0.3, le=0.3)

    @model_validator(mode="after")
    def _require_one_end(self) -> Self:
        if (self.gamma is None) == (self.end is None):
            raise ValueError("give exactly one of end and gamma")
        return self


class JunctionPorts(_Section):
    """Which port of a junction's file is which. The detectors default to all the others, in order."""

    source: int = Field(1, ge=1)
    device: int = Field(2, ge=1)
    detectors: tuple[Annotated[int, Field(ge=1)], ...] | None = None

    def order(self, count: int) -> tuple[int, ...]:
        """Returns the source, the device and the detectors of a file of `count` ports, counted from 0.

        Raises ValueError unless they are five or six different ports of the file.
        """
        others = [port for port in range(1, count + 1) if port not in (self.source, self.device)]
        ports = (self.source, self.device, *(others if self.detectors is None else self.detectors))
        if len(ports) not in (5, 6) or len(set(ports)) < len(ports) or max(ports) > count:
            raise ValueError(
                f"source, device and three or four detectors must be different ports, from 1 to {count}"
            )
        return tuple(port - 1 for port in ports)


class ResonatorConfig(_Section):
    freq_hz: float = Field(2.4e9, ge=1e6, le=1e12)
    q: float = Field(20, gt=0, le=1e9)
    coupling: float = Field(0.8, gt=0, le=1e3)
    drift: float = Field(0.005, ge=0, le=0.5)
    period_s: float = Field(60, ge=1e-3)
    delay_ps: float = Field(0, ge=0, le=1e6)  # of a line in front, one way
    loss_db: float = Field(0, ge=0, le=60)


_Mode = tuple[
    Annotated[float, Field(ge=1e6, le=1e12)],
    Annotated[float, Field(gt=0, le=1e6)],
    Annotated[float, Field(gt=0, le=1e6)],
]


class AntennaConfig(_Section):
    """An antenna, whose `modes` are series resonances (Hz, Q, ohms) in parallel behind the feed's wire."""

    modes: tuple[_Mode, ...] = Field(((2.40e9, 18, 75), (2.49e9, 18, 85)), min_length=1, max_length=32)
    feed_nh: float = Field(0.4, ge=0, le=1e6)


_Resistor = tuple[Annotated[float, Field(ge=0)], Annotated[float, Field(gt=0, le=1e9)]]  # metres and ohms


class CableConfig(_Section):
    """A cable with `reflections` of (metres, Γ). Behind the last is the `antenna`, or else a match."""

    reflections: tuple[tuple[Annotated[float, Field(ge=0)], Annotated[float, Field(ge=-1, le=1)]], ...] = (
        Field(min_length=1)
    )
    velocity_factor: float = Field(0.66, gt=0, le=1)
    loss_db_per_m: float = Field(0.1, ge=0)  # at 2 GHz
    dc_block_pf: float | None = Field(None, gt=0)  # in series, at the port
    antenna: AntennaConfig | None = None
    dispersive: bool = False  # the skin effect also delays the wave, by a radian for each neper of loss
    series_ohms: tuple[_Resistor, ...] = ()  # faults that take power: a corroded contact
    shunt_ohms: tuple[_Resistor, ...] = ()  # and water in a connector


class ProbeConfig(_Section):
    """An open-ended coaxial probe, in a liquid with one relaxation. `water_c` is of the reference."""

    static: float = Field(32.5, ge=1)
    optical: float = Field(5.6, ge=1)
    relaxation_ps: float = Field(51.5, ge=0)
    water_c: float = Field(25, ge=0, le=60)


class DutConfig(_Section):
    gamma: tuple[float, float] | None = None
    resonator: ResonatorConfig | None = None
    touchstone: Path | None = None
    cable: CableConfig | None = None
    probe: ProbeConfig | None = None
    antenna: AntennaConfig | None = None

    @model_validator(mode="after")
    def _require_one_kind(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            raise ValueError("give exactly one of gamma, resonator, touchstone, cable, probe and antenna")
        if self.gamma and abs(complex(*self.gamma)) > 2:
            raise ValueError("the magnitude of gamma may be at most 2")
        return self


class LinesConfig(_Section):
    freq_hz: _Hertz = 2_400_000_000
    columns: tuple[Literal["v1", "v2", "v3", "v4"], ...] = Field(("v1", "v2", "v3", "v4"), min_length=1)
    separator: str = Field(",", min_length=1, max_length=8)
    labels: bool | Literal["numbers"] = False
    query: str | None = Field(None, min_length=1, max_length=64)
    period_s: float = Field(0.002, ge=1e-4, le=3600)
    average: int = Field(1, ge=1)


class DriftConfig(_Section):
    """What each °C away from 25 does. Every detector and q-point takes its own share, of either sign."""

    gain: float = Field(0, ge=0, le=0.02)
    offset_v: float = Field(0, ge=0, le=0.01)
    q_deg: float = Field(0, ge=0, le=1)
    source_db: float = Field(0, ge=-0.2, le=0.2)
    unequal_warming: float = Field(0, ge=0, le=1)


class ProfileConfig(_Section):
    """The temperature, as straight lines between points of (seconds, °C)."""

    points: tuple[tuple[float, Annotated[float, Field(ge=-55, le=150)]], ...] = Field(min_length=2)
    repeat: bool = False

    @model_validator(mode="after")
    def _require_rising_times(self) -> Self:
        if self.points[0][0] != 0 or any(a[0] >= b[0] for a, b in pairwise(self.points)):
            raise ValueError("points are [seconds, °C], with the seconds rising from 0")
        return self

    def temp_c(self, seconds: float) -> float:
        """Returns the temperature at this time. Past the last point it repeats, or else stays as it is."""
        seconds = seconds % self.points[-1][0] if self.repeat else seconds
        for (start, first), (end, last) in pairwise(self.points):
            if seconds < end:
                return first + (last - first) * (seconds - start) / (end - start)
        return self.points[-1][1]


class AgeingConfig(_Section):
    load: str = Field(pattern=f"^({_INTERNAL_LOADS})$")
    per_hour: float = Field(ge=-100, le=100)  # added to the load's Γ


class AdcConfig(_Section):
    """A microcontroller's converter, from 0 V up, behind an amplifier."""

    bits: int = Field(12, ge=6, le=24)
    range_v: float = Field(3.3, gt=0, le=100)
    gain: float = Field(1, gt=0, le=1000)
    bias_v: float = Field(0.05, ge=0, le=100)
    noise_steps: float = Field(0.5, ge=0, le=100)  # of one conversion
    bend: float = Field(0, ge=-0.2, le=0.2)  # the share by which it reads high at the top of its range
    bend_from: float = Field(0.75, ge=0, lt=1)  # of the range


class LogAmpConfig(_Section):
    """Logarithmic detectors as they are sold. Each one's ripple shifts by its own share, of either sign."""

    part: Literal["ad8317", "ad8318"] = "ad8318"
    pad_db: float = Field(15, ge=0, le=60)  # in front of each detector
    ripple_db: float = Field(0.1, ge=0, le=0.5)  # its amplitude
    period_db: float = Field(8, ge=4, le=20)
    shift_db_per_ghz: float = Field(0.5, ge=0, le=10)
    shift_db_per_c: float = Field(0.01, ge=0, le=0.2)


class MultiplexerConfig(_Section):
    """A multiplexer whose channels keep `leak` of the volts converted before. Detectors count from 1."""

    leak: float = Field(0.02, ge=0, le=0.3)
    order: tuple[int, ...] = (1, 2, 3, 4)
    wraps: bool = True  # the first follows the last, rather than a pause in which the charge drains

    @model_validator(mode="after")
    def _require_each_detector_once(self) -> Self:
        if sorted(self.order) not in ([1, 2, 3], [1, 2, 3, 4]):
            raise ValueError("order names the detectors 1 to 4 once each, or 1 to 3 for a five-port")
        return self


class LoadDriftConfig(_Section):
    """What each °C away from 25 does to the internal loads. The defaults are those of FR-4."""

    delay: float = Field(150e-6, ge=-0.01, le=0.01)  # relative, the same for all
    size: float = Field(4e-4, ge=-0.005, le=0.005)  # |Γ| falls by a random share of this, relatively


class ForeignConfig(_Section):
    """A wave that comes in from the device, during the share `duty` of the readings."""

    level_db: float = Field(-10, ge=-100, le=30)  # over the power sent to the device at the operating level
    kind: Literal["carrier", "noise"] = "carrier"
    duty: float = Field(1, ge=0, le=1)
    reaches_standards: bool = False  # as through a leaky cable; otherwise one on the connector shuts it out


def _laid_over(usual: dict[str, Any], state: Any) -> Any:
    """Completes a state's settings with those of the `usual` device of the same kind."""
    if not isinstance(state, dict):
        return state
    return {
        kind: usual[kind] | keys if isinstance(keys, dict) and isinstance(usual.get(kind), dict) else keys
        for kind, keys in state.items()
    }


class BoardConfig(_Section):
    version: Literal[1] = 1
    seed: int = 0
    serial: str = Field("SIM1", pattern=r"^[A-Za-z0-9_.-]{1,64}$")
    loads: Literal["full", "bare", "ringless", "eight_way", "built"] = "full"
    standards: Literal["near_ideal", "offset"] = "near_ideal"
    ring_spread: float = Field(0.02, ge=0, le=0.5)
    levels: int = Field(14, ge=1, le=64)
    has_step: bool = True
    path: PathConfig | None = None
    dut: DutConfig = DutConfig(gamma=(0.3, -0.2))

    law: Literal["diode", "square", "log"] = "diode"
    polarity: Literal["positive", "negative"] = "positive"
    temp_c: float = Field(REST_C, ge=-55, le=150)
    offset_v: float = Field(0.0015, ge=0, le=1)
    noise: float = Field(0.001, ge=0, le=0.5)
    noise_v: float = Field(5e-6, ge=0, le=1)
    jitter: float = Field(0.002, ge=0, le=0.5)
    lsb_nv: int = Field(1000, ge=1, le=10**9)
    adc_range_v: float = Field(2.5, gt=0, le=100)

    protocol: Literal["native", "lines"] = "native"
    lines: LinesConfig = LinesConfig()
    baud: int = Field(0, ge=0)
    settle_s: float = Field(0, ge=0, le=60)
    conversion_s: float = Field(0, ge=0, le=1)

    video_ohm: float | None = Field(None, ge=1e3, le=1e9)
    thermometer: bool = True
    profile: ProfileConfig | None = None
    drift: DriftConfig = DriftConfig()
    switch_scatter: float = Field(0, ge=0, le=0.1)
    ageing: AgeingConfig | None = None
    junction: BuiltIn | Path = "mmic"
    adc: AdcConfig | None = None
    slope_ripple: float = Field(0, ge=0, le=0.2)
    multiplexer: MultiplexerConfig | None = None
    carry_over: float = Field(0, ge=0, le=0.9)
    load_drift: LoadDriftConfig | None = None
    harmonic_dbc: float | None = Field(None, le=0)
    foreign: ForeignConfig | None = None
    window: int = Field(1, ge=1, le=1000)
    delay_s: float = Field(0, ge=0, le=60)
    states: dict[str, DutConfig] = Field({}, max_length=64)  # what may become of the device, by name
    change_s: float = Field(0, ge=0)  # the time that it takes from one state to another
    log_amp: LogAmpConfig | None = None
    ports: dict[str, LoadConfig] = Field({}, max_length=MOST_LOADS)  # the loads on the switch, by name
    switch: SwitchConfig | None = None
    junction_ports: JunctionPorts = JunctionPorts()
    z0: float = Field(50, ge=1, le=1e4)
    band_hz: tuple[_Hertz, _Hertz] | None = None
    source_dbm: float | None = Field(None, ge=-100, le=60)  # at its strongest level
    level_db: float = Field(2.15, gt=0, le=20)

    @property
    def has_own_loads(self) -> bool:
        """Whether the internal loads differ from those of the kit, which are then connected by hand."""
        return self.loads in ("eight_way", "built")

    @field_validator("junction", mode="before")
    @classmethod
    def _built_in_or_a_file(cls, junction: Any) -> Any:
        """Passes a built-in junction's name, and makes a Path of a name with a suffix. No file is read."""
        if junction in get_args(BuiltIn):
            return junction
        if not (isinstance(junction, str | Path) and Path(junction).suffix):
            raise ValueError(
                f"must be the name of a .s6p or .s5p file, or one of {', '.join(get_args(BuiltIn))}"
            )
        return Path(junction)

    @field_validator("states", mode="before")
    @classmethod
    def _complete_states(cls, states: Any, info: ValidationInfo) -> Any:
        """Fills in each state from `dut`, since a state gives only what differs."""
        if "dut" not in info.data:
            return {}  # its own fault is the one to report
        if not isinstance(states, dict):
            return states
        usual = info.data["dut"].model_dump(exclude_none=True)
        return {name: _laid_over(usual, state) for name, state in states.items()}

    @field_validator("states")
    @classmethod
    def _require_free_names(cls, states: dict[str, DutConfig]) -> dict[str, DutConfig]:
        """Refuses a state's name that is also a load's, or has more than small letters and digits."""
        for name in states:
            if re.fullmatch(f"dut|dark|air|water|{_INTERNAL_LOADS}", name):
                raise ValueError(f"{name} is the name of a load: choose another")
            if not re.fullmatch("[a-z0-9]+", name):
                raise ValueError("a state's name has only small letters and digits")
        return states

    @model_validator(mode="after")
    def _all_detectors_converted(self) -> Self:
        """Refuses a multiplexer of three detectors with a built-in junction that has four."""
        if self.multiplexer and len(self.multiplexer.order) < 4 and self.junction in ("mmic", "correlator"):
            raise ValueError("multiplexer.order lacks detector 4")
        return self

    @model_validator(mode="after")
    def _junction_ports_are_of_a_file(self) -> Self:
        if self.junction_ports != JunctionPorts() and not isinstance(self.junction, Path):
            raise ValueError("junction_ports needs a junction that is a file")
        return self

    @model_validator(mode="after")
    def _ports_are_of_the_switch(self) -> Self:
        """Refuses `ports` that do not suit `loads`, and a port whose name is malformed or reserved."""
        if self.ports and not self.has_own_loads:
            raise ValueError('ports needs loads = "eight_way" or "built"')
        if self.loads == "eight_way" and len(self.ports) > 7:
            raise ValueError('ports: an eight-way switch has room for 7 loads; for more, set loads = "built"')
        if self.loads == "built" and not self.ports:
            raise ValueError('loads = "built" needs ports')
        for name in self.ports:
            if name in ("dut", "dark") or not re.fullmatch("[a-z0-9_-]{1,32}", name):
                raise ValueError(f"ports.{name}: use small letters and digits, and neither dut nor dark")
        return self

    @model_validator(mode="after")
    def _log_amp_has_its_law(self) -> Self:
        """Refuses `log_amp` unless the detectors' law is logarithmic."""
        if self.log_amp and self.law != "log":
            raise ValueError('log_amp needs law = "log"')
        return self
