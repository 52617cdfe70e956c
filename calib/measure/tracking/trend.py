"""The drift over recent rounds, as a straight line: state = x + s·(u − u₀).

u is the temperature, or the time where there is no thermometer, and u₀ is that of the latest round. The
estimate is recursive least squares. How much of the past it keeps is chosen anew for each round, as whatever
would have predicted that round best: much on a steady ramp, and nothing after a step.
"""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Integers, Reals
from calib.measure.tracking.bayes import Normal, likelier_sizes
from calib.measure.tracking.round import RoundFit

_MEMORIES = (0.85, 0.5, 0.1, 0.0)
_PASSES = 2


@dataclass(frozen=True, eq=False)
class Trend:
    normal: Normal  # of x and s
    mean: Reals
    root: Reals  # of their covariance
    slope_sizes: Reals

    @property
    def slope(self) -> Reals:
        return self.mean[len(self.mean) // 2 :]

    def states(self, steps: Reals) -> Reals:
        return np.asarray(self.mean[: len(self.slope)] + steps[:, None] * self.slope)

    def errors(self, by_state: Reals, steps: Reals) -> Reals:
        """The independent 1σ errors of linear functions of the state, (…, n, size), at n steps from u₀."""
        return np.asarray(np.concatenate([by_state, by_state * steps[:, None]], axis=-1) @ self.root)


def _moved(normal: Normal, step: float) -> Normal:
    """The same knowledge, about an origin `step` further on."""
    back = np.kron([[1, -step], [0, 1]], np.eye(len(normal.vector) // 2))
    return Normal(back.T @ normal.matrix @ back, back.T @ normal.vector)


def extended(trend: Trend | None, step: float, fit: RoundFit, groups: Integers, slope_guess: float) -> Trend:
    """With one more round, `step` after the last. `slope_guess` is in nominal degrees per unit of u."""
    size, own = len(groups), fit.normal.times(1 / max(1.0, fit.misfit))
    normal = Normal(np.pad(own.matrix, (0, size)), np.pad(own.vector, (0, size)))
    groups, guesses = np.concatenate([groups, groups + 3]), np.append(fit.sizes, [slope_guess] * 3)
    sizes = guesses
    if trend:
        sizes = np.append(fit.sizes, np.maximum(trend.slope_sizes, slope_guess))
        pasts = [_moved(trend.normal, step).times(memory) for memory in _MEMORIES]
        prior = sizes[groups]
        normal += max(pasts, key=lambda past: (past + normal).log_evidence(prior) - past.log_evidence(prior))
    for _ in range(_PASSES):
        mean, covariance = normal.posterior(sizes[groups])
        sizes = likelier_sizes(mean, covariance, groups, sizes, guesses)
    scale = np.sqrt(covariance.diagonal())
    root = scale[:, None] * np.linalg.cholesky(covariance / scale / scale[:, None] + 1e-9 * np.eye(2 * size))
    return Trend(normal, mean, root, sizes[3:])
