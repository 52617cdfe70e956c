"""Thru-Reflect-Line: corrects both six-ports (Engen and Hoer, 1979, doi:10.1109/TMTT.1979.1129778).

A two-port ties Γ1 to Γ2 by a bilinear map, and such maps chain as 2 × 2 matrices. A rough calibration reads
X(Γ) for Γ at port 1, and Y(Γ) at port 2. The thru has Γ1 = J(Γ2) = 1/Γ2, so it reads as X·J·Y⁻¹. A line
with S21 = L reads as X·diag(L², 1)·J·Y⁻¹. So line·thru⁻¹ has the columns of X as its eigenvectors, and
the reflect, which is the same on both ports, gives the ratio of their sizes.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from calib.arrays import Complexes, Reals
from calib.errors import InputError
from calib.measure.result import Quality
from calib.twoport.errors import Estimate, propagated
from calib.twoport.ports import PairReadings
from calib.twoport.result import Doubt
from calib.twoport.sign import FURTHEST

_MARGIN = np.radians(20)
_LEAST_REFLECT = 0.3  # |Γ|: anything less was not meant as a short or an open
_CLEAR = 2  # times u95

_POOR_LINE = Doubt(
    Quality.UNCERTAIN, "the line differs from the thru by a multiple of 180°, to within 20°: use another line"
)
UNKNOWN_REFLECT = Doubt(
    Quality.UNCERTAIN,
    "S11 and S22 may have either sign: the reflect is like neither a short nor an open at the lowest "
    "frequency, or turns too far from one frequency to the next",
)


@dataclass(frozen=True)
class Trl:
    """The readings of the three standards. The reflect is taken for a short, unless `reflect_kind` is set."""

    thru: PairReadings
    reflect: PairReadings
    line: PairReadings
    reflect_kind: Literal["short", "open"] | None = None

    def __post_init__(self) -> None:
        if self.reflect_kind not in ("short", "open", None):
            raise InputError(f'reflect_kind is "short" or "open", not {self.reflect_kind!r}')

    @property
    def nominal_reflect(self) -> int:
        """The ideal Γ of the reflect: 1 for an open, and −1 for a short."""
        return 1 if self.reflect_kind == "open" else -1


class Standards(NamedTuple):
    """What the standards showed at one frequency. The `rough` values are as the calibrations read them."""

    line: complex  # L²
    line_u95: float
    reflect: complex  # the root that is nearer to its kind
    rough_thru: complex  # T
    rough_line: complex
    rough_reflect: complex  # the mean of both ports


def _map_of(two_port: Complexes) -> Complexes:
    """Returns the matrix of Γ1 = S11 + T / (Γ2 − S22)."""
    s11, transmission, s22 = two_port
    return np.array([[s11, transmission - s11 * s22], [1, -s22]])


def _solve(nominal_reflect: int, joined: Complexes) -> Complexes:
    """Returns the device's S11, T and S22, the line's L² and the reflect's Γ, from the four rough fits."""
    device, thru, reflect, line = joined.reshape(4, 3)
    undo_thru = np.linalg.inv(_map_of(thru))
    roots, box = np.linalg.eig(_map_of(line) @ undo_thru)
    # The columns are X(∞) and X(0). A rough calibration reads a match as the smaller of the two.
    order = np.argsort(np.abs(box[1]))
    roots, box = roots[order], box[:, order]
    # With X = box·diag(k, 1), the reflect gives k·Γ at port 1, and k/Γ through the thru from port 2.
    seen = np.linalg.solve(box, np.c_[[reflect[0], 1], _map_of(thru) @ [reflect[2], 1]])
    times, over = seen[0] / seen[1]
    gamma = nominal_reflect * np.sqrt(times / over)
    box = box * [times / gamma, 1]
    (b, a), (d, c) = np.linalg.solve(box, _map_of(device) @ undo_thru @ box)  # J exchanges the columns
    return np.array([a / c, (b * c - a * d) / c**2, -d / c, roots[0] / roots[1], gamma])


def corrected(fits: list[Estimate], nominal_reflect: int) -> tuple[Estimate, Standards, list[Doubt]]:
    """Corrects the device by TRL, given the fits of the device, the thru, the reflect and the line.

    Returns the device's (S11, T, S22), what the standards showed, and any doubts about the standards.
    """
    found = propagated(partial(_solve, nominal_reflect), fits)
    _, thru, reflect, line = (fit.value for fit in fits)
    standards = Standards(
        found.value[3], found.u95()[3], found.value[4], thru[1], line[1], reflect[::2].mean()
    )
    doubts = []
    if abs(np.angle(standards.line)) < 2 * _MARGIN:
        doubts.append(_POOR_LINE)
    elif abs(standards.reflect) < _LEAST_REFLECT:
        doubts.append(UNKNOWN_REFLECT)
    return Estimate(found.value[:3], found.shared[:3], found.own[:3]), standards, doubts


def reflect_signs(band: list[Standards], trl: Trl) -> Reals:
    """Returns the factor that S11 and S22 need at each frequency: 1, −1, or 0 where it is not known.

    An offset short turns into an open as the frequency rises. So the reflect is taken to be of its kind at
    the lowest frequency only, and is followed from there for as long as each step is small enough.
    """
    phase = np.angle([standards.reflect for standards in band])
    turns = np.cos(np.diff(phase, prepend=np.angle(trl.nominal_reflect)))
    return np.cumprod(np.sign(turns) * (np.abs(turns) > np.cos(FURTHEST)))


def _is_direct(transmission: Complexes) -> Reals:
    """Returns 1 where a standard reads like no length at all, so that the calibrations' planes meet."""
    return np.asarray(1.0 * (np.abs(np.angle(transmission)) < _MARGIN))


def check_standards(band: list[Standards], reflect_sign: Reals, trl: Trl) -> list[str]:
    """Raises InputError if the standards were mixed up, since they then solve as well as the right ones.

    A reflect that reads unlike its stated `reflect_kind` gives only a warning, in the list that is returned.
    """
    line, u95, reflect, rough_thru, rough_line, rough_reflect = map(np.array, zip(*band, strict=True))
    turns, gains = np.angle(line[1:] / line[:-1]), np.abs(line) - 1
    turned = (np.abs(turns) > u95[1:] + u95[:-1]) & (np.abs(turns) < np.pi / 2)
    # Each sign of a swap can mislead or be absent, so each that shows at most frequencies has a vote.
    signs = (
        np.sign(turns) * turned,  # a true line turns clockwise as the frequency rises
        np.sign(gains) * (np.abs(gains) > _CLEAR * u95),  # it has no gain
        _is_direct(rough_line) - _is_direct(rough_thru),
    )
    if sum(np.round(sign.mean()) for sign in signs if sign.size) > 0:
        raise InputError(
            "the thru reads longer than the line: their files appear to be swapped. "
            "If they are not, read more frequencies, closer together"
        )
    if np.mean(_is_direct(rough_thru) * (reflect_sign * (rough_reflect / reflect).real < 0)) <= 0.5:
        return []
    reads, taken = ("a short", "an open") if trl.reflect_kind == "open" else ("an open", "a short")
    cause = f"the reflect is taken for {taken} but reads like {reads}, which would negate S11 and S22"
    if trl.reflect_kind is None:
        raise InputError(f"{cause}: say which it is, with --reflect-kind")
    return [cause]
