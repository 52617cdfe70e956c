"""The loads of one frequency: what was read of each, and what the kit knows of it."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calib.arrays import Complexes, Integers, Mask, Reals
from calib.detectors.powers import Refinement
from calib.kit.ring import SMALLEST_RING, Ring, turns_clockwise
from calib.kit.sufficiency import FEWEST_STANDARDS, count_distinct, shortfall

_LARGEST_SLIDE = 1.1  # passive, but for a standard that has more loss than the kit says


class Circle(NamedTuple):
    """Loads of one unknown |Γ|: the ring, or the positions of a sliding termination."""

    name: str
    rows: Integers
    clockwise: bool

    def radius(self, gamma: Complexes) -> float:
        """Returns the mean |Γ| of the circle's loads. `gamma` is that of all the loads."""
        return float(np.abs(gamma[self.rows]).mean())

    def turns_as_stated(self, gamma: Complexes) -> bool:
        """Says whether the circle's loads turn in the kit's sense. `gamma` is that of all the loads."""
        return turns_clockwise(gamma[self.rows]) == self.clockwise


@dataclass(frozen=True, eq=False)
class Loads:
    """The loads of one frequency: their mean powers over the repeats, and what the kit knows of each.

    Each array has a row for each load, and the ring's loads are in their order.
    """

    names: tuple[str, ...]
    powers: Reals
    variance: Reals  # of the mean, as the repeats show it
    scale: Reals  # the variance that a relative error of 1 would add
    errors: Reals  # (n, detectors, K), from the linearization
    ideals: Complexes  # NaN where unknown
    ideal_sigma: Reals  # along each axis of Γ; 0 where exact or unknown
    ring: Mask
    clockwise: bool
    noise_known: bool
    throw_share: Reals | float = 1.0  # of the switch's variance, that is left in each mean
    sliding: Mapping[str, Ring] = field(default_factory=dict)  # the kit's, read or not

    @property
    def known(self) -> Mask:
        """The mask of the standards, whose Γ the kit gives."""
        return np.isfinite(self.ideals)

    @property
    def detectors(self) -> int:
        return int(self.powers.shape[1])

    @cached_property
    def slides(self) -> list[Circle]:
        """The sliding terminations that have enough positions here. The others are loads of unknown value."""
        row = {name: index for index, name in enumerate(self.names)}
        found = (
            Circle(name, np.array([row[load] for load in slide.loads if load in row]), slide.clockwise)
            for name, slide in self.sliding.items()
        )
        return [slide for slide in found if len(slide.rows) >= SMALLEST_RING]

    @cached_property
    def circles(self) -> list[Circle]:
        """The ring, if there is one, and then the sliding terminations."""
        ring = [Circle("the ring", np.flatnonzero(self.ring), self.clockwise)] if self.ring.any() else []
        return ring + self.slides

    @property
    def on_circle(self) -> Mask:
        """The mask of the loads that belong to the ring or to a sliding termination."""
        return np.isin(np.arange(len(self.names)), [row for circle in self.circles for row in circle.rows])

    @cached_property
    def rests_on_slides(self) -> bool:
        """Whether the standards are too few to fix the chart by themselves."""
        return bool(self.slides) and count_distinct(self.ideals[self.known]) < FEWEST_STANDARDS

    def could_be(self, gamma: Complexes) -> bool:
        """Says whether these Γ could be the loads': slides are passive, and one circle turns as stated.

        That circle is the ring, or else the largest sliding termination.
        """
        if not self.circles:
            return True
        if self.ring.any():
            leader = self.circles[0]
        else:
            leader = max(self.slides, key=lambda slide: slide.radius(gamma))
        return leader.turns_as_stated(gamma) and all(
            slide.radius(gamma) < _LARGEST_SLIDE for slide in self.slides
        )

    def shortfall(self) -> str | None:
        """Says what these loads lack to determine a junction, or returns None if they are enough."""
        ring, known = int(self.ring.sum()), self.ideals[self.known]
        return shortfall(known, ring, len(self.names) - ring - len(known), self.detectors, len(self.slides))

    def dispensable(self, index: int) -> bool:
        """Says whether this load is no standard, and the others would determine the junction without it."""
        return not self.known[index] and self.without(index).shortfall() is None

    def behind_switch(self, scatter: float) -> "Loads":
        """Returns the loads with the switch's RMS `scatter` added to each standard's uncertainty.

        A standard is known no better than the switch repeats. Each axis of Γ has half of scatter².
        """
        of_switch = np.where(self.known, self.throw_share * scatter**2 / 2, 0)
        sigma = np.sqrt(self.ideal_sigma**2 + of_switch)
        return replace(self, ideal_sigma=sigma)

    def refined(self, refinement: Refinement) -> "Loads":
        """Returns the loads with their powers, variances and errors as the refined law gives them."""
        factor = refinement.factor(self.powers, self.errors)
        return replace(
            self,
            powers=self.powers * factor,
            variance=self.variance * factor**2,
            scale=self.scale * factor**2,
            errors=self.errors * factor[..., None] @ refinement.root,
        )

    def only(self, keep: list[int]) -> "Loads":
        """Returns just the loads at these indices. Too few ring loads become plain unknown loads."""
        arrays = {name: value[keep] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        if self.ring[keep].sum() < SMALLEST_RING:  # too few to be a ring, they still constrain the fit
            arrays["ring"] = np.zeros(len(keep), dtype=bool)
        return replace(self, names=tuple(self.names[index] for index in keep), **arrays)  # type: ignore[arg-type]

    def without(self, dropped: int) -> "Loads":
        """Returns the loads without the one at this index."""
        return self.only([index for index in range(len(self.names)) if index != dropped])

    def untied(self, slides: Container[str]) -> "Loads":
        """Returns the loads with the positions of the named sliding terminations as plain unknown loads."""
        return replace(
            self, sliding={name: slide for name, slide in self.sliding.items() if name not in slides}
        )

    def taken_as(self, gamma: Complexes) -> "Loads":
        """Returns the loads as if each were an exactly known standard of this Γ."""
        ring, sigma = np.zeros_like(self.ring), np.zeros(len(gamma))
        return replace(self, ideals=gamma, ideal_sigma=sigma, ring=ring, sliding={})

    def swapped(self, pair: tuple[int, int]) -> "Loads":
        """Returns the loads as if these two standards had been connected in each other's place."""
        order = np.arange(len(self.names))
        order[list(pair)] = pair[::-1]
        return replace(self, ideals=self.ideals[order], ideal_sigma=self.ideal_sigma[order])
