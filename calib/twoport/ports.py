"""Turns a pair's readings into Γ at each port, with the errors of each."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Complexes, Integers, Mask, Reals
from calib.errors import InputError
from calib.measure.calibration import Calibration
from calib.measure.estimator import Inverse, Solution
from calib.measure.result import Quality
from calib.statistics import chi2_limit
from calib.twoport.errors import beyond_noise

# The wave from the other six-port can lift |Γ| above 1, and u95 is judged on the S-parameters.
_HARMLESS = Quality.NOT_PASSIVE | Quality.UNCERTAIN
_MANY = 0.25  # of the rows, or one setting in four. If so many are inconsistent, the others pass by chance
_SIGMA_PER_MEDIAN = 1.48  # of the magnitude of a normal variable
_STALE_BEYOND = 4.0  # σ of the typical disagreement: chance gives that once in 16,000, if all of it is shared


class PairReadings:
    """Rows of eight values: the first six-port's detectors, and then the second's.

    `linear` says that they are powers and not volts, for both six-ports or for each. `flags` are the
    boards', as in a readings file. A single frequency or flag stands for a whole column.
    """

    def __init__(
        self,
        freq_hz: ArrayLike,
        values: ArrayLike,
        *,
        linear: bool | tuple[bool, bool] = False,
        flags: ArrayLike = 0,
    ) -> None:
        """Raises InputError unless each row has 8 values, and `freq_hz` and `flags` suit the rows."""
        self.values = np.asarray(values, dtype=float)
        if self.values.ndim != 2 or self.values.shape[1] != 8 or not self.values.size:
            raise InputError(f"two six-ports give rows of 8 values, not an array of {self.values.shape}")
        rows = len(self.values)
        if {np.shape(freq_hz), np.shape(flags)} - {(), (rows,)}:
            raise InputError(f"freq_hz and flags need one value, or one for each of the {rows} rows")
        self.freq_hz = np.full(rows, np.rint(np.asarray(freq_hz, dtype=float))).astype(np.int64)
        self.flags = np.full(rows, flags, dtype=np.int64)
        self.linear = linear if isinstance(linear, tuple) else (linear, linear)


class Reflections(NamedTuple):
    """What one six-port read at one frequency, with the change of Γ for each 1σ error."""

    gamma: Complexes  # (n,)
    noise: Complexes  # (n, 4): by each detector's noise, which is new in each row
    shared: Complexes  # (n, M): by the calibration's errors
    passing: Complexes  # (n, any): by errors that last for this one file
    disagreement: float  # the detectors' mean residual, over what noise and the calibration's errors explain
    stale: bool = False  # the calibration does not describe the six-port as it was read

    @property
    def variance(self) -> Reals:
        """The variance of each row's Γ that is due to the detectors' noise."""
        return np.asarray((np.abs(self.noise) ** 2).sum(axis=1))


class Port:
    """A single six-port's half of the readings. `index` is 0 for the first, and 1 for the second.

    `faults` has, for each row, the quality flags that make it unfit for use.
    """

    def __init__(self, calibration: Calibration, readings: PairReadings, index: int) -> None:
        self._calibration, self._freq_hz = calibration, readings.freq_hz
        self._values = readings.values[:, 4 * index : 4 * index + 4]
        result = calibration.measure(
            readings.freq_hz, self._values, linear=readings.linear[index], flags=readings.flags
        )
        self.faults: Integers = result.quality & ~int(_HARMLESS)
        self._residual = result.residual

    def reflections(self, usable: Mask) -> dict[int, Reflections]:
        """Converts the usable rows to Γ with its errors, and returns them by frequency.

        Averaging makes u95 smaller than a drift that no single row shows. But a drift makes the detectors
        disagree over the whole band, so the calibration's errors are scaled up until they explain that.
        Likewise the noise is scaled up to explain the single rows, which may have had less averaging.
        """
        frequencies = np.unique(self._freq_hz[usable]).tolist()
        band = {freq_hz: self._at(freq_hz, usable & (self._freq_hz == freq_hz)) for freq_hz in frequencies}
        if not band:
            return band
        sizes = np.array([seen.disagreement for seen in band.values()])
        typical = min(np.sqrt(np.mean(sizes**2)), _SIGMA_PER_MEDIAN * np.median(sizes))  # not of a few alone
        inconsistent = self.faults & Quality.INCONSISTENT.value != 0
        stale = typical > _STALE_BEYOND or inconsistent.mean() >= _MANY
        chi2, count = np.sum(self._residual[usable] ** 2), np.count_nonzero(usable)
        noisier = np.sqrt(chi2 / count) if chi2 > chi2_limit(count) else 1.0
        return {
            freq_hz: seen._replace(
                noise=seen.noise * noisier,
                passing=np.hstack([seen.passing, seen.shared * np.sqrt(max(typical**2 - 1, 0))]),
                stale=stale
                or beyond_noise(seen.disagreement**2, 1)
                or inconsistent[self._freq_hz == freq_hz].mean() >= _MANY,
            )
            for freq_hz, seen in band.items()
        }

    def _at(self, freq_hz: int, rows: Mask) -> Reflections:
        """Solves these rows as `Calibration.measure` does, but keeps each error apart."""
        calibration, values = self._calibration, self._values[rows]
        point, count = calibration.points[freq_hz], len(values)
        powers = calibration.powers(np.full(count, freq_hz), values)
        powers = powers.times(1 / point.noise.level(powers.value))
        leak = calibration.unknown_leak(values, None) * powers.slope
        variance = point.noise.variance(powers.value, powers.slope) + leak**2
        solution = Solution(Inverse.of(point.matrix[None]), powers.value.T, variance.T)
        # An error ΔM of the junction acts like an error −ΔM·u of the powers. The last ones are the law's.
        of_powers = -np.einsum("dtm,tn->ndm", point.errors, solution.terms)
        of_powers[..., of_powers.shape[2] - powers.errors.shape[2] :] += powers.errors
        real, imag, off_cone = solution.shifts(of_powers)
        residual = np.mean(np.where(solution.surplus, -1, 1) * np.sqrt(solution.chi2))
        shifts = np.mean(off_cone / np.sqrt(solution.noise.constraint)[:, None], axis=0)
        return Reflections(
            solution.gamma,
            (solution.sensitivities[0] + 1j * solution.sensitivities[1]).T * np.sqrt(variance),
            real + 1j * imag,
            np.tile([1, 1j], (count, 1)) * calibration.switch_scatter / np.sqrt(2),
            abs(residual) / np.sqrt(1 / count + shifts @ shifts),
        )
