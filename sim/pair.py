"""Two simulated boards that share one source, with a phase shifter in one arm and a device between them."""

import cmath
import math
import random
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from pathlib import Path

from hw.protocol import Sample
from sim.board import Board
from sim.loads import RING
from sim.networks import Load, Reflection

Network = Callable[[float], tuple[complex, complex, complex]]  # S11, S21 = S12 and S22 at a frequency

FREQUENCIES = range(2_000_000_000, 3_000_000_001, 100_000_000)
SETTINGS_DEG = (0, 90, 180, 270)
_REPEATS = 4
_DARK_ROWS = 32
_SHIFTER_ERROR_DEG, _SHIFTER_RIPPLE = 10, 0.1  # neither its phase nor its loss repeats
_ARM_DELAY_PS = 700  # by which the shifter's arm is the longer
_LOADS: dict[str, Load] = {
    "open": Reflection(1, 0),
    "short": Reflection(-1, 0),
    "match": Reflection(0, 0),
    **{name: Reflection(cmath.rect(0.5, -math.tau * k / len(RING)), 60) for k, name in enumerate(RING)},
}
_SWEPT = ("open", "short", "match", *RING[::2])


def attenuator(loss_db: float, delay_ps: float, s11: complex = 0, s22: complex = 0) -> Network:
    """Builds a reciprocal two-port with this loss and delay, one way, and these reflections at its ports."""
    s21 = Reflection(10 ** (-loss_db / 20), delay_ps)
    return lambda freq_hz: (s11, s21(freq_hz), s22)


TRL: dict[str, Network] = {
    "thru": attenuator(0, 0),
    "reflect": attenuator(math.inf, 0, -0.99, -0.99),
    "line": attenuator(0.05, 100),
}
EXAMPLE_DEVICE = attenuator(10, 400, 0.1j, -0.08)


def ratios_of_waves(freq_hz: float, settings_deg: Iterable[float], rng: random.Random) -> list[complex]:
    """Returns, for each setting of the shifter, the wave into port 2 over the wave into port 1."""
    return [
        Reflection(1 + _SHIFTER_RIPPLE * rng.uniform(-1, 1), _ARM_DELAY_PS)(freq_hz)
        * cmath.rect(1, math.radians(degrees + _SHIFTER_ERROR_DEG * rng.uniform(-1, 1)))
        for degrees in settings_deg
    ]


def reflections(s: tuple[complex, complex, complex], ratio: complex) -> tuple[complex, complex]:
    """Returns b/a at each port, where b1 = S11·a1 + S12·a2, b2 = S21·a1 + S22·a2 and `ratio` is a2/a1."""
    s11, s21, s22 = s
    return s11 + s21 * ratio, s22 + s21 / ratio


class Pair:
    """Two simulated boards with a device between them, whose readings are given as the text of CSV files."""

    def __init__(self, first: Board, second: Board) -> None:
        self.boards = first, second
        self._shifter = random.Random(f"shifter {first.config.seed}")

    def capture(self, port: int) -> str:
        """Returns a CSV capture of board 0 or 1: dark, a level sweep, ideal standards and a ring."""
        board = self.boards[port]
        usual, middle = board.identity.level, FREQUENCIES[len(FREQUENCIES) // 2]
        steps = (0, 1) if board.identity.has_step else (0,)
        states = [(middle, "dark", usual, 0)] * _DARK_ROWS
        states += list(product([middle], _SWEPT, range(board.identity.levels), steps)) * 2
        states += list(product(FREQUENCIES, _LOADS, [usual], [0])) * _REPEATS
        rows = []
        for freq_hz, load, level, step in states:
            board.source_on, board.dut = load != "dark", _LOADS.get(load, 0)
            rows.append(((freq_hz, load, level, step), [board.measure(freq_hz, level=level, step=step > 0)]))
        return _csv("freq_hz,load,level,step", rows)

    def readings(self, device: Network) -> str:
        """Returns the CSV of both boards' readings at each frequency and shifter setting, for this device."""
        rows = []
        for freq_hz in FREQUENCIES:
            for ratio in ratios_of_waves(freq_hz, SETTINGS_DEG, self._shifter):
                for board, gamma in zip(self.boards, reflections(device(freq_hz), ratio), strict=True):
                    board.dut = gamma
                rows += [((freq_hz,), [one.measure(freq_hz) for one in self.boards]) for _ in range(_REPEATS)]
        return _csv("freq_hz", rows)

    def write_example(self, folder: Path) -> list[str]:
        """Writes both captures, and the readings of the standards and a device. Returns the files' names."""
        texts = {f"capture{port + 1}.csv": self.capture(port) for port in (0, 1)}
        texts |= {f"{name}.csv": self.readings(s) for name, s in (TRL | {"device": EXAMPLE_DEVICE}).items()}
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in texts.items():
            (folder / name).write_text(text)
        return list(texts)


def _csv(leading: str, rows: Sequence[tuple[Sequence[object], list[Sample]]]) -> str:
    """Formats rows as CSV. Each has its `leading` cells, then each board's volts, then their joint flags."""
    names = [f"v{4 * port + k + 1}" for port, one in enumerate(rows[0][1]) for k in range(len(one.volts))]
    lines = [",".join([leading, *names, "flags"])]
    for cells, samples in rows:
        volts = (value for sample in samples for value in sample.volts)
        lines.append(",".join(map(str, [*cells, *volts, samples[0].flags | samples[-1].flags])))
    return "\n".join(lines) + "\n"
