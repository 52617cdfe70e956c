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
from calib.sensing.cable.peaks import VALLEY, Peak, groups
from calib.sensing.cable.result import Reflection as Reflection  # released under this path too
from calib.sensing.sweep import Errors, fit_sensitivity, stacked
from calib.statistics import student95

MOST_TERMS = 32  # all are fitted anew for each that is added, so this bounds the time
_POINTS_PER_TERM = 3  # six numbers for its four parameters, so that a third is left to show the noise
_APART_BINS = 1.25  # a new term starts no closer to another, or the two would fit each other
_PADDING = 8  # samples of the transform in a bin, so a term starts within 1/16 bin of its peak
_FALSE_ALARMS = 1e-4  # the share of sweeps in which noise alone makes a reflection
_SHARED_SIGMAS = 3  # a shared error does not average out in the transform, so this much of it is in the floor
_LOOK_AHEAD = 2  # reflections that have yet to be taken out can pass for noise
_WORTH_A_FIT = 0.5  # of `smallest`: a peak's height is only a first guess at its term's size
_STEEPEST = 6.0  # α, in nepers over the span: 52 dB from one end to the other
_FURTHEST_BINS = 1.0  # that one fit may move a term, so that it stays with its own peak
_LEAST_GAIN, _MOST_STEPS = 1e-4, 20  # a fit ends early, since the next term's fit carries it on
_LEAKAGE = 0.25  # what a reflection's imperfect shape leaves nearby, over what it leaves in its own lobe
_LEAST_VARIANCE = 1e-14  # so that a computed sweep with no noise still has a u95

# A term's parameters are Re a, Im a, α over the span, and τ in bins.
_PARAMETERS = 4
_RE, _IM, _FADE, _DELAY = range(_PARAMETERS)


def _amplitudes(terms: Reals) -> Complexes:
    return np.asarray(terms[:, _RE] + 1j * terms[:, _IM])


def _sizes(terms: Reals) -> Reals:
    return np.asarray(np.hypot(terms[:, _RE], terms[:, _IM]))


