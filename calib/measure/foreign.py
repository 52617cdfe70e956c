"""Takes a foreign wave out of a reading: one that comes in from the device, unrelated to the source.

The terms u = M⁻¹·p of a reading are a·(1, |Γ|², Re Γ, Im Γ). The foreign wave enters the reflectometer, and
a share s of it, the reflectometer's own match, goes back out. Whatever the load, it therefore adds c·d, with
d = (|s|², 1, Re s, −Im s). Four detectors fix four unknowns, so c follows from putting p − c·M·d on the cone
of consistent powers. That spends the check which the fourth detector otherwise gives.

Arrays have the readings along their first axis.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from calib.arrays import Complexes, Integers, Mask, Reals
from calib.detectors.noise import Noise
from calib.detectors.powers import Powers
from calib.measure.estimator import Inverse, Solution, Spread
from calib.measure.geometry import is_degenerate, q_points
from calib.measure.junction import monomials
from calib.measure.references import References

STRONGEST = 10 ** (-3 / 10)  # of our own power. Past it the beat is no small swing, as assumed here
_NEARBY = 0.05  # a relative step of power, over which the bend of a detector's curve is taken
_FEWEST_LOADS = 5  # for s: two more than its parts and the level
_TAKEN_OUT_ABOVE, _SHOWN_ABOVE = 2.5, 5.0  # standard deviations. To take out mere noise would only add noise
# A logarithmic detector ignores a weak wave, so what it does show is too strong to be taken out like this.
_LEAST_RESPONSE = 0.3
# One standard deviation each. How much of the beat a detector averages depends on the signal, which we do not
# know; and each detector departs a little from the second-order response.
_BEAT_SIGMA, _DETECTOR_SIGMA = 0.5, 0.03
_LEAST_MATCH_SIGMA = 0.003  # the source's pulling by the load does not show as scatter
_UNKNOWN_MATCH_SIGMA = 0.12  # 95 % of matches are better than 10 dB
_MATCH_STEPS = 4  # of Gauss-Newton, from s = 0: the model is nearly linear while |s| is small
_LEVELLED_SIGMAS = 3  # a match this near the reference's 1 / q may be only that


class _Calibrated(Protocol):
    """The parts of a `Calibration` that are used here. That class uses this module, and not the reverse."""

    @property
    def frequencies(self) -> tuple[int, ...]: ...
    @property
    def references(self) -> References | None: ...
    def at(self, freq_hz: Reals | Integers) -> tuple[Reals, Noise]: ...
    def powers(self, freq_hz: Reals | Integers, values: Reals) -> Powers: ...
    def gamma_of_powers(self, freq_hz: Integers, powers: Reals) -> Complexes: ...


class Match(NamedTuple):
    """The reflectometer's own match s, and the standard deviation of each of its parts."""

    value: Complexes
    sigma: Reals


def match_of(gamma: Complexes, levels: Reals) -> tuple[complex, float]:
    """Estimates the match s and its standard deviation, from the Γ and the level a of several loads.

    With a steady source, a varies as 1 / |1 − s·Γ|².
    Gauss-Newton on ln a = const − 2·ln|1 − s·Γ|, whose change with s is 2·Re(δs·Γ / (1 − s·Γ)).
    """
    match = 0j
    for _ in range(_MATCH_STEPS):
        slope = 2 * gamma / (1 - match * gamma)
        design = np.column_stack([np.ones(len(gamma)), slope.real, -slope.imag])
        observed, solver = np.log(levels * np.abs(1 - match * gamma) ** 2), np.linalg.pinv(design)
        step = solver @ observed
        match += complex(step[1], step[2])
    scatter = np.sqrt(np.sum((observed - design @ step) ** 2) / (len(gamma) - 3))
    return match, float(np.hypot(scatter * np.linalg.norm(solver[1:], axis=1).max(), _LEAST_MATCH_SIGMA))


def beat_response(powers: Reals, slopes: Reals, nearby: Reals, nearby_slopes: Reals) -> Reals:
    """Returns the share of a weak foreign power F that each detector reports, from its dP/dV at two powers.

    The two waves beat, so the power swings about P + F with a variance of 2·P·F. The mean of a curve V(P)
    over that swing reads as P + F·(1 + P·V″/V′), and P·V″/V′ = −d ln(dP/dV) / d ln P.
    """
    bend = np.log(nearby_slopes / slopes) / np.log(nearby / powers)
    return np.clip(1 - np.nan_to_num(bend, posinf=0, neginf=0), _LEAST_RESPONSE, 1)


@dataclass(frozen=True, eq=False)
class Cleaned:
    """Readings solved without the wave, where one is `taken_out`."""

    solution: Solution
    taken_out: Mask
    doubt: Spread  # the uncertainty that taking it out adds; it keeps its released name
    ratio: Reals  # c / a: the foreign power over that sent to the device
    _significance: Reals  # in standard deviations of the noise

    def shown(self, spread: Spread) -> Reals:
        """Returns the foreign power over that sent to the device, as it is to be published.

        It is 0 where no wave was taken out, or where the errors in `spread` could as well have made it.
        """
        sigmas = self._significance * np.sqrt(self.solution.noise.constraint / spread.constraint)
        return np.where(self.taken_out & (sigmas > _SHOWN_ABOVE), self.ratio, 0)


