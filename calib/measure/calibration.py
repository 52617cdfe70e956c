"""A solved calibration, and measuring with it."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Complexes, Integers, Mask, Reals
from calib.capture import CLIPPED_BITS, UNLOCKED_BIT, Capture
from calib.detectors.linearization import Linearization
from calib.detectors.noise import Noise
from calib.detectors.powers import Detectors, Powers, Refinement
from calib.errors import InputError
from calib.kit.transfer import Transfer
from calib.measure.estimator import Inverse, Solution, Spread
from calib.measure.foreign import STRONGEST, ForeignWaves
from calib.measure.geometry import q_points
from calib.measure.junction import monomials, own_errors
from calib.measure.plane import Lineage, Plane
from calib.measure.references import References
from calib.measure.result import U95_LIMIT, Measurement, Quality

_BLOCK = 1024  # readings at a time: the work stays in the processor's cache
_INCONSISTENT_ABOVE = 5.0  # σ of the residual: noise alone gives that in 1 reading of 1.7 million
_USUAL_RESIDUAL = 3.0  # σ, within which noise alone stays in 99.7 % of readings
_WEAKEST = 30.0  # a typical power at the reading's level, over its additive noise
_USELESS_U95 = 1.0  # the radius of the Smith chart
_ACTIVE_BEYOND = 2.0  # times u95; at 1, a good short would be flagged now and then


@dataclass(frozen=True, eq=False)
class Point:
    """The calibration at one frequency."""

    matrix: Reals  # (detectors, 4): powers are proportional to matrix @ (1, |Γ|², Re Γ, Im Γ)
    errors: Reals  # (detectors, 4, M): its independent 1σ errors, the linearization's last
    noise: Noise
    figures: dict[str, float] = field(default_factory=dict)
    ring: Reals = field(default_factory=lambda: np.empty((0, 4)))  # the ring loads' powers, for the report
    law: Refinement | None = None  # of a declared law, at this frequency

    def u95_over(self, gamma: Complexes) -> Reals:
        """Predicts the u95 of these loads, from the relative noise and the junction's own errors."""
        powers, count = monomials(gamma) @ self.matrix.T, len(self.matrix)
        solution = Solution(
            Inverse.of(self.matrix[None]), powers.T, self.noise.variance(powers, np.zeros(count)).T
        )
        errors = self.errors.reshape(1, 4 * count, -1)[..., : own_errors(count)]
        return solution.u95(solution.noise + solution.calibration_spread(errors, np.empty((0, count, 0))))


class Drift(Protocol):
    """What is known of the board's change since calibration. `rows` number the readings in hand."""

    def corrected(
        self, rows: Integers, freq_hz: Reals, volts: Reals, without: int | None
    ) -> tuple[Powers, Reals]:
        """Returns the powers and the junction's matrices, both corrected for the drift."""

    def spread(
        self, rows: Integers, solution: Solution, level: Reals, known: Spread, sound: Mask
    ) -> tuple[Spread, Spread]:
        """Returns the errors that drift adds to the `known` ones: those foreseen, and those merely suspected.

        They are of the readings just corrected, whose powers were divided by `level` for the `solution`. The
        residual is judged against the foreseen errors, but not the suspected ones, which it may itself have
        raised. `sound` marks the readings whose residuals may be kept as evidence of drift.
        """


