"""Accuracy and coverage on simulated boards with one cheap part each."""

import argparse
from typing import Any

from bench.days import Day, calibrated, live_through, plant_board
from bench.diagnosis import FREQUENCIES, readings_of
from bench.figures import show
from calib import CalibrationError, Tracker
from sim import Board, BoardConfig

PARTS: dict[str, dict[str, Any]] = {
    "sound": {},
    "leak of 0.5 %": {"multiplexer": {"leak": 0.005}},
    "leak of 2 %": {"multiplexer": {"order": (3, 1, 4, 2)}},
    "leak of 8 %": {"multiplexer": {"leak": 0.08, "order": (4, 3, 2, 1), "wraps": False}},
    "leak of 2 %, logarithmic detectors": {"multiplexer": {}, "law": "log"},
    "bend, swept diodes": {"adc": {"gain": 9, "bend": 0.1, "bend_from": 0.55}},
    "bend, declared square law": {"adc": {"gain": 6, "bend": 0.1, "bend_from": 0.55}, "law": "square"},
    "harmonic at −25 dBc": {"harmonic_dbc": -25},
    "harmonic at −20 dBc": {"harmonic_dbc": -20},
}


def _figures(day: Day) -> str:
    return f"RMS {day.rms:.4f}, {day.within(1):.1%} within u95, {1 - day.within(3):.2%} beyond 3 ×"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boards", type=int, default=8, help="of each kind")
    seeds = range(parser.parse_args().boards)
    print("Cheap parts")
    for name, settings in PARTS.items():
        days, warned = [], 0
        for seed in seeds:
            board = Board(BoardConfig(seed=seed, **settings))
            try:
                calibration = calibrated(board, FREQUENCIES)
            except CalibrationError:
                continue
            days.append(readings_of(board, calibration))
            warned += bool(calibration.warnings)
        tally = f"{len(seeds) - len(days)} refused, {warned} warned"
        show(name, f"{tally}; {_figures(Day.joined(days))}" if days else tally)
    for thermometer in (True, False):
        boards = [plant_board(seed, thermometer=thermometer, load_drift={}) for seed in seeds]
        day = Day.joined([live_through(board, Tracker(calibrated(board)), rounds=30) for board in boards])
        label = f"loads on FR-4, {'a' if thermometer else 'no'} thermometer"
        show(label, _figures(day), "≥ 90 % within", day.within(1) >= 0.9)


if __name__ == "__main__":
    main()
