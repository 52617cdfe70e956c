"""The loads of one frequency: what was read of each, and what the kit knows of it."""

from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Complexes, Mask, Reals
from calib.kit.ring import SMALLEST_RING

FEWEST_STANDARDS = 3


@dataclass(frozen=True, eq=False)
class Loads:
    """One row per load, the ring's in its order. Powers are means over the repeats."""

    names: tuple[str, ...]
    powers: Reals
    variance: Reals  # of the mean, as the repeats show it
    scale: Reals  # the variance that a relative error of 1 would add
    errors: Reals  # (n, 4, K), from the linearization
    ideals: Complexes  # NaN where unknown
    ideal_sigma: Reals
    ring: Mask
    clockwise: bool
    noise_known: bool
    throw_share: Reals | float = 1.0  # of the switch's variance, that is left in each mean

    @property
    def known(self) -> Mask:
        return np.isfinite(self.ideals)

    def dispensable(self, index: int) -> bool:
        return not self.known[index] and (not self.ring[index] or self.ring.sum() > SMALLEST_RING)

    def behind_switch(self, scatter: float) -> "Loads":
        """Each standard is known no better than the switch repeats."""
        sigma = np.sqrt(self.ideal_sigma**2 + self.known * self.throw_share * scatter**2 / 2)
        return replace(self, ideal_sigma=sigma)

    def without(self, dropped: int) -> "Loads":
        keep = [index for index in range(len(self.names)) if index != dropped]
        arrays = {name: value[keep] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, names=tuple(self.names[index] for index in keep), **arrays)  # type: ignore[arg-type]

    def swapped(self, pair: tuple[int, int]) -> "Loads":
        """As if these two standards had been connected in each other's place."""
        order = np.arange(len(self.names))
        order[list(pair)] = pair[::-1]
        return replace(self, ideals=self.ideals[order], ideal_sigma=self.ideal_sigma[order])
