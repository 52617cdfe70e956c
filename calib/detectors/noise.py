"""The detectors' noise, and its estimate from repeated readings."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Integers, Reals, group_means
from calib.detectors.powers import Powers
from calib.statistics import chi2_limit

LEAST_NOISE = 1e-7  # relative, so that readings with no noise have finite weights
_NULL_DEPTH = 1e-3  # a power of zero is not known infinitely well
_POOLING_DOF = 12  # a detector needs about this many repeats to show a noise of its own
_ITERATIONS = 40
_FIRST_NOISE = 1e-3  # of the power, and of the detector's output: where the iteration starts
_WILD = 50  # times the median scatter. Such a group is left out of the estimate
_ADDITIVE_EVIDENCE = 12  # twice the log likelihood ratio; one needless parameter gains that once in 2,000
_NOISIER_SIGMAS = 5  # for one group among thousands: chance gives that χ² once in 3 million
_OVERALL_SIGMAS = 3.3  # for all together, either way: chance gives that once in 1,000
_LEAST_FACTOR = 0.25  # so no groups are taken to have under half the pooled noise


@dataclass(frozen=True, eq=False)
class Noise:
    """Each detector's noise, as standard deviations of one reading.

    The source's jitter is no part of it, since that is common to the detectors and drops out.
    """

    relative: Reals
    additive: Reals  # in the unit of the detector's output
    balance: Reals  # a typical power, over the last detector's

    def level(self, powers: Reals) -> Reals:
        """Returns a measure of the source's power in each row, (n, 1), that needs no reference detector."""
        return np.asarray((powers / self.balance).mean(axis=-1, keepdims=True))

    def scale(self, powers: Reals) -> Reals:
        """Returns P² + (ε·P_typical)², the square of the power to which a relative error applies."""
        return np.asarray(powers**2 + (_NULL_DEPTH * self.balance * self.level(powers)) ** 2)

    def variance(self, powers: Reals, slope: Reals) -> Reals:
        """Returns the variance of each power, σ² = relative²·P² + (additive·dP/dV)². `slope` is dP/dV."""
        return self.relative**2 * self.scale(powers) + (self.additive * slope) ** 2


