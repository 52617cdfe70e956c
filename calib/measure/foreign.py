"""Takes a foreign wave out of a reading: one that comes in from the device, unrelated to the source.

The terms u = M⁻¹·p of a reading are a·(1, |Γ|², Re Γ, Im Γ). The foreign wave enters the reflectometer, and
a share s of it, the reflectometer's own match, goes back out. Whatever the load, it therefore adds c·d, with
d = (|s|², 1, Re s, −Im s). Four detectors fix four unknowns, so c follows from putting p − c·M·d on the cone
of consistent powers. That spends the check which the fourth detector otherwise gives.

Arrays have the readings along their first axis.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from calib.arrays import Complexes, Mask, Reals
from calib.measure.estimator import Inverse, Solution, Spread
from calib.measure.geometry import is_degenerate, q_points
from calib.measure.junction import monomials

if TYPE_CHECKING:
    from calib.measure.calibration import Calibration

STRONGEST = 10 ** (-3 / 10)  # of our own power. Past it the beat is no small swing, as assumed here
_NEARBY = 0.05  # a relative step of power, over which the bend of a detector's curve is taken
_FEWEST_LOADS = 5  # for s: two more than its parts and the level
_TAKEN_OUT_ABOVE, _SHOWN_ABOVE = 2.5, 5.0  # standard deviations. To take out mere noise would only add noise
# A logarithmic detector ignores a weak wave, so what it does show is too strong to be taken out like this.
_LEAST_RESPONSE = 0.3
# One standard deviation each. How much of the beat a detector averages depends on the signal, which we do not
# know; and each detector departs a little from the second-order response.
_BEAT_DOUBT, _OWN_DOUBT = 0.5, 0.03
_LEAST_MATCH_SIGMA = 0.003  # the source's pulling by the load does not show as scatter
_UNKNOWN_MATCH_SIGMA = 0.12  # 95 % of matches are better than 10 dB
_MATCH_STEPS = 4  # of Gauss-Newton, from s = 0: the model is nearly linear while |s| is small
_LEVELLED_SIGMAS = 3  # a match this near the reference's 1 / q may be only that


class Match(NamedTuple):
    """s, and the standard deviation of each of its parts."""

    value: Complexes
    sigma: Reals


def match_of(gamma: Complexes, levels: Reals) -> tuple[complex, float]:
    """From loads read with a steady source, whose level a varies as 1 / |1 − s·Γ|².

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
    """The share of a weak foreign power F that each detector reports, from its dP/dV at two powers.

    The two waves beat, so the power swings about P + F with a variance of 2·P·F. The mean of a curve V(P)
    over that swing reads as P + F·(1 + P·V″/V′), and P·V″/V′ = −d ln(dP/dV) / d ln P.
    """
    bend = np.log(nearby_slopes / slopes) / np.log(nearby / powers)
    return np.clip(1 - np.nan_to_num(bend, posinf=0, neginf=0), _LEAST_RESPONSE, 1)


@dataclass(frozen=True, eq=False)
class Cleaned:
    """The `solution` without the wave, where one is `taken_out`, and the `doubt` that this leaves."""

    solution: Solution
    taken_out: Mask
    doubt: Spread
    ratio: Reals  # c / a: the foreign power over that sent to the device
    _significance: Reals  # in standard deviations of the noise

    def shown(self, spread: Spread) -> Reals:
        """The ratio, or 0 where all the errors in `spread` could as well have made it."""
        sigmas = self._significance * np.sqrt(self.solution.noise.constraint / spread.constraint)
        return np.where(self.taken_out & (sigmas > _SHOWN_ABOVE), self.ratio, 0)


def _cleaned(
    inverse: Inverse, matrices: Reals, powers: Reals, variance: Reals, match: Match, response: Reals
) -> Cleaned:
    """`powers`, their `variance` and the detectors' `response` are (n, 4), and `matrices` (n, 4, 4)."""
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
            _BEAT_DOUBT * (incident - added)[..., None],
            _OWN_DOUBT * added[..., None] * np.eye(4),
            match.sigma[:, None, None] * matrices[..., 2:] * response[..., None],
        ],
        axis=2,
    )
    doubt = Spread.of(solution.shifts(size[..., None] * errors))
    return Cleaned(solution, taken_out, doubt, size[:, 0] / solution.terms[0], significance)


class ForeignWaves:
    """What one calibration knows for this: the match at each frequency, and the detectors' curves."""

    def __init__(self, calibration: "Calibration") -> None:
        self._calibration = calibration
        read = calibration.references.powers if calibration.references else {}
        self._loads = {freq_hz: powers[powers.any(axis=1)] for freq_hz, powers in read.items()}

    @cached_property
    def obstacle(self) -> str | None:
        points = self._calibration.points
        if 2 * sum(is_degenerate(point.matrix) for point in points.values()) > len(points):
            return "a five-port or a correlator cannot tell a foreign wave from a reflection"
        if any(len(self._loads.get(freq_hz, ())) < _FEWEST_LOADS for freq_hz in points):
            return f"the calibration lacks the readings of {_FEWEST_LOADS} loads: recalibrate"
        return None

    @cached_property
    def _matches(self) -> Match:
        calibration, found = self._calibration, []
        for freq_hz in calibration.frequencies:
            powers = self._loads[freq_hz]
            gamma = calibration.gamma_of_powers(np.full(len(powers), freq_hz), powers)
            modelled = monomials(gamma) @ calibration.points[freq_hz].matrix.T
            found.append(match_of(gamma, powers.sum(axis=1) / modelled.sum(axis=1)))
        match = Match(*map(np.array, zip(*found, strict=True)))
        # A source that is levelled from the reference holds |1 − Γ/q|² still instead, and so hides s.
        reference = 1 / q_points(calibration.at(np.array(calibration.frequencies))[0][:, -1])
        hidden = np.abs(match.value - np.nan_to_num(reference)) < _LEVELLED_SIGMAS * match.sigma
        if hidden.mean() > 0.5:
            return Match(match.value, np.full(len(hidden), _UNKNOWN_MATCH_SIGMA))
        return match

    def cleaned(
        self, freq_hz: Reals, volts: Reals, inverse: Inverse, matrices: Reals, powers: Reals, variance: Reals
    ) -> Cleaned:
        calibration = self._calibration
        index = np.searchsorted(calibration.frequencies, freq_hz)
        own = calibration.powers(freq_hz, volts)
        nearby = calibration.powers(freq_hz, volts + _NEARBY * own.value / own.slope)
        response = beat_response(own.value, own.slope, nearby.value, nearby.slope)
        match = Match(self._matches.value[index], self._matches.sigma[index])
        return _cleaned(inverse, matrices, powers, variance, match, response)
