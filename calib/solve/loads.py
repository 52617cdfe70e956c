"""The loads of one frequency: what was read of each, and what the kit knows of it."""

from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Complexes, Mask, Reals
from calib.detectors.powers import Refinement
from calib.kit.ring import SMALLEST_RING
from calib.kit.sufficiency import shortfall


@dataclass(frozen=True, eq=False)
class Loads:
    """One row per load, the ring's in its order. Powers are means over the repeats."""

    names: tuple[str, ...]
    powers: Reals
    variance: Reals  # of the mean, as the repeats show it
    scale: Reals  # the variance that a relative error of 1 would add
    errors: Reals  # (n, detectors, K), from the linearization
    ideals: Complexes  # NaN where unknown
    ideal_sigma: Reals
    ring: Mask
    clockwise: bool
    noise_known: bool
    throw_share: Reals | float = 1.0  # of the switch's variance, that is left in each mean

    @property
    def known(self) -> Mask:
        return np.isfinite(self.ideals)

    @property
    def detectors(self) -> int:
        return int(self.powers.shape[1])

    def shortfall(self) -> str | None:
        ring, known = int(self.ring.sum()), self.ideals[self.known]
        return shortfall(known, ring, len(self.names) - ring - len(known), self.detectors)

    def dispensable(self, index: int) -> bool:
        return not self.known[index] and self.without(index).shortfall() is None

    def behind_switch(self, scatter: float) -> "Loads":
        """Each standard is known no better than the switch repeats."""
        sigma = np.sqrt(self.ideal_sigma**2 + self.known * self.throw_share * scatter**2 / 2)
        return replace(self, ideal_sigma=sigma)

    def refined(self, refinement: Refinement) -> "Loads":
        factor = refinement.factor(self.powers, self.errors)
        return replace(
            self,
            powers=self.powers * factor,
            variance=self.variance * factor**2,
            scale=self.scale * factor**2,
            errors=self.errors * factor[..., None] @ refinement.root,
        )

    def only(self, keep: list[int]) -> "Loads":
        arrays = {name: value[keep] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        if self.ring[keep].sum() < SMALLEST_RING:  # too few to be a ring, they still constrain the fit
            arrays["ring"] = np.zeros(len(keep), dtype=bool)
        return replace(self, names=tuple(self.names[index] for index in keep), **arrays)  # type: ignore[arg-type]

    def without(self, dropped: int) -> "Loads":
        return self.only([index for index in range(len(self.names)) if index != dropped])

    def swapped(self, pair: tuple[int, int]) -> "Loads":
        """As if these two standards had been connected in each other's place."""
        order = np.arange(len(self.names))
        order[list(pair)] = pair[::-1]
        return replace(self, ideals=self.ideals[order], ideal_sigma=self.ideal_sigma[order])
