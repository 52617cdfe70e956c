"""How a board can drift: a state vector, its effect on the powers, and the derivatives of that effect.

The state has three groups: each detector's offset, each detector's curve, and the junction, which is smooth
in frequency. Its unit is a nominal degree: what a degree Celsius does to an ordinary board, which is to move
Γ by about 0.0014. That fixes only the proportions within a group. The sizes are estimated from the rounds.
"""

import math
from dataclasses import dataclass

import numpy as np

from calib.arrays import Complexes, Reals, median
from calib.detectors.linearization import by_detector
from calib.detectors.powers import Detectors, Powers
from calib.detectors.warming import BENDS, bend_sizes, bends
from calib.measure.calibration import Calibration
from calib.measure.junction import monomials

GROUPS = 3
OFFSETS, CURVES, JUNCTION = range(GROUPS)
MOST_SHAPES = 5  # of the junction's drift over frequency: they hold 99.6 % of its variance at the band's edge
_MOVES = 3  # of a detector's row of the junction: its gain, and its q-point's radius and angle

# What one nominal degree does. For the curves, see `warming`.
_OFFSET = 1e-4  # as a share of a typical signal
_JUNCTION_SIZES = np.array([2e-4, 1e-4, 1.5e-4])  # gain in nepers; the two moves of a q-point in radians

_NARROWEST_BAND = 0.15  # half its width, over its centre: closer frequencies drift alike
_TYPICAL_OF_SWEEP = 3  # with no loads to go by, a typical signal is the highest swept, over this

# Where drift ends and a fault begins. Wider limits would learn a fault, and narrower ones lose a hot board.
_LARGEST_BEND = 0.7  # nepers, which is 3 dB
_LARGEST_OFFSET = 0.3  # of a typical signal
_LARGEST_MOVE = 0.05  # radians: beyond it, the second order shows


def _tangents(matrices: Reals) -> Reals:
    """Returns how each row of the junction changes with its gain and its q-point, as (n, d, 3, 4).

    The changes are those of one nominal degree. A detector reads P = |a·z + b|², with z = Γ·exp(jψ).

    A row is (b², a², 2·a·b·cos ψ, −2·a·b·sin ψ). Its q-point moves as a·z + b gains ε·(a − b·z). For each
    radian, a real ε (a radial move) gives ½·δP = (a² − b²)·Re z + a·b·(1 − |z|²), and an imaginary one (a
    turn) ½·δP = (a² + b²)·Im z. Both stay finite wherever the q-point lies, and ψ takes out its rotation with
    frequency.
    """
    b2, a2, real, imag = np.moveaxis(matrices, -1, 0)
    twice_ab, psi = np.hypot(real, imag), np.arctan2(-imag, real)
    cos, sin, zero = 2 * np.cos(psi), 2 * np.sin(psi), np.zeros_like(psi)
    radial = np.stack([twice_ab, -twice_ab, (a2 - b2) * cos, (b2 - a2) * sin], axis=-1)
    turn = np.stack([zero, zero, (a2 + b2) * sin, (a2 + b2) * cos], axis=-1)
    return np.asarray(np.stack([matrices, radial, turn], axis=-2) * _JUNCTION_SIZES[:, None])


@dataclass(frozen=True, eq=False)
class Corrected:
    """A batch of readings, with the drift taken out of their powers and put into the junction's matrices."""

    powers: Powers
    matrices: Reals
    _by_offsets: Reals
    _typical: Reals  # P₀, corrected like each reading
    _curve_sizes: Reals
    _tangents: Reals
    _shapes: Reals

    def jacobian(self, terms: Reals) -> Reals:
        """Returns the derivative of the misfit p − M·u by the drift's state, as (n, detectors, size).

        `terms` is u, (n, 4), at the level of the powers. The derivative is taken at the powers that u
        implies. Taken at those read, it would correlate with their errors, and a fit would lessen any misfit
        by flattening the curves.
        """
        implied = np.einsum("nkm,nm->nk", self.matrices, terms)
        by_curves = (
            by_detector(implied[..., None] * bends(implied, self._typical)) @ self._curve_sizes
        )  # p·ξʲ
        # −δM·u, for reading n, detector k, move j and shape s
        by_moves = -np.einsum("nkjm,nm,ns->nkjs", self._tangents, terms, self._shapes)
        by_junction = by_detector(by_moves.reshape(*implied.shape, -1))
        return np.concatenate([by_detector(self._by_offsets[..., None]), by_curves, by_junction], axis=2)

    def expected(self, gamma: Complexes) -> Reals:
        """Returns the powers that loads of this Γ would give at a level of 1: M·(1, |Γ|², Re Γ, Im Γ)."""
        return np.asarray(np.einsum("nkm,nm->nk", self.matrices, monomials(gamma)))


