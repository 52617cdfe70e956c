"""Sizes the part of a law's uncertainty that only the loads can show: a ripple, or curves that have moved.

In units of the law's own 1σ errors, their covariance is C = fixed + s²·S, for some shape S and size s. A
fit's free residuals z then have the covariance I + G·C·Gᵀ, which gives the likelihood of each S and s. The
allowance is the posterior mean of C. So scant evidence leaves it generous, and a board that shows no such
error pays little.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calib.arrays import Reals
from calib.capture import Capture
from calib.detectors.linearization import Linearization
from calib.detectors.powers import Detectors
from calib.detectors.warming import bend_sizes, warming_errors

# Each row is a shape: factors on a table's errors of slope, of curvature, of its ripple's size and shift, and
# on its waves from the shortest to the longest. Long waves hide best in a fit, so the absence of short ones
# must not count against them.
_OF_UNSWEPT = np.array(
    [
        [0, 0, 0, 0, 0.4, 1.3, 1.3, 0.3],
        [0, 0, 0, 0, 0.2, 0.3, 1.3, 1.3],
        [0.5, 5, 0, 0, 0.1, 0.1, 0.4, 1.8],
        [1, 20, 0, 0, 0.1, 0.1, 0.2, 0.6],
    ]
)
_OF_SWEPT = np.array(
    [
        [1, 1, 1, 1, 0, 0, 0, 0],
        [0.2, 1, 1, 1, 0, 0, 0, 0],
        [1, 5, 0.2, 0.2, 0, 0, 0, 0],
    ]
)
_TERMS_OF_COLUMN = (1, 1, 1, 1, 2, 2, 2, 2)  # a wave has a sine and a cosine
# The sizes that are tried, all equally likely beforehand.
_RIPPLES = np.geomspace(0.01, 4, 24)  # times the usual one
_CHANGES = np.geomspace(0.1, 5, 24)  # times those that a logarithmic sweep states
_DEGREES_PER_C = np.geomspace(0.3, 10, 24)  # nominal degrees: 0.5 for bare diodes, 3 and more for loaded ones
_DEGREES_UNKNOWN = np.geomspace(0.1, 250, 24)  # with no thermometer
_UNEQUAL = (1, 4)  # on the bends of each diode by itself: far from their sweep, loaded diodes drift apart
_UNMOVED_C = 0.3  # this close to their sweep, even loaded diodes' curves move by less than its own error
_LARGEST = 2  # the number of sizes, at the top of the range, that no sound board should need
_LIKELY, _SURE = 4.0, 25.0  # gains in deviance: two and five standard deviations
_ROUNDING = 1e-7  # of the largest error of a law: the root of its covariance is no more exact


class Evidence(NamedTuple):
    """What the loads say of the likeliest shape and size."""

    deviance: float  # −2·ln P(z), but for a constant
    explains: bool  # whether it explains the misfit. If only the largest sizes do, something else is wrong
    needed: bool  # whether clearly more than the smallest size is needed


@dataclass(frozen=True, eq=False)
class Allowance:
    """The candidates C = fixed + s²·S for a law's covariance, one for each shape S and size s."""

    fixed: Reals
    shapes: list[Reals]
    sizes: Reals
    shared: bool  # whether all frequencies have the same errors

    def root(self, parts: Sequence[tuple[Reals, Reals]], rival: Reals | None = None) -> Reals:
        """Returns a root of the posterior mean of C, from each frequency's residuals and their slopes (z, G).

        `rival` has the 1σ errors of a fault, over all frequencies' rows, that is as likely present as not.
        """
        deviance = self._deviances(parts, rival)
        odds = np.exp((deviance.min() - deviance) / 2).sum(axis=0)
        scaled = np.tensordot(odds @ self.sizes**2 / odds.sum(), self.shapes, axes=1)
        return _root_of(self.fixed + scaled)

    def root_at_sweep(self) -> Reals:
        """Returns a root of C at the least size, for curves just measured, which cannot have moved."""
        return _root_of(self.fixed + self.sizes[0] ** 2 * self.shapes[0])

    def evidence(self, parts: Sequence[tuple[Reals, Reals]], rival: Reals | None = None) -> Evidence:
        """Returns how well the likeliest shape and size fit the residuals. See `root` for the arguments."""
        by_size = self._deviances(parts, rival).min(axis=(0, 1))
        least = float(by_size.min())
        beyond = by_size[:-_LARGEST].min() - least > _LIKELY
        return Evidence(least, not beyond, bool(by_size[0] - least > _SURE))

    def _deviances(self, parts: Sequence[tuple[Reals, Reals]], rival: Reals | None) -> Reals:
        """Returns −2·ln P(z), but for a constant, as (without and with the rival, shapes, sizes)."""
        if not parts:
            return np.zeros((1, len(self.shapes), len(self.sizes)))
        none = np.empty((sum(len(z) for z, _ in parts), 0))
        return np.array([self._deviance(parts, one) for one in (none, rival) if one is not None])

    def _deviance(self, parts: Sequence[tuple[Reals, Reals]], rival: Reals) -> Reals:
        """Returns −2·ln P(z), but for a constant, as (shapes, sizes). The rival's errors count as noise."""
        residuals, seen = map(np.concatenate, zip(*parts, strict=True))
        frequency = np.repeat(np.arange(len(parts)), [len(z) for z, _ in parts])
        together = self.shared | (frequency[:, None] == frequency)
        rest = np.eye(len(seen)) + together * (seen @ self.fixed @ seen.T)
        whiten = np.linalg.inv(np.linalg.cholesky(rest + rival @ rival.T))
        found = []
        for shape in self.shapes:
            # Along these axes the covariance is diagonal for every size.
            shares, axes = np.linalg.eigh(whiten @ (together * (seen @ shape @ seen.T)) @ whiten.T)
            variances = 1 + self.sizes[:, None] ** 2 * np.maximum(shares, 0)
            found.append((np.log(variances) + (axes.T @ whiten @ residuals) ** 2 / variances).sum(axis=1))
        return np.asarray(np.array(found) - 2 * np.log(whiten.diagonal()).sum())


