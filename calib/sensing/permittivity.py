"""Permittivity on an open-ended coaxial probe, against a short, air and water.

The probe's admittance is taken to be linear in ε = ε′ − jε″, which holds while it is small beside a
wavelength in the sample. Γ is then a bilinear function of ε, whatever line leads to the probe, and such a
function keeps cross-ratios. The short stands for ε = ∞:

    ε = 1 + (ε_water − 1) · (Γ − Γ_air)·(Γ_water − Γ_short) / ((Γ − Γ_short)·(Γ_water − Γ_air))
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from pydantic import Field

from calib.arrays import Complexes, Mask, Reals
from calib.errors import InputError
from calib.measure.result import Quality
from calib.sensing.analysis import Analysis, Fields, Figure, Options, flagged
from calib.sensing.sweep import SAME_FREQUENCY, NoResult, Sweep, gap_in_words, gap_within, gaps_in
from calib.statistics import student95
from calib.values import Frequency

REFERENCES = ("short", "air", "water")
COLDEST_C, WARMEST_C = 0.0, 60.0
_TEMP_U95_C = 0.5  # the manual asks for the water's temperature to this
_DISTINCT = 0.01  # two references that are nearer than this in Γ were the same thing
_MODEL_SHARE, _MODEL_OFFSET = 0.02, 0.1  # the probe's model is good to about this share of |ε|, plus this
_SLOW_HZ = 500e6  # below it, formamide (ε′ = 109, τ = 37 ps) has a loss of under a tenth of its ε′
# The next three are choices. The first two trade a doubtful value given against a usable one withheld.
_LEAST_PRECISE = 0.25  # the spot value's u95 may be 1, plus this share of |ε|
_MOST_UNPHYSICAL = 0.1  # of the frequencies
_SPOT_REACH = 0.1  # of the spot frequency, either side: more would average more noise, and more of ε's curve


def water(freq_hz: Reals, temp_c: float) -> Complexes:
    """Gives pure water's permittivity, as a Debye relaxation (U. Kaatze, J. Chem. Eng. Data 34, 371, 1989).

    ε = ε_optical + (ε_static − ε_optical) / (1 + 2πj·f·τ), with his fits of all three to the temperature.
    """
    kelvin = temp_c + 273.15
    static, optical = 10 ** (1.94404 - 1.991e-3 * temp_c), 5.77 - 2.74e-2 * temp_c
    relaxation_s = 3.745e-15 * (1 + 7e-5 * (kelvin - 300.65) ** 2) * math.exp(2295.7 / kelvin)
    return np.asarray(optical + (static - optical) / (1 + 2j * np.pi * freq_hz * relaxation_s))


def _cross_ratio(gamma: Complexes, short: Complexes, air: Complexes, wet: Complexes) -> Complexes:
    return np.asarray((gamma - air) * (wet - short) / ((gamma - short) * (wet - air)))


@dataclass(frozen=True, eq=False)
class ProbeReferences:
    """A liquid probe's sweeps of a short, air, and water at `temp_c`.

    Raises `InputError` if they cannot be what they are called, as when two read alike or are swapped.
    """

    short: Sweep
    air: Sweep
    water: Sweep
    temp_c: float

    def __post_init__(self) -> None:
        if not COLDEST_C <= self.temp_c <= WARMEST_C:
            raise InputError(f"the water's temperature is in °C, from {COLDEST_C:g} to {WARMEST_C:g}")
        freq_hz = self.short.freq_hz[self.covers(self.short.freq_hz)]
        if not len(freq_hz):
            raise InputError("the short, air and water have no frequency in common")
        short, air, wet = gammas = [sweep.gamma for sweep in self.at(freq_hz)]
        for one, other in ((0, 1), (0, 2), (1, 2)):
            if np.median(np.abs(gammas[one] - gammas[other])) < _DISTINCT:
                raise InputError(f"{REFERENCES[one]} and {REFERENCES[other]} read alike")
        # Swapping two of them turns the chart inside out, and a matched load would then have gain.
        matched = 1 + (water(freq_hz, self.temp_c) - 1) * _cross_ratio(np.zeros_like(air), short, air, wet)
        if np.median(matched.imag) > 0:
            raise InputError("two of the short, air and water are swapped: a lossy sample would show gain")

    def covers(self, freq_hz: Reals) -> Mask:
        """Marks the frequencies that all three references have."""
        return np.asarray(
            np.all([getattr(self, name).positions(freq_hz) >= 0 for name in REFERENCES], axis=0)
        )

    def water_at(self, freq_hz: Reals, temp_c: float) -> Complexes:
        """Gives the Γ that water of another temperature would read: the module's formula, solved for Γ."""
        short, air, wet = (sweep.gamma for sweep in self.at(freq_hz))
        ratio = (water(freq_hz, temp_c) - 1) / (water(freq_hz, self.temp_c) - 1) * (wet - air) / (wet - short)
        return np.asarray((air - ratio * short) / (1 - ratio))

    def at(self, freq_hz: Reals) -> list[Sweep]:
        """Gives the sweeps of the short, air and water, cut to these frequencies, which they must cover."""
        return [sweep.only(sweep.positions(freq_hz)) for sweep in (self.short, self.air, self.water)]


