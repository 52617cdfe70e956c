"""The dips that ∣Γ∣ shows, with no model: a fitted circle must account for the deepest."""

import numpy as np

from calib.arrays import Reals
from calib.sensing.resonance.fit import Fit
from calib.sensing.sweep import Sweep

_DEEP, _DEEP_RATIO = 0.1, 0.7  # more than a connector's ripple, and 3 dB under its shoulders
_AT_F0 = 0.1  # bandwidths, since a sloping loss or a mismatch moves a dip by about that
_OWN_SHARE = 2 / 3  # of the deepest dip; of two that are more alike, either is a fair answer
_SLACK = 0.03  # of the diameter: a strongly overcoupled circle is large, and has hardly a dip
_TURNED = 0.1  # of the diameter, which is more than noise or a usual connector turns a circle by
_NOISE_DIP = 8.0  # σ; noise alone makes dips of up to 4 in 100 points, and up to 6 in 10,000


def _levels_and_depths(sweep: Sweep) -> tuple[Reals, Reals]:
    """Gives each point's smoothed |Γ|, and its depth under the lower of the highest points on its sides.

    So a slope has no depth. The smoothing is a median of three, so that a stray point has none either.
    """
    padded = np.pad(np.abs(sweep.gamma), 1, mode="edge")
    level = np.median([padded[:-2], padded[1:-1], padded[2:]], axis=0)
    highest_before = np.maximum.accumulate(level)
    highest_after = np.maximum.accumulate(level[::-1])[::-1]
    return level, np.minimum(highest_before, highest_after) - level


def has_deep_dip(sweep: Sweep) -> bool:
    """Checks whether |Γ| dips anywhere by more than a connector's ripple, and by 3 dB."""
    level, depth = _levels_and_depths(sweep)
    shoulder = level + depth
    return bool(((depth > _DEEP) & (level < _DEEP_RATIO * shoulder)).any())


def has_several_dips(fit: Fit, sigma: float, least_depth: float) -> bool:
    """Checks whether the sweep has more than one dip, deeper than `least_depth` and noise of `sigma`.

    It looks both in |Γ| and in what the fit leaves of that, since a slope hides dips.
    """
    level, _ = _levels_and_depths(fit.sweep)
    depth = min(max(least_depth, _NOISE_DIP * sigma), _DEEP)  # narrow dips pass for noise in a poor fit
    return any(_count_dips(one, depth) > 1 for one in (level, level - np.abs(fit.fitted)))


def _count_dips(level: Reals, depth: float) -> int:
    """Counts how often `level` falls and rises again, each by more than `depth`."""
    count, extreme, has_fallen = 0, level[0], False
    for value in level.tolist():
        extreme = min(extreme, value) if has_fallen else max(extreme, value)
        if abs(value - extreme) > depth:
            count, extreme, has_fallen = count + has_fallen, value, not has_fallen
    return count


def dips_elsewhere(trace: Sweep, fit: Fit, sigma: float) -> bool:
    """Checks whether the fit's f₀ misses the bottom of its own dip, or the trace has a far deeper dip.

    `sigma` is the noise of a point.
    """
    _, depth = _levels_and_depths(trace)
    away_hz = np.abs(trace.freq_hz - fit.f0_hz)

    def deepest_within(bandwidths: float) -> float:
        return float(depth[away_hz <= away_hz.min() + bandwidths * fit.bandwidth_hz].max())

    at_f0, own = deepest_within(_AT_F0), deepest_within(1)
    slack = _NOISE_DIP * sigma + _SLACK * fit.diameter
    misses_its_bottom = own > at_f0 + slack
    has_a_deeper = depth.max() > own / _OWN_SHARE + slack
    return bool(misses_its_bottom or has_a_deeper) or _is_turned(fit)


def _is_turned(fit: Fit) -> bool:
    """Checks whether the fitted circle itself dips away from f₀. That shows even in a dip cut short."""
    size, away_hz = np.abs(fit.fitted), np.abs(fit.sweep.freq_hz - fit.f0_hz)
    at_f0 = size[away_hz <= away_hz.min() + _AT_F0 * fit.bandwidth_hz].min()
    return bool(at_f0 > size.min() + _TURNED * fit.diameter)
