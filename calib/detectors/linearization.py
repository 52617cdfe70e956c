"""From detector volts to powers: ln P = ln V + Σ c_k·(V / (V + V0))^k, for k from 1 to 4."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from calib.arrays import Mask, Reals

TERMS = 4
_ORDERS = np.arange(1, TERMS + 1)
_MARGIN = 1.02  # noise carries a reading of the strongest swept state this far past it


class Linearized(NamedTuple):
    powers: Reals  # (n, detectors)
    slope: Reals  # |d ln P / dV|
    basis: Reals  # (n, detectors, K): d ln P by each of the flattened coefficients
    outside: Mask  # (n,)


def basis_of(signal: Reals, knee: Reals) -> Reals:
    fraction = signal / (signal + knee)
    return np.asarray(np.cumprod(np.repeat(fraction[..., None], TERMS, axis=-1), axis=-1))


def by_detector(basis: Reals) -> Reals:
    """(n, d, m) to (n, d, d·m): each of d detectors depends on its own m parameters alone."""
    rows, count, each = basis.shape
    spread = np.zeros((rows, count, count, each))
    spread[:, range(count), range(count)] = basis
    return spread.reshape(rows, count, count * each)


def _any_but(unused: int | None, beyond: Mask) -> Mask:
    return np.asarray((beyond if unused is None else np.delete(beyond, unused, axis=-1)).any(axis=-1))


@dataclass(frozen=True, eq=False)
class Linearization:
    """Every array has a row for each detector, but for `covariance`: that of the flattened coefficients.

    A polarity of 0 stands for either. A `table`, (d, 2, m) rising volts and their dBm, replaces the formula.
    The `covariance` is then that of errors of ln P along L and L²/4, where L = ln(P / knee).
    """

    offsets: Reals
    dark_noise: Reals
    polarity: Reals
    knee: Reals
    coefficients: Reals
    covariance: Reals
    highest: Reals
    table: Reals = field(default_factory=lambda: np.empty(0))
    residuals: Reals = field(default_factory=lambda: np.empty(0))  # (d, m, 2): volts, and the sweep's misfit

    @property
    def detectors(self) -> int:
        return len(self.offsets)

    @property
    def declared(self) -> bool:
        return not self.polarity.any()

    def of_first(self, count: int) -> Self:
        """The same law for fewer detectors."""
        rows = {part.name: getattr(self, part.name)[:count] for part in fields(self)}
        return replace(self, **rows | {"covariance": self.covariance[: count * TERMS, : count * TERMS]})

    def centred_on(self, volts: Reals) -> Self:
        """A declared law whose errors are measured from the typical power among these readings."""
        typical = np.median(self.apply(volts).powers, axis=0)
        return replace(self, knee=np.where(typical > 0, typical, self.knee))

    def apply(self, volts: Reals, unused: int | None = None) -> Linearized:
        """Towards zero every diode is square-law, so only the top of the swept range is a limit.

        The `unused` detector may read anything.
        """
        with np.errstate(all="ignore"):
            if self.table.size:
                return self._look_up(volts, unused)
            signal = volts - self.offsets
            signal = np.where(self.polarity == 0, np.abs(signal), signal * self.polarity)
            basis = basis_of(np.maximum(signal, 0), self.knee)
            terms = basis * self.coefficients
            exponent = 1 + (terms @ _ORDERS) * self.knee / (np.abs(signal) + self.knee)
            powers, slope = signal * np.exp(terms.sum(axis=-1)), np.abs(exponent / signal)
        outside = _any_but(unused, signal > _MARGIN * self.highest)
        return Linearized(powers, slope, by_detector(basis), outside)

    def _look_up(self, volts: Reals, unused: int | None) -> Linearized:
        grid, nepers = self.table[:, 0], self.table[:, 1] * np.log(10) / 10
        slopes = np.abs(np.diff(nepers) / np.diff(grid))
        logs, slope = (
            np.stack(
                [np.interp(volts[:, index], x[index], y[index]) for index in range(self.detectors)], axis=-1
            )
            for x, y in ((grid, nepers), (grid[:, 1:], slopes))
        )
        outside = _any_but(unused, (volts < grid[:, 0]) | (volts > grid[:, -1]))
        away, basis = logs - np.log(self.knee), np.zeros((*volts.shape, TERMS))
        basis[..., 0], basis[..., 1] = away, away**2 / 4
        return Linearized(np.exp(logs), slope, by_detector(basis), outside)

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
