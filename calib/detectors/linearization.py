"""From detector volts to powers: by a table, or as ln P = ln V + Σ c_k·(V / (V + V0))^k, k from 1 to 4."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from calib.arrays import Mask, Reals
from calib.detectors.adc import AdcErrors

TERMS = 4
_ORDERS = np.arange(1, TERMS + 1)
_DARK_BELOW = 0.003  # of the strongest signal: leaves a dead detector room for the drift of its offset
_MARGIN = 1.02  # noise carries a reading of the strongest swept state this far past it
NEPERS_PER_DB = np.log(10) / 10
# Over the 15 dB that loads span, waves of these periods add up to any ripple of a period from 6 to 20 dB.
# The shortest is for its second harmonic, which a curve gains when it is inverted.
_RIPPLE_PERIODS = np.array([4.0, 6.5, 9.0, 14.0]) * NEPERS_PER_DB
RIPPLE_TERMS = 2 * len(_RIPPLE_PERIODS)
_STRAIGHT = 0.99  # the correlation of volts with dB: over 20 dB, a diode's is below 0.97
# Reusing the curves of loaded diodes, the most sensitive that were simulated, costs little up to here.
HOLDS_WITHIN_C = 5.0


class Linearized(NamedTuple):
    """Readings as powers, with their derivatives. `outside` marks the rows beyond the law's range."""

    powers: Reals  # (n, detectors)
    slope: Reals  # |d ln P / dV|
    basis: Reals  # (n, detectors, K): d ln P by each of the flattened coefficients, and then the ADC's sizes
    outside: Mask  # (n,)


def basis_of(signal: Reals, knee: Reals) -> Reals:
    """Returns the curve's basis functions (V / (V + V0))^k along a new last axis. V0 is the `knee`."""
    fraction = signal / (signal + knee)
    return np.asarray(np.cumprod(np.repeat(fraction[..., None], TERMS, axis=-1), axis=-1))


def by_detector(basis: Reals) -> Reals:
    """Spreads (n, d, m) to a block-diagonal (n, d, d·m), as each detector has its own m parameters."""
    rows, count, each = basis.shape
    spread = np.zeros((rows, count, count, each))
    spread[:, range(count), range(count)] = basis
    return spread.reshape(rows, count, count * each)


def _any_but(unused: int | None, beyond: Mask) -> Mask:
    """Marks the rows in which `beyond` is set for any detector other than the `unused` one."""
    return np.asarray((beyond if unused is None else np.delete(beyond, unused, axis=-1)).any(axis=-1))