class DriftModel:
    """The ways in which one calibration's board can drift, as a state vector of `size` elements.

    `groups` says of each element whether it belongs to the offsets, the curves or the junction.
    """

    def __init__(self, calibration: Calibration) -> None:
        frequencies = calibration.frequencies
        self._centre_hz = (frequencies[0] + frequencies[-1]) / 2
        self._half_band_hz = max(frequencies[-1] - self._centre_hz, _NARROWEST_BAND * self._centre_hz, 1)
        self._orders = np.arange(min(len(frequencies), MOST_SHAPES))
        self._calibration, count = calibration, calibration.detectors
        per_detector = np.array([1, BENDS, _MOVES * len(self._orders)])
        self.groups = np.repeat([OFFSETS, CURVES, JUNCTION], count * per_detector)
        self._curve_sizes = bend_sizes(count)
        self.size = len(self.groups)
        self._detectors = Detectors(calibration.linearization)
        self._typical = _typical_powers(calibration)
        self.offset_unit = _OFFSET * _typical_signal(calibration, self._typical)

    def _shapes(self, freq_hz: Reals) -> Reals:
        """Returns the basis functions of the junction's drift over frequency, as (n, shapes).

        They are exp(−x²/2)·xʲ/√j!, with x from −1 to 1 over the band. Summed over all j, the products at x
        and y give exp(−(x − y)²/2): a Gaussian correlation between frequencies.
        """
        x = ((freq_hz - self._centre_hz) / self._half_band_hz)[:, None]
        roots = np.sqrt([math.factorial(order) for order in self._orders])
        return np.asarray(np.exp(-(x**2) / 2) * x**self._orders / roots)

    def corrected(self, states: Reals, freq_hz: Reals, volts: Reals, without: int | None) -> Corrected:
        """Converts volts to powers, and finds the junction's matrices, under each reading's row of `states`.

        The powers are p = P(V − δV)·exp(Σ aⱼ·ξʲ), and the matrices M + δM. `without` is a failed detector.
        """
        offsets, curves, junction = (states[:, self.groups == group] for group in (OFFSETS, CURVES, JUNCTION))
        plain = self._calibration.powers(freq_hz, volts - offsets * self.offset_unit, without)
        basis = bends(plain.value, self._typical)
        factor = np.exp((basis * (curves @ self._curve_sizes.T).reshape(basis.shape)).sum(axis=2))
        powers, matrices = plain.times(factor), self._calibration.at(freq_hz)[0]
        by_offsets = -powers.slope * self._detectors.direction(volts) * self.offset_unit
        tangents, shapes = _tangents(matrices), self._shapes(freq_hz)
        moves = np.einsum("nkjs,ns->nkj", junction.reshape(*volts.shape, _MOVES, -1), shapes)
        return Corrected(
            powers,
            matrices + np.einsum("nkj,nkjm->nkm", moves, tangents),
            by_offsets,
            self._typical * factor,
            self._curve_sizes,
            tangents,
            shapes,
        )

    def within_reach(self, state: Reals) -> bool:
        """Returns whether a state is small enough to be drift, which the model describes, and not a fault."""
        curves = (self._curve_sizes @ state[self.groups == CURVES]).reshape(-1, BENDS)
        junction = state[self.groups == JUNCTION].reshape(len(curves), _MOVES, -1)
        # The shapes' squares sum to 1 at most, so the norm over them bounds the move at any frequency.
        moves = np.linalg.norm(junction, axis=2) * _JUNCTION_SIZES
        unequal_gains = np.ptp(curves[:, 0]) + moves[:, 0].max()
        bent = max(unequal_gains, np.abs(curves[:, 1:]).max())
        offset = np.abs(state[self.groups == OFFSETS]).max() * _OFFSET
        return bool(offset < _LARGEST_OFFSET and bent < _LARGEST_BEND and moves[:, 1:].max() < _LARGEST_MOVE)


def _typical_powers(calibration: Calibration) -> Reals:
    """Returns each detector's typical power P₀.

    It is the median over the internal loads or the ring, or else a guess from the level sweep.
    """
    references = calibration.references
    parts = references.powers.values() if references else (p.ring for p in calibration.points.values())
    rows = np.concatenate([part.reshape(-1, calibration.detectors) for part in parts])
    if rows.any():
        return median(rows[rows.any(axis=1)])
    law = calibration.linearization
    if law is None or not law.polarity.all():  # it was not swept
        return np.ones(calibration.detectors)
    volts = law.offsets + law.polarity * law.highest[None] / _TYPICAL_OF_SWEEP
    return np.asarray(law.apply(volts).powers[0])


def _typical_signal(calibration: Calibration, typical: Reals) -> Reals:
    """Returns each detector's typical signal in volts, or for a logarithmic one the volts in a neper."""
    law = calibration.linearization
    if law is None:
        return typical
    if law.table.size:
        volts_per_db = np.ptp(law.table[:, 0], axis=1) / np.ptp(law.table[:, 1], axis=1)
        return np.asarray(volts_per_db * 10 / np.log(10))
    return np.minimum(typical, law.highest)
