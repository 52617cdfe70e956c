"""How often a simulated cable is listed with a fault that it has not, or without one that it has."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from bench.figures import show
from bench.sensing import noise
from calib.arrays import Reals
from calib.sensing.cable import Reflection, cable
from calib.sensing.sweep import Sweep
from sim.config import DutConfig
from sim.devices import device

VELOCITY_FACTOR = 0.66
_BANDS = ((50e3, 900e6), (2e6, 300e6), (200e6, 1.5e9), (1.3e9, 3e9), (2.2e9, 2.7e9), (2.4e9, 2.5e9))
_POINTS = (51, 101, 201, 401)
_CLEAR_BINS = 4  # between two things on a cable: twice the resolution
_PLAIN = 0.02  # at the port: twice the default `smallest`


@dataclass
class Line:
    """A cable and its analyser. Places are in bins, which are half a resolution."""

    rng: np.random.Generator
    freq_hz: Reals
    end: float
    loss_db: float  # to the end and back, in mid-sweep
    steps: list[tuple[float, float]] = field(default_factory=list)
    resistive: list[tuple[float, float]] = field(default_factory=list)  # those of the steps that take power
    parts: dict[str, Any] = field(default_factory=dict)
    plane: float = 0.0  # by how much it lies too far out
    source_match: complex = 0j  # what the analyser's calibration leaves of it

    @property
    def bin_m(self) -> float:
        return float(speed_of_light * VELOCITY_FACTOR / 2 / np.ptp(self.freq_hz))

    @property
    def loss_db_per_m(self) -> float:
        return self.loss_db / 2 / (self.end * self.bin_m)

    def add(self, low: float, high: float, first: float = 0.0, last: float | None = None) -> None:
        """A step of a size from `low` to `high`, clear of the port and the others, if there is room."""
        for place in self.rng.uniform(first, last or self.end, 20):
            if all(abs(place - other) > _CLEAR_BINS for other, _ in [(0, 0), *self.steps]):
                self.steps.append((place, self.rng.uniform(low, high) * self.rng.choice([-1, 1])))
                return

    def at_the_port(self, place: float, size: float) -> float:
        passed = {at: 1 - a**2 for at, a in self.steps} | {at: (1 - abs(a)) ** 2 for at, a in self.resistive}
        shadow = np.prod([part for nearer, part in passed.items() if nearer < place])
        return float(abs(size) * shadow * 10 ** (-self.loss_db * place / self.end / 20))

    def sweep(self) -> Sweep:
        middle_hz = self.freq_hz.mean()
        config = self.parts | {
            "reflections": [(at * self.bin_m, a) for at, a in self.steps if (at, a) not in self.resistive],
            # R in series reflects R / (R + 100 Ω), and in shunt −25 Ω / (R + 25 Ω).
            "series_ohms": [(at * self.bin_m, 100 * a / (1 - a)) for at, a in self.resistive if a > 0],
            "shunt_ohms": [(at * self.bin_m, -25 * (1 + a) / a) for at, a in self.resistive if a < 0],
            "loss_db_per_m": self.loss_db_per_m * np.sqrt(2e9 / middle_hz),
            "dispersive": True,
        }
        load = device(DutConfig.model_validate({"cable": config}))
        assert callable(load)
        gamma = np.array([load(freq_hz) for freq_hz in self.freq_hz])
        gamma *= np.exp(2j * np.pi * self.plane * self.freq_hz / np.ptp(self.freq_hz))
        gamma /= 1 - self.source_match * gamma
        return Sweep.of(self.freq_hz, gamma + noise(self.rng, len(gamma), 0.001))


def _ended(line: Line) -> None:
    line.steps += [(0, line.rng.uniform(-0.1, 0.1)), (line.end, line.rng.choice([-1, 1]))]


def _dc_block(line: Line, end: float = 0.2) -> None:
    line.steps.append((line.end, end))
    line.parts["dc_block_pf"] = 1e12 / (2 * np.pi * line.freq_hz.mean() * line.rng.uniform(1, 30))


def _plane_too_far_out(line: Line) -> None:
    line.steps += [(0, line.rng.uniform(0.05, 0.3)), (line.end, 0.2)]
    line.plane = line.rng.uniform(0, 1.5)


def _source_match(line: Line) -> None:
    line.steps.append((line.end, line.rng.choice([-1, 1])))
    line.source_match = line.rng.uniform(0.01, 0.035) * np.exp(2j * np.pi * line.rng.random())


def _faults_before_an_end(line: Line) -> None:
    _ended(line)
    line.add(0.03, 0.3)
    line.add(0.03, 0.1)


def _behind_a_partial(line: Line) -> None:
    line.steps += [(0, line.rng.uniform(-0.05, 0.05)), (line.end, line.rng.uniform(0.05, 1))]
    line.add(0.3, 0.8)


def _resistor(line: Line, end: float) -> None:
    """From 11 to 300 Ω in series, or from 225 to 8 Ω in shunt."""
    line.add(0.1, 0.75)
    line.resistive += line.steps
    line.steps.append((line.end, end * line.rng.choice([-1, 1])))


def _resistor_and_a_step(line: Line) -> None:
    _resistor(line, 1)
    line.add(0.05, 0.2)


def _close_steps(line: Line) -> None:
    size = line.rng.uniform(0.15, 0.4)
    line.steps += [(line.end - line.rng.uniform(2.3, 3.5), size), (line.end, -size)]


def _antenna(line: Line, modes: int = 1) -> None:
    """Each mode is 5 to 100 % of the span wide."""
    line.steps += [(0, line.rng.uniform(-0.05, 0.05)), (line.end, 0)]
    span_hz = np.ptp(line.freq_hz)
    centres_hz = line.freq_hz[0] + span_hz * line.rng.uniform(0.2, 0.8, modes)
    widths_hz, ohms = span_hz * 20 ** -line.rng.random(modes), line.rng.uniform(30, 80, modes)
    line.parts["antenna"] = {"modes": list(zip(centres_hz, 2 * centres_hz / widths_hz, ohms, strict=True))}
    line.add(0.03, 0.1)


FAMILIES: dict[str, Callable[[Line], None]] = {
    "a DC block": _dc_block,
    "a plane too far out": _plane_too_far_out,
    "an open or short, and a connector": _ended,
    "an open or short, and a source match": _source_match,
    "two faults before an open or short": _faults_before_an_end,
    "a reflection behind one of 0.3 to 0.8": _behind_a_partial,
    "two steps, just resolved": _close_steps,
    "a fault before an antenna of one mode": _antenna,
    "a fault before an antenna of three modes": lambda line: _antenna(line, 3),
    "a DC block before an open or short": lambda line: _dc_block(line, line.rng.choice([-1, 1])),
    "a resistive fault before an open or short": lambda line: _resistor(line, 1),
    "the same, and a step": _resistor_and_a_step,
    "a reflection behind a resistive fault": lambda line: _resistor(line, line.rng.uniform(0.1, 0.8)),
}


def drawn(family: str, seed: int) -> Line:
    rng = np.random.default_rng(seed)
    points = rng.choice(_POINTS)
    freq_hz = np.linspace(*_BANDS[rng.integers(len(_BANDS))], points)
    line = Line(rng, freq_hz, end=rng.uniform(0.15, 0.85) * points, loss_db=15 * rng.random() ** 2)
    FAMILIES[family](line)
    return line


def wrong(line: Line, listed: list[Reflection]) -> tuple[bool, bool]:
    """Whether one is listed over a resolution from anything real, and whether a plain one is not listed."""
    found = np.array([one.distance_m for one in listed]) / line.bin_m
    real = np.array([line.plane, *(place for place, _ in line.steps)]) - line.plane
    plain = [max(at - line.plane, 0) for at, size in line.steps if line.at_the_port(at, size) > _PLAIN]
    return (
        any(np.abs(real - place).min() > 2 for place in found),
        any(np.abs(found - place).min(initial=np.inf) > 1 for place in plain),
    )


def new_fault_is_missed(line: Line, **loss: Any) -> bool:
    """Whether a new step, of 0.03 at the port, fails to be the largest change with about that size."""
    baseline, count = line.sweep(), len(line.steps)
    line.add(1, 1)
    if len(line.steps) == count:
        return False
    place, sign = line.steps.pop()
    line.steps.append((place, sign * min(0.03 / line.at_the_port(place, 1), 1)))
    changes = cable(line.sweep(), VELOCITY_FACTOR, baseline=baseline, **loss).changes
    if not changes:
        return True
    largest = max(changes, key=lambda one: one.magnitude)
    return bool(abs(largest.distance_m / line.bin_m - place + line.plane) > 1 or largest.magnitude < 0.025)


def mistakes(line: Line, *, loss_given: bool) -> tuple[bool, bool, bool]:
    loss: dict[str, Any] = {"loss_db_per_m": line.loss_db_per_m} if loss_given else {}
    listed = cable(line.sweep(), VELOCITY_FACTOR, **loss).reflections
    return *wrong(line, listed), new_fault_is_missed(line, **loss)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cables", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--loss-given", action="store_true")
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.cables)
    print(f"Cables: of {len(seeds)}, those with a phantom, a missed reflection, a new fault misplaced")
    for family in FAMILIES:
        counts = np.sum(
            [mistakes(drawn(family, seed), loss_given=given.loss_given) for seed in seeds], axis=0
        )
        show(family, ", ".join(map(str, counts)))


if __name__ == "__main__":
    main()