def _take_out(
    inverse: Inverse, matrices: Reals, powers: Reals, variance: Reals, match: Match, response: Reals
) -> Cleaned:
    """Finds the wave's size c in each reading, and solves for Γ without it.

    `powers`, their `variance` and the detectors' `response` are (n, 4), and `matrices` (n, 4, 4).
    """
    s = match.value
    terms = np.column_stack([np.abs(s) ** 2, np.ones(len(s)), s.real, -s.imag])
    incident = np.einsum("nkm,nm->nk", matrices, terms)
    added, form = incident * response, np.moveaxis(inverse.form, -1, 0)

    # (p − c·f)ᵀ·Q·(p − c·f) = 0, for the root nearer to 0. It is linear in c for square-law detectors.
    normal = (form @ powers[..., None])[..., 0]
    height, cross = (powers * normal).sum(axis=1), (added * normal).sum(axis=1)
    curve = (added * (form @ added[..., None])[..., 0]).sum(axis=1)
    size = height / (cross + np.copysign(np.sqrt(cross**2 - curve * height), cross))
    # The height pᵀ·Q·p moves by 2·(Q·p)ᵀ·δp.
    significance = np.abs(height) / np.sqrt(4 * (variance * normal**2).sum(axis=1))
    taken_out = (size > 0) & (significance > _TAKEN_OUT_ABOVE) & (response.max(axis=1) > _LEAST_RESPONSE)
    size = np.where(taken_out, size, 0)[:, None]

    solution = Solution(inverse, (powers - size * added).T.copy(), variance.T.copy())
    # Even where none is taken out, since one may hide in the noise.
    solution.blind_to(added.T, variance.T)
    # What may be wrong in f, for each unit of c: the beat's part, each detector's own, and the parts of s.
    errors = np.concatenate(
        [
            _BEAT_SIGMA * (incident - added)[..., None],
            _DETECTOR_SIGMA * added[..., None] * np.eye(4),
            match.sigma[:, None, None] * matrices[..., 2:] * response[..., None],
        ],
        axis=2,
    )
    uncertainty = Spread.of(solution.shifts(size[..., None] * errors))
    return Cleaned(solution, taken_out, uncertainty, size[:, 0] / solution.terms[0], significance)


class ForeignWaves:
    """Takes waves out of readings, by one calibration's junction, loads and detectors' curves."""

    def __init__(self, calibration: _Calibrated) -> None:
        self._calibration = calibration
        self._matrices, _ = calibration.at(np.array(calibration.frequencies))
        read = calibration.references.powers if calibration.references else {}
        self._loads = {freq_hz: powers[powers.any(axis=1)] for freq_hz, powers in read.items()}

    @cached_property
    def obstacle(self) -> str | None:
        """Why no wave can be taken out with this calibration, or None if one can."""
        if 2 * sum(map(is_degenerate, self._matrices)) > len(self._matrices):
            return "a five-port or a correlator cannot tell a foreign wave from a reflection"
        if any(
            len(self._loads.get(freq_hz, ())) < _FEWEST_LOADS for freq_hz in self._calibration.frequencies
        ):
            return f"the calibration lacks the readings of {_FEWEST_LOADS} loads: recalibrate"
        return None

    @cached_property
    def _matches(self) -> Match:
        """The match at each calibrated frequency, from the loads as they read at calibration."""
        calibration, found = self._calibration, []
        for freq_hz, matrix in zip(calibration.frequencies, self._matrices, strict=True):
            powers = self._loads[freq_hz]
            gamma = calibration.gamma_of_powers(np.full(len(powers), freq_hz), powers)
            modelled = monomials(gamma) @ matrix.T
            found.append(match_of(gamma, powers.sum(axis=1) / modelled.sum(axis=1)))
        match = Match(*map(np.array, zip(*found, strict=True)))
        # A source that is levelled from the reference holds |1 − Γ/q|² still instead, and so hides s.
        reference = 1 / q_points(self._matrices[:, -1])
        hidden = np.abs(match.value - np.nan_to_num(reference)) < _LEVELLED_SIGMAS * match.sigma
        if hidden.mean() > 0.5:
            return Match(match.value, np.full(len(hidden), _UNKNOWN_MATCH_SIGMA))
        return match

    def cleaned(
        self, freq_hz: Reals, volts: Reals, inverse: Inverse, matrices: Reals, powers: Reals, variance: Reals
    ) -> Cleaned:
        """Solves readings for Γ, and takes out any foreign wave that they show.

        Their `volts` say how strongly each detector responds to such a wave.
        """
        calibration = self._calibration
        index = np.searchsorted(calibration.frequencies, freq_hz)
        own = calibration.powers(freq_hz, volts)
        nearby = calibration.powers(freq_hz, volts + _NEARBY * own.value / own.slope)
        response = beat_response(own.value, own.slope, nearby.value, nearby.slope)
        match = Match(self._matches.value[index], self._matches.sigma[index])
        return _take_out(inverse, matrices, powers, variance, match, response)
