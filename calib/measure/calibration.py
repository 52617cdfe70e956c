"""A solved calibration, and measuring with it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Complexes, Integers, Mask, Reals
from calib.capture import CLIPPED_BITS, UNLOCKED_BIT
from calib.detectors.linearization import Linearization
from calib.detectors.noise import Noise
from calib.detectors.powers import Detectors, Powers
from calib.errors import InputError
from calib.kit.transfer import Transfer
from calib.measure import estimator
from calib.measure.estimator import Solution, Spread
from calib.measure.junction import OWN_ERRORS, monomials
from calib.measure.references import References
from calib.measure.result import U95_LIMIT, Measurement, Quality

_BLOCK = 1024  # readings at a time: the work stays in the processor's cache
_INCONSISTENT_ABOVE = 5.0
_USUAL_RESIDUAL = 3.0
_WEAKEST_REFERENCE = 30.0  # times its additive noise
_USELESS_U95 = 1.0
_ACTIVE_BEYOND = 2.0  # times u95; at 1, a good short would be flagged now and then


@dataclass(frozen=True, eq=False)
class Point:
    """The calibration at one frequency."""

    matrix: Reals  # (4, 4): powers are proportional to matrix @ (1, |Γ|², Re Γ, Im Γ)
    errors: Reals  # (4, 4, M): its independent 1σ errors, the linearization's last
    noise: Noise
    figures: dict[str, float] = field(default_factory=dict)
    ring: Reals = field(default_factory=lambda: np.empty((0, 4)))  # the ring loads' powers, for the report

    def u95_over(self, gamma: Complexes) -> Reals:
        """The u95 that these loads would get, from the relative noise and the junction's own errors."""
        inverse, powers = np.linalg.inv(self.matrix), monomials(gamma) @ self.matrix.T
        return estimator.estimate(
            inverse[..., None],
            estimator.cone(inverse)[..., None],
            self.errors.reshape(1, 16, -1)[..., :OWN_ERRORS],
            powers.T,
            self.noise.variance(powers, np.zeros(4)).T,
            np.empty((len(gamma), 4, 0)),
        )[1]


class Drift(Protocol):
    """What is known of the board's change since calibration. `rows` number the readings in hand."""

    def corrected(
        self, rows: Integers, freq_hz: Reals, volts: Reals, matrices: Reals
    ) -> tuple[Powers, Reals]:
        """The powers and the junction's matrices as they are now."""

    def spread(self, rows: Integers, solution: Solution, known: Spread, sound: Mask) -> tuple[Spread, Spread]:
        """What adds to the `known` errors of the readings just corrected: foreseen, and merely suspected.

        The residual is judged against the first, but not the second, which it may itself have raised.
        """


def _inverted(matrices: Reals) -> tuple[Reals, Reals]:
    inverse = np.linalg.inv(matrices)
    return np.moveaxis(inverse, 0, -1).copy(), np.moveaxis(estimator.cone(inverse), 0, -1).copy()


