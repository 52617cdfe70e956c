"""A sweep of Γ, and how its errors carry into a result."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from calib.arrays import Complexes, Integers, Mask, Reals, median
from calib.errors import InputError
from calib.statistics import U95_PER_SIGMA

SAME_FREQUENCY = 1e-6  # relative, since files round them
SMALLEST_REFLECTION = 0.01  # that is listed along a cable by default: a return loss of 40 dB
FEWEST_POINTS = {
    "resonance": 7,  # two real numbers each, so twice as many as the fit has parameters
    "cable": 8,  # room for two terms, at three points each
}
MOST_BRIDGED = 2  # missing points in a row. A choice: more would refuse fewer sweeps, and could hide more
_STEPS_COMPARED = 7  # so four wide steps in a row, or five points, are a band of their own
_CURVATURE = 0.5  # the terms of second order in a shared error, against those of first order: an assumption
_LEAST_OWN = 1e-4  # of a point's variance. Its own part is never 0, since a fit weights by the reciprocal


Gap = tuple[float, float]  # the swept frequencies on its two sides


class NoResult(ValueError):
    """The sweep does not show what was asked for. The message says why."""


def gaps_in(freq_hz: Reals) -> list[Gap]:
    """Finds the steps between rising frequencies that skip more points than can be bridged.

    A step is counted in the median of the steps around it. So a logarithmic sweep of six or more points a
    decade has no gap, and nor has a sweep that changes from a fine step to a coarse one.
    """
    steps = np.diff(freq_hz)
    if not (count := min(len(steps), _STEPS_COMPARED)):
        return []
    medians = median(sliding_window_view(steps, count).T)
    usual = medians[np.clip(np.arange(len(steps)) - count // 2, 0, len(medians) - 1)]
    skipped = np.rint(steps / usual) - 1
    return [(float(freq_hz[at]), float(freq_hz[at + 1])) for at in np.flatnonzero(skipped > MOST_BRIDGED)]


def gap_within(gaps: Iterable[Gap], low_hz: float, high_hz: float) -> Gap | None:
    """Gives the first gap into which this band reaches. The band may be a single frequency."""
    for before, after in gaps:
        if before * (1 + SAME_FREQUENCY) < high_hz and low_hz < after * (1 - SAME_FREQUENCY):
            return before, after
    return None


def gap_in_words(gap: Gap) -> str:
    return f"the gap from {gap[0] / 1e6:.10g} to {gap[1] / 1e6:.10g} MHz, where nothing is measured"


@dataclass(frozen=True, eq=False)
class Sweep:
    """Γ at rising frequencies. `u95_shared` is the part of `u95` that does not average out among them.

    An analyser's file states no uncertainty: both are None then. `missing_hz` were swept, but gave no Γ.
    """

    freq_hz: Reals
    gamma: Complexes
    u95: Reals | None = None
    u95_shared: Reals | None = None
    missing_hz: Reals = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(
        cls, freq_hz: ArrayLike, gamma: ArrayLike, u95: ArrayLike | None = None, u95_shared: ArrayLike = 0.0
    ) -> Self:
        """Makes a sweep from points in any order. Those whose Γ or u95 is NaN count as missing.

        Raises `InputError` for unequal lengths, a repeated or negative frequency, or a u95 that is not
        positive.
        """
        try:
            columns = np.broadcast_arrays(
                *map(np.atleast_1d, (freq_hz, gamma, 1.0 if u95 is None else u95, u95_shared))
            )
        except ValueError:
            raise InputError("a sweep needs as many values as frequencies") from None
        order = np.argsort(columns[0])
        known = np.isfinite(sum(columns))[order]  # a NaN in any column makes the sum NaN
        kept, missing_hz = order[known], columns[0][order[~known]].astype(float)
        freq, values, whole, shared = (column[kept] for column in columns)
        if (np.diff(freq) <= 0).any() or (freq < 0).any() or (whole <= 0).any():
            raise InputError("a sweep has each frequency once, none negative, and every u95 above 0")
        bare = cls(freq.astype(float), values.astype(complex), missing_hz=missing_hz)
        if u95 is None:
            return bare
        return replace(bare, u95=whole.astype(float), u95_shared=np.minimum(shared, whole))

    def __len__(self) -> int:
        return len(self.freq_hz)

    @property
    def swept_hz(self) -> Reals:
        """All frequencies, with the missing ones, so that they stay the same as readings come and go."""
        return np.union1d(self.freq_hz, self.missing_hz)

    @property
    def gaps_hz(self) -> list[Gap]:
        """The stretches that were not swept, as between the two bands of an antenna."""
        return gaps_in(self.swept_hz)

    @property
    def unmeasured_hz(self) -> list[Gap]:
        """The gaps, each widened over the missing points beside it as far as the next good one."""
        wide = set()
        for before, after in self.gaps_hz:
            below, above = np.split(self.freq_hz, [self.freq_hz.searchsorted(after)])
            wide.add((float(below[-1]) if len(below) else before, float(above[0]) if len(above) else after))
        return sorted(wide)

    def only(self, kept: Mask | Integers) -> "Sweep":
        """Gives a sweep of just these points, as if no others had been swept: it has no `missing_hz`."""
        u95 = None if self.u95 is None else self.u95[kept]
        u95_shared = None if self.u95_shared is None else self.u95_shared[kept]
        return Sweep(self.freq_hz[kept], self.gamma[kept], u95, u95_shared)

    def without(self, dropped: Mask) -> "Sweep":
        """Gives the sweep less these points. `missing_hz` stays as it is."""
        return replace(self.only(~dropped), missing_hz=self.missing_hz)

    def within(self, low_hz: float, high_hz: float) -> "Sweep":
        """Gives the part of the sweep between two frequencies, both included."""

        def inside(freq_hz: Reals) -> Mask:
            return (freq_hz >= low_hz * (1 - SAME_FREQUENCY)) & (freq_hz <= high_hz * (1 + SAME_FREQUENCY))

        return replace(self.only(inside(self.freq_hz)), missing_hz=self.missing_hz[inside(self.missing_hz)])

    def converted(self, old_z0: float, new_z0: float) -> "Sweep":
        """Renormalizes the sweep from one reference impedance to another.

        With s = (old − new) / (old + new), Γ′ = (Γ + s) / (1 + s·Γ).
        Errors scale by (1 − s²) / |1 + s·Γ|².
        """
        step = (old_z0 - new_z0) / (old_z0 + new_z0)
        loop = 1 + step * self.gamma
        scale = (1 - step**2) / np.abs(loop) ** 2
        u95, shared = (None if one is None else one * scale for one in (self.u95, self.u95_shared))
        return replace(self, gamma=(self.gamma + step) / loop, u95=u95, u95_shared=shared)

    def positions(self, freq_hz: Reals) -> Integers:
        """Gives the index of each of these frequencies in the sweep, or −1 where it has no such point."""
        if not len(self):
            return np.full(len(freq_hz), -1)
        midpoints_hz = (self.freq_hz[1:] + self.freq_hz[:-1]) / 2
        nearest = np.searchsorted(midpoints_hz, freq_hz)
        return np.where(np.abs(self.freq_hz[nearest] - freq_hz) <= SAME_FREQUENCY * freq_hz, nearest, -1)

    def require_points(self, fewest: int, subject: str) -> None:
        """Raises `NoResult`, which names the `subject`, if there are fewer good points than `fewest`."""
        if len(self) < fewest:
            raise NoResult(f"{subject} needs {fewest} good points, and there are {len(self)}")

    def require_points_for(self, kind: str) -> None:
        """Raises `NoResult` if there are too few good points for a "resonance" or a "cable"."""
        self.require_points(FEWEST_POINTS[kind], f"a {kind}")

    def errors(self) -> "Errors | None":
        """Converts the stated u95 to each point's own and shared variance, or gives None if none is stated.

        Variances add, so own = u95² − u95_shared², and each is σ² = (u95 / `U95_PER_SIGMA`)².
        """
        if self.u95 is None:
            return None
        shared = np.zeros(len(self)) if self.u95_shared is None else np.square(self.u95_shared)
        own = np.maximum(self.u95**2 - shared, _LEAST_OWN * self.u95**2)
        return Errors(self.gamma, own / U95_PER_SIGMA**2, shared / U95_PER_SIGMA**2)


@dataclass(frozen=True, eq=False)
class Errors:
    """Each point's variance along either axis: its `own`, and that of an error `shared` by all.

    What is left of a calibration's error, and of drift, is a smooth function of Γ. So the shared error is
    a + b·Γ + c·Γ* + d·Γ² + e·|Γ|² + f·Γ*², with random coefficients that are the same at every point.
    """

    gamma: Complexes
    own: Reals
    shared: Reals

    def deviation(self, sensitivity: Complexes) -> Reals:
        """Gives the standard deviations of results that move by Σ Re(s·ΔΓ), with s as (results, points).

        Own errors add as variances, Σ |s|²·own. Each mode m of the shared error adds over the points first,
        and so gives |Σ s·√shared·m|².
        """
        by_mode = (sensitivity * np.sqrt(self.shared)) @ shared_modes(self.gamma).T
        together = np.sum(np.abs(by_mode) ** 2, axis=-1)
        return np.asarray(np.sqrt(np.abs(sensitivity) ** 2 @ self.own + together))


def shared_modes(g: Complexes) -> Complexes:
    """Gives the terms of a shared error at these Γ, (6, points), for a variance of 1 at every point."""
    curved = _CURVATURE * np.array([g * g, g * g.conj(), (g * g).conj()])
    modes = np.array([np.ones_like(g), g, g.conj(), *curved])
    return np.asarray(modes / np.linalg.norm(modes, axis=0))


def stacked(values: Complexes) -> Reals:
    """Stacks the real parts above the imaginary ones, as a real least-squares solver takes them."""
    return np.concatenate([values.real, values.imag])


def fit_sensitivity(jacobian: Complexes, weights: Reals) -> Complexes:
    """Gives how a fit's parameters move with each point's Γ, as the s of `Errors.deviation`.

    The parameters are real, and minimize Σ w·|Γ − model|².

    `jacobian` is J = ∂model/∂parameter, as (points, parameters). The parameters move by (√w·J)⁺·√w·ΔΓ, with
    real and imaginary parts stacked. Of that pseudo-inverse's two halves a and b, s = (a − j·b)·√w.
    """
    root = np.sqrt(weights)
    weighted = stacked(jacobian * root[:, None])
    scale = np.linalg.norm(weighted, axis=0)  # so that no parameter is cut off for its unit
    real, imag = np.split(np.linalg.pinv(weighted / scale) / scale[:, None], 2, axis=1)
    return np.asarray((real - 1j * imag) * root)
