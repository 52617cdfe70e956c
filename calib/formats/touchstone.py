"""Touchstone 1 and 2: reads one- and two-port files, and writes one-port files."""

import cmath
import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from calib import Measurement
from calib.errors import InputError
from calib.formats.text import Ending, read_lines
from calib.kit.standards import Tabulated, renormalized
from calib.sensing.sweep import Sweep
from calib.values import HERTZ

MOST_SWEPT = 100_001
_FLAGGED = re.compile(r"\s*u95=\S+ quality=[1-9]")
_NOISE_COLUMNS = 5
_LARGEST_DB = 200
_SAME_POINT = 0.05  # two readings of one frequency, where segments of a sweep meet
_PORT_IMPEDANCE = re.compile(r"\s*port impedance\s*([-+.\d].*)", re.IGNORECASE)


def _number(word: str) -> float:
    try:
        value = float(word.replace(",", ".").replace("−", "-").replace("_", "?"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{word[:40]!r} is not a number")
    return value


@dataclass
class _Parser:
    """Takes a line at a time. The defaults are those of a file with no option line."""

    ports: int
    unit: float = 1e9
    form: str = "ma"
    z0: float = 50.0
    references: list[float] = field(default_factory=list)
    has_options: bool = False
    section: str = "network data"
    triangular: bool = False
    promised: int | None = None
    pending: list[float] = field(default_factory=list)
    points: dict[float, list[complex]] = field(default_factory=dict)
    states_z0: bool = False
    not_renormalized: bool = False
    count: int = 0
    line_width: int | None = None
    port_impedances: dict[float, list[complex]] = field(default_factory=dict)
    flagged: set[float] = field(default_factory=set)

    def grid_hz(self) -> NDArray[np.float64]:
        return np.asarray(np.round(np.array(list(self.points)) * self.unit))

    def feed(self, line: str) -> None:
        if keyword := re.match(r"\[(.*?)\](.*)", line):
            self._keyword(" ".join(keyword[1].split()), keyword[2].split())
        elif line.startswith("#"):
            self._options(line[1:].split())
        elif self.section == "reference":
            self._keyword("reference", line.split())
        elif self.section == "network data":
            self._data([_number(word) for word in line.split()])

    def comment(self, text: str) -> None:
        """A field solver gives each point's reference impedances in a comment after it."""
        if _FLAGGED.match(text) and self.points:
            self.flagged.add(next(reversed(self.points)))
        self.not_renormalized |= "not renormalized" in text.lower()
        if (match := _PORT_IMPEDANCE.fullmatch(text.rstrip())) and self.points:
            numbers = [_number(word) for word in match[1].split()]
            if len(numbers) != 2 * self.ports or min(numbers[::2]) <= 0:
                raise ValueError(
                    "Port Impedance needs a positive real part and an imaginary one for each port"
                )
            impedances = list(map(complex, numbers[::2], numbers[1::2]))
            if (
                self.states_z0
                and not self.not_renormalized
                and max(abs(z - self.z0) for z in impedances) > 1e-3
            ):
                raise ValueError(
                    "Port Impedance contradicts the option line's R: remove whichever is not the reference"
                )
            self.port_impedances[next(reversed(self.points))] = impedances

    def _options(self, words: list[str]) -> None:
        if self.has_options:  # the specification has later option lines ignored
            return
        if self.points:
            raise ValueError("the option line must come before the data")
        self.has_options = True
        while words:
            word = words.pop(0)
            if word in HERTZ:
                self.unit = HERTZ[word]
            elif word in ("ri", "ma", "db"):
                self.form = word
            elif word == "r" and words:
                self.z0, self.states_z0 = _number(words.pop(0)), True
            elif word != "s":
                raise ValueError(
                    f"the option {word[:40]!r} is not supported: save S-parameters as RI, MA or DB"
                )

    def _keyword(self, name: str, words: list[str]) -> None:
        self.section = name
        if name == "mixed-mode order":
            raise ValueError(
                "[Mixed-Mode Order]: these are differential and common modes; export single-ended data"
            )
        if not words:
            return
        if name == "number of ports":
            self.ports = int(_number(words[0]))
        elif name == "number of frequencies":
            self.promised = int(_number(words[0]))
        elif name == "matrix format":
            self.triangular = words[0] != "full"
        elif name == "reference":
            self.references += map(_number, words)

    def _data(self, numbers: list[float]) -> None:
        if self.ports not in (1, 2):
            raise ValueError(f"a standard has one port, or two, but this file has {self.ports}")
        width = 3 if self.ports == 1 else 7 if self.triangular else 9
        goes_back = bool(self.points) and not self.pending and numbers[0] <= next(reversed(self.points))
        if goes_back and self.ports == 2 and len(numbers) == _NOISE_COLUMNS:
            self.section = "noise data"
            return
        if goes_back and numbers[0] < next(reversed(self.points)):
            raise ValueError("the frequencies must rise")
        self.pending += numbers
        # Some analysers add further pairs to each line of a one-port file, but then to every line.
        if self.ports == 1 and len(numbers) >= width and len(numbers) % 2:
            width = self.line_width = self.line_width or len(numbers)
        if len(self.pending) == width:
            kept = 3 if self.ports == 1 else width
            self._add(self.pending[0], list(map(self._value, self.pending[1:kept:2], self.pending[2:kept:2])))
            self.pending = []
        elif self.ports == 1 or len(self.pending) > width:
            earlier = len(self.pending) - len(numbers)
            count = (
                f"{earlier} numbers before this line and {len(numbers)} on it"
                if earlier
                else f"{len(numbers)} numbers"
            )
            raise ValueError(f"{count}, where a frequency and its values make {self.line_width or width}")

    def _add(self, frequency: float, values: list[complex]) -> None:
        earlier = self.points.get(frequency, values)
        if max(abs(one - other) for one, other in zip(earlier, values, strict=True)) > _SAME_POINT:
            raise ValueError("this frequency is given twice, with different values")
        self.points[frequency] = [(one + other) / 2 for one, other in zip(earlier, values, strict=True)]
        self.count += 1

    def _value(self, first: float, second: float) -> complex:
        if self.form == "ri":
            return complex(first, second)
        if self.form == "ma" and first < 0:
            raise ValueError("a negative magnitude: does the option line give the right format?")
        magnitude = first if self.form == "ma" else 10 ** (min(first, _LARGEST_DB) / 20)
        return cmath.rect(magnitude, math.radians(second))


def _parse(path: Path | str) -> _Parser:
    suffix = re.fullmatch(r"\.s(\d+)p", Path(path).suffix.lower())
    parser = _Parser(ports=int(suffix[1]) if suffix else 1)
    ending, number = Ending(), 1
    for number, text in enumerate(read_lines(path), 1):
        try:
            line, _, comment = text.partition("!")
            if line := line.strip().lower():
                if line[0] not in "#[" and ending.is_cut(line.split()[-1], text):
                    raise ValueError(
                        "the file ends in the middle of a number; if it is whole, end it with a newline"
                    )
                parser.feed(line)
            parser.comment(comment)
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    if not parser.points or parser.pending or parser.promised not in (None, parser.count):
        raise InputError(
            f"{path}, line {number}: the data are missing or cut short, after {parser.count} frequencies"
        )
    if parser.port_impedances:
        _to_one_reference(parser, path)
    parser.references = parser.references or [parser.z0]
    if min(parser.references) <= 0:
        raise InputError(f"{path}: the reference impedance must be positive")
    return parser


def _to_one_reference(parser: _Parser, path: Path | str) -> None:
    """S′ = (S − R)·(I − R·S)⁻¹ with R = diag((Z₀ − Z) / (Z₀ + Z)), which keeps all but the ratio S21/S12."""
    if len(parser.port_impedances) < len(parser.points):
        raise InputError(f"{path}: only {len(parser.port_impedances)} of its points have a Port Impedance")
    for frequency, values in parser.points.items():
        ports = np.array(parser.port_impedances[frequency])
        step = np.diag((parser.z0 - ports) / (parser.z0 + ports))
        s = np.array(values, dtype=complex)[[[0, 1], [-2, -1]] if parser.ports == 2 else [[0]]]
        parser.points[frequency] = list(
            map(complex, ((s - step) @ np.linalg.inv(np.eye(len(s)) - step @ s)).flat)
        )
    parser.references = []


def read_touchstone(path: Path | str, z0: float = 50.0, u95: float = 0.0) -> Tabulated:
    """S11, renormalized to `z0`."""
    parser = _parse(path)
    s11 = [renormalized(values[0], parser.references[0], z0) for values in parser.points.values()]
    return Tabulated(str(path), parser.grid_hz(), np.array(s11), u95)


def read_sweep(path: Path | str) -> Sweep:
    """S11 at 50 Ω. Points that `sixport apply` marked as flagged are left out."""
    parser = _parse(path)
    if len(parser.points) > MOST_SWEPT:
        raise InputError(f"{path} has {len(parser.points)} points, and a sweep may have {MOST_SWEPT}")
    s11 = [
        math.nan if frequency in parser.flagged else renormalized(values[0], parser.references[0], 50.0)
        for frequency, values in parser.points.items()
    ]
    try:
        return Sweep.of(np.array(list(parser.points)) * parser.unit, s11)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_two_port(path: Path | str) -> tuple[list[Tabulated], tuple[float, float]]:
    """S11, the two transmissions in the file's order, and S22; and the two ports' reference impedances."""
    parser = _parse(path)
    if parser.ports != 2:
        raise InputError(f"{path} is not a two-port file")
    values = np.array(list(parser.points.values()))
    columns = (0, 1, -2, -1)  # a triangular matrix holds the transmission once
    parameters = [Tabulated(str(path), parser.grid_hz(), values[:, column]) for column in columns]
    return parameters, (parser.references[0], parser.references[-1])


class TouchstoneWriter:
    """Turns blocks of results into the lines of a one-port file."""

    def __init__(self, z0: float) -> None:
        self.header = f"! sixport\n# Hz S RI R {z0:g}\n"
        self._last_hz = 0

    def lines(self, freq_hz: NDArray[np.int64], result: Measurement) -> str:
        lines = []
        for freq, gamma, u95, quality in zip(freq_hz, result.gamma, result.u95, result.quality, strict=True):
            if freq <= self._last_hz:
                raise InputError(
                    f"{freq} Hz follows {self._last_hz} Hz, but in Touchstone they must rise: write a .csv"
                )
            self._last_hz = freq
            data = f"{freq} {gamma.real:.10g} {gamma.imag:.10g} ! u95={u95:.4g}"
            lines.append(f"{data if cmath.isfinite(gamma) else f'! {freq} no result'} quality={quality}\n")
        return "".join(lines)
