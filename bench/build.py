"""Boards of the worked build in examples/build, each with its parts drawn within their tolerances.

The daemon runs on the simulated clock. Each board is calibrated by hand, warms by 15 °C, and recalibrates by
itself. docs/board/build.md lists the tolerances.
"""

import argparse
import cmath
import logging
import math
import random
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from skrf import Frequency, Network  # type: ignore[import-untyped]
from skrf.network import connect  # type: ignore[import-untyped]

from bench.days import PLANT, Day
from bench.figures import show
from calib.formats.kit import read_kit
from daemon.cli.board_file import read_board_config
from examples.junction import DIVIDERS, ideal_divider, ideal_hybrid, junction
from sim import Board, BoardConfig
from sim.loads import through
from sim.networks import LIGHT_M_PER_PS
from sim.scattering import ScatteringJunction
from tests.simulation.left_alone import station

FILES = Path(__file__).resolve().parents[1] / "examples" / "build"
FREQUENCIES = tuple(range(2_200_000_000, 2_700_000_001, 50_000_000))
_WITH_THIRD_HARMONICS = (*FREQUENCIES, *(3 * freq_hz for freq_hz in FREQUENCIES))
_CENTRE_HZ = 2.45e9
_SECOND_DBC, _THIRD_DBC = -19, -13  # of an ADF4351, before the filter
_RMS_LIMIT = 0.01


def _within(rng: random.Random, radius: float) -> complex:
    return cmath.rect(radius * math.sqrt(rng.random()), rng.uniform(0, math.tau))


def _lead(rng: random.Random, band: Frequency, loss_db: float, mismatch: float, length_mm: float) -> Network:
    """Draws a two-port: a lossless reflection of up to `mismatch`, and then a PTFE line."""
    near = np.full(len(band), _within(rng, mismatch))
    line = 10 ** (-loss_db / 20) * np.exp(-2e-15j * np.pi * band.f * length_mm / 0.7 / LIGHT_M_PER_PS)
    passed = np.sqrt(1 - abs(near) ** 2) * line
    s = np.array([[near, passed], [passed, -near.conj() * line**2]])
    return Network(frequency=band, s=s.transpose(2, 0, 1), z0=50)


def _part(rng: random.Random, band: Frequency, make: Callable[[Frequency, float], Network]) -> Network:
    """Draws a divider or a hybrid that is off tune, with loss, mismatch and half a cable at each port."""
    part = make(band, _CENTRE_HZ * rng.uniform(0.98, 1.02))
    for port in range(part.nports):
        part = connect(part, port, _lead(rng, band, rng.uniform(0.05, 0.35), 0.1, rng.uniform(49, 51)), 0)
    return part


def _junction(rng: random.Random) -> Network:
    """Draws the junction, with the mismatch of the source, the switch and the padded detectors."""
    band = Frequency.from_f(_WITH_THIRD_HARMONICS, unit="Hz")
    dividers = [_part(rng, band, ideal_divider) for _ in range(DIVIDERS)]
    network = junction(dividers, _part(rng, band, ideal_hybrid), rng.uniform(4.5, 5.5))
    for port, mismatch in enumerate((0.1, 0.25, 0.2, 0.2, 0.2, 0.2)):
        network = connect(network, port, _lead(rng, band, 0, mismatch, rng.uniform(0, 50)), 0)
    return network


def _settings(rng: random.Random, file: str, filter_db: float) -> BoardConfig:
    """Draws the source's power, the switch's loss, and each load's pad and line."""
    config = read_board_config(FILES / file).model_dump()
    config["source_dbm"] += rng.uniform(-4, 1)
    config["switch"] |= {"loss_db": rng.uniform(1.6, 2.4), "mismatch": 0}  # the junction has its mismatch
    for port in config["ports"].values():
        port["pad_db"] += rng.uniform(-0.3, 0.3) if port["pad_db"] else 0
        port["length_mm"] += rng.uniform(-2, 2) if port["length_mm"] else 0
    drawn = {"seed": rng.randrange(10**6), "harmonic_dbc": _SECOND_DBC - filter_db, "drift": PLANT["drift"]}
    return BoardConfig.model_validate(config | drawn | {"band_hz": (FREQUENCIES[0], FREQUENCIES[-1])})


