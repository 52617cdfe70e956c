"""Whether the results' uncertainties cover the truth: on computed sweeps, and through simulated boards."""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from bench.days import calibrated, plant_board, round_of
from bench.figures import show
from calib import Tracker
from calib.arrays import Complexes, Reals
from calib.sensing.cable import cable
from calib.sensing.permittivity import REFERENCES, ProbeReferences, permittivity
from calib.sensing.resonance import Resonance, resonance
from calib.sensing.sweep import Sweep
from sim import Board
from sim.config import DutConfig
from sim.devices import device

Errors = Iterator[tuple[float, ...]]  # each over its u95
_NARROW = tuple(range(2_330_000_000, 2_470_000_001, 7_000_000))
_WIDE = tuple(range(1_500_000_000, 2_900_000_001, 35_000_000))
_ROUNDS, _SWEEPS = 4, 5


def resonator(
    freq_hz: Reals, f0_hz: float, q_loaded: float, coupling: float, delay_s: float = 0.0
) -> Complexes:
    circle = 2 * coupling / (1 + coupling) / (1 + 1j * q_loaded * (freq_hz / f0_hz - f0_hz / freq_hz))
    return np.asarray(0.9 * np.exp(-4j * np.pi * freq_hz * delay_s) * (circle - 1))


def noise(rng: np.random.Generator, count: int, deviation: float) -> Complexes:
    return np.asarray(deviation * (rng.normal(size=count) + 1j * rng.normal(size=count)), dtype=complex)


def _off(found: Resonance, f0_hz: float, q_loaded: float, coupling: float) -> tuple[float, ...]:
    return (
        (found.f0_hz - f0_hz) / found.f0_u95_hz,
        (found.q_loaded - q_loaded) / found.q_loaded_u95,
        (found.q_unloaded - q_loaded * (1 + coupling)) / found.q_unloaded_u95,
        (found.coupling - coupling) / found.coupling_u95,
    )


def computed_resonances(count: int, *, overcoupled: bool) -> Errors:
    """From 9 to 201 points, behind lines that turn the phase up to twice over the span."""
    rng = np.random.default_rng(overcoupled)
    for _ in range(count):
        points, q_loaded = rng.choice([9, 18, 51, 201]), 10 ** rng.uniform(2, 4.5)
        coupling = 10 ** (rng.uniform(0.05, 1) * (1 if overcoupled else -1))
        freq_hz = 2.4e9 * (
            1 + (np.linspace(-1, 1, points) + rng.uniform(-0.3, 0.3)) * rng.uniform(1, 1.8) / q_loaded
        )
        gamma = resonator(freq_hz, 2.4e9, q_loaded, coupling, rng.uniform(0, 1) / np.ptp(freq_hz))
        yield _off(resonance(Sweep.of(freq_hz, gamma + noise(rng, points, 0.003))), 2.4e9, q_loaded, coupling)


def _sweeper(board: Board, frequencies: Sequence[int]) -> Callable[[], Sweep]:
    """The board has warmed by 10 °C since its calibration, and is tracked."""
    tracker, board.temp_c = Tracker(calibrated(board, frequencies)), 35.0
    for number in range(_ROUNDS):
        tracker.learn(round_of(board, frequencies[number :: len(frequencies) // 3]), 60.0 * number)

    def sweep() -> Sweep:
        board.measure(frequencies[0], "match")  # a throw of the switch
        volts = [board.measure(freq_hz).volts for freq_hz in frequencies]
        read = tracker.measure(frequencies, volts, 60.0 * _ROUNDS, temp_c=board.temp_c)
        shared = read.u95 * np.sqrt(np.asarray(read.shared))
        return Sweep.of(frequencies, np.where(read.quality, np.nan, read.gamma), read.u95, shared)

    return sweep


def resonances_through_boards(boards: int) -> Errors:
    for seed in range(boards):
        sweep = _sweeper(board := plant_board(seed), _NARROW)
        for coupling in np.geomspace(0.3, 3, _SWEEPS).tolist():
            board.dut = partial(resonator, f0_hz=2.4e9, q_loaded=50, coupling=coupling, delay_s=seed * 3e-11)  # type: ignore[assignment]
            yield _off(resonance(sweep()), 2.4e9, 50, coupling)


def probes_and_cables_through_boards(boards: int) -> Errors:
    """ε′ and ε″ at the spot frequency; the first reflection's distance and size."""
    for seed in range(boards):
        sweep, taken = _sweeper(board := plant_board(seed, dut={"probe": {}}), _WIDE), []
        for name in REFERENCES:
            board.connect(name)
            taken.append(sweep())
        references = ProbeReferences(taken[0], taken[1], taken[2], temp_c=25)
        for distance_m in np.linspace(0.4, 1.6, _SWEEPS).tolist():
            board.connect("dut")
            liquid = permittivity(sweep(), references)
            true = 5.6 + 26.9 / (1 + 2j * np.pi * liquid.spot_hz * 51.5e-12)
            line = {"reflections": [(distance_m, 0.1), (2.3, 0.5)], "loss_db_per_m": 0}
            board.dut = device(DutConfig.model_validate({"cable": line}))
            first, _ = cable(sweep(), 0.66).reflections
            assert liquid.spot_u95
            yield (
                (liquid.spot_real - true.real) / liquid.spot_u95,
                (liquid.spot_loss + true.imag) / liquid.spot_u95,
                (first.distance_m - distance_m) / first.distance_u95_m,
                (first.magnitude - 0.1) / first.magnitude_u95,
            )


def coverage(errors: Errors) -> Reals:
    return np.asarray(np.mean(np.abs(list(errors)) <= 1, axis=0))


def _speed() -> None:
    rng = np.random.default_rng(0)
    for points in (21, 1000):
        freq_hz = np.linspace(2e9, 2.8e9, points)
        line = 0.1 * np.exp(-2j * np.pi * freq_hz * 4e-9) + 0.4 * np.exp(-2j * np.pi * freq_hz * 15e-9)
        for name, gamma, analyse in (
            ("resonance", resonator(freq_hz, 2.4e9, 15, 0.8), resonance),
            ("cable", line, partial(cable, velocity_factor=0.66)),
        ):
            began = time.process_time()
            for _ in range(20):
                analyse(Sweep.of(freq_hz, gamma + noise(rng, points, 0.002), 0.005))
            show(f"{name} from {points} points", f"{50 * (time.process_time() - began):.0f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boards", type=int, default=40)
    boards = parser.parse_args().boards
    print("Sensing: the share of results within their u95")
    for label, errors in (
        ("computed, undercoupled: f₀, Q, unloaded Q, coupling", computed_resonances(1000, overcoupled=False)),
        ("computed, overcoupled: the same", computed_resonances(1000, overcoupled=True)),
        ("through boards: the same", resonances_through_boards(boards)),
        (
            "through boards: ε′, ε″, a reflection's distance and size",
            probes_and_cables_through_boards(boards),
        ),
    ):
        shares = coverage(errors)
        show(
            label,
            ", ".join(f"{100 * share:.0f}" for share in shares) + " %",
            "≥ 90 %",
            bool(shares.min() >= 0.9),
        )
    _speed()


if __name__ == "__main__":
    main()