class Repeats:
    """Groups of repeated readings, whose scatter shows the noise once each row's level is taken out."""

    def __init__(self, powers: Powers, group: Integers) -> None:
        self._group = group
        self.count = np.bincount(group)
        self.mean, self.slope = group_means(powers.value, group), group_means(powers.slope, group)
        self._detectors = detectors = self.mean.shape[1]
        self.dof = (detectors - 1) * (self.count - 1)
        self._deviation = powers.value - self.mean[group]
        typical = np.median(np.abs(self.mean), axis=0)
        self._typical = np.where(typical > 0, typical, 1.0)
        self._balance = self._typical / self._typical[-1]
        self.floor = Noise(np.full(detectors, LEAST_NOISE), np.zeros(detectors), self._balance)
        self._lit = self.floor.level(self.mean)[:, 0] > 0
        self.mean[~self._lit] = self._typical  # stands in, so that the arithmetic stays finite

    def _weighted(self, variance: Reals) -> tuple[Reals, Reals]:
        """Returns W·d for each row's deviation d from its group's mean, and each group's diagonal of W.

        W = Σ⁻¹ − Σ⁻¹·P·Pᵀ·Σ⁻¹ / (Pᵀ·Σ⁻¹·P) is the weight that is left once the row's level has been fitted.
        """
        pull = self.mean / variance
        total = (pull * self.mean).sum(axis=1, keepdims=True)
        level = ((pull / total)[self._group] * self._deviation).sum(axis=1, keepdims=True)
        weighted = (self._deviation - level * self.mean[self._group]) / variance[self._group]
        return weighted, np.maximum(1 / variance - pull**2 / total, 0)

    def chi2(self, noise: Noise) -> Reals:
        """Returns the χ² of each group's scatter under this noise: Σ dᵀ·W·d over its rows."""
        variance = noise.variance(self.mean, self.slope)
        rows = (self._weighted(variance)[0] ** 2 * variance[self._group]).sum(axis=1)
        return np.asarray(np.bincount(self._group, rows) * self._lit)  # 0 for an unlit group, but NaN stays

    def estimate(self, dark_noise: Reals) -> Noise | None:
        """Estimates each detector's relative and additive noise, or returns None if the repeats do not vary.

        If `dark_noise` shows no additive part, one is included only where it fits clearly better.
        """
        scatter = self.chi2(self.floor) / np.maximum(self.dof, 1)
        if not (varied := scatter > 1).any():
            return None
        usable = self._lit & (scatter < _WILD * np.median(scatter[varied]))
        dof = np.where(usable, self.count - 1, 0)
        if dark_noise.all():
            noise = self._fit(dof, dark_noise)
            return Noise(noise.relative, np.maximum(noise.additive, dark_noise), self._balance)
        output = self._typical / np.median(self.slope, axis=0)
        plain = self._fit(dof, np.zeros(self._detectors))
        mixed = self._fit(dof, _FIRST_NOISE * np.nan_to_num(output, posinf=0))
        gain = self._deviance(plain, dof) - self._deviance(mixed, dof)
        return mixed if gain > _ADDITIVE_EVIDENCE else plain

    def _fit(self, dof: Integers, additive: Reals) -> Noise:
        """Fits the relative and the additive noise by restricted maximum likelihood.

        `additive` is the start. Each part θ of σ² = Σ θ·s is updated by θ ← θ·Σ s·(W·d)² / Σ dof·s·W. Each
        detector's estimate is drawn towards the pooled one.
        """
        shapes = np.stack([self.floor.scale(self.mean), (additive * self.slope) ** 2])
        parts = np.array([[_FIRST_NOISE**2], [1.0]]).repeat(self._detectors, axis=1)
        used = (shapes * (dof > 0)[:, None])[:, self._group]
        for _ in range(_ITERATIONS):
            weighted, precision = self._weighted((parts[:, None] * shapes).sum(axis=0))
            squares = parts**2 * (used * weighted**2).sum(axis=1)
            shares = parts * (shapes * precision * dof[:, None]).sum(axis=1)
            pooled = squares.sum(axis=1, keepdims=True) / (shares.sum(axis=1, keepdims=True) + 1e-300)
            parts = (squares + _POOLING_DOF * pooled) / (shares + _POOLING_DOF)
            parts[0] = np.maximum(parts[0], LEAST_NOISE**2)
        return Noise(np.sqrt(parts[0]), additive * np.sqrt(parts[1]), self._balance)

    def _deviance(self, noise: Noise, dof: Integers) -> float:
        """Returns −2·ln L of this noise, which is Σ dof·(ln det Σ + ln Pᵀ·Σ⁻¹·P) + χ²."""
        variance = noise.variance(self.mean, self.slope)
        volume = np.log(variance).sum(axis=1) + np.log((self.mean**2 / variance).sum(axis=1))
        return float(dof @ volume + self.chi2(noise)[dof > 0].sum())


def departures(chi2: Reals, dof: Integers) -> tuple[float, Reals]:
    """Finds how much noisier or quieter some groups are than the pooled noise, from the χ² of each.

    Returns factors on the variance: one for the groups as a whole, which is 1 unless they depart beyond
    chance, and one for each group, which is larger only for a group that is noisier still.
    """
    each = chi2 / np.maximum(dof, 1)
    if not dof.any():
        return 1.0, np.ones(len(dof))
    steady = chi2 <= chi2_limit(dof, _NOISIER_SIGMAS) * max(1.0, float(np.median(each[dof > 0])))
    total, count = chi2[steady].sum(), dof[steady].sum()
    as_pooled = chi2_limit(count, -_OVERALL_SIGMAS) <= total <= chi2_limit(count, _OVERALL_SIGMAS)
    overall = 1.0 if as_pooled else max(total / count, _LEAST_FACTOR)
    return overall, np.where(steady, overall, np.maximum(each, overall))
