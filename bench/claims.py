"""How often a calibration by hand doubts swapped standards, and the right ones behind a new cable."""

import random
from collections.abc import Mapping, Sequence

import numpy as np

from bench.captures import board_capture
from bench.figures import show
from calib import Calibration, Kit, Tracker, calibrate
from calib.kit.standards import Tabulated
from daemon.jobs.claims import Claims, Expectations
from daemon.jobs.looks import Lens, requests_for_look, spread_over
from daemon.measuring.converter import Converter
from daemon.storage.connector import Evidence, Look
from sim import Board, BoardConfig
from sim.config import PathConfig
from sim.loads import STANDARDS

MHZ = 1_000_000
GRIDS = {
    "one frequency": [2400 * MHZ],
    "2.40 to 2.48 GHz, 21 points": list(range(2400 * MHZ, 2481 * MHZ, 4 * MHZ)),
    "1.5, 2.4 and 2.9 GHz": [1500 * MHZ, 2400 * MHZ, 2900 * MHZ],
    "1.8 to 2.8 GHz, 21 points": list(range(1800 * MHZ, 2801 * MHZ, 50 * MHZ)),
}
_CABLES = 300


def random_cable(rng: random.Random) -> PathConfig:
    """From an adapter to 10 m, with up to 6 dB of loss and a VSWR of up to 1.22 at its ends."""
    return PathConfig(
        loss_db=6 * rng.random() ** 2, delay_ps=50 * 1000 ** rng.random(), mismatch=rng.uniform(0, 0.1)
    )


def calibrated(board: Board, frequencies: Sequence[int]) -> Calibration:
    """The board has no path yet, so its switch and its connector are one plane."""
    freq_hz = np.array(frequencies, dtype=float)
    standards = {
        name: Tabulated(name, freq_hz, np.array([board.true_gamma(name, hz) for hz in frequencies]))
        for name in STANDARDS
    }
    return calibrate(board_capture(board, frequencies), Kit(standards))


def first_objection(
    board: Board, calibration: Calibration, cable: PathConfig | None, mix_ups: Mapping[str, str]
) -> str | None:
    """Connects open, short and match behind this cable, or what `mix_ups` puts in their place."""
    frequencies = spread_over(calibration.frequencies)
    board.config = board.config.model_copy(update={"path": cable})

    def look(load: str) -> Look:
        board.connect(load)
        requests = requests_for_look(frequencies)
        return {one.freq_hz: [board.measure(one.freq_hz) for _ in range(one.repeats)] for one in requests}

    true = {name: {hz: board.true_gamma(name, hz) for hz in frequencies} for name in STANDARDS}
    known = {name: {hz: (g.real, g.imag, 0.0) for hz, g in own.items()} for name, own in true.items()}
    lens = Lens(Converter(Tracker(calibration), None, 0.05, False), 16, None, True, 0.0)
    claims = Claims(frequencies, start := look("dut"), Evidence(device=start), Expectations(lens, known))
    for load in STANDARDS:
        seen = look(mix_ups.get(load, load))
        if objection := claims.objection(load, seen) or claims.contradiction(load, seen):
            return objection
        claims.taken(load, seen)
    return None


def main() -> None:
    cases = {
        "right standards, new cable: objected": (True, {}),
        "open for short, same cable: objected": (False, {"open": "short", "short": "open"}),
        "open for short, new cable: objected": (True, {"open": "short", "short": "open"}),
        "open for match, new cable: objected": (True, {"open": "match", "match": "open"}),
    }
    for title, frequencies in GRIDS.items():
        print(f"Standards by hand at {title}")
        board, rng = Board(BoardConfig(standards="offset")), random.Random(title)
        calibration = calibrated(board, frequencies)
        for label, (changed, mix_ups) in cases.items():
            cables = [random_cable(rng) if changed else None for _ in range(_CABLES)]
            objected = sum(bool(first_objection(board, calibration, cable, mix_ups)) for cable in cables)
            show(label, f"{objected} of {_CABLES}")


if __name__ == "__main__":
    main()
