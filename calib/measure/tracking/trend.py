"""The drift over recent rounds, as a straight line: state = x + s·(u − u₀).

u is the temperature, or the time where there is no thermometer, and u₀ is that of the latest round. The
estimate is recursive least squares. How much of the past it keeps is chosen anew for each round, as whatever
would have predicted that round best: much on a steady ramp, and nothing after a step.
"""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Integers, Reals
from calib.measure.tracking.bayes import Normal, likelier_sizes
from calib.measure.tracking.model import GROUPS
from calib.measure.tracking.round import RoundFit

# The weights tried for the past. The largest averages over 1/(1 − 0.85), or about 7, rounds: a longer memory
# would have less noise, but lag where the drift is not straight.
_MEMORIES = (0.85, 0.5, 0.1, 0.0)
_PASSES = 2  # few, since the sizes start from the round's and the last trend's
_JITTER = 1e-9  # on the diagonal of the correlations, so that rounding cannot fail their Cholesky root


@dataclass(frozen=True, eq=False)
class Trend:
    """The fitted line. `mean` is x followed by s, and `slope_sizes` is the prior's sigma of s, by group."""

    normal: Normal  # of x and s
    mean: Reals
    root: Reals  # the Cholesky root of their covariance
    slope_sizes: Reals

    @property
    def slope(self) -> Reals:
        """The change s of the state for each °C, or for each second with no thermometer."""
        return self.mean[len(self.mean) // 2 :]

    def states(self, steps: Reals) -> Reals:
        """Returns the state on the line at each of n steps from u₀, as (n, size)."""
        return np.asarray(self.mean[: len(self.slope)] + steps[:, None] * self.slope)

    def errors(self, by_state: Reals, steps: Reals) -> Reals:
        """Returns the line's independent 1σ errors in linear functions of the state, at n steps from u₀.

        `by_state`, (…, n, size), has the functions' coefficients. The result is (…, n, 2·size).
        """
        return np.asarray(np.concatenate([by_state, by_state * steps[:, None]], axis=-1) @ self.root)


def _moved(normal: Normal, step: float) -> Normal:
    """Re-expresses the normal equations of (x, s) about an origin that is `step` further on.

    The old (x, s) is T·(x′, s′) = (x′ − step·s′, s′), so H becomes H·T.
    """
    back = np.kron([[1, -step], [0, 1]], np.eye(len(normal.vector) // 2))
    return Normal(back.T @ normal.matrix @ back, back.T @ normal.vector)


def extended(trend: Trend | None, step: float, fit: RoundFit, groups: Integers, slope_guess: float) -> Trend:
    """Returns the trend with one more round, `step` after the last, or starts a trend if there is none.

    `slope_guess` is in nominal degrees per unit of u.
    """
    size = len(groups)
    own = fit.normal.times(1 / max(1.0, fit.misfit))  # a misfit counts as noise
    # A round at u₀ says nothing of the slope s.
    normal = Normal(np.pad(own.matrix, (0, size)), np.pad(own.vector, (0, size)))
    groups = np.concatenate([groups, groups + GROUPS])  # the slopes have sizes of their own
    sizes = guesses = np.append(fit.sizes, np.full(GROUPS, slope_guess))
    if trend:
        sizes = np.append(fit.sizes, np.maximum(trend.slope_sizes, slope_guess))
        normal += _best_past(_moved(trend.normal, step), normal, sizes[groups])
    for _ in range(_PASSES):
        mean, covariance = normal.posterior(sizes[groups])
        sizes = likelier_sizes(mean, covariance, groups, sizes, guesses)
    return Trend(normal, mean, _root(covariance), sizes[GROUPS:])


def _best_past(past: Normal, latest: Normal, prior: Reals) -> Normal:
    """Returns the past rounds' equations, faded by the weight that best predicts the latest round.

    That weight maximizes ln P(latest | past) = ln P(both) − ln P(past).
    """
    faded = [past.times(memory) for memory in _MEMORIES]
    return max(faded, key=lambda kept: (kept + latest).log_evidence(prior) - kept.log_evidence(prior))


def _root(covariance: Reals) -> Reals:
    """Returns the Cholesky root R of a covariance, with R·Rᵀ = C.

    It is taken of the correlations, since states and slopes differ widely in scale.
    """
    scale = np.sqrt(covariance.diagonal())
    correlation = covariance / scale / scale[:, None]
    return np.asarray(scale[:, None] * np.linalg.cholesky(correlation + _JITTER * np.eye(len(scale))))
