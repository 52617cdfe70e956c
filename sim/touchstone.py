"""One-port Touchstone files. Apart from calib's reader, so that neither confirms the other's mistakes."""

import cmath
import math
from bisect import bisect_left
from collections.abc import Callable, Iterable
from pathlib import Path

_Z0 = 50.0
_MAX_BYTES = 16_000_000
_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_FORMATS: dict[str, Callable[[float, float], complex]] = {
    "ri": complex,
    "ma": lambda magnitude, degrees: cmath.rect(magnitude, math.radians(degrees)),
    "db": lambda db, degrees: cmath.rect(10 ** (db / 20), math.radians(degrees)),
}


def write_s1p(path: Path, points: Iterable[tuple[int, complex]], z0: float = _Z0) -> None:
    rows = (f"{freq_hz} {gamma.real:.10f} {gamma.imag:.10f}\n" for freq_hz, gamma in points)
    path.write_text(f"! A simulated load\n# Hz S RI R {z0:g}\n{''.join(rows)}")


def read_s1p(path: Path) -> Callable[[float], complex]:
    """Reads a file as a function from frequency to Γ in 50 Ω. Raises ValueError if it is malformed.

    The function is straight between the points, and constant beyond the ends.
    """
    points = _read_points(path)
    if not points:
        raise ValueError(f"{path} holds no data")
    frequencies = sorted(points)

    def gamma(freq_hz: float) -> complex:
        index = bisect_left(frequencies, freq_hz)
        if index in (0, len(frequencies)):
            return points[frequencies[-1 if index else 0]]
        low, high = frequencies[index - 1 : index + 1]
        return points[low] + (points[high] - points[low]) * (freq_hz - low) / (high - low)

    return gamma


def _read_points(path: Path) -> dict[float, complex]:
    """Parses a file into Γ by frequency in hertz, renormalized to 50 Ω.

    Raises ValueError for a faulty line, or a file that is too large.
    """
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError(f"{path} is larger than {_MAX_BYTES // 10**6} MB")
    unit, to_complex, z0 = _options([])
    points = {}
    for number, line in enumerate(data.decode("utf-8-sig", "replace").lower().splitlines(), 1):
        text = line.partition("!")[0].strip()
        try:
            if text.startswith("#"):
                unit, to_complex, z0 = _options(text[1:].split())
            elif text.startswith("[reference]"):
                z0 = _impedance(text.removeprefix("[reference]"))
            elif text and not text.startswith("["):
                freq, first, second = _three_numbers(text)
                gamma, step = to_complex(first, second), (z0 - _Z0) / (z0 + _Z0)
                points[freq * unit] = (gamma + step) / (1 + step * gamma)
        except (ValueError, ArithmeticError) as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
    return points


def _three_numbers(text: str) -> list[float]:
    """Parses a data line into its frequency and pair. Raises ValueError unless all three are finite."""
    numbers = [float(word) for word in text.split()]
    if len(numbers) != 3 or not all(map(math.isfinite, numbers)):
        raise ValueError("expected a frequency and one pair of finite numbers")
    return numbers


def _impedance(text: str) -> float:
    """Parses a reference impedance. Raises ValueError unless it is finite and above 0."""
    if not text or not 0 < float(text) < math.inf:
        raise ValueError("expected a reference impedance above 0")
    return float(text)


def _options(words: list[str]) -> tuple[float, Callable[[float, float], complex], float]:
    """Parses the option line. Returns the hertz in its unit, what converts a pair to Γ, and the impedance.

    Raises ValueError for an unsupported option.
    """
    unit, to_complex, z0 = _UNITS["ghz"], _FORMATS["ma"], _Z0
    remaining = iter(words)
    for word in remaining:
        if word in _UNITS:
            unit = _UNITS[word]
        elif word in _FORMATS:
            to_complex = _FORMATS[word]
        elif word == "r":
            z0 = _impedance(next(remaining, ""))
        elif word != "s":
            raise ValueError(f"the option {word!r} is not supported")
    return unit, to_complex, z0
