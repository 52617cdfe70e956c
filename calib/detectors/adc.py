"""What a cheap converter does to the volts: its multiplexer leaks, and the top of its range bends.

With R the volts as read, those of detector k are V_k = R_k − Σ θ·φ(R), which is linear in the sizes θ:
- a leak from each other channel j has φ = R_j − R_k, as when a capacitor shares its charge;
- a bend from each knee x₀ has φ = ±top·((x − x₀) / (1 − x₀))² where x = |R_k| / top is above x₀.
  All channels share the bends, as they share the converter. Their sizes sum to the relative error at top.
"""

from dataclasses import dataclass
from itertools import permutations
from typing import Any, Self

import numpy as np

from calib.arrays import Reals

# Close enough together to follow a knee that lies between two. Lower bends pass for a detector's own curve.
KNEES = np.array([0.5, 0.6, 0.7, 0.8, 0.9])


def channel_pairs(detectors: int) -> list[tuple[int, int]]:
    """Lists the channels (into, from) of every possible leak, in the order of `AdcErrors.sizes`."""
    return [(into, source) for into, source in permutations(range(detectors), 2)]


@dataclass(frozen=True, eq=False)
class AdcErrors:
    """A converter's errors: the leaks between its channels, and the bend at the top of its range."""

    leaks: Reals  # (detectors, detectors): the share that the row's channel keeps of the column's volts
    bends: Reals  # one for each of KNEES
    top: float  # the highest volts in the capture that showed them

    @classmethod
    def of(cls, sizes: Reals, detectors: int, top: float) -> Self:
        """Builds the errors from a flat vector in the order of `sizes`."""
        leaks = np.zeros((detectors, detectors))
        leaks[~np.eye(detectors, dtype=bool)] = sizes[: -len(KNEES)]
        return cls(leaks, sizes[-len(KNEES) :], top)

    @property
    def sizes(self) -> Reals:
        """The errors as one flat vector θ: every leak, and then every bend."""
        return np.append(self.leaks[~np.eye(len(self.leaks), dtype=bool)], self.bends)

    def shapes(self, volts: Reals, dark: Reals) -> Reals:
        """Returns the change in volts for a unit of each error, (n, detectors, sizes).

        That is φ(volts) − φ(dark), so that a correction leaves the dark reading, and each offset, as it is.
        """
        return self._shapes(volts) - self._shapes(dark[None])

    def _shapes(self, volts: Reals) -> Reals:
        """Returns φ(volts) of each leak and each bend, (n, detectors, sizes)."""
        pairs = channel_pairs(len(self.leaks))
        leaks = np.zeros((*volts.shape, len(pairs)))
        for index, (into, source) in enumerate(pairs):
            leaks[:, into, index] = volts[:, source] - volts[:, into]
        above = np.maximum(np.abs(volts)[..., None] / self.top - KNEES, 0) / (1 - KNEES)
        return np.concatenate([leaks, np.sign(volts)[..., None] * self.top * above**2], axis=2)

    def to_dict(self) -> dict[str, Any]:
        return {"leaks": self.leaks.tolist(), "bends": self.bends.tolist(), "top": self.top}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], detectors: int) -> Self:
        """Restores stored errors.

        Raises ValueError unless they describe a converter for this many detectors.
        """
        leaks, bends = (np.array(stored[key], dtype=float) for key in ("leaks", "bends"))
        if leaks.shape != (detectors, detectors) or bends.shape != KNEES.shape or not stored["top"] > 0:
            raise ValueError("adc does not describe a converter for these detectors")
        return cls(leaks, bends, float(stored["top"]))
