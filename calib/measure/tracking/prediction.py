"""The drift at the time of each reading, carried on from the latest round, and its share of u95."""

import math
from dataclasses import dataclass

import numpy as np

from calib.arrays import Integers, Mask, Reals
from calib.detectors.powers import Powers
from calib.measure.estimator import Solution, Spread
from calib.measure.tracking.model import DriftModel
from calib.measure.tracking.pool import ResidualPool
from calib.measure.tracking.trend import Trend

_FURTHEST_C = 3.0  # from the last round: beyond it, the thermometer may as well be wrong
_FURTHEST_GAPS = 2  # the same with no thermometer, in gaps between rounds: further, the trend may have turned
# The share of an extrapolation that counts as its error, since a trend may bend or turn. Drift follows the
# temperature far more closely than the clock. More widens u95 on a steady ramp; less is too little at a turn.
_ERROR_BY_TEMPERATURE, _ERROR_BY_TIME = 0.1, 0.6
_AT_CENTRE = 0.3  # of the error at the rim: loads that drift unequally move the centre of the chart too


@dataclass(frozen=True)
class Origin:
    """The time and the temperature of the latest round, from which the trend is extrapolated."""

    time_s: float
    temp_c: float
    gap_s: float  # since the round before it

    @property
    def thermal(self) -> bool:
        """Whether the round had a temperature, so that the trend runs against that and not against time."""
        return math.isfinite(self.temp_c)

    def steps(self, time_s: Reals, temp_c: Reals) -> Reals:
        """Returns each reading's distance u − u₀ from the round: in °C, or seconds with no thermometer."""
        return np.nan_to_num(temp_c - self.temp_c) if self.thermal else time_s - self.time_s

    def trusted(self, steps: Reals) -> Reals:
        """Clips each step to the distance over which the trend may be extrapolated."""
        reach = _FURTHEST_C if self.thermal else _FURTHEST_GAPS * self.gap_s
        return np.clip(steps, -reach, reach)


@dataclass
class Prediction:
    """The predicted drift at each reading of a batch, which `Calibration.measure` takes as its `Drift`.

    `degrees` is the size of the drift that u95 allows for, but that is not corrected.
    """

    model: DriftModel
    trend: Trend | None
    origin: Origin
    pool: ResidualPool | None
    states: Reals
    steps: Reals
    degrees: Reals
    steady_variance: float
    relative_variance: float = 0.0  # of Γ, from the internal loads' own drift

    def corrected(
        self, rows: Integers, freq_hz: Reals, volts: Reals, without: int | None
    ) -> tuple[Powers, Reals]:
        """Returns these readings' powers and matrices, corrected for drift, and keeps them for `spread`."""
        self._now = self.model.corrected(self.states[rows], freq_hz, volts, without)
        return self._now.powers, self._now.matrices

    def spread(
        self, rows: Integers, solution: Solution, level: Reals, known: Spread, sound: Mask
    ) -> tuple[Spread, Spread]:
        """Returns the foreseen and the suspected errors that drift adds to the rows last `corrected`.

        It also adds the residuals of the `sound` rows to the pool. With G the shifts of Γ and the constraint
        by the state, d nominal degrees add d²·G·Gᵀ. Then d² is the larger of `degrees`² and what the pooled
        residuals show. With a trend, `degrees` counts as foreseen.
        """
        by_state = solution.shifts(self._now.jacobian(solution.terms.T * level) / level[..., None])  # G
        foreseen, nominal = Spread.circular(self.steady_variance), Spread.of(by_state)
        if self.trend:
            # The internal loads' own drift, which grows with |Γ|.
            reach = np.nan_to_num(np.abs(solution.gamma)) ** 2 + _AT_CENTRE**2
            foreseen += Spread.circular(self.relative_variance).times(reach)
            # The line's covariance.
            steps = self.steps[rows]
            foreseen += Spread.of(self.trend.errors(by_state, steps))
            # G·s times a share of the step that was followed, and all of the step that was not.
            trusted = self.origin.trusted(steps)
            error_share = _ERROR_BY_TEMPERATURE if self.origin.thermal else _ERROR_BY_TIME
            step_error = np.hypot(error_share * trusted, steps - trusted)
            foreseen += Spread.of((by_state @ self.trend.slope * step_error)[..., None])
        # The pool's r², e and g, all in units of the constraint's known variance.
        squares = np.where(sound, solution.residual(known) ** 2, np.nan)
        expected, gains = 1 + foreseen.constraint / known.constraint, nominal.constraint / known.constraint
        allowed = self.degrees[rows] ** 2
        shown = self.pool.add(squares, expected, gains) if self.pool else allowed
        if self.trend:
            return foreseen + nominal.times(allowed), nominal.times(np.maximum(shown - allowed, 0))
        return foreseen, nominal.times(np.maximum(shown, allowed))
