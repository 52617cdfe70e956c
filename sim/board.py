"""A whole simulated board: source, switch, junction, detectors and ADC."""

import cmath
import math
import random
import time
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path

from hw.protocol import UNLOCKED, Identity, Sample
from sim import devices, loads
from sim.adc import convert
from sim.config import REST_C, BoardConfig
from sim.detector import Detector
from sim.foreign import mean_volts
from sim.junction import Junction
from sim.kit import write_kit
from sim.multiplexer import leaked
from sim.scattering import ScatteringJunction
from sim.states import States
from sim.switch import Switch

_MAX_AVERAGE = 65535
_NOISE_AVERAGE = 16  # the averaging at which the settings state the noise
_STRONGEST_MW = 0.75  # at a detector, unless the source's power is given
_OPERATING_LEVEL = 2
_STEP_DB = 3.1
_UNLOCKED_DETUNING = 0.97
_TURN_STATED_HZ = 2e9


class Unsupported(ValueError):
    """The board cannot do what is asked. `word` names the argument at fault."""

    def __init__(self, word: str, text: str) -> None:
        super().__init__(text)
        self.word = word


def _built_in(config: BoardConfig, rng: random.Random) -> Junction:
    """Makes the built-in junction that the settings name. Raises ValueError if they name a file."""
    if isinstance(config.junction, Path):
        raise ValueError("junction: the simulator reads no such file by itself; use daemon.cli.board_file")
    return Junction(rng, config.junction)


