"""The syntax of Touchstone 1 and 2, as analysers and field solvers write them."""

import cmath
import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from calib.arrays import Complexes
from calib.errors import InputError
from calib.formats.text import MAX_BYTES, Ending, read_lines
from calib.values import HERTZ

_FLAGGED = re.compile(r"\s*u95=\S+ quality=[1-9]")
_MOST_PORTS = 64
_MOST_KEPT_WHOLE = 6  # ports; of a larger file, only S11 is kept
_NOISE_COLUMNS = 5
_LARGEST_DB = 200
_SAME_POINT = 0.05  # two readings of one frequency, where segments of a sweep meet
_GIVEN_TWICE = "this frequency is given twice, with different values"
_PORT_IMPEDANCE = re.compile(r"\s*port impedance\s*([-+.\d].*)", re.IGNORECASE)
_ONLY_NUMBERS = re.compile(r"\s*[-+.\d][-+.,\deE\s]*")


def _number(word: str) -> float:
    """Parses a finite number, whose decimal mark may be a comma. Raises ValueError for anything else."""
    try:
        value = float(word.replace(",", ".").replace("−", "-").replace("_", "?"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{word[:40]!r} is not a number")
    return value


@dataclass
class Parser:
    """Parses a Touchstone file a line at a time. The defaults are those of a file with no option line.

    A fault in any parameter but S11 makes that NaN, and is kept in `unusable` for whoever needs it.
    """

    ports: int
    most_points: float = math.inf
    line: int = 1
    unusable: str | None = None
    unit: float = 1e9
    form: str = "ma"
    z0: float = 50.0
    references: list[float] = field(default_factory=list)
    option_references: list[float] = field(default_factory=list)
    has_options: bool = False
    section: str = "network data"
    matrix_format: str = "full"
    promised: int | None = None
    pending: list[str] = field(default_factory=list)
    points: dict[float, list[complex]] = field(default_factory=dict)
    not_renormalized: bool = False
    promises_impedances: bool = False
    power_waves: bool = False
    count: int = 0
    line_width: int | None = None
    port_impedances: dict[float, list[complex]] = field(default_factory=dict)
    pending_impedances: list[float] = field(default_factory=list)
    flagged: set[float] = field(default_factory=set)

    def grid_hz(self) -> NDArray[np.float64]:
        """Returns the frequencies of the points, rounded to whole hertz."""
        return np.asarray(np.round(np.array(list(self.points)) * self.unit))

    def matrices(self) -> Complexes:
        """Returns the S-matrices, (points, ports, ports), row by row as in the file.

        A two-port's is therefore usually transposed.
        """
        return np.array(list(self.points.values()), dtype=complex).reshape(-1, self.ports, self.ports)

    def feed(self, line: str) -> None:
        """Parses one line, given in lower case and without its comment. Raises ValueError for a fault."""
        self.end_impedances()
        if keyword := re.match(r"\[(.*?)\](.*)", line):
            self._keyword(" ".join(keyword[1].split()), keyword[2].split())
        elif line.startswith("#"):
            self._options(line[1:].split())
        elif self.section == "reference":
            self._keyword("reference", line.split())
        elif self.section == "network data":
            self._data(line.split())

    def comment(self, text: str) -> None:
        """Takes from a line's comment what bears on the data: sixport's quality flag, or port impedances.

        A field solver gives each point's reference impedances in a comment after it, which may wrap.
        """
        if _FLAGGED.match(text) and self.points:
            self.flagged.add(next(reversed(self.points)))
        self.not_renormalized |= "not renormalized" in text.lower()
        self.power_waves |= "uses the power definition" in text.lower()
        if (match := _PORT_IMPEDANCE.fullmatch(text.rstrip())) and self.points:
            self.pending_impedances = [_number(word) for word in match[1].split()]
        elif self.pending_impedances and _ONLY_NUMBERS.fullmatch(text):
            self.pending_impedances += map(_number, text.split())
        else:
            self.end_impedances()
        if len(self.pending_impedances) >= 2 * self.ports**2:
            self.end_impedances()

    def end_impedances(self) -> None:
        """Stores any port impedances just read as the latest point's. Raises ValueError if they are unusable.

        They come as one for each port, or as a matrix with those on its diagonal.
        """
        numbers, self.pending_impedances = self.pending_impedances, []
        if not numbers:
            return
        impedances = list(map(complex, numbers[::2], numbers[1::2]))
        if len(impedances) == self.ports**2:
            impedances = impedances[:: self.ports + 1]
        if len(numbers) % 2 or len(impedances) != self.ports or min(z.real for z in impedances) <= 0:
            raise ValueError("Port Impedance needs a positive real part and an imaginary one for each port")
        if self.power_waves and self.promises_impedances and any(z.imag for z in impedances):
            raise ValueError("power waves in a complex impedance are not supported: renormalize to 50 Ω")
        if (
            self.option_references
            and not self.not_renormalized
            and np.abs(np.subtract(impedances, self.option_references)).max() > 1e-3
        ):
            raise ValueError(
                "Port Impedance contradicts the option line's R: remove whichever is not the reference"
            )
        self.port_impedances[next(reversed(self.points))] = impedances

    def _options(self, words: list[str]) -> None:
        """Takes the frequency unit, the number format and the reference impedances from the option line.

        Only the first option line counts. Raises ValueError if it follows data, or has an unsupported option.
        """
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
                self.z0 = _number(words.pop(0))
                self.option_references = [self.z0]
                while words and words[0][0] in "0123456789.+":  # version 1.1 gives one for each port
                    self.option_references.append(_number(words.pop(0)))
            elif word == "r":  # as scikit-rf writes it, if the impedances follow each point
                self.promises_impedances = True
            elif word != "s":
                raise ValueError(
                    f"the option {word[:40]!r} is not supported: save S-parameters as RI, MA or DB"
                )

    def _keyword(self, name: str, words: list[str]) -> None:
        """Enters the section of a Touchstone 2 [keyword], and takes its value if that is needed.

        Raises ValueError for mixed-mode data or a bad value.
        """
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
            self._require_room_for(self.promised)
        elif name == "matrix format":
            if words[0] not in ("full", "lower", "upper"):
                raise ValueError("[Matrix Format] is Full, Lower or Upper")
            self.matrix_format = words[0]
        elif name == "reference":
            self.references += map(_number, words)

    def _require_room_for(self, points: int) -> None:
        """Raises ValueError if this many points exceed `most_points`."""
        if points > self.most_points:
            raise ValueError(f"there are more than {self.most_points} points, the most that a sweep may have")

    def _data(self, words: list[str]) -> None:
        """Gathers a line of network data, and adds the point once all its numbers have come.

        A line that begins a two-port's noise data enters that section instead. Raises ValueError for a
        falling frequency, or a wrong count of numbers or ports.
        """
        if not 1 <= self.ports <= _MOST_PORTS:
            raise ValueError(f"a file may have 1 to {_MOST_PORTS} ports, but this one has {self.ports}")
        if len(self.option_references) not in (0, 1, self.ports):
            raise ValueError(f"the option line needs one R, or one for each of the {self.ports} ports")
        width = 1 + self.ports * (2 * self.ports if self.matrix_format == "full" else self.ports + 1)
        if self.points and not self.pending:
            frequency, latest = _number(words[0]), next(reversed(self.points))
            if frequency <= latest and self.ports == 2 and len(words) == _NOISE_COLUMNS:
                self.section = "noise data"
                return
            if frequency < latest:
                raise ValueError("the frequencies must rise")
        self.pending += words
        # Some analysers add further pairs to each line of a one-port file, but then to every line.
        if self.ports == 1 and len(words) >= width and len(words) % 2:
            width = self.line_width = self.line_width or len(words)
        if len(self.pending) == width:
            frequency, s11 = _number(self.pending[0]), self._value(*self.pending[1:3])
            others = self.pending[3:] if 1 < self.ports <= _MOST_KEPT_WHOLE else []
            self._add(frequency, self._full([s11, *map(self._other_value, others[::2], others[1::2])]))
            self.pending = []
        elif self.ports == 1 or len(self.pending) > width:
            for word in words[:3]:  # a word that is no number is the likelier cause
                _number(word)
            earlier = len(self.pending) - len(words)
            count = (
                f"{earlier} numbers before this line and {len(words)} on it"
                if earlier
                else f"{len(words)} numbers"
            )
            raise ValueError(f"{count}, where a frequency and its values make {self.line_width or width}")

    def _full(self, values: list[complex]) -> list[complex]:
        """Completes a triangular matrix, whose values come row by row."""
        if self.matrix_format == "full" or len(values) == 1:
            return values
        rows, columns = (np.tril_indices if self.matrix_format == "lower" else np.triu_indices)(self.ports)
        matrix = np.empty((self.ports, self.ports), dtype=complex)
        matrix[rows, columns] = matrix[columns, rows] = values
        return list(map(complex, matrix.flat))

    def _add(self, frequency: float, values: list[complex]) -> None:
        """Stores a point. A repeated frequency is averaged, or raises ValueError if its S11 disagrees."""
        earlier = self.points.get(frequency, values)
        differ = [abs(one - other) > _SAME_POINT for one, other in zip(earlier, values, strict=True)]
        if differ[0]:
            raise ValueError(_GIVEN_TWICE)
        if any(differ):
            self._note_unusable(_GIVEN_TWICE)
        self.points[frequency] = [(one + other) / 2 for one, other in zip(earlier, values, strict=True)]
        self.count += 1
        self._require_room_for(len(self.points))

    def _value(self, *pair: str) -> complex:
        """Converts a pair of numbers in the file's format, which is RI, MA or DB, to a complex value.

        Raises ValueError for a word that is no number, or a negative magnitude.
        """
        if self.form == "db" and pair[0].replace("−", "-") in ("-inf", "-infinity", "-1.#inf"):
            return 0j
        first, second = map(_number, pair)
        if self.form == "ri":
            return complex(first, second)
        if self.form == "ma" and first < 0:
            raise ValueError("a negative magnitude: does the option line give the right format?")
        magnitude = first if self.form == "ma" else 10 ** (min(first, _LARGEST_DB) / 20)
        return cmath.rect(magnitude, math.radians(second))

    def _other_value(self, *pair: str) -> complex:
        """Converts a parameter other than S11. A faulty one gives NaN, and is noted in `unusable`."""
        try:
            return self._value(*pair)
        except ValueError as error:
            self._note_unusable(str(error))
            return complex(math.nan)

    def _note_unusable(self, cause: str) -> None:
        """Records a fault in a parameter other than S11, with its line, unless one is recorded already."""
        self.unusable = self.unusable or f"line {self.line}: {cause}"

    def require_all_parameters(self, path: Path | str) -> None:
        """Raises InputError unless every S-parameter, and not only S11, was kept and is usable."""
        if self.ports > _MOST_KEPT_WHOLE:
            raise InputError(f"{path}: a Port Impedance is renormalized for up to {_MOST_KEPT_WHOLE} ports")
        if self.unusable:
            raise InputError(f"{path}, {self.unusable}")


def parse(path: Path | str, most_points: float = math.inf, most_bytes: int = MAX_BYTES) -> Parser:
    """Reads a whole file. Data that have a Port Impedance come back in the option line's reference.

    Raises InputError for a faulty file.
    """
    suffix = re.fullmatch(r"\.s(\d+)p", Path(path).suffix.lower())
    parser = Parser(int(suffix[1]) if suffix else 1, most_points)
    ending = Ending()
    try:
        for parser.line, text in enumerate(read_lines(path, most_bytes), 1):
            line, _, comment = text.partition("!")
            if line := line.strip().lower():
                if line[0] not in "#[" and ending.is_cut(line.split()[-1], text):
                    raise ValueError(
                        "the file ends in the middle of a number; if it is whole, end it with a newline"
                    )
                parser.feed(line)
            parser.comment(comment)
        parser.end_impedances()
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}, line {parser.line}: {error}") from None
    if not parser.points or parser.pending or parser.promised not in (None, parser.count):
        raise InputError(
            f"{path}, line {parser.line}: the data are missing or cut short, after {parser.count} frequencies"
        )
    if parser.port_impedances:
        _to_one_reference(parser, path)
    elif parser.promises_impedances:
        raise InputError(f"{path}: the option line's R needs a value, since no point has a Port Impedance")
    parser.references = parser.references or parser.option_references or [parser.z0]
    require_positive(parser.references[0], path)
    return parser


def require_positive(reference: float, path: Path | str) -> None:
    """Raises InputError, which names the file, unless this reference impedance is positive."""
    if reference <= 0:
        raise InputError(f"{path}: the reference impedance must be positive")


def renormalized_matrices(s: Complexes, old_z: Complexes, new_z: float) -> Complexes:
    """Converts S-matrices, (n, ports, ports), from the ports' impedances, (n, ports), to one impedance.

    S′ = K·(S − R)·(I − R·S)⁻¹·K⁻¹, with R = diag((Z′ − Z) / (Z′ + Z)) and K = (I − R²)^−½.
    """
    r, identity = (new_z - old_z) / (new_z + old_z), np.eye(s.shape[1])
    k, step = 1 / np.sqrt(1 - r**2), r[:, :, None] * identity
    return np.asarray(k[:, :, None] * ((s - step) @ np.linalg.pinv(identity - step @ s)) / k[:, None, :])


def _to_one_reference(parser: Parser, path: Path | str) -> None:
    """Renormalizes the parser's points, in place, from their port impedances to the option line's.

    Raises InputError if a point lacks its impedances, or a parameter is unusable.
    """
    if len(parser.port_impedances) < len(parser.points):
        raise InputError(f"{path}: only {len(parser.port_impedances)} of its points have a Port Impedance")
    parser.require_all_parameters(path)
    require_positive(parser.z0, path)
    impedances = np.array([parser.port_impedances[frequency] for frequency in parser.points])
    matrices = renormalized_matrices(parser.matrices(), impedances, parser.z0)
    parser.points = dict(zip(parser.points, matrices.reshape(len(matrices), -1).tolist(), strict=True))
    parser.references = [parser.z0]