class Terms:
    """The terms that are fitted to one sweep, down to the size `smallest`. The constructor searches.

    `terms` has a row of parameters for each, and `floor` is the least size that counts. Throughout, x is the
    frequency in spans from f_c.
    """

    def __init__(self, axis: Axis, gamma: Complexes, errors: Errors | None, smallest: float) -> None:
        self.axis, self.bins, index = axis, axis.bins, axis.index
        self._index, self._gamma, self._stated = index, gamma, errors
        self._x = index / self.bins - 0.5
        self._window = axis.window
        self._grid = np.arange(_PADDING * self.bins) / _PADDING
        tried: Reals = np.empty((0, _PARAMETERS))
        self.terms = tried
        self.floor = self._floor(tried, smallest)
        self.unfitted = 0.0  # the highest peak that there was no room for
        while len(tried) <= len(self.terms) + _LOOK_AHEAD:
            rest = self.transform(gamma - self.model(tried))
            peak = np.argmax(np.where(self._near(tried), 0, np.abs(rest)))
            if abs(rest[peak]) < _WORTH_A_FIT * smallest:
                break
            if len(tried) >= min(MOST_TERMS, len(index) // _POINTS_PER_TERM):
                self.unfitted = float(abs(rest[peak]))
                break
            new = [rest[peak].real, rest[peak].imag, 0, self._grid[peak]]
            tried = self._refined(np.array([*tried, new]))
            floor = self._floor(tried, smallest)
            sound = _sizes(tried) > floor
            if sound.sum() > len(self.terms):
                self.terms, self.floor = tried[sound], floor
        self.floor = max(self.floor, self.unfitted)

    def down_to(self, smallest: float) -> "Terms":
        """Searches the same sweep anew, down to another size."""
        return Terms(self.axis, self._gamma, self._stated, smallest)

    def transform(self, values: Complexes) -> Complexes:
        """Gives the windowed inverse transform of `values`, Σ w·Γ·exp(2πj·τ·x), at each τ of the grid.

        The FFT counts x from the first point. The factor exp(−πj·τ) moves that to the middle of the sweep.
        """
        spread = np.zeros(len(self._grid), dtype=complex)
        spread[self._index] = self._window * values
        return np.asarray(np.fft.ifft(spread, norm="forward") * np.exp(-1j * np.pi * self._grid))

    def _waves(self, terms: Reals) -> Complexes:
        """Gives each term's exp(−(α + 2πj·τ)·x), without its amplitude, as (points, terms)."""
        return np.exp(-self._x[:, None] * (terms[:, _FADE] + 2j * np.pi * terms[:, _DELAY]))

    def model(self, terms: Reals) -> Complexes:
        """Gives the Γ that these terms add up to, at each point of the sweep."""
        return self._waves(terms) @ _amplitudes(terms)

    def _jacobian(self, terms: Reals) -> Complexes:
        """Gives the model's derivatives by every term's parameters, as (points, 4·terms).

        Of a·e, with e = exp(−(α + 2πj·τ)·x), they are e, j·e, −x·a·e and −2πj·x·a·e.
        """
        waves = self._waves(terms)
        tilted = -self._x[:, None] * waves * _amplitudes(terms)
        return np.stack([waves, 1j * waves, tilted, 2j * np.pi * tilted], axis=-1).reshape(len(waves), -1)

    def _refined(self, terms: Reals) -> Reals:
        """Refits all terms by windowed least squares. α is bounded about 0, and τ about where it is now."""
        root, reach = np.sqrt(self._window), np.array([np.inf, np.inf, _STEEPEST, _FURTHEST_BINS])
        centre = np.zeros_like(terms)
        centre[:, _DELAY] = terms[:, _DELAY]

        def misfit(p: Reals) -> Reals:
            return stacked(root * (self.model(p.reshape(terms.shape)) - self._gamma))

        def slopes(p: Reals) -> Reals:
            return stacked(root[:, None] * self._jacobian(p.reshape(terms.shape)))

        return least_squares(
            misfit,
            terms.ravel(),
            slopes,
            bounds=((centre - reach).ravel(), (centre + reach).ravel()),
            x_scale="jac",
            ftol=_LEAST_GAIN,
            max_nfev=_MOST_STEPS,
        ).x.reshape(terms.shape)

    def _near(self, terms: Reals) -> Mask:
        """Marks the places of the grid that are too close to a term to start another."""
        away = apart(self._grid[:, None], terms[:, _DELAY], self.bins)
        return np.asarray((away < _APART_BINS).any(axis=1))

    def _errors(self, terms: Reals) -> tuple[Errors, float]:
        """Gives the points' errors, and the degrees of freedom with which those are known.

        They are the stated errors, or the scatter about the fit if that is greater.

        Noise r gives a transform T whose |T|² is exponential, with a median of ln 2·Σ w²·E|r|².
        """
        count, rest = len(self._index), self._gamma - self.model(terms)
        dof = 2 * count - terms.size
        # The median, since a reflection that is still in it takes few bins.
        typical = np.median(np.abs(self.transform(rest)) ** 2) / math.log(2) / np.sum(self._window**2)
        seen = min(typical * count, np.sum(np.abs(rest) ** 2)) / dof + _LEAST_VARIANCE
        if self._stated is None:
            return Errors(self._gamma, np.full(count, seen), np.zeros(count)), dof
        own, shared = self._stated.own, self._stated.shared
        understated = max(1.0, seen / np.mean(own + shared))
        return Errors(self._gamma, own * understated, shared), math.inf

    def _floor(self, terms: Reals, smallest: float) -> float:
        """Gives the least size of a real term: above what noise, the shared error or leakage would make.

        Noise takes |T|² past k times its mean, 2·Σ w²·σ², with a chance of e⁻ᵏ. Counting two chances in each
        bin, k = ln(2·bins / `_FALSE_ALARMS`). If σ is itself estimated, Fisher's tail (1 + 2·k/ν)^(−ν/2)
        replaces e⁻ᵏ. Here ν is half the degrees of freedom, as a windowed median makes poor use of them.
        """
        errors, dof = self._errors(terms)
        rarity = math.log(2 * self.bins / _FALSE_ALARMS)
        if math.isfinite(dof):  # the noise's own size is only an estimate
            rarity = dof / 4 * math.expm1(4 * rarity / dof)
        noise = math.sqrt(2 * rarity * (self._window**2 @ errors.own))
        rest = np.abs(self.transform(self._gamma - self.model(terms)))
        leaked = _LEAKAGE * rest[self._near(terms)].max(initial=0)
        shared = _SHARED_SIGMAS * math.sqrt(self._window @ errors.shared)
        return float(max(smallest, noise + shared, leaked))

    def _head(self, group: Integers) -> int:
        """Gives the index of a group's *head*, the term that fixes its distance.

        That is the strongest, weighted by the group's transform at its place, since large terms may cancel.
        """
        terms = self.terms[group]
        plain = np.exp(2j * np.pi * terms[:, _DELAY, None] * self._x)
        height = np.abs(plain @ (self._window * self.model(terms)))
        return int(group[np.argmax(height * _sizes(terms))])

    def _peak(self, group: Integers, errors: Errors, dof: float, sensitivity: Complexes) -> Peak:
        """Makes one peak of a group of terms: it lies at the head, and its size is the windowed RMS of all.

        With W the sum of the terms, size = √Σ w·|W|², which a parameter p moves by Σ w·Re(W*·∂W/∂p) / size.
        The distance's u95 also holds the terms' RMS distance from the head.
        """
        terms = self.terms[group]
        wave, sizes = self.model(terms), _sizes(terms)
        size, head = math.sqrt(self._window @ np.abs(wave) ** 2), self._head(group)
        own_parameters = (_PARAMETERS * group[:, None] + np.arange(_PARAMETERS)).ravel()
        size_gradient = ((self._window * wave.conj()) @ self._jacobian(terms)).real / size
        of_size = size_gradient @ sensitivity[own_parameters]
        of_delay = sensitivity[_PARAMETERS * head + _DELAY]
        delay_u95, size_u95 = student95(dof) * errors.deviation(np.array([of_delay, of_size]))
        delay = self.terms[head, _DELAY]
        extent = math.sqrt(np.average(apart(terms[:, _DELAY], delay, self.bins) ** 2, weights=sizes))
        # The slope of a line through ln |wave|. Its error is that of the level, over the spread of x.
        (x_variance, covariance), _ = np.cov(self._x, np.log(np.abs(wave)), aweights=self._window, ddof=0)
        fade, fade_u95 = -covariance / x_variance, size_u95 / size / math.sqrt(x_variance)
        # Only at a frequency of the grid is the phase the same on every lap of the range.
        middle_x = (self.bins // 2) / self.bins - 0.5
        turned = np.exp(-2j * np.pi * terms[:, _DELAY] * middle_x)
        return Peak(
            distance_m=self.axis.unwrapped(delay, sizes.max()) * self.axis.bin_m,
            distance_u95_m=math.hypot(delay_u95, extent) * self.axis.bin_m,
            size=size,
            size_u95=float(size_u95),
            fade=float(fade - fade_u95),
            phase=float(np.angle(turned @ _amplitudes(terms))),
        )

    def _shows(self, peak: Peak, profile: Reals) -> bool:
        """Checks that the profile has half of this peak's size at its place, or a summit above the floor.

        Terms that it does not show live at the sweep's ends, where they only mend a neighbour's shape.
        """
        away = apart(self._grid, peak.distance_m / self.axis.bin_m, self.bins)
        summit = np.argmax(np.where(away < RESOLUTION_BINS, profile, 0))
        stands_out = away[summit] < RESOLUTION_BINS / 2 and profile[summit] > self.floor
        return bool(stands_out or profile[np.argmin(away)] > VALLEY * peak.size)

    def peaks(self) -> list[Peak]:
        """Lists the peaks that are above the floor and show in the profile, by distance."""
        if not len(self.terms):
            return []
        errors, dof = self._errors(self.terms)
        sensitivity = fit_sensitivity(self._jacobian(self.terms), self._window)
        found = (self._peak(group, errors, dof, sensitivity) for group in self._groups())
        profile = np.abs(self.transform(self._gamma))
        return sorted(peak for peak in found if peak.size > self.floor and self._shows(peak, profile))

    def peaks_with(self, deeper: "Terms") -> list[Peak]:
        """Lists this search's peaks, and those of a `deeper` one that are resolved from all terms of this.

        A deeper search spends further terms on the shape of what is already known, such as a DC block's tail.
        They grow large and cancel, and would move a peak or split it.
        """
        taken, bin_m = self.terms[:, _DELAY], self.axis.bin_m
        further = (
            peak
            for peak in deeper.peaks()
            if (apart(peak.distance_m / bin_m, taken, self.bins) > RESOLUTION_BINS).all()
        )
        return sorted([*self.peaks(), *further])

    def _groups(self) -> list[Integers]:
        return groups(self.terms[:, _DELAY], _sizes(self.terms), self.bins)

    @property
    def delays(self) -> Reals:
        """Each term's delay in bins, on the same lap of the range as the peak that it belongs to."""
        delays, sizes = self.terms[:, _DELAY].copy(), _sizes(self.terms)
        for group in self._groups():
            head = self._head(group)
            place = self.axis.unwrapped(delays[head], sizes[group].max())
            delays[group] -= self.bins * np.rint((delays[group] - place) / self.bins)
        return delays