@dataclass(frozen=True, eq=False)
class Permittivity:
    """A sample's ε′ and ε″ over frequency, and at the one frequency `spot_hz`.

    `eps_u95` holds for either part. The spot values are from a line through the points near `spot_hz`.
    """

    freq_hz: Reals
    eps_real: Reals
    eps_loss: Reals
    eps_u95: Reals | None
    spot_hz: float
    spot_real: float
    spot_loss: float
    spot_u95: float | None

    @property
    def physical(self) -> bool:
        return self.flaw is None

    @property
    def flaw(self) -> str | None:
        """Why no material has this permittivity, or None. A broken probe or poor references can cause it."""
        real, loss = self.spot_real, self.spot_loss
        margins = _margin(np.hypot(self.eps_real, self.eps_loss), self.eps_u95)
        margin = _margin(math.hypot(real, loss), self.spot_u95)
        # The spot value is the one that is used, so a large ε′ does not excuse its gain.
        if loss < -_margin(0, self.spot_u95):
            return "its loss is negative"
        if real < 1 - margin:
            return "ε′ is under 1"
        if np.mean((self.eps_loss < -margins) | (self.eps_real < 1 - margins)) > _MOST_UNPHYSICAL:
            return "at many frequencies its loss is negative, or ε′ is under 1"
        # A probe that has come off reads as a piece of line: with no loss, and a slope of more than ε′.
        slope, slope_error, allowed = self._slope(margins)
        # What polarizes more than water, such as formamide or tissue, shows a loss at a high frequency.
        may_be_slow = self.spot_hz < _SLOW_HZ and slope + slope_error < real
        if real - margin > water(np.zeros(1), COLDEST_C)[0].real and loss < margin and not may_be_slow:
            return "ε′ exceeds that of any water, yet there is no loss"
        return (
            "ε′ changes with frequency faster than its loss allows" if slope - slope_error > allowed else None
        )

    def _slope(self, margins: Reals) -> tuple[float, float, float]:
        """Gives |dε′ / d ln f| around the spot, its margin, and the most that the loss allows.

        A Debye relaxation has the slope ε″·2x / (1 + x²) with x = 2π·f·τ, so no sum of them exceeds its ε″.
        That changes at most as f or 1 / f, so between two points it stays under √(f₂ / f₁) times the larger.
        """
        offsets = self.freq_hz / self.spot_hz - 1
        near = np.abs(offsets) <= _SPOT_REACH
        near[np.flatnonzero(offsets < -SAME_FREQUENCY)[-1:]] = True
        near[np.flatnonzero(offsets > SAME_FREQUENCY)[:1]] = True
        near &= self.freq_hz > 0
        if near.sum() < 2:
            return 0.0, math.inf, 0.0
        x = np.log(self.freq_hz[near])
        slope = np.polyfit(x - x.mean(), self.eps_real[near], 1)[0]
        allowed = max(self.eps_loss[near].max(), 0) * math.exp(np.diff(x).max() / 2)
        return abs(slope), margins[near][[0, -1]].sum() / np.ptp(x), allowed


def _margin(size: Reals | float, u95: Reals | float | None) -> Reals:
    """Gives twice u95, plus the error of the probe's model for an ε of this size."""
    return np.asarray(2 * (0.0 if u95 is None else u95) + _MODEL_SHARE * size + _MODEL_OFFSET)


def spot_weights(freq_hz: Reals, spot_hz: float) -> Reals:
    """Gives the weights w for which Σ w·ε is the value at `spot_hz` of a line fitted to the points near it.

    Nothing is extrapolated: raises `NoResult` with neither a point at that frequency nor points on both
    sides.
    """
    offsets = freq_hz / spot_hz - 1
    near, exact = np.abs(offsets) <= _SPOT_REACH, np.abs(offsets) <= SAME_FREQUENCY
    weights: Reals = exact.astype(float)
    beside = offsets[near & ~exact]
    if (beside < 0).any() and (beside > 0).any():
        _of_slope, of_intercept = np.linalg.pinv(np.vander(offsets[near], 2))
        weights[near] = of_intercept
    elif not exact.any():
        raise NoResult(f"there is no good point at {spot_hz / 1e6:g} MHz, nor within 10 % on both sides")
    return weights


