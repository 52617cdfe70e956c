"""The accuracy of kits with sliding terminations, on random junctions and on the simulated board."""

import argparse
from itertools import product
from typing import Any

import numpy as np

from bench.days import Day
from bench.diagnosis import FREQUENCIES, readings_of
from bench.figures import show
from bench.junctions import SLIDING, Kind, capture_of, random_bench, random_loads
from calib import CalibrationError, Capture, calibrate
from sim import Board, BoardConfig
from sim.networks import Load, Reflection

BOARDS: dict[str, dict[str, Any]] = {
    "diodes": {},
    "diodes, behind a lossy path": {"path": {}},
    "12 bits": {"adc": {}},
    "diodes, correlator": {"junction": "correlator"},
    "diodes, five-port": {"junction": "five_port"},
}
_KIND = SLIDING["sliding"]
_STEP_PS = 60  # there and back: 45° at 2.1 GHz


def _junctions(kind: Kind, count: int, rng: np.random.Generator) -> str:
    """They stand for the frequencies of one calibration."""
    benches = [random_bench(kind, rng) for _ in range(count)]
    calibration, ratios, shares = calibrate(capture_of(benches, rng), kind.kit()), [], []
    for freq_hz in calibration.frequencies:
        bench, truth = benches[freq_hz - 1], random_loads(40, rng)
        powers = bench.read(truth, rng)
        result = calibration.measure(freq_hz, powers, linear=True)
        error = np.abs(result.gamma - truth)
        ratios.append(np.linalg.norm(error) / np.linalg.norm(bench.best_gamma(powers, truth) - truth))
        shares.append(error / result.u95)
    return (
        f"{len(calibration.failures)} refused, {np.median(ratios):.2f} × the floor, "
        f"{np.mean(np.array(shares) <= 1):.1%} within u95, {np.sum(np.array(shares) > 3)} beyond 3 ×"
    )


def _by_hand(board: Board, rng: np.random.Generator) -> Capture:
    """Every load is on the connector, and every other one is swept over level and step."""
    loads: dict[str, Load] = {"short": Reflection(-1, 0)}
    for slide, magnitude in zip(_KIND.sliding().values(), _KIND.slides, strict=True):
        delays_ps = _STEP_PS * (np.arange(len(slide.loads)) + rng.uniform(-0.2, 0.2, len(slide.loads)))
        loads |= {name: Reflection(magnitude, ps) for name, ps in zip(slide.loads, delays_ps, strict=True)}
    usual, levels = board.identity.level, range(board.identity.levels)
    states = [(FREQUENCIES[1], "dark", usual, False)] * 32
    states += list(product(FREQUENCIES[1:2], list(loads)[::2], levels, (False, True))) * 2
    states += list(product(FREQUENCIES, loads, [usual], [False])) * 4
    samples = []
    for freq_hz, name, level, step in states:
        board.source_on, board.dut = name != "dark", loads.get(name, 0)
        samples.append(board.measure(freq_hz, level=level, step=step))
    freqs, names, set_levels, steps = map(np.array, zip(*states, strict=True))
    volts, flags = np.array([one.volts for one in samples]), np.array([one.flags for one in samples])
    return Capture(freqs, names, volts, level=set_levels, step=steps, flags=flags)


def _boards(settings: dict[str, Any], count: int, rng: np.random.Generator) -> str:
    days, accused = [], 0
    for seed in range(count):
        board = Board(BoardConfig(seed=seed, **settings))
        try:
            calibration = calibrate(_by_hand(board, rng), _KIND.kit())
        except CalibrationError:
            accused += 1
        else:
            accused += bool(calibration.failures or calibration.warnings)
            days.append(readings_of(board, calibration))
    day = Day.joined(days)
    return (
        f"{accused} refused or warned, RMS {day.rms:.4f}, "
        f"{day.within(1):.1%} within u95, {1 - day.within(3):.2%} beyond 3 ×"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--junctions", type=int, default=100, help="of each kind")
    parser.add_argument("--boards", type=int, default=20, help="of each kind")
    options = parser.parse_args()
    for seed, (name, kind) in enumerate(SLIDING.items()):
        show(name, _junctions(kind, options.junctions, np.random.default_rng(seed)))
    for seed, (name, settings) in enumerate(BOARDS.items()):
        show(name, _boards(settings, options.boards, np.random.default_rng(seed)))


if __name__ == "__main__":
    main()
