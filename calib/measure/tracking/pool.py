"""The drift that recent residuals show together, where no one of them would."""

import math

import numpy as np

from calib.arrays import Reals

_WINDOWS = (12, 100, 800)  # readings: the last outlasts a load's stay where the drift does not show
_LARGEST_RISE, _LARGEST_SQUARE = 16.0, 200.0  # so that one wild reading, or a passing fault, is not drift
_UNSEEN = 2.0  # much of a diode's drift is common to all four, and moves Γ with little disagreement
_CHANCE = 1.0  # standard deviations of the mean, put down to noise


class ResidualPool:
    """A drift of d nominal degrees makes E(r²) = e + d²·g. So d² = mean(r² − e) / mean(g)."""

    def __init__(self) -> None:
        self._excess = [0.0] * len(_WINDOWS)
        self._gain = 0.0

    @property
    def excess(self) -> float:
        """Of the mean r² over what is expected, beyond chance."""
        return max(
            0.0,
            *(
                mean - _CHANCE / math.sqrt(window)
                for mean, window in zip(self._excess, _WINDOWS, strict=True)
            ),
        )

    def forget(self) -> None:
        self._excess = [0.0] * len(_WINDOWS)

    def add(self, squares: Reals, expected: Reals, gains: Reals) -> Reals:
        """Returns the d² to allow for after each reading. One whose square is NaN is passed over."""
        surplus, found = np.minimum(squares - expected, _LARGEST_SQUARE), []
        for excess, gain in zip(surplus.tolist(), gains.tolist(), strict=True):
            if math.isfinite(excess + gain):
                excess = min(excess, _LARGEST_RISE + 2 * self._excess[0])
                self._excess = [
                    mean + (excess - mean) / n for mean, n in zip(self._excess, _WINDOWS, strict=True)
                ]
                self._gain += (gain - self._gain) / (_WINDOWS[0] if self._gain else 1)
            found.append(_UNSEEN**2 * self.excess / self._gain if self._gain else 0.0)
        return np.array(found)