def permittivity(sweep: Sweep, references: ProbeReferences, spot_hz: float | None = None) -> Permittivity:
    """Computes a sample's permittivity, at those frequencies of its sweep that the references have too.

    `spot_hz` is by default the middle one. Raises `NoResult` if the probe cannot resolve the sample.

    The references' errors count as independent of the sample's, since months may lie between them. So ε has
    the variance Σ |∂ε/∂Γ|²·σ² over the four sweeps. What the water's temperature does is added in quadrature.
    """
    if spot_hz and (gap := gap_within(sweep.gaps_hz, spot_hz, spot_hz)):
        raise NoResult(f"spot_hz lies in {gap_in_words(gap)}")
    sweep = sweep.only(references.covers(sweep.freq_hz))
    if not len(sweep):
        raise NoResult("there is no good point at a frequency of the references")
    freq_hz, sweeps = sweep.freq_hz, [sweep, *references.at(sweep.freq_hz)]
    spot_hz = spot_hz or float(freq_hz[len(freq_hz) // 2])
    weights = spot_weights(freq_hz, spot_hz)
    gamma, short, air, wet = (one.gamma for one in sweeps)
    if np.median(np.abs(gamma - short)) < _DISTINCT:
        raise NoResult("the probe reads as the short")
    with np.errstate(all="ignore"):
        ratio, contrast = _cross_ratio(gamma, short, air, wet), water(freq_hz, references.temp_c) - 1
        eps = 1 + contrast * ratio
        # ∂ε/∂Γ of the sample, the short, air and water, from the formula at the top.
        scale = contrast / ((gamma - short) * (wet - air))
        slopes = (
            scale * (wet - short) * (air - short) / (gamma - short),
            scale * (gamma - air) * (wet - gamma) / (gamma - short),
            scale * (wet - short) * (gamma - wet) / (wet - air),
            scale * (gamma - air) * (short - air) / (wet - air),
        )
    if not np.isfinite(eps).all():
        raise NoResult("at some frequency, two of the sample and the references read alike")
    u95 = spot_u95 = None
    errors = [stated for one in sweeps if (stated := one.errors())]
    if len(errors) == len(sweeps):
        by_temp = (water(freq_hz, references.temp_c + _TEMP_U95_C) - 1 - contrast) * ratio
        pairs, coverage = list(zip(slopes, errors, strict=True)), student95(math.inf)
        each = sum(np.abs(slope) ** 2 * (error.own + error.shared) for slope, error in pairs)
        spot = sum(error.deviation(weights * slope) ** 2 for slope, error in pairs)
        u95 = np.hypot(coverage * np.sqrt(each), np.abs(by_temp))
        spot_u95 = math.hypot(coverage * math.sqrt(spot), abs(weights @ by_temp))
    value = complex(weights @ eps)
    if spot_u95 and spot_u95 > _LEAST_PRECISE * abs(value) + 1:
        raise NoResult("the probe cannot resolve this sample: it reads too near the short, or too noisily")
    return Permittivity(freq_hz, eps.real, -eps.imag, u95, spot_hz, value.real, -value.imag, spot_u95)


class PermittivitySettings(Options):
    spot_hz: Frequency | None = Field(None, description="where to give one value, by default in mid-sweep")

    def warnings(self, polled_hz: Reals) -> Iterator[str]:
        try:
            if self.spot_hz:
                spot_weights(polled_hz, self.spot_hz)
        except NoResult:
            yield "permittivity.spot_hz is not polled, nor are frequencies within 10 % on both sides of it"
            return
        if self.spot_hz and (gap := gap_within(gaps_in(polled_hz), self.spot_hz, self.spot_hz)):
            yield f"permittivity.spot_hz lies in {gap_in_words(gap)}"


class _Shape(TypedDict):
    spot_hz: float
    spot_real: float
    spot_loss: float
    spot_u95: float
    freq_hz: list[int]
    eps_real: list[float]
    eps_loss: list[float]
    eps_u95: list[float]


def _listed(values: Reals | None) -> list[float] | None:
    """Converts an array to a list, rounded to six significant digits. None stays None."""
    return None if values is None else [float(f"{value:.6g}") for value in values.tolist()]


def _run(sweep: Sweep, options: PermittivitySettings, references: ProbeReferences) -> Fields:
    """Gives the permittivity's fields, flagged as not passive if no material has it."""
    swept_hz = sweep.swept_hz
    middle_hz = float(swept_hz[len(swept_hz) // 2]) if len(swept_hz) else None
    found = permittivity(sweep, references, options.spot_hz or middle_hz)
    arrays = {name: _listed(getattr(found, name)) for name in ("eps_real", "eps_loss", "eps_u95")}
    fields = vars(found) | arrays | {"freq_hz": [round(freq_hz) for freq_hz in found.freq_hz.tolist()]}
    fields["u95_omits"] = ["the probe's radiation"]
    if not (flaw := found.flaw):
        return fields
    cause = (
        f"no material has this permittivity, since {flaw}: the probe or its cable has changed since the "
        "references, or the probe is too large for this frequency"
    )
    return fields | flagged(Quality.NOT_PASSIVE, cause)


ANALYSIS = Analysis(
    "permittivity",
    "a sample's permittivity, on an open-ended coaxial probe",
    PermittivitySettings,
    _Shape,
    (
        Figure("spot_real", "spot_u95", "Permittivity ε′"),
        Figure("spot_loss", "spot_u95", "Dielectric loss ε″"),
    ),
    _run,
    inputs=("references",),
)