class Board:
    """A simulated six-port board, which gives noisy readings of its loads and can be given faults.

    The public attributes may be set from any thread; each takes effect with the next reading. A `junction`
    stands for the one in the settings. If that is a file, `daemon.cli.board_file` reads it.
    """

    def __init__(self, config: BoardConfig | None = None, junction: ScatteringJunction | None = None) -> None:
        self.config = config = config or BoardConfig()
        self.serial = config.serial
        self.states = States(config, lambda: self.seconds())
        self._device = self.states.gamma if config.states else devices.device(config.dut)
        self._of_probe = devices.probe_references(config.dut.probe) if config.dut.probe else {}
        self.dut: complex | loads.Load = self._device
        self.temp_c = config.temp_c
        self.gains: Sequence[float] = [1.0] * 4
        self.source_on = True
        self.unlocked = False
        self.stuck: dict[str, str] = {}
        self.frozen: Collection[int] = ()
        self.freezes_after: str | None = None  # a load: once it has been read, all values stay as they are
        self.load_changes: dict[str, complex] = {}
        self.thermometer_fault_c: float | None = None  # reported in place of the temperature
        self.foreign = config.foreign
        self._has_standard, self._selected = False, "dut"
        self._bursts = random.Random(f"bursts {config.seed}")
        self.switch = Switch(config)
        began = time.monotonic()
        self.seconds: Callable[[], float] = lambda: time.monotonic() - began

        parts = random.Random(f"parts {config.seed}")
        self._noise = random.Random(f"noise {config.seed}")
        self.junction = junction or _built_in(config, parts)
        self.band_hz = config.band_hz or self.junction.band_hz
        self._require_fitting_parts()
        self._paths = [path for path in (config.switch, config.path) if path]  # from the junction outwards
        self._detectors = [Detector(index, config, parts) for index in range(self.junction.detectors)]
        loads_band_hz = self.band_hz if junction else self.junction.band_hz
        self._bank = loads.for_band(loads.bank(config, parts), loads_band_hz)
        self._inside = loads.on_switch(config, self._bank, loads_band_hz)
        self._loads = ("dut", "dark", *self._inside) if config.loads != "bare" else ("dut",)
        self._level = min(_OPERATING_LEVEL, config.levels - 1)
        given_dbm = config.source_dbm
        strongest_mw = (
            _STRONGEST_MW / self.junction.usual_gain if given_dbm is None else 10 ** (given_dbm / 10)
        )
        self._source_mw = [
            strongest_mw * 10 ** (-(level + parts.uniform(-0.1, 0.1)) * config.level_db / 10)
            for level in range(config.levels)
        ]
        self._q_rates = [
            math.radians(config.drift.q_deg) * parts.uniform(0.5, 1) * parts.choice((-1, 1)) for _ in range(4)
        ]
        self._counts = [0] * 4
        self._analog: list[float] = []
        laminate = random.Random(f"laminate {config.seed}")
        self._size_shares = {name: laminate.random() for name in self._inside}

    def _require_fitting_parts(self) -> None:
        """Raises ValueError if the band, `lines.freq_hz` or the multiplexer does not suit the junction."""
        config, (low, high), (first, last) = self.config, self.band_hz, self.junction.band_hz
        if not first <= low <= high <= last:
            raise ValueError(f"band_hz: must rise, and lie within the junction's {first} to {last} Hz")
        if config.protocol == "lines" and not low <= config.lines.freq_hz <= high:
            raise ValueError(f"lines.freq_hz: must lie within the band, {low} to {high} Hz")
        if config.multiplexer and len(config.multiplexer.order) < self.junction.detectors:
            raise ValueError("multiplexer.order lacks detector 4")

    @property
    def identity(self) -> Identity:
        config = self.config
        return Identity(
            self.serial,
            "sim",
            *self.band_hz,
            config.levels,
            self._level,
            config.has_step,
            self._loads,
            len(self._detectors),
            config.window,
        )

    def connect(self, name: str) -> None:
        """Puts something on the connector, as a person would by hand.

        `name` is a load of the kit, a liquid probe's reference, or `dark` to turn the source off. Any other
        name connects the device: in the state of that name, or for `dut` in its usual state.
        """
        self.states.enter(name)
        self.source_on, self.dut = name != "dark", (self._bank | self._of_probe).get(name, self._device)
        if name != "dark":
            self._has_standard = name in self._bank

    def true_gamma(self, load: str, freq_hz: float) -> complex:
        """Returns a load's exact Γ: the device's at the connector, an internal load's at the switch."""
        value = self.dut if load == "dut" else self._internal_load(load)
        gamma = complex(value(freq_hz) if callable(value) else value) + self.load_changes.get(load, 0)
        ageing = self.config.ageing
        return gamma + ageing.per_hour * self.seconds() / 3600 if ageing and ageing.load == load else gamma

    def _internal_load(self, name: str) -> loads.Load:
        """Returns an internal load as it is at the present temperature."""
        if (drift := self.config.load_drift) is None:
            return self._inside[name]
        rise = self.temp_c - REST_C
        size = 1 - drift.size * self._size_shares[name] * rise
        # A longer delay turns Γ just as a higher frequency does.
        return lambda freq_hz: size * self._inside[name](freq_hz * (1 + drift.delay * rise))

    def powers(self, freq_hz: float, gamma: complex) -> tuple[float, ...]:
        """Returns the milliwatts at each detector, at the operating level and for this Γ at the switch."""
        powers = self.junction.powers(freq_hz, self._through_switch(freq_hz, gamma))
        return tuple(self._source_mw[self._level] * power for power in powers)

    def q_points(self, freq_hz: float) -> list[complex]:
        """Returns, for each detector, the Γ on the connector at which it reads nothing."""
        points = list(self.junction.q_points(freq_hz))
        for path in self._paths:
            points = [loads.beyond(path, freq_hz, q) for q in points]
        return points

    def _through_switch(self, freq_hz: float, gamma: complex) -> complex:
        return loads.through(self.config.switch, freq_hz, gamma) if self.config.switch else gamma

    def measure(
        self,
        freq_hz: float,
        load: str = "dut",
        *,
        level: int | None = None,
        step: bool = False,
        average: int = 16,
    ) -> Sample:
        """Switches to a load and takes one reading, with all the noise, drift and faults that are set.

        `step` puts the step attenuator in. Raises `Unsupported` for a request that this board cannot meet.
        """
        level = self._level if level is None else level
        self._require_supported(freq_hz, load, level, step, average)
        if self.config.profile:
            self.temp_c = self.config.profile.temp_c(self.seconds())
        config, gauss, temp_c, unlocked = self.config, self._noise.gauss, self.temp_c, self.unlocked
        scatter = math.sqrt(_NOISE_AVERAGE / average)
        source_mw = self._source_mw[level] * math.exp(gauss(0, config.jitter * scatter))
        source_mw *= 10 ** ((config.drift.source_db * (temp_c - REST_C) - _STEP_DB * step) / 10)
        powers = self._relative_powers(freq_hz * _UNLOCKED_DETUNING if unlocked else freq_hz, load)
        analog = [
            mean_volts(
                partial(detector.volts, temp_c=temp_c, freq_hz=freq_hz),
                source_mw * power * gain * math.exp(gauss(0, config.noise * scatter)),
                foreign_mw * gain,
                self.foreign.kind if self.foreign else "",
            )
            + gauss(0, config.noise_v * scatter)
            for detector, power, foreign_mw, gain in zip(
                self._detectors, powers, self._foreign_mw(freq_hz, load), self.gains, strict=False
            )
        ]
        analog = self._at_converter(analog)
        limit, lsb_nv = config.adc_range_v, config.lsb_nv
        clipped = sum(1 << bit for bit, volts in enumerate(analog) if abs(volts) >= limit)
        if config.adc:
            converted = [convert(volts, average, config.adc, self._noise) for volts in analog]
            analog, limit = [volts for volts, _ in converted], config.adc.range_v
            clipped = sum(at_an_end << bit for bit, (_, at_an_end) in enumerate(converted))
        counts = [round(max(-limit, min(volts, limit)) * 1e9 / lsb_nv) for volts in analog]
        for index in self.frozen:
            counts[index] = self._counts[index]
        self._counts = counts
        if load == self.freezes_after:
            self.frozen, self.freezes_after = range(len(counts)), None
        reported_c = temp_c if self.thermometer_fault_c is None else self.thermometer_fault_c
        return Sample(
            tuple([count * lsb_nv / 1e9 for count in counts]),
            reported_c if config.thermometer else None,
            clipped | UNLOCKED * unlocked,
        )

    def _at_converter(self, volts: list[float]) -> list[float]:
        """Applies the filters' lag, which it remembers, and the multiplexer's leak to the volts."""
        config = self.config
        if config.carry_over and self._analog:
            volts = [
                now + config.carry_over * (before - now)
                for now, before in zip(volts, self._analog, strict=True)
            ]
        self._analog = volts
        return leaked(volts, config.multiplexer) if config.multiplexer else volts

    def _require_supported(self, freq_hz: float, load: str, level: int, step: bool, average: int) -> None:
        low, high = self.band_hz
        if not low <= freq_hz <= high:
            raise Unsupported("freq", f"outside {low} to {high} Hz")
        if load not in self._loads:
            raise Unsupported("load", "no such load")
        if not 0 <= level < self.config.levels:
            raise Unsupported("level", "no such level")
        if step and not self.config.has_step:
            raise Unsupported("step", "no step attenuator")
        if not 1 <= average <= _MAX_AVERAGE:
            raise Unsupported("average", f"outside 1 to {_MAX_AVERAGE}")

    def _relative_powers(self, freq_hz: float, load: str) -> list[float]:
        """Throws the switch, and returns each detector's power over the source's, with any harmonic."""
        load = self.switch.reached(self.stuck.get(load, load))
        contact = self.switch.select(load)
        if load == "dark" or not self.source_on:
            return [0.0] * 4
        powers = self._powers_of_tone(freq_hz, load, contact)
        if self.config.harmonic_dbc is None:
            return powers
        share = 10 ** (self.config.harmonic_dbc / 10)
        harmonic = self._powers_of_tone(2 * freq_hz, load, contact)
        return [own + share * other for own, other in zip(powers, harmonic, strict=True)]

    def _powers_of_tone(self, freq_hz: float, load: str, contact: complex) -> list[float]:
        """Returns each detector's relative power at one frequency. `contact` is the switch's error in Γ."""
        gamma = self.true_gamma(load, freq_hz)
        if load == "dut" and self.config.path:
            gamma = loads.through(self.config.path, freq_hz, gamma)
        # A line's change of phase grows with frequency.
        rise = (self.temp_c - REST_C) * freq_hz / _TURN_STATED_HZ
        turns = [cmath.rect(1, rate * rise) for rate in self._q_rates]
        return self.junction.powers(freq_hz, self._through_switch(freq_hz, gamma + contact), turns)

    def _foreign_mw(self, freq_hz: float, load: str) -> list[float]:
        """Returns the milliwatts that a foreign wave brings to each detector in this reading.

        The wave comes in by the connector, so the internal loads do not see it. `dark` leaves the switch as
        it was. For any other load, this notes what the switch now selects.
        """
        wave = self.foreign
        if load != "dark":
            self._selected = self.switch.reached(self.stuck.get(load, load))
        if wave is None or self._selected != "dut":
            return [0.0] * 4
        if (self._has_standard and not wave.reaches_standards) or self._bursts.random() >= wave.duty:
            return [0.0] * 4
        gamma, level_db = self.true_gamma("dut", freq_hz), wave.level_db
        for path in reversed(self._paths):
            gamma, level_db = loads.through(path, freq_hz, gamma), level_db - 2 * path.loss_db
        strength_mw = self._source_mw[self._level] * 10 ** (level_db / 10)
        return [strength_mw * power for power in self.junction.foreign_powers(freq_hz, gamma)]

    def write_kit(self, folder: Path) -> Path:
        """Writes the kit that describes the standards exactly, and returns its path."""
        inside = {name: partial(self.true_gamma, name) for name in self._inside}
        known = self._bank if self.config.has_own_loads else inside
        own_ring = set(loads.ring_of_kit(self.config)) <= set(inside)
        return write_kit(folder, self.config, self.band_hz, known, inside if own_ring else self._bank)
