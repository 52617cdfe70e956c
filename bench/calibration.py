"""Accuracy and speed of calibration, on computed readings of random junctions."""

import argparse
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

import calib.paper as paper
from bench.captures import board_capture
from bench.figures import show
from bench.junctions import KINDS, Bench, capture_of, random_bench, random_loads
from calib import IDEAL_KIT, Calibration, CalibrationError, Capture, calibrate
from calib.arrays import Complexes, Reals
from calib.formats.capture import write_capture
from calib.measure.junction import Junction
from calib.solve.grouping import GroupedCapture
from calib.solve.joint import Problem, fit, starting_gamma
from calib.solve.loads import Loads
from calib.solve.search import paper_junctions
from sim import Board

_READINGS = 24
_GROSS = 10.0  # times the noise floor: a result this far off is a failure too
_Reader = Callable[[Reals], Complexes]


def _loads(capture: Capture) -> list[Loads]:
    grouped = GroupedCapture(capture, IDEAL_KIT, None)
    return [grouped.at(freq_hz).loads for freq_hz in grouped.frequencies]


def _by_paper(loads: Loads, *, single_ellipse: bool) -> _Reader | None:
    ring, known = loads.powers[loads.ring], loads.powers[loads.known]
    ideals, others = loads.ideals[loads.known], np.empty((0, 4))
    try:
        best, *_ = paper.solve(ring, known, ideals, others, clockwise=True, single_ellipse=single_ellipse)
    except CalibrationError:
        return None
    return best.gamma


def _by_joint_fit(calibration: Calibration, freq_hz: int) -> _Reader:
    return lambda powers: calibration.measure(freq_hz, powers, linear=True).gamma


def _floor_ratios(benches: Sequence[Bench], readers: Sequence[_Reader | None]) -> Reals:
    rng, ratios = np.random.default_rng(1), []
    for bench, reader in zip(benches, readers, strict=True):
        truth = random_loads(_READINGS, rng)
        powers = bench.read(truth, rng)
        error = np.linalg.norm(reader(powers) - truth) if reader else np.nan
        ratios.append(error / np.linalg.norm(bench.best_gamma(powers, truth) - truth))
    return np.array(ratios)


def accuracy(count: int) -> None:
    print(f"Failures (refused, or over {_GROSS:.0f} × the floor) / median floor ratio, {count} of each")
    print(f"  {'kind':<10}{'single ellipse':>18}{'paper':>18}{'joint':>18}")
    for seed, (name, kind) in enumerate(KINDS.items()):
        rng = np.random.default_rng(seed)
        benches = [random_bench(kind, rng) for _ in range(count)]
        capture = capture_of(benches, rng)
        all_loads, calibration = _loads(capture), calibrate(capture)
        methods: list[Sequence[_Reader | None]] = [
            *([_by_paper(loads, single_ellipse=single) for loads in all_loads] for single in (True, False)),
            [_by_joint_fit(calibration, index + 1) for index in range(count)],
        ]
        cells = (
            f"{np.count_nonzero(~(ratios < _GROSS))} / {np.nanmedian(ratios):.2f}"
            for ratios in (_floor_ratios(benches, readers) for readers in methods)
        )
        print(f"  {name:<10}" + "".join(f"{cell:>18}" for cell in cells), flush=True)


def _seconds(work: Callable[[], object], runs: int = 3) -> float:
    times = []
    for _ in range(runs):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def _fit_by_scipy(problem: Problem, junction: Junction, gamma: Complexes) -> float:
    start = np.zeros(problem.jacobian(junction, gamma).shape[1])

    def residuals(step: Reals) -> Reals:
        return problem.residuals(*problem.moved(junction, gamma, step))

    # SciPy's tolerance is ours, so that it is not made to work any harder.
    return float(2 * least_squares(residuals, start, ftol=1e-5).cost)


def solving() -> None:
    rng = np.random.default_rng(0)
    benches = [random_bench(KINDS["flat"], rng) for _ in range(300)]
    few, many = capture_of(benches[:30], rng), capture_of(benches, rng)
    starts = []
    for loads in _loads(few):
        junction = paper_junctions(loads)[0]
        starts.append((Problem(loads, 1e-4, 1e-3), junction, starting_gamma(loads, junction)))
    ours = _seconds(lambda: [fit(*start) for start in starts]) / len(starts)
    theirs = _seconds(lambda: [_fit_by_scipy(*start) for start in starts]) / len(starts)
    gap = max(abs(fit(*start).chi2 - _fit_by_scipy(*start)) for start in starts)
    short, long = _seconds(partial(calibrate, few), 5), _seconds(partial(calibrate, many))
    show("joint fit, analytic Jacobian", f"{1e3 * ours:.2f} ms")
    show("the same fit by least_squares, numerical derivatives", f"{1e3 * theirs:.2f} ms")
    show("  largest difference in χ²", f"{gap:.1e}", "the same fit", gap < 0.01)
    show("  speed-up", f"{theirs / ours:.1f} ×", "at least 5 ×", theirs >= 5 * ours)
    show(
        "all of calibrate, per frequency", f"{1e3 * long / 300:.1f} ms", "at most 25 ms", long / 300 <= 0.025
    )
    show("time for ten times the frequencies", f"{long / short:.1f} ×", "at most 11 ×", long <= 11 * short)


def whole_command() -> None:
    """In time on the clock, with its start and its files, and on all cores."""
    rng, count = np.random.default_rng(0), 150
    capture = capture_of([random_bench(KINDS["flat"], rng) for _ in range(count)], rng)
    with tempfile.TemporaryDirectory() as scratch:
        write_capture(replace(capture, freq_hz=capture.freq_hz * 1e7), source := Path(scratch, "capture.csv"))
        command = [sys.executable, "-m", "daemon", "calibrate", str(source), "-o", f"{scratch}/cal.json"]
        each = (
            min(
                timeit.repeat(
                    partial(subprocess.run, command, check=True, capture_output=True), number=1, repeat=3
                )
            )
            / count
        )
    show(
        f"all of `sixport calibrate`, per frequency of {count}",
        f"{1e3 * each:.1f} ms",
        "at most 10 ms",
        each <= 0.01,
    )


def measuring() -> None:
    """From volts, so that the linearization and its share of u95 are counted."""
    board, frequencies = Board(), range(1_500_000_000, 2_500_000_000, 100_000_000)
    calibration = calibrate(board_capture(board, frequencies))
    freq_hz = np.tile(frequencies, 20_000)
    volts = np.tile([board.measure(one).volts for one in freq_hz[:1000].tolist()], (200, 1))
    rate = len(volts) / _seconds(lambda: calibration.measure(freq_hz, volts))
    show(
        "readings per second with u95, ten frequencies mixed", f"{rate:,.0f}", "at least 200,000", rate >= 2e5
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--junctions", type=int, default=1000, help="of each kind")
    accuracy(parser.parse_args().junctions)
    print("Speed, in processor time")
    solving()
    measuring()
    print("Speed, on the clock")
    whole_command()


if __name__ == "__main__":
    main()
