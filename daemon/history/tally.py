"""The minimum, mean and maximum of every figure over some sweeps, and their form in a row."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from calib.arrays import Complexes, Integers, Reals
from calib.measure.plane import Plane

# What a row holds of each frequency: |Γ| and the mean of Γ over the good readings, and their share.
MEASURES = ("min", "mean", "max", "re", "im", "good")


class Sample(NamedTuple):
    """One sweep with its results. Γ is NaN where it is not good.

    A figure has a value for each time that it was due: None if it was not good, and NaN if good but null.
    """

    at_s: float
    plane: Plane
    freq_hz: Sequence[int]
    gamma: Complexes
    figures: dict[str, Sequence[float | None]]


class Spread(NamedTuple):
    """The running statistics of one figure, from which its minimum, mean and maximum follow.

    `due` counts the times that it was due, `good` those that were good, and `values` those with a number.
    """

    due: int = 0
    good: int = 0
    values: int = 0
    total: float = 0.0
    least: float = math.inf
    most: float = -math.inf

    @classmethod
    def of(cls, given: Sequence[float | None]) -> Self:
        """Tallies a figure's values, where None is one that was not good, and NaN is good but null."""
        good = [value for value in given if value is not None]
        values = [value for value in good if math.isfinite(value)]
        ends = min(values, default=math.inf), max(values, default=-math.inf)
        return cls(len(given), len(good), len(values), sum(values), *ends)

    def joined(self, other: "Spread") -> "Spread":
        """Returns the statistics of both sets of values together."""
        sums = (one + another for one, another in zip(self[:4], other[:4], strict=True))
        return Spread._make((*sums, min(self.least, other.least), max(self.most, other.most)))

    def stored(self) -> list[float | None]:
        """Returns [minimum, mean, maximum, share that was good, count that was due], as a row has them.

        The first three are None if there were no values.
        """
        known = (self.least, self.total / self.values, self.most) if self.values else ()
        rounded = [float(f"{value:.11g}") for value in known]
        return [*(rounded or (None, None, None)), round(self.good / self.due, 6), self.due]


@dataclass(frozen=True, eq=False)
class Tally:
    """The statistics of some sweeps at one plane and the same frequencies.

    The arrays are by frequency, over the good readings: their count, the sums of Γ and of |Γ|, and the least
    and the most |Γ|.
    """

    first_s: float
    last_s: float
    plane: Plane
    freq_hz: Sequence[int]
    sweeps: int
    figures: Mapping[str, Spread]
    good: Integers
    total: Complexes
    total_size: Reals
    least: Reals
    most: Reals

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> Self:
        """Tallies one or more sweeps, which must share their plane and frequencies."""
        gamma = np.array([sample.gamma for sample in samples])
        size, values = np.abs(gamma), defaultdict[str, list[float | None]](list)
        for sample in samples:
            for name, given in sample.figures.items():
                values[name] += given
        first = samples[0]
        return cls(
            first.at_s,
            samples[-1].at_s,
            first.plane,
            first.freq_hz,
            len(samples),
            {name: Spread.of(given) for name, given in values.items() if given},
            np.isfinite(size).sum(axis=0),
            np.nansum(gamma, axis=0),
            np.nansum(size, axis=0),
            np.fmin.reduce(size),
            np.fmax.reduce(size),
        )

    def joined(self, later: "Tally") -> "Tally":
        """Returns the tally of these sweeps and the `later` ones together."""
        figures = {name: self.figures.get(name, Spread()).joined(one) for name, one in later.figures.items()}
        return Tally(
            self.first_s,
            later.last_s,
            self.plane,
            self.freq_hz,
            self.sweeps + later.sweeps,
            {**self.figures, **figures},
            self.good + later.good,
            self.total + later.total,
            self.total_size + later.total_size,
            np.fmin(self.least, later.least),
            np.fmax(self.most, later.most),
        )

    def content(self) -> bytes:
        """Encodes the tally as a row's content, which `Stored` reads back.

        That is a line of JSON, the steps between the frequencies, and then each of `MEASURES` at all of them.
        """
        good = int(self.good.sum())
        ends = float(np.fmin.reduce(self.least)), float(np.fmax.reduce(self.most))
        all_sizes = Spread(self.sweeps * len(self.freq_hz), good, good, float(self.total_size.sum()), *ends)
        head = {
            "plane": vars(self.plane),
            "sweeps": self.sweeps,
            "magnitude": all_sizes.stored(),
            "figures": {name: spread.stored() for name, spread in self.figures.items()},
        }
        count = np.where(self.good, self.good, np.nan)
        real, imag, size = (total / count for total in (self.total.real, self.total.imag, self.total_size))
        columns = np.array([self.least, size, self.most, real, imag, self.good / self.sweeps], dtype="<f4")
        steps_hz = np.diff(self.freq_hz, prepend=0).astype("<i8")  # equal steps pack to nothing
        return (
            json.dumps(head, separators=(",", ":")).encode() + b"\n" + steps_hz.tobytes() + columns.tobytes()
        )


class Stored:
    """A tally's content, read back."""

    def __init__(self, content: bytes) -> None:
        line, _, self._columns = content.partition(b"\n")
        head = from_json(line)
        self.plane: dict[str, Any] = head["plane"]
        self.sweeps: int = head["sweeps"]
        self.magnitude: list[Any] = head["magnitude"]
        self.figures: dict[str, list[Any]] = head["figures"]

    @property
    def measures(self) -> NDArray[np.float32]:
        """An array with a row for each of `MEASURES`, and a column for each frequency that was polled."""
        count = len(self._columns) // (8 + 4 * len(MEASURES))
        return np.frombuffer(self._columns, "<f4", offset=8 * count).reshape(len(MEASURES), count)

    def at(self, freq_hz: Sequence[int] | Integers) -> NDArray[np.float32]:
        """Returns the `measures` at these frequencies, with NaN where one was not polled."""
        columns = self.measures
        count = columns.shape[1]
        polled_hz = np.frombuffer(self._columns, "<i8", count).cumsum()
        places = np.minimum(polled_hz.searchsorted(freq_hz), count - 1)
        return np.where(polled_hz[places] == freq_hz, columns[:, places], np.float32("nan"))
