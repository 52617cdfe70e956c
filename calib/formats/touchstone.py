"""Touchstone 1 and 2: reads S11 of any file and all of a two-port, and writes one-port files."""

import cmath
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calib import Measurement
from calib.errors import InputError
from calib.formats.touchstone_parser import parse, require_positive
from calib.kit.standards import Tabulated, renormalized
from calib.sensing.sweep import Sweep

MOST_SWEPT = 100_001


def read_touchstone(path: Path | str, z0: float = 50.0, u95: float = 0.0) -> Tabulated:
    """Reads a file's S11, renormalized to `z0`, as a standard whose Γ is known to within `u95`."""
    parser = parse(path)
    s11 = [renormalized(values[0], parser.references[0], z0) for values in parser.points.values()]
    return Tabulated(str(path), parser.grid_hz(), np.array(s11), u95)


class Network(NamedTuple):
    """Holds a file's S11 in its own `z0`, and the largest measured transmission from or to port 1."""

    s11: Sweep
    z0: float
    transmission: Sweep | None


def read_network(path: Path | str) -> Network:
    """Reads a file's sweep as it stands. Points that `sixport apply` marked as flagged are left out.

    Raises InputError for a faulty file.
    """
    parser = parse(path, MOST_SWEPT)
    freq_hz, values = np.array(list(parser.points)) * parser.unit, np.array(list(parser.points.values()))
    s11 = np.where([frequency in parser.flagged for frequency in parser.points], math.nan, values[:, 0])
    ports = math.isqrt(values.shape[1])  # that the parser has kept
    from_or_to_port_1 = np.hstack([values[:, 1:ports], values[:, ports::ports]])
    # An analyser fills a parameter that it has not measured with a constant, which may be 0 dB.
    sizes = [one for one in np.abs(np.nan_to_num(from_or_to_port_1)).T if np.ptp(one)]
    try:
        transmission = Sweep.of(freq_hz, np.max(sizes, axis=0)) if sizes else None
        return Network(Sweep.of(freq_hz, s11), parser.references[0], transmission)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_sweep(path: Path | str, z0: float = 50.0) -> Sweep:
    """Reads S11, and converts it to `z0`."""
    network = read_network(path)
    return network.s11.converted(network.z0, z0)


def read_two_port(path: Path | str) -> tuple[list[Tabulated], tuple[float, float]]:
    """Reads a two-port file, and returns its four parameters and its two ports' reference impedances.

    The parameters are S11, the two transmissions in the file's order, and S22. Raises InputError for a faulty
    file, or one with another number of ports.
    """
    parser = parse(path)
    if parser.ports != 2:
        raise InputError(f"{path} is not a two-port file")
    parser.require_all_parameters(path)
    require_positive(parser.references[-1], path)
    parameters = [Tabulated(str(path), parser.grid_hz(), one) for one in parser.matrices().reshape(-1, 4).T]
    return parameters, (parser.references[0], parser.references[-1])


class TouchstoneWriter:
    """Turns blocks of results into the lines of a one-port file."""

    def __init__(self, z0: float) -> None:
        self.header = f"! sixport\n# Hz S RI R {z0:g}\n"
        self._last_hz = 0

    def lines(self, freq_hz: NDArray[np.int64], result: Measurement) -> str:
        """Returns the text for the next block of results. A point with no result becomes a comment.

        Raises InputError unless the frequencies rise, from one block to the next too.
        """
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
