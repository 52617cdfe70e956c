"""A junction's S-parameters, from a Touchstone file of five or six ports."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calib.arrays import Complexes, Integers
from calib.errors import InputError
from calib.formats.touchstone_parser import parse, renormalized_matrices, require_positive

MOST_POINTS = 10_001
MOST_BYTES = 32 * 1024**2
_HIGHEST_HZ = 1e13
_LARGEST_S = 100  # 40 dB, for a junction that has amplifiers in it


class Scattering(NamedTuple):
    """A junction's S-parameters by frequency.

    `s[i, k, j]` is the wave out of port k for a unit wave into port j, at the i-th frequency.
    """

    freq_hz: Integers
    s: Complexes


def read_junction(path: Path | str, z0: float = 50.0) -> Scattering:
    """Reads all the S-parameters, and converts them to `z0`. A solver's point at 0 Hz is left out.

    Raises InputError unless the file is a plausible network of five or six ports.
    """
    try:
        parser = parse(path, MOST_POINTS, MOST_BYTES)
    except InputError as error:
        if re.fullmatch(r"\.(s\d+p|ts)", Path(path).suffix.lower()):
            raise
        raise InputError(f"{error}. A junction's file should be named .s6p or .s5p, by its ports") from None
    if parser.ports not in (5, 6):
        raise InputError(f"{path}: a junction has five or six ports, but this file has {parser.ports}")
    parser.require_all_parameters(path)
    if len(parser.references) not in (1, parser.ports):
        raise InputError(f"{path}: [Reference] needs an impedance for each of the {parser.ports} ports")
    require_positive(min(parser.references), path)
    grid, s = parser.grid_hz(), parser.matrices()
    if not 1 <= grid[-1] <= _HIGHEST_HZ:
        raise InputError(f"{path} ends at {grid[-1]:g} Hz: does the option line give the right unit?")
    if (largest := np.abs(s).max()) > _LARGEST_S:
        raise InputError(f"{path} has an |S| of {largest:.3g}: does the option line give the right format?")
    kept = (grid >= 1) & (np.diff(grid, prepend=0) > 0)
    references = np.broadcast_to(np.array(parser.references, dtype=complex), s.shape[:2])
    s = renormalized_matrices(s, references, z0)
    return Scattering(grid[kept].astype(np.int64), s[kept])