@dataclass(frozen=True, eq=False)
class Linearization:
    """The detectors' law: the curves that turn each detector's volts into power, and their uncertainty.

    Every array has a row for each detector, but for `covariance`: that of the flattened coefficients.
    A polarity of 0 stands for either. A `table`, (d, 2, m) rising volts and their dBm, replaces the formula.
    The `covariance` is then that of errors of ln P along L and L²/4, where L = ln(P / knee).
    A logarithmic detector's table has a `ripple`, and further errors: see `_ripple_basis`.
    The errors of an `adc` are taken out of the volts first. Their sizes come last in the `covariance`.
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
    adc: AdcErrors | None = None
    ripple: Reals = field(default_factory=lambda: np.empty(0))  # (d, m): nepers RMS that the table may be off
    temp_c: float | None = None  # at which the curves were swept

    @property
    def detectors(self) -> int:
        return len(self.offsets)

    @property
    def declared(self) -> bool:
        """Whether the law is nominal, and was not measured by a level sweep."""
        return not (self.polarity.any() or self.residuals.size)

    @property
    def logarithmic(self) -> bool:
        """Whether the volts are about straight in dB, so that a level sweep can start from this law."""
        return bool(self.table.size) and all(abs(np.corrcoef(one)[0, 1]) > _STRAIGHT for one in self.table)

    def holds_at(self, temp_c: float | None) -> bool:
        """Says whether the curves are still good at this temperature, so that a new sweep would gain little.

        Swept curves are not known to hold if either temperature is unknown. A declared law never goes stale.
        """
        return self.declared or self.warming_to(temp_c) <= HOLDS_WITHIN_C

    def warming_to(self, temp_c: float | None) -> float:
        """Returns the distance in °C from the sweep to this temperature, or NaN if either is unknown."""
        return np.nan if temp_c is None or self.temp_c is None else abs(temp_c - self.temp_c)

    @property
    def allows_for_unseen_bend(self) -> bool:
        """Whether the converter's bend has an uncertainty, though none was found."""
        return bool(self.declared and self.adc and not self.adc.bends.any() and self.covariance[-1, -1] > 0)

    def of_first(self, count: int) -> Self:
        """Returns the law of the first `count` detectors. Dropping any drops the converter's errors too."""
        if count == self.detectors:
            return self
        rows = {name: array[:count] for name, array in self._arrays().items()}
        size = rows["coefficients"].size
        rows["covariance"] = self.covariance[:size, :size]
        return replace(self, **rows, adc=None)

    def behind(self, adc: AdcErrors, covariance: Reals, coupling: Reals) -> Self:
        """Returns this law with a converter's errors added. `covariance` is that of their sizes.

        Curves that were fitted to corrected volts share their errors: `coupling` is d coefficients / d sizes.
        """
        by_sizes = np.concatenate([coupling, np.eye(len(covariance))])
        whole = np.pad(self.covariance, (0, len(covariance))) + by_sizes @ covariance @ by_sizes.T
        return replace(self, adc=adc, covariance=whole)

    def moved(self, change: Reals, covariance: Reals) -> Self:
        """Returns the law with `change` added to its parameters, and with a new covariance.

        The parameters are the flattened coefficients, and then the sizes of the converter's errors.
        """
        of_curves, of_adc = np.split(change, [self.coefficients.size])
        adc = None
        if self.adc is not None:
            adc = AdcErrors.of(self.adc.sizes + of_adc, self.detectors, self.adc.top)
        coefficients = self.coefficients + of_curves.reshape(self.coefficients.shape)
        return replace(self, coefficients=coefficients, covariance=covariance, adc=adc)

    def centred_on(self, volts: Reals) -> Self:
        """Returns the law with each `knee` at the detector's median power in these readings.

        The errors of a declared law are measured from that power.
        """
        typical = np.median(self.apply(volts).powers, axis=0)
        return replace(self, knee=np.where(typical > 0, typical, self.knee))

    def apply(self, volts: Reals, unused: int | None = None) -> Linearized:
        """Converts volts, (n, detectors), to powers, after taking out the converter's errors.

        Towards zero every diode is square-law, so only the top of its swept range is a limit. The `unused`
        detector may read anything without marking a row as outside, but see `unknown_leak`.
        """
        if self.adc is None:
            return self.through_curves(volts, unused)
        with np.errstate(all="ignore"):
            shapes = self.adc.shapes(volts, self.offsets)
            volts = volts - shapes @ self.adc.sizes
            result = self.through_curves(volts, unused)
            # d ln P / dV. Noise can take a power below zero, which turns its sign.
            by_volts = np.nan_to_num(result.slope, posinf=0) * self.direction(volts) * np.sign(result.powers)
            return result._replace(
                basis=np.concatenate([result.basis, -by_volts[..., None] * shapes], axis=2)
            )

    def direction(self, volts: Reals) -> Reals:
        """Returns the sign of dP/dV, which `slope` leaves out."""
        if self.table.size:
            return np.asarray(np.sign(self.table[:, 1, -1] - self.table[:, 1, 0]))
        return np.where(self.polarity == 0, np.sign(volts - self.offsets), self.polarity)

    def unknown_leak(self, volts: Reals, failed: int | None) -> Reals:
        """Returns the uncertainty of what a failed channel leaks into the others: σ in volts, (n, detectors).

        A channel that reads only what leaks into it has a dead detector, and passes on what it reads. A
        channel that is frozen, at a rail or missing hides its volts, which may be like the strongest other's.
        """
        if self.adc is None or failed is None:
            return np.zeros(volts.shape)
        others = np.delete(np.abs(volts - self.offsets), failed, axis=1).max(axis=1)
        with np.errstate(all="ignore"):
            signal = volts - self.adc.shapes(volts, self.offsets) @ self.adc.sizes - self.offsets
        own = np.where(np.isfinite(volts[:, failed]), np.abs(signal[:, failed]), np.nan)
        slack = max(_DARK_BELOW, self.adc.leaks[failed].sum() / 2) * others
        dead = (own < slack) & (own < np.abs(volts[:, failed]))  # else it is more like a channel stuck at 0 V
        hidden = np.where(dead, 0, np.fmax(own, others))
        return np.outer(hidden, np.abs(self.adc.leaks[:, failed]))

    def through_curves(self, volts: Reals, unused: int | None = None) -> Linearized:
        """Converts volts to powers as `apply` does, but with no correction for the converter."""
        with np.errstate(all="ignore"):
            if self.table.size:
                return self._look_up(volts, unused)
            signal = volts - self.offsets
            signal = np.where(self.polarity == 0, np.abs(signal), signal * self.polarity)
            basis = basis_of(np.maximum(signal, 0), self.knee)
            terms = basis * self.coefficients
            # d ln P / d ln V, as in `sweep_model.exponent_of`.
            exponent = 1 + (terms @ _ORDERS) * self.knee / (np.abs(signal) + self.knee)
            powers, slope = signal * np.exp(terms.sum(axis=-1)), np.abs(exponent / signal)
        outside = _any_but(unused, signal > _MARGIN * self.highest)
        return Linearized(powers, slope, by_detector(basis), outside)

    def _look_up(self, volts: Reals, unused: int | None) -> Linearized:
        """Converts volts to powers by interpolating in the table."""
        grid, nepers = self.table[:, 0], self.table[:, 1] * np.log(10) / 10
        slopes = np.abs(np.diff(nepers) / np.diff(grid))
        logs, slope = (
            np.stack(
                [np.interp(volts[:, index], x[index], y[index]) for index in range(self.detectors)], axis=-1
            )
            for x, y in ((grid, nepers), (grid[:, 1:], slopes))
        )
        outside = _any_but(unused, (volts < grid[:, 0]) | (volts > grid[:, -1]))
        away, basis = logs - np.log(self.knee), np.zeros((len(volts), *self.coefficients.shape))
        basis[..., 0], basis[..., 1] = away, away**2 / 4
        if self.ripple.size:
            basis[..., 2:] = self._ripple_basis(volts, logs, slope)
        return Linearized(np.exp(logs), slope, by_detector(basis), outside)

    def _ripple_basis(self, volts: Reals, logs: Reals, slope: Reals) -> Reals:
        """Returns the errors of ln P that a ripple brings, along a new last axis.

        Let r(x) be the table's departure from the line x between its ends. The first two errors are r and
        dr/dx, by which a known ripple grows and shifts. The rest are waves, of the RMS `ripple` in all.
        """
        (first_v, first_db), (last_v, last_db) = self.table[..., 0].T, self.table[..., -1].T
        per_volt = NEPERS_PER_DB * (last_db - first_db) / (last_v - first_v)
        line = NEPERS_PER_DB * first_db + per_volt * (np.clip(volts, first_v, last_v) - first_v)
        known = np.stack([logs - line, slope / np.abs(per_volt) - 1], axis=-1)
        size = np.stack(list(map(np.interp, volts.T, self.table[:, 0], self.ripple)), axis=-1)
        waves = np.exp(2j * np.pi * line[..., None] / _RIPPLE_PERIODS).view(float)
        return np.concatenate([known, waves * size[..., None] / len(_RIPPLE_PERIODS) ** 0.5], axis=-1)

    def with_dark(self, dark_volts: Reals) -> Self:
        """Returns the law with the offsets and the noise of these dark readings. A table is left as it is."""
        if self.table.size:
            return self
        noise = dark_volts.std(axis=0, ddof=1) if len(dark_volts) > 1 else self.dark_noise
        return replace(self, offsets=dark_volts.mean(axis=0), dark_noise=noise)

    def _arrays(self) -> dict[str, Any]:
        """Returns the array fields by name, without an empty `ripple`."""
        names = [part.name for part in fields(self) if part.name not in ("adc", "temp_c")]
        return {name: getattr(self, name) for name in names if name != "ripple" or self.ripple.size}

    def to_dict(self) -> dict[str, Any]:
        """Returns the stored form. It lacks `temp_c`, which a calibration file keeps under another key."""
        arrays = {name: array.tolist() for name, array in self._arrays().items()}
        return arrays | ({"adc": self.adc.to_dict()} if self.adc else {})

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        arrays = {name: np.array(values, dtype=float) for name, values in stored.items() if name != "adc"}
        adc = AdcErrors.from_dict(stored["adc"], len(arrays["offsets"])) if "adc" in stored else None
        return cls(**arrays, adc=adc, temp_c=None)
