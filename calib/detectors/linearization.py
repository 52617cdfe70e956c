"""From detector volts to powers: ln P = ln V + Σ c_k·(V / (V + V0))^k, for k from 1 to 4."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from calib.arrays import Reals

TERMS = 4
_ORDERS = np.arange(1, TERMS + 1)
_MARGIN = 1.02  # noise carries a reading of the strongest swept state this far past it


class Linearized(NamedTuple):
    powers: Reals  # (n, 4)
    slope: Reals  # (n, 4): |d ln P / dV|
    basis: Reals  # (n, 4, 16): d ln P by each of the flattened coefficients
    outside: NDArray[np.bool_]  # (n,)


def basis_of(signal: Reals, knee: Reals) -> Reals:
    fraction = signal / (signal + knee)
    return np.asarray(np.cumprod(np.repeat(fraction[..., None], TERMS, axis=-1), axis=-1))


def by_detector(basis: Reals) -> Reals:
    """(n, 4, 4) to (n, 4, 16): each detector depends on its own coefficients alone."""
    spread = np.zeros((len(basis), 4, 4, TERMS))
    spread[:, range(4), range(4)] = basis
    return spread.reshape(len(basis), 4, 4 * TERMS)


@dataclass(frozen=True, eq=False)
class Linearization:
    """Every array has a row for each detector, but for `covariance`: that of the flattened coefficients.

    A polarity of 0 stands for either. A `table`, (4, 2, m) rising volts and their dBm, replaces the formula.
    """

    offsets: Reals
    dark_noise: Reals
    polarity: Reals
    knee: Reals
    coefficients: Reals
    covariance: Reals
    highest: Reals
    table: Reals = field(default_factory=lambda: np.empty(0))
    residuals: Reals = field(default_factory=lambda: np.empty(0))  # (4, m, 2): volts, and the sweep's misfit

    def apply(self, volts: Reals) -> Linearized:
        """Towards zero every diode is square-law, so only the top of the swept range is a limit."""
        with np.errstate(all="ignore"):
            if self.table.size:
                return self._look_up(volts)
            signal = volts - self.offsets
            signal = np.where(self.polarity == 0, np.abs(signal), signal * self.polarity)
            basis = basis_of(np.maximum(signal, 0), self.knee)
            terms = basis * self.coefficients
            exponent = 1 + (terms @ _ORDERS) * self.knee / (np.abs(signal) + self.knee)
            powers, slope = signal * np.exp(terms.sum(axis=-1)), np.abs(exponent / signal)
        outside = np.asarray((signal > _MARGIN * self.highest).any(axis=-1))
        return Linearized(powers, slope, by_detector(basis), outside)

    def _look_up(self, volts: Reals) -> Linearized:
        grid, nepers = self.table[:, 0], self.table[:, 1] * np.log(10) / 10
        slopes = np.abs(np.diff(nepers) / np.diff(grid))
        logs, slope = (
            np.stack([np.interp(volts[:, index], x[index], y[index]) for index in range(4)], axis=-1)
            for x, y in ((grid, nepers), (grid[:, 1:], slopes))
        )
        outside = np.asarray(((volts < grid[:, 0]) | (volts > grid[:, -1])).any(axis=-1))
        return Linearized(np.exp(logs), slope, np.zeros((len(volts), 4, 4 * TERMS)), outside)

    def with_dark(self, dark_volts: Reals) -> Self:
        if self.table.size:
            return self
        noise = dark_volts.std(axis=0, ddof=1) if len(dark_volts) > 1 else self.dark_noise
        return replace(self, offsets=dark_volts.mean(axis=0), dark_noise=noise)

    def to_dict(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name).tolist() for part in fields(self)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(**{name: np.array(values, dtype=float) for name, values in stored.items()})