def _root_of(covariance: Reals) -> Reals:
    """Returns the symmetric square root of a covariance."""
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(np.maximum(variances, 0)) @ axes.T)


def allowance_for(law: Linearization, capture: Capture) -> Allowance | None:
    """Returns the allowance for a law's ripple, or for swept diodes' change of temperature since their sweep.

    It is None if the law's own errors are enough for this capture.
    """
    if law.ripple.size:
        return _ripple_allowance(law)
    warming_c = law.warming_to(capture.median_temp_c())
    if not law.polarity.any() or warming_c <= _UNMOVED_C or not capture.sound().any():
        return None
    by_bends = warming_errors(law, capture.values[capture.at_usual_level()])
    by_bends = np.linalg.pinv(Detectors(law).root, rcond=_ROUNDING)[:, : len(by_bends)] @ by_bends
    errors = [by_bends @ bend_sizes(law.detectors, unequal) for unequal in _UNEQUAL]
    sizes = warming_c * _DEGREES_PER_C if np.isfinite(warming_c) else _DEGREES_UNKNOWN
    return Allowance(np.eye(len(by_bends)), [one @ one.T for one in errors], sizes, shared=True)


def _ripple_allowance(law: Linearization) -> Allowance:
    """Returns the allowance for a declared table's ripple, or for a swept table's change since its sweep.

    That change comes with frequency and with temperature.
    """

    def by_error(columns: Reals, of_adc: float = 0) -> Reals:
        """Spreads a shape's factors over all the law's errors. The converter's errors get `of_adc`."""
        curves = np.tile(np.repeat(columns, _TERMS_OF_COLUMN), law.detectors)
        return np.pad(curves, (0, len(law.covariance) - len(curves)), constant_values=of_adc)

    column = np.arange(len(_TERMS_OF_COLUMN))
    waves, slopes = np.equal(_TERMS_OF_COLUMN, 2), by_error(1.0 * (column == 0))
    if law.declared:
        fixed, shapes, sizes = np.diag(by_error(1.0 * ~waves, 1)), _OF_UNSWEPT, _RIPPLES
        own = np.eye(len(fixed))
    else:
        scale = np.outer(slopes, slopes) / law.detectors
        fixed, shapes, sizes = np.diag(by_error(1.0 * waves, 1)) + scale, _OF_SWEPT, _CHANGES
        own = np.eye(len(fixed)) - scale
    return Allowance(fixed, [own * by_error(shape**2) for shape in shapes], sizes, shared=False)