class _Stack:
    """The points of all frequencies as arrays, so that readings of mixed frequencies are one batch."""

    def __init__(self, points: dict[int, Point]) -> None:
        self.frequencies = np.array(sorted(points), dtype=float)
        ordered = [points[freq_hz] for freq_hz in sorted(points)]
        self.matrices = np.array([point.matrix for point in ordered])
        self.inverse = cache(partial(Inverse.of, self.matrices))
        laws = [point.law for point in ordered if point.law]
        self.laws = Refinement(*map(np.array, zip(*laws, strict=True))) if laws else None
        self.errors = np.array([point.errors.reshape(point.matrix.size, -1) for point in ordered])
        self.noise = np.array([[p.noise.relative, p.noise.additive, p.noise.balance] for p in ordered])


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """All that turns a board's readings into Γ, at each of its frequencies.

    It is made by `calibrate`, or loaded from a file. `failures` gives the cause for each frequency left out.
    """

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
    lineage: Lineage | None = field(default=None, repr=False)

    @cached_property
    def plane(self) -> Plane:
        """The reference plane of the Γ that this calibration gives.

        Only the daemon states `average`, and so knows that the standards were the board's own.
        """
        if self.transfer:
            plane = Plane("connector", self.transfer.origin, self.board_serial)
        elif self.by_hand or self.average is None:
            plane = Plane("connector" if self.by_hand else "unstated", self.id, self.board_serial)
        else:
            plane = Plane("switch", self.kit_digest, self.board_serial)
        return replace(plane, standards=self.lineage.standards) if self.lineage else plane

    @cached_property
    def frequencies(self) -> tuple[int, ...]:
        return tuple(sorted(self.points))

    @cached_property
    def _stack(self) -> _Stack:
        return _Stack(self.points)

    @cached_property
    def _detectors(self) -> Detectors:
        return Detectors(self.linearization)

    @property
    def detectors(self) -> int:
        return int(self._stack.matrices.shape[1])

    def summary(self) -> dict[str, Any]:
        """Returns the figures of merit, each at the frequency where it is worst."""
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

    def at(self, freq_hz: Reals | Integers) -> tuple[Reals, Noise]:
        """Returns the junction's matrix and the noise, for each of these calibrated frequencies."""
        index = np.searchsorted(self._stack.frequencies, freq_hz)
        return self._stack.matrices[index], Noise(*self._stack.noise[index].swapaxes(0, 1))

    def q_points(self) -> Complexes:
        """Returns (frequencies, detectors): the Γ at which each detector reads nothing, at this plane."""
        return q_points(self._stack.matrices)

    def gamma_of_powers(self, freq_hz: Integers, powers: Reals) -> Complexes:
        """Solves rows of linear powers for Γ alone, with no checks and no correction for drift."""
        matrices, noise = self.at(freq_hz)
        return Solution(
            Inverse.of(matrices), powers.T, noise.variance(powers, np.zeros(self.detectors)).T
        ).gamma

    def powers(self, freq_hz: Reals | Integers, values: Reals, without: int | None = None) -> Powers:
        """Converts readings at calibrated frequencies to linear powers, by the detectors' curves."""
        powers, laws = self._detectors.powers(values, without), self._stack.laws
        if laws is None:
            return powers
        index = np.searchsorted(self._stack.frequencies, freq_hz)
        return powers.refined(Refinement(laws.shift[index], laws.root[index]))

    def unknown_leak(self, values: Reals, without: int | None) -> Reals:
        """Returns the standard deviation, in volts, of what the failed channel leaks into each other one."""
        law = self.linearization
        return law.unknown_leak(values, without) if law else np.zeros(values.shape)

    @cached_property
    def _waves(self) -> ForeignWaves:
        return ForeignWaves(self)

    @property
    def foreign_obstacle(self) -> str | None:
        """Why a foreign wave cannot be taken out with this calibration."""
        return self._waves.obstacle

    def noisier_at(self, average: int | None) -> float:
        """Returns the factor on the noise's variance, for a lower `average` than the calibration's."""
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
        without: int | None = None,
        foreign: bool = False,
    ) -> Measurement:
        """Computes Γ for each row of volts, or of powers if `linear`. A bad reading is flagged, not refused.

        `flags` are the board's. An `average` below the calibration's widens the noise to match.
        Without `drift`, which a `Tracker` supplies, the board is taken to be as it was at calibration.
        `without` is a six-port's failed detector, counted from 0: Γ then comes from the other three.
        With `foreign`, a wave that comes in from the device is taken out, if `foreign_obstacle` allows.
        """
        if linear != (self.linearization is None):
            made, given = ("volts", "powers") if linear else ("powers", "volts")
            raise InputError(f"the calibration was made from {made}, but these readings are {given}")
        rows = np.atleast_2d(np.asarray(values, dtype=float))
        if rows.ndim != 2 or rows.shape[1] != self.detectors:
            raise InputError(
                f"the calibration takes rows of {self.detectors} values, not an array of {rows.shape}"
            )
        if without is not None and (without not in range(4) or self.detectors < 4):
            raise InputError("only one of a six-port's four detectors, from 0 to 3, can be done without")
        count, known = len(rows), self._stack.frequencies
        wanted = np.rint(_column("freq_hz", freq_hz, count))
        board = _column("flags", 0 if flags is None else flags, count).astype(np.int64)
        index = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        calibrated = known[index] == wanted
        of_detectors_in_use = CLIPPED_BITS >> (4 - self.detectors)
        if without is not None:
            of_detectors_in_use &= ~(1 << without)
        quality = _bits(
            (Quality.CLIPPED, board & of_detectors_in_use),
            (Quality.UNLOCKED, board & UNLOCKED_BIT),
            (Quality.UNCALIBRATED, ~calibrated),
            (Quality.DEGRADED, without is not None),
        )
        u95, residual, shared = np.full((3, count), np.nan)
        gamma, surplus = np.full(count, complex(np.nan, np.nan)), np.zeros(count, dtype=bool)
        cleans = foreign and without is None and not self.foreign_obstacle
        result = Measurement(gamma, u95, residual, quality, shared, surplus, np.zeros(count))
        order, noisier = np.flatnonzero(calibrated), self.noisier_at(average)
        if drift is None:  # faster by frequency, but drift is followed in the order of time
            order = order[np.argsort(index[order], kind="stable")]
        with np.errstate(all="ignore"):
            for start in range(0, len(order), _BLOCK):
                block = order[start : start + _BLOCK]
                self._fill(result, block, index[block], rows[block], noisier, drift, without, cleans)
        return result.limited_to(u95_limit)

    def _fill(
        self,
        result: Measurement,
        block: Integers,
        index: Integers,
        rows: Reals,
        noisier: float,
        drift: Drift | None,
        without: int | None,
        cleans: bool,
    ) -> None:
        """Computes Γ, u95 and the flags of one `block` of readings, and writes them into `result`."""
        stack = self._stack
        freq_hz = stack.frequencies[index]
        if (index == index[0]).all():
            index = index[:1]  # one frequency's arrays then serve all the readings, with no copy for each
        leak = self.unknown_leak(rows, without)
        if without is not None:
            rows[:, without] = np.nan_to_num(rows[:, without], nan=0, posinf=0, neginf=0)
        if drift:
            powers, matrices = drift.corrected(block, freq_hz, rows, without)
            inverse = Inverse.of(matrices, without)
        else:
            powers, inverse = self.powers(freq_hz, rows, without), stack.inverse(without).at(index)
        noise = Noise(*stack.noise[index].swapaxes(0, 1))
        if without is not None:
            powers = powers.times(np.where(np.arange(4) == without, 0.0, 1.0)[None])
        # Γ does not depend on the level, and at a level of 1 no unit can overflow.
        level = noise.level(powers.value)
        scaled = powers.times(1 / level)
        variance = noise.variance(scaled.value, scaled.slope) * noisier + (leak * scaled.slope) ** 2
        if not cleans:
            wave, solution = None, Solution(inverse, scaled.value.T.copy(), variance.T.copy())
        else:
            matrices = matrices if drift else self.at(freq_hz)[0]
            wave = self._waves.cleaned(freq_hz, rows, inverse, matrices, scaled.value, variance)
            solution = wave.solution
        own, of_linearization = solution.calibration_spreads(stack.errors[index], scaled.errors)
        spread = solution.noise + own + of_linearization
        lit = (level[:, 0] > 0) & np.isfinite(scaled.value).all(axis=1)
        faint = (_WEAKEST * noise.additive * scaled.slope / noise.balance).mean(axis=1) > 1
        foreseen, suspected = Spread.circular(self.switch_scatter**2), Spread.circular(0)
        if drift:
            sound = lit & ~faint & ~powers.outside & (result.quality[block] == 0)
            if wave:
                sound &= ~wave.taken_out
            foreseen, suspected = drift.spread(block, solution, level, spread, sound)
        gamma, residual = solution.gamma, solution.residual(spread + foreseen)
        whole = spread + foreseen + suspected
        if wave and result.foreign is not None:
            whole, residual = whole + wave.doubt, np.where(wave.taken_out, np.nan, residual)
            result.foreign[block] = wave.shown(spread + foreseen)
            result.quality[block] |= _bits((Quality.INTERFERENCE, wave.ratio > STRONGEST))
        if result.surplus is not None:
            result.surplus[block] = solution.surplus & lit & ~faint
        u95 = solution.u95(whole) * widening_for(residual)
        if result.shared is not None:
            # One throw of the switch served all frequencies of a calibration, so its part of `own` is shared.
            apart = solution.noise.variance + np.maximum(own.variance - self.switch_scatter**2, 0)
            result.shared[block] = 1 - apart / whole.variance
        found = lit & np.isfinite(gamma) & np.isfinite(u95)
        result.quality[block] |= _bits(
            (Quality.WEAK, ~lit | faint | (found & (u95 > _USELESS_U95))),
            (Quality.OUT_OF_RANGE, powers.outside),
            (Quality.INCONSISTENT, lit & (~found | (residual > _INCONSISTENT_ABOVE))),
            (Quality.NOT_PASSIVE, found & (np.abs(gamma) > 1 + _ACTIVE_BEYOND * u95)),
        )
        block = block[found]
        result.gamma[block] = gamma[found]
        result.u95[block] = u95[found]
        result.residual[block] = residual[found]


