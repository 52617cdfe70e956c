"""Takes a sweep apart into reflections.

The sweep is taken to be Σ a·exp(−(α + 2πj·τ)·(f − f_c)), with a term for each reflection; α lets it grow or
fade across the band. The highest peak of the windowed inverse transform starts a term, all terms are fitted,
and the search goes on in what is left. So a side lobe leaves with its cause, and missing points do no harm.
"""

import math

import numpy as np
from scipy.optimize import least_squares

from calib.arrays import Complexes, Integers, Mask, Reals
from calib.sensing.cable.axis import RESOLUTION_BINS, Axis, apart
from calib.sensing.cable.peaks import Peak, groups
from calib.sensing.sweep import Errors, fit_sensitivity, stacked
from calib.statistics import student95

MOST_TERMS = 32
_APART_BINS = 1.25  # a new term starts no closer to another, or the two would fit each other
_PADDING = 8
_FALSE_ALARMS = 1e-4  # a sweep
_LOOK_AHEAD = 2  # reflections that have yet to be taken out can pass for noise
_STEEPEST = 6.0  # α, in nepers over the span
_LEAKAGE = 0.25  # what a reflection's imperfect shape leaves nearby, over what it leaves in its own lobe


class Terms:
    """The reflections of one sweep. A term's parameters are Re a, Im a, α over the span, and τ in bins."""

    def __init__(self, axis: Axis, gamma: Complexes, errors: Errors | None, smallest: float) -> None:
        self.axis, self.bins, index = axis, axis.bins, axis.index
        self._index, self._gamma, self._stated = index, gamma, errors
        self._x = index / self.bins - 0.5
        self._window = axis.window
        self._grid = np.arange(_PADDING * self.bins) / _PADDING
        tried: Reals = np.empty((0, 4))
        self.terms = tried
        self.floor = self._floor(tried, smallest)
        self.unfitted = 0.0  # the highest peak that there was no room for
        while len(tried) <= len(self.terms) + _LOOK_AHEAD:
            rest = self.transform(gamma - self.model(tried))
            peak = np.argmax(np.abs(rest) * ~self._near(tried))
            if abs(rest[peak]) < smallest / 2:
                break
            if len(tried) >= min(MOST_TERMS, len(index) // 3):
                self.unfitted = float(abs(rest[peak]))
                break
            tried = self._refined(np.array([*tried, [rest[peak].real, rest[peak].imag, 0, self._grid[peak]]]))
            floor = self._floor(tried, smallest)
            if (sound := np.hypot(tried[:, 0], tried[:, 1]) > floor).sum() > len(self.terms):
                self.terms, self.floor = tried[sound], floor
        self.floor = max(self.floor, self.unfitted)

    def down_to(self, smallest: float) -> "Terms":
        """Another search of the same sweep."""
        return Terms(self.axis, self._gamma, self._stated, smallest)

    def transform(self, values: Complexes) -> Complexes:
        """Σ w·Γ·exp(2πj·τ·x), for each τ of the grid."""
        spread = np.zeros(len(self._grid), dtype=complex)
        spread[self._index] = self._window * values
        return np.asarray(np.fft.ifft(spread, norm="forward") * np.exp(-1j * np.pi * self._grid))

    def _waves(self, terms: Reals) -> Complexes:
        return np.exp(-self._x[:, None] * (terms[:, 2] + 2j * np.pi * terms[:, 3]))

    def model(self, terms: Reals) -> Complexes:
        return self._waves(terms) @ (terms[:, 0] + 1j * terms[:, 1])

    def _jacobian(self, terms: Reals) -> Complexes:
        waves = self._waves(terms)
        tilted = -self._x[:, None] * waves * (terms[:, 0] + 1j * terms[:, 1])
        return np.stack([waves, 1j * waves, tilted, 2j * np.pi * tilted], axis=-1).reshape(len(waves), -1)

    def _refined(self, terms: Reals) -> Reals:
        root, reach = np.sqrt(self._window), np.array([np.inf, np.inf, _STEEPEST, 1.0])
        centre = terms * [0, 0, 0, 1]

        def misfit(p: Reals) -> Reals:
            return stacked(root * (self.model(p.reshape(-1, 4)) - self._gamma))

        def slopes(p: Reals) -> Reals:
            return stacked(root[:, None] * self._jacobian(p.reshape(-1, 4)))

        return least_squares(
            misfit,
            terms.ravel(),
            slopes,
            bounds=((centre - reach).ravel(), (centre + reach).ravel()),
            x_scale="jac",
            ftol=1e-4,
            max_nfev=20,
        ).x.reshape(-1, 4)

    def _near(self, terms: Reals) -> Mask:
        return np.asarray((apart(self._grid[:, None], terms[:, 3], self.bins) < _APART_BINS).any(axis=1))

    def _errors(self, terms: Reals) -> tuple[Errors, float]:
        """The stated errors, or the scatter about the fit if that is greater, and the degrees of freedom."""
        count, rest = len(self._index), self._gamma - self.model(terms)
        dof = 2 * count - terms.size
        # The median, since a reflection that is still in it takes few bins.
        typical = np.median(np.abs(self.transform(rest)) ** 2) / math.log(2) / np.sum(self._window**2)
        seen = min(typical * count, np.sum(np.abs(rest) ** 2)) / dof + 1e-14
        if self._stated is None:
            return Errors(self._gamma, np.full(count, seen), np.zeros(count)), dof
        own = self._stated.own
        return Errors(
            self._gamma, own * max(1.0, seen / np.mean(own + self._stated.shared)), self._stated.shared
        ), math.inf

    def _floor(self, terms: Reals, smallest: float) -> float:
        """Above the highest peak that noise, the shared error or a neighbour's misfit would make."""
        errors, dof = self._errors(terms)
        rarity = math.log(2 * self.bins / _FALSE_ALARMS)
        if math.isfinite(dof):  # the noise's own size is in doubt
            rarity = dof / 4 * math.expm1(4 * rarity / dof)
        noise = math.sqrt(2 * rarity * (self._window**2 @ errors.own))
        rest = np.abs(self.transform(self._gamma - self.model(terms)))
        leaked = _LEAKAGE * rest[self._near(terms)].max(initial=0)
        return float(max(smallest, noise + 3 * math.sqrt(self._window @ errors.shared), leaked))

    def _head(self, group: Integers) -> int:
        """The strongest term, weighted by the group's transform at its place, as large terms may cancel."""
        terms = self.terms[group]
        plain = np.exp(2j * np.pi * terms[:, 3, None] * self._x)
        height = np.abs(plain @ (self._window * self.model(terms)))
        return int(group[np.argmax(height * np.hypot(terms[:, 0], terms[:, 1]))])

    def _peak(self, group: Integers, errors: Errors, dof: float, sensitivity: Complexes) -> Peak:
        """Its place is that of its head, and its size the windowed RMS of them all."""
        terms = self.terms[group]
        wave, sizes = self.model(terms), np.hypot(terms[:, 0], terms[:, 1])
        size, head = math.sqrt(self._window @ np.abs(wave) ** 2), self._head(group)
        own = (4 * group[:, None] + np.arange(4)).ravel()
        by_size = (self._window * wave.conj() @ self._jacobian(terms)).real / size @ sensitivity[own]
        delay_u95, size_u95 = student95(dof) * errors.deviation(
            np.array([sensitivity[4 * head + 3], by_size])
        )
        delay = self.terms[head, 3]
        extent = math.sqrt(np.average(apart(terms[:, 3], delay, self.bins) ** 2, weights=sizes))
        # The slope of a line through ln |wave|. Its error is that of the level, over the spread of x.
        (x_variance, covariance), _ = np.cov(self._x, np.log(np.abs(wave)), aweights=self._window, ddof=0)
        # Only at a frequency of the grid is the phase the same on every lap of the range.
        turned = np.exp(-2j * np.pi * terms[:, 3] * (self.bins // 2 / self.bins - 0.5))
        return Peak(
            distance_m=self.axis.unwrapped(delay, sizes.max()) * self.axis.bin_m,
            distance_u95_m=math.hypot(delay_u95, extent) * self.axis.bin_m,
            size=size,
            size_u95=float(size_u95),
            fade=float(-covariance / x_variance - size_u95 / size / math.sqrt(x_variance)),
            phase=float(np.angle(turned @ (terms[:, 0] + 1j * terms[:, 1]))),
        )

    def peaks(self) -> list[Peak]:
        """Those above the floor, by distance."""
        if not len(self.terms):
            return []
        errors, dof = self._errors(self.terms)
        sensitivity = fit_sensitivity(self._jacobian(self.terms), self._window)
        found = (self._peak(group, errors, dof, sensitivity) for group in self._groups())
        return sorted(peak for peak in found if peak.size > self.floor)

    def peaks_with(self, deeper: "Terms") -> list[Peak]:
        """Its own peaks, and those of a deeper search that are resolved from all its terms.

        That search spends its further terms on the shape of what is already known, such as a DC block's tail.
        They grow large and cancel, and would move a peak or split it.
        """
        taken, bin_m = self.terms[:, 3], self.axis.bin_m
        further = (
            peak
            for peak in deeper.peaks()
            if (apart(peak.distance_m / bin_m, taken, self.bins) > RESOLUTION_BINS).all()
        )
        return sorted([*self.peaks(), *further])

    def _groups(self) -> list[Integers]:
        return groups(self.terms[:, 3], np.hypot(self.terms[:, 0], self.terms[:, 1]), self.bins)

    @property
    def delays(self) -> Reals:
        """Each term's, on the same lap of the range as the peak that it belongs to."""
        delays, sizes = self.terms[:, 3].copy(), np.hypot(self.terms[:, 0], self.terms[:, 1])
        for group in self._groups():
            head = self._head(group)
            place = self.axis.unwrapped(delays[head], sizes[group].max())
            delays[group] -= self.bins * np.rint((delays[group] - place) / self.bins)
        return delays
