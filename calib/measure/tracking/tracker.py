"""Measures through a calibration as the board drifts: corrected by rounds, or else with a u95 that grows."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Reals
from calib.capture import Capture
from calib.measure.calibration import Calibration
from calib.measure.result import U95_LIMIT, Measurement
from calib.measure.tracking.model import CURVES, MOST_SHAPES, DriftModel
from calib.measure.tracking.pool import ResidualPool
from calib.measure.tracking.prediction import Origin, Prediction
from calib.measure.tracking.round import FEWEST_LOADS, Round, RoundFit
from calib.measure.tracking.trend import Trend, extended
from calib.statistics import U95_PER_SIGMA
from calib.thermometer import believed, held

LOAD_U95 = 0.001
_UNTRACKED_DEGREES = 0.7  # nominal degrees assumed for each °C, until the residuals show more
# RMS change of an internal load's Γ, relative, for each °C. On FR-4 its size moves by up to 4e-4, and its
# phase by 1.5e-4 of itself. What all loads share passes for drift of the junction, so no round can show it.
_LOAD_DRIFT = 2.5e-4
_CURVE_DEGREES = 2.0  # nominal degrees for each °C: about 0.5 for bare diodes, and 3 for loaded ones
_SLOPE_GUESS = 1.5
_STRIKES_TO_NAME, _MOST_STRIKES = 3, 5
_SCATTER_MEMORY = 10  # rounds
_WORST_SCATTER = 0.01
_RATE_MEMORY = 0.7
_CHANCE_MISS = 1.2  # the miss² is put down to noise up to this times its expectation
_ROUND_AT_DEGREES = 0.4
_ROUND_AT_EXCESS = 1.0
# The drift that is assumed to go unseen, in nominal degrees a second, by whether there is a thermometer.
_LEAST_RATE = {True: 0.5 / 3600, False: 3 / 3600}


@dataclass(frozen=True)
class Verdict:
    """`miss` is the RMS error of Γ with which the loads were predicted, before they were learnt from."""

    accepted: bool
    miss: float | None = None
    expected_miss: float | None = None
    problem: str | None = None
    lost: bool = False  # the loads were read well, and no drift explains them


class Tracker:
    """Times are seconds on any steady clock. `load_u95` is the radius within which internal loads stay
    at the temperature of calibration. Away from it, they are taken to drift as on FR-4.

    `changed_loads` are those that an earlier tracker of this calibration had named.
    """

    def __init__(
        self, calibration: Calibration, *, load_u95: float = LOAD_U95, changed_loads: Collection[str] = ()
    ) -> None:
        self.calibration = calibration
        self.switch_scatter = calibration.switch_scatter
        self._load_variance = 2 * (load_u95 / U95_PER_SIGMA) ** 2
        self._model = DriftModel(calibration)
        self._pool = ResidualPool()
        self._trend: Trend | None = None
        self._origin = Origin(0.0, math.nan, 0.0)
        self._rate = 0.0  # of the drift that was not predicted, in nominal degrees a second
        self._rounds = 0
        self._latest_c = math.nan
        self._strikes = dict.fromkeys(changed_loads, _STRIKES_TO_NAME)
        self._changed = set(changed_loads)

    @property
    def changed_loads(self) -> list[str]:
        """Those that have misfitted for several rounds, and are left out until they fit again."""
        return sorted(self._changed)

    @property
    def correcting(self) -> bool:
        return self._trend is not None

    def forget_residuals(self) -> None:
        """For when they turn out to have had another cause than drift."""
        self._pool.forget()

    def calls_for_round(self, time_s: float, temp_c: float | None) -> bool:
        if self._trend is None or self._rounds < _STRIKES_TO_NAME or set(self._strikes) - self._changed:
            return True
        origin, elapsed = self._origin, time_s - self._origin.time_s
        step = float(abs(origin.steps(np.array(time_s), np.array(temp_c, dtype=float))))
        foreseen = step * (
            1.0
            if origin.thermal
            else float(np.sqrt(np.mean(self._trend.slope[self._model.groups == CURVES] ** 2)))
        )
        return (
            math.hypot(foreseen, self._rate * elapsed) > _ROUND_AT_DEGREES
            or self._pool.excess > _ROUND_AT_EXCESS
        )

    def learn(
        self, capture: Capture, time_s: float, *, average: int | None = None, without: int | None = None
    ) -> Verdict:
        """Takes in one round: volts of `dark` and the internal loads, at any calibrated frequencies."""
        if (references := self.calibration.references) is None:
            return Verdict(False, problem="the calibration has no readings of the internal loads")
        variance, noisier = (
            max(self.switch_scatter**2, self._load_variance),
            self.calibration.noisier_at(average),
        )
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            this = Round(self.calibration, references, self._model, capture, variance, noisier, without)
            if len(set(this.loads)) < FEWEST_LOADS:
                return Verdict(False, problem=f"fewer than {FEWEST_LOADS} internal loads could be read")
            origin = Origin(
                time_s, capture.median_temp_c(), time_s - self._origin.time_s if self._trend else 0.0
            )
            steps = self._origin.steps(np.array([time_s]), np.array([origin.temp_c]))
            if fit := this.fit(self._states(steps)[0], self._changed):
                verdict = self._advance(this, fit, origin, steps)
                self._learn_scatter(variance + fit.scatter_step())
                self._judge_loads(fit)
                return verdict
        return Verdict(
            False, problem="the internal loads have changed by more than drift explains", lost=True
        )

    def _advance(self, this: Round, fit: RoundFit, origin: Origin, steps: Reals) -> Verdict:
        miss, expected, per_degree = self._miss(this, fit, self._states(steps)[0], steps)
        if origin.gap_s > 0:
            surprise = math.sqrt(max(0.0, miss**2 - _CHANCE_MISS * expected**2)) / per_degree
            self._rate = max(surprise / origin.gap_s, _RATE_MEMORY * self._rate)
        guess = _SLOPE_GUESS if origin.thermal else max(self._rate, _LEAST_RATE[False])
        past = self._trend if origin.thermal == self._origin.thermal else None
        self._trend, self._origin = extended(past, float(steps[0]), fit, self._model.groups, guess), origin
        self._rounds += 1
        self._pool.forget()
        return Verdict(True, miss, expected)

    def _states(self, steps: Reals) -> Reals:
        if self._trend is None:
            return np.zeros((len(steps), self._model.size))
        return self._trend.states(self._origin.trusted(steps))

    def _warming_c(self) -> float:
        """From the calibration to the latest round. With no thermometer, the detectors' curves stand in."""
        if self._trend is None:
            return 0.0
        if self._origin.thermal and self.calibration.temp_c is not None:
            return self._origin.temp_c - self.calibration.temp_c
        curves = self._states(np.zeros(1))[0, self._model.groups == CURVES]
        return float(np.sqrt(np.mean(curves**2))) / _CURVE_DEGREES

    def _miss(self, this: Round, fit: RoundFit, predicted: Reals, steps: Reals) -> tuple[float, float, float]:
        """RMS errors of Γ: the one found, the one expected, and that of a nominal degree."""
        rows = this.linearized(predicted)
        to_gamma = rows.to_gamma()[fit.used]
        by_state = to_gamma @ rows.jacobian[fit.used]
        doubt = self._trend.errors(by_state[..., None, :], steps) if self._trend else np.zeros(1)
        found, noise, unknown, nominal = (
            float(np.sum(np.square(errors)) / len(to_gamma))
            for errors in (to_gamma @ rows.residuals[fit.used, :, None], to_gamma, doubt, by_state)
        )
        return math.sqrt(found), math.sqrt(noise + unknown), math.sqrt(nominal)

    def _learn_scatter(self, shown: float) -> None:
        variance = self.switch_scatter**2
        variance += (shown - variance) / min(self._rounds + 1, _SCATTER_MEMORY)
        self.switch_scatter = min(math.sqrt(max(variance, 0.0)), _WORST_SCATTER)

    def _judge_loads(self, fit: RoundFit) -> None:
        for load in fit.chi2:
            failed = fit.outlying(load, 2.0) > 1 if load in self._changed else fit.outlying(load) > 1
            strikes = min(self._strikes.pop(load, 0) + (1 if failed else -1), _MOST_STRIKES)
            if strikes > 0:
                self._strikes[load] = strikes
            if strikes >= _STRIKES_TO_NAME:
                self._changed.add(load)
        self._changed &= set(self._strikes)

    def measure(
        self,
        freq_hz: ArrayLike,
        volts: ArrayLike,
        time_s: ArrayLike = 0.0,
        *,
        temp_c: ArrayLike | None = None,
        flags: ArrayLike | None = None,
        average: int | None = None,
        u95_limit: float = U95_LIMIT,
        without: int | None = None,
        pooled: bool = True,
        foreign: bool = False,
    ) -> Measurement:
        """As `Calibration.measure`, for readings in the order of time.

        Unless `pooled`, their residuals neither widen u95 nor count for later readings.
        """
        count = len(np.atleast_2d(volts))
        times, temps = (np.full(count, np.asarray(given, dtype=float)) for given in (time_s, temp_c))
        temps = believed(temps, self._latest_c)
        silent = np.isnan(temps)
        if temp_c is not None and count:
            # Through a glitch, the board is likelier to be as it just was than as at calibration.
            temps = held(temps, self._latest_c)
            self._latest_c = float(temps[-1])
        steps = self._origin.steps(times, temps)
        if self._trend is None:
            degrees = _UNTRACKED_DEGREES * np.nan_to_num(
                temps - np.array(self.calibration.temp_c, dtype=float)
            )
        else:
            # Between the frequencies of the rounds, a prediction is never better than the last one was.
            least_s = self._origin.gap_s * (len(self.calibration.frequencies) > MOST_SHAPES)
            elapsed = np.abs(times - self._origin.time_s)
            unseen = np.where(silent, _LEAST_RATE[False], _LEAST_RATE[self._origin.thermal])
            degrees = np.hypot(self._rate * np.maximum(elapsed, least_s), unseen * elapsed)
        steady = self.switch_scatter**2 + self._load_variance * bool(self._trend)
        drift = Prediction(
            self._model,
            self._trend,
            self._origin,
            self._pool if pooled else None,
            self._states(steps),
            steps,
            degrees,
            steady,
            (_LOAD_DRIFT * self._warming_c()) ** 2,
        )
        return self.calibration.measure(
            freq_hz,
            volts,
            flags=flags,
            average=average,
            u95_limit=u95_limit,
            drift=drift,
            without=without,
            foreign=foreign,
        )