def references_of(
    calibration: Calibration, capture: Capture, values: Reals | None = None
) -> References | None:
    """Records how each load read in the capture that a calibration was solved from, or None if none did.

    `values` are the capture's, less the drift during it.
    """
    rows = np.isin(capture.freq_hz, calibration.frequencies) & capture.sound()
    if not rows.any() or capture.detectors != calibration.detectors:
        return None
    powers, values = np.zeros_like(capture.values), capture.values if values is None else values
    for block in np.array_split(np.flatnonzero(rows), rows.sum() // _BLOCK + 1):
        powers[block] = calibration.powers(capture.freq_hz[block], values[block]).value
    return References.of(capture, powers)


def widening_for(residual: Reals) -> Reals:
    """Returns the factor by which u95 grows, since detectors that disagree are worse than their noise."""
    return np.asarray(np.fmax(1, residual / _USUAL_RESIDUAL))


def _column(name: str, given: ArrayLike, count: int) -> Reals:
    """Returns one value for each reading, from a single value or from that many.

    Raises InputError for any other count.
    """
    column = np.asarray(given, dtype=float)
    if column.shape not in ((), (count,)):
        raise InputError(f"there are {count} readings, but {column.size} of {name}")
    return np.full(count, column)


def _bits(*conditions: tuple[Quality, Any]) -> Integers:
    """Returns, for each reading, the flags whose condition is true or not 0 there."""
    return np.asarray(sum((condition != 0) * flag.value for flag, condition in conditions), dtype=np.int64)