class DrawnBoard(Board):
    """A board whose standards and switch ports are imperfect, and whose source has a third harmonic."""

    def __init__(self, seed: int, file: str, filter_db: float) -> None:
        rng = random.Random(seed)
        matrices = _junction(rng).s
        super().__init__(
            _settings(rng, file, filter_db), ScatteringJunction(_WITH_THIRD_HARMONICS, matrices.tolist())
        )
        self.load_changes = {name: _within(rng, 0.05) for name in self.config.ports}
        self._standards_errors = {
            name: _within(rng, 0.005) for name in read_kit(FILES / "kit.toml").standards
        }
        self._matrices = dict(zip(_WITH_THIRD_HARMONICS, matrices, strict=True))
        self._third = cmath.rect(10 ** ((_THIRD_DBC - filter_db) / 20), rng.uniform(0, math.tau))

    def connect(self, name: str) -> None:
        super().connect(name)
        self.load_changes["dut"] = self._standards_errors.get(name, 0)

    def _waves(self, freq_hz: float, load: str) -> np.ndarray:
        """Returns the waves at the detectors for one of 1 from the source."""
        gamma, s = self.true_gamma(load, freq_hz), self._matrices[round(freq_hz)]
        for path in filter(None, (self.config.path if load == "dut" else None, self.config.switch)):
            gamma = through(path, freq_hz, gamma)
        return np.asarray(s[2:, 0] + s[2:, 1] * s[1, 0] * gamma / (1 - s[1, 1] * gamma))

    def _relative_powers(self, freq_hz: float, load: str) -> list[float]:
        """Adds the third harmonic: to a diode as a power, but to a logarithmic detector as a voltage.

        The latter averages ln|cos θ + h·cos(3θ + φ)|, which for a small h is ln(1/2) − h·cos φ.
        """
        powers = super()._relative_powers(freq_hz, load)
        if load == "dark" or not self.source_on:
            return powers
        own, third = self._waves(freq_hz, load), self._third * self._waves(3 * freq_hz, load)
        share = third / abs(own) * np.exp(-3j * np.angle(own))
        factors = abs(1 - share) ** 2 if self.config.log_amp else 1 + abs(share) ** 2
        return list((powers * factors).tolist())


class Outcome(NamedTuple):
    """Of one calibration. `rms` counts flagged readings too, and is infinite if any has no result."""

    rms: float
    readings: Day | None


def _calibrations(board: Board) -> list[Outcome]:
    """Returns the outcomes by hand, and unattended at 40 °C."""
    settings, outcomes = tomllib.loads((FILES / "sixport.toml").read_text()), []
    tables = {
        "detectors": settings["detectors"] if board.config.log_amp else {},
        "calibration": settings["calibration"] | {"kit": FILES / "kit.toml"},
        "measure": {"average": settings["measure"]["average"]},
    }
    with station(board, FREQUENCIES, **tables) as site:
        for temp_c, wishes in ((25, {"manual": True}), (40, {"unattended": True})):
            site.jump_to(temp_c)
            reply = site.ask("recalibrate", **wishes)
            if failure := reply.get("error") or next(iter(reply["data"]["failures"].values()), None):
                print(f"    board {board.config.seed} at {temp_c} °C: {failure}")
                outcomes.append(Outcome(math.inf, None))
                continue
            day = site.watch(20)
            rms = np.sqrt(np.mean(np.nan_to_num(day.errors, nan=np.inf) ** 2))
            outcomes.append(Outcome(float(rms), day))
    return outcomes


def _report(label: str, outcomes: tuple[Outcome, ...]) -> None:
    errors = [outcome.rms for outcome in outcomes]
    passed, needed = sum(rms <= _RMS_LIMIT for rms in errors), math.ceil(0.96 * len(errors))
    show(f"{label}: RMS ≤ {_RMS_LIMIT}", f"{passed} of {len(errors)}", f"≥ {needed}", passed >= needed)
    show("  RMS of the median board", f"{np.median(errors):.4f}")
    show("  and of the three worst", ", ".join(f"{rms:.4f}" for rms in sorted(errors)[-3:]))
    if days := [outcome.readings for outcome in outcomes if outcome.readings]:
        day = Day.joined(days)
        show("  quality 0, and of those within u95", f"{day.good_share:.1%}, {day.within(1):.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boards", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--diodes", action="store_true", help="in place of the AD8318 modules")
    parser.add_argument("--filter-db", type=float, default=60, help="what the filters take off a harmonic")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    file = "board-diodes.toml" if options.diodes else "board.toml"
    print(f"The worked build: {file}, with filters of {options.filter_db:g} dB")
    seeds = range(options.first_seed, options.first_seed + options.boards)
    boards = (DrawnBoard(seed, file, options.filter_db) for seed in seeds)
    by_hand, unattended = zip(*map(_calibrations, boards), strict=True)
    _report("by hand", by_hand)
    _report("by itself, at 40 °C", unattended)


if __name__ == "__main__":
    main()
