"""Pools recent residuals, to find a drift that is too small to show in any single one."""

import math

import numpy as np

from calib.arrays import Reals

# In readings. The first shows a large drift soon, and the longer ones a smaller drift later. The last
# outlasts a load's stay where the drift does not show.
_WINDOWS = (12, 100, 800)
# One reading's excess counts for no more than 4² above twice the short mean, and never for more than about
# 14². So one wild reading, or a passing fault, is not drift, and a lasting rise is still followed.
_LARGEST_RISE, _LARGEST_SQUARE = 16.0, 200.0
# The drift is taken to be this many times what shows. Much of a diode's drift is common to all four, and
# moves Γ with little disagreement.
_UNSEEN = 2.0
_CHANCE = 1.0  # standard deviations of the mean, put down to noise: more would hide a small drift


class ResidualPool:
    """Running means of the readings' squared residuals, from which the size of a drift is estimated.

    A drift of d nominal degrees makes E(r²) = e + d²·g, so d² = mean(r² − e) / mean(g). Here r is a reading's
    residual, e its expected square, and g what one nominal degree adds to that. The means are exponential:
    over a window of n, each reading has the weight 1/n.
    """

    def __init__(self) -> None:
        self._excess = [0.0] * len(_WINDOWS)
        self._gain = 0.0

    @property
    def excess(self) -> float:
        """How far the mean r² exceeds its expectation beyond chance, in the window where that is most.

        By noise alone r² has the variance 2, and its mean has 2/(2·n − 1), or about 1/n.
        """
        windows = zip(self._excess, _WINDOWS, strict=True)
        return max(0.0, *(mean - _CHANCE / math.sqrt(window) for mean, window in windows))

    def forget(self) -> None:
        """Discards the excess that past residuals have built up."""
        self._excess = [0.0] * len(_WINDOWS)

    def add(self, squares: Reals, expected: Reals, gains: Reals) -> Reals:
        """Adds readings' r², e and g to the means, and returns the d² to allow for after each reading.

        A reading whose r² is NaN leaves the means as they are.
        """
        surplus, found = np.minimum(squares - expected, _LARGEST_SQUARE), []
        for excess, gain in zip(surplus.tolist(), gains.tolist(), strict=True):
            if math.isfinite(excess + gain):
                excess = min(excess, _LARGEST_RISE + 2 * self._excess[0])
                self._excess = [
                    mean + (excess - mean) / n for mean, n in zip(self._excess, _WINDOWS, strict=True)
                ]
                if self._gain:
                    self._gain += (gain - self._gain) / _WINDOWS[0]
                else:
                    self._gain = gain
            found.append(_UNSEEN**2 * self.excess / self._gain if self._gain else 0.0)
        return np.array(found)
