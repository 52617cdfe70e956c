"""What repeated visits to the loads show: the board's drift during a capture, and the switch's scatter."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from calib.arrays import Reals, group_means, groups_of
from calib.capture import Capture
from calib.detectors.linearization import Linearization
from calib.detectors.noise import Noise
from calib.detectors.powers import Detectors
from calib.detectors.warming import bends
from calib.measure.estimator import Inverse, Solution

_USUAL_SCATTER = 2e-3  # of a power between visits; it only weighs the data against the prior
_USUAL_DRIFT = 0.02  # nepers over a capture: the prior on each aⱼ, which holds those that the visits hide
_SAME_TIME_S = 1e-6  # above the rounding of a mean of equal times
_NULL_DEPTH = 0.1  # weaker powers count as little as their additive noise would have them
_LOOSEST = 12.0  # times the typical variance: one loose load is not the switch
_MOST_FREQUENCIES = 32  # a sample of this many is enough to show the scatter


def without_drift(capture: Capture, linearization: Linearization | None) -> Capture:
    """Returns the capture with its drift taken out of the loads that were visited more than once.

    Their rows are referred to one moment, by δ ln P = (t − t₀)·Σ aⱼ·ξʲ.
    t₀ is the mean time of those rows. The aⱼ of each detector are fitted to how each load's rows differ from
    their own mean: P − P̄ = (t − t̄)·P̄·Σ aⱼ·ξʲ, by least squares with a prior about zero.
    """
    rows = np.flatnonzero(capture.at_usual_level())
    if capture.visit_s is None or not len(rows):
        return capture
    group, times = groups_of(capture.freq_hz[rows], capture.load[rows]), capture.visit_s[rows]
    off_the_mean = np.abs(times - group_means(times, group)[group]) > _SAME_TIME_S
    revisited = np.isin(group, group[off_the_mean])
    if not revisited.any():
        return capture
    rows, group, times = rows[revisited], groups_of(group[revisited]), times[revisited]
    times = (times - times.mean()) / np.ptp(times)
    detectors = Detectors(linearization)
    powers = detectors.powers(capture.values[rows])
    mean, typical = group_means(powers.value, group)[group], np.median(powers.value, axis=0)
    if not (typical > 0).all():
        return capture  # the diagnosis will name the detector
    shapes = bends(mean, typical) * mean[..., None]
    weight = 1 / np.hypot(mean, _NULL_DEPTH * typical) / _USUAL_SCATTER
    # (I − n·nᵀ)·diag(weight) drops each row's level too, as n is the unit vector along its weighted powers.
    along = mean * weight / np.linalg.norm(mean * weight, axis=1, keepdims=True)
    whiten = (np.eye(capture.detectors) - along[..., None] * along[:, None]) * weight[:, None]
    offsets = times - group_means(times, group)[group]
    design = np.einsum("nik,nkj,n->nikj", whiten, shapes, offsets).reshape(mean.size, -1)
    observed = np.einsum("nik,nk->ni", whiten, powers.value - mean).ravel()
    rates = np.linalg.solve(
        design.T @ design + np.eye(design.shape[1]) / _USUAL_DRIFT**2, design.T @ observed
    )
    excess = (shapes * rates.reshape(capture.detectors, -1)).sum(axis=2) * times[:, None]
    values = capture.values.copy()
    # Back to volts, by δV = δP / (dP/dV).
    values[rows] -= np.nan_to_num(
        excess / (powers.slope * detectors.direction(values[rows])), posinf=0, neginf=0
    )
    return replace(capture, values=values)


def switch_scatter(
    capture: Capture, linearization: Linearization | None, junctions: Mapping[int, tuple[Reals, Noise]]
) -> float:
    """Estimates the RMS change of Γ that a throw of the switch brings, or 0 if no visits show it.

    It is how much more the visits to a load differ than noise would. `junctions` has each matrix and noise.
    Successive visits, whose noise gives Γ the variances v₁ and v₂, have E|Γ₂ − Γ₁|² = 2·scatter² + v₁ + v₂.
    """
    if capture.visit_s is None:
        return 0.0
    usual, detectors = capture.at_usual_level(), Detectors(linearization)
    excesses, scales = [], []
    for freq_hz in list(junctions)[:: len(junctions) // _MOST_FREQUENCIES + 1]:
        (matrix, noise), rows = junctions[freq_hz], usual & (capture.freq_hz == freq_hz)
        if not rows.any():
            continue
        visit = groups_of(capture.load[rows], capture.visit_s[rows])
        powers = detectors.powers(capture.values[rows])
        mean, slope = group_means(powers.value, visit), group_means(powers.slope, visit)
        variance = noise.variance(mean, slope) / np.bincount(visit)[:, None]
        solution = Solution(Inverse.of(matrix[None]), mean.T, variance.T)
        load = capture.load[rows][np.unique(visit, return_index=True)[1]]
        successive = load[1:] == load[:-1]
        expected = (solution.noise.variance[1:] + solution.noise.variance[:-1])[successive] / 2
        excesses.append(np.abs(np.diff(solution.gamma))[successive] ** 2 / 2 - expected)
        scales.append(expected)
    if not excesses:
        return 0.0
    # One throw may serve every frequency, so the throws are few. Scant evidence gives a generous estimate:
    # a variance from n complex differences is uncertain by about 1/√n of itself, and that much is added.
    throws = max(1, *map(len, excesses))
    margin = 1 + 1 / np.sqrt(throws)
    return float(np.sqrt(margin * _pooled(np.concatenate(excesses), np.concatenate(scales))))


def _pooled(excess: Reals, noise: Reals) -> float:
    """Returns the weighted mean of the excess variances. Each scatters as its total, so weighs 1/total².

    Values that are not finite are left out, and outliers are capped. The mean is never below 0.
    """
    excess, noise = excess[np.isfinite(excess)], noise[np.isfinite(excess)]
    if not len(excess):
        return 0.0
    total = noise + max(0.0, float(np.median(excess)))
    return max(0.0, float(np.average(np.minimum(excess, _LOOSEST * total), weights=total**-2.0)))