class _Stack:
    """The points of all frequencies as arrays, so that readings of mixed frequencies are one batch."""

    def __init__(self, points: dict[int, Point]) -> None:
        self.frequencies = np.array(sorted(points), dtype=float)
        ordered = [points[freq_hz] for freq_hz in sorted(points)]
        self.matrices = np.array([point.matrix for point in ordered])
        self.inverse, self.form = _inverted(self.matrices)
        self.errors = np.array([point.errors.reshape(16, -1) for point in ordered])
        self.noise = np.array([[p.noise.relative, p.noise.additive, p.noise.balance] for p in ordered])


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """Made by `calibrate`, or loaded from a file. `failures` gives the cause for each frequency left out."""

    id: str
    created: str
    method: str
    board_serial: str | None
    kit_digest: str
    z0: float
    average: int | None
    temp_c: float | None
    linearization: Linearization | None
    points: dict[int, Point] = field(repr=False)
    failures: dict[int, str]
    warnings: tuple[str, ...]
    by_hand: bool = False  # its standards were on the connector
    transfer: Transfer | None = field(default=None, repr=False)
    switch_scatter: float = 0.0  # the RMS error of Γ that a throw of the switch adds
    references: References | None = field(default=None, repr=False)

    @cached_property
    def frequencies(self) -> tuple[int, ...]:
        return tuple(sorted(self.points))

    @cached_property
    def _stack(self) -> _Stack:
        return _Stack(self.points)

    @cached_property
    def _detectors(self) -> Detectors:
        return Detectors(self.linearization)

    def summary(self) -> dict[str, Any]:
        """Figures of merit, each at the frequency where it is worst."""
        worst: dict[str, float] = {}
        for point in self.points.values():
            for name, value in point.figures.items():
                worst[name] = max(worst.get(name, 0.0), float(f"{value:.3g}"))
        counts = {"solved": len(self.points), "failed": len(self.failures)}
        return {
            "method": self.method,
            **counts,
            "temp_c": self.temp_c,
            **worst,
            "switch_scatter": round(self.switch_scatter, 5),
        }

    def at(self, freq_hz: Integers) -> tuple[Reals, Noise]:
        """The junction's matrix and the noise, for each of these calibrated frequencies."""
        index = np.searchsorted(self._stack.frequencies, freq_hz)
        return self._stack.matrices[index], Noise(*self._stack.noise[index].swapaxes(0, 1))

    def gamma_of_powers(self, freq_hz: Integers, powers: Reals) -> Complexes:
        matrices, noise = self.at(freq_hz)
        return Solution(*_inverted(matrices), powers.T, noise.variance(powers, np.zeros(4)).T).gamma

    def noisier_at(self, average: int | None) -> float:
        """The factor on the noise's variance, for readings of fewer conversions than the calibration's."""
        return max(1.0, self.average / average) if self.average and average else 1.0

    def measure(
        self,
        freq_hz: ArrayLike,
        values: ArrayLike,
        *,
        linear: bool = False,
        flags: ArrayLike | None = None,
        average: int | None = None,
        u95_limit: float = U95_LIMIT,
        drift: Drift | None = None,
    ) -> Measurement:
        """Γ for each row of four volts, or of powers if `linear`. A bad reading is flagged, not refused.

        `flags` are the board's. An `average` below the calibration's widens the noise to match.
        Without `drift`, which a `Tracker` supplies, the board is taken to be as it was at calibration.
        """
        if linear != (self.linearization is None):
            made, given = ("volts", "powers") if linear else ("powers", "volts")
            raise InputError(f"the calibration was made from {made}, but these readings are {given}")
        rows = np.atleast_2d(np.asarray(values, dtype=float))
        if rows.ndim != 2 or rows.shape[1] != 4:
            raise InputError(f"readings are rows of four detector values, not an array of {rows.shape}")
        count, known = len(rows), self._stack.frequencies
        wanted = np.rint(_column("freq_hz", freq_hz, count))
        board = _column("flags", 0 if flags is None else flags, count).astype(np.int64)
        index = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        calibrated = known[index] == wanted
        quality = _bits(
            (Quality.CLIPPED, board & CLIPPED_BITS),
            (Quality.UNLOCKED, board & UNLOCKED_BIT),
            (Quality.UNCALIBRATED, ~calibrated),
        )
        u95, residual = np.full((2, count), np.nan)
        result = Measurement(np.full(count, complex(np.nan, np.nan)), u95, residual, quality)
        order = np.flatnonzero(calibrated)
        if drift is None:  # faster by frequency, but drift is followed in the order of time
            order = order[np.argsort(index[order], kind="stable")]
        with np.errstate(all="ignore"):
            for start in range(0, len(order), _BLOCK):
                block = order[start : start + _BLOCK]
                self._fill(result, block, index[block], rows[block], self.noisier_at(average), drift)
        return result.limited_to(u95_limit)

    def _fill(
        self,
        result: Measurement,
        block: Integers,
        index: Integers,
        rows: Reals,
        noisier: float,
        drift: Drift | None,
    ) -> None:
        stack = self._stack
        if drift:
            powers, matrices = drift.corrected(block, stack.frequencies[index], rows, stack.matrices[index])
            inverse, form = _inverted(matrices)
        else:
            powers, index = self._detectors.powers(rows), index[:1] if index[0] == index[-1] else index
            inverse, form = stack.inverse[..., index], stack.form[..., index]
        noise = Noise(*stack.noise[index].swapaxes(0, 1))
        # Γ does not depend on the level, and at a level of 1 no unit can overflow.
        level = powers.value[:, 3:]
        value, slope = powers.value / level, powers.slope / level
        variance = np.ascontiguousarray(noise.variance(value, slope).T) * noisier
        solution = Solution(inverse, form, np.ascontiguousarray(value.T), variance)
        spread = solution.noise + solution.calibration_spread(
            stack.errors[index], powers.errors / level[..., None]
        )
        lit = (level[:, 0] > 0) & np.isfinite(value).all(axis=1)
        faint = _WEAKEST_REFERENCE * noise.additive[:, 3] * slope[:, 3] > 1
        foreseen, suspected = Spread.circular(self.switch_scatter**2), Spread.circular(0)
        if drift:
            sound = lit & ~faint & ~powers.outside & (result.quality[block] == 0)
            foreseen, suspected = drift.spread(block, solution, spread, sound)
        gamma, residual = solution.gamma, solution.residual(spread + foreseen)
        u95 = solution.u95(spread + foreseen + suspected) * widening_for(residual)
        found = lit & np.isfinite(gamma) & np.isfinite(u95)
        result.quality[block] |= _bits(
            (Quality.WEAK, ~lit | faint | (found & (u95 > _USELESS_U95))),
            (Quality.OUT_OF_RANGE, powers.outside),
            (Quality.INCONSISTENT, lit & (~found | (residual > _INCONSISTENT_ABOVE))),
            (Quality.NOT_PASSIVE, found & (np.abs(gamma) > 1 + _ACTIVE_BEYOND * u95)),
        )
        block = block[found]
        result.gamma[block], result.u95[block], result.residual[block] = (
            gamma[found],
            u95[found],
            residual[found],
        )


def widening_for(residual: Reals) -> Reals:
    """Detectors that disagree are worse than their noise, and u95 grows with that."""
    return np.asarray(np.maximum(1, residual / _USUAL_RESIDUAL))


def _column(name: str, given: ArrayLike, count: int) -> Reals:
    column = np.asarray(given, dtype=float)
    if column.shape not in ((), (count,)):
        raise InputError(f"there are {count} readings, but {column.size} of {name}")
    return np.full(count, column)


def _bits(*conditions: tuple[Quality, Any]) -> Integers:
    return np.asarray(sum((condition != 0) * flag.value for flag, condition in conditions), dtype=np.int64)
