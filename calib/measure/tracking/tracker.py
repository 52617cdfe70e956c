"""Measures through a calibration as the board drifts: corrected by rounds, or else with a u95 that grows."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Mask, Reals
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
_UNTRACKED_DEGREES = 0.7  # nominal degrees for each °C, or 0.001 in Γ, until the residuals show more
# RMS change of an internal load's Γ, relative, for each °C. On FR-4 its size moves by up to 4e-4, and its
# phase by 1.5e-4 of itself, as its line lengthens. What all loads share passes for drift of the junction, so
# no round can show it.
_LOAD_DRIFT = 2.5e-4
_CURVE_DEGREES = 2.0  # nominal degrees for each °C: about 0.5 for bare diodes, and 3 for loaded ones
_SLOPE_GUESS = 1.5  # nominal degrees for each °C, within that range, until rounds have shown the slope
# A round that a load misfits is a strike, and one that it fits takes a strike back. One may be a bad contact,
# so it takes three to name the load as changed. The cap lets a mended load return within five rounds.
_STRIKES_TO_NAME, _MOST_STRIKES = 3, 5
# A load named as changed must fit more closely to return, lest it come and go. A sound one does so in
# 98 % of rounds.
_RETURN_SIGMAS = 2.0
_SCATTER_MEMORY = 10  # rounds: more would steady the estimate, but follow a wearing switch later
_WORST_SCATTER = 0.01  # in Γ. With no cap, loads that have changed could pass for a loose switch
_RATE_MEMORY = 0.7  # the share of the unpredicted rate that a round keeps: a surprise halves in two rounds
_CHANCE_MISS = 1.2  # the miss² is put down to noise up to this times its expectation; more would hide drift
# A round is called for by this much drift, which is 0.0006 in Γ, or when the mean r² has about doubled.
# Lower values cost link time and throws of the switch, and higher ones accuracy between rounds.
_ROUND_AT_DEGREES = 0.4
_ROUND_AT_EXCESS = 1.0
# The drift that is assumed to go unseen, in nominal degrees a second. It widens u95 as the last round ages.
_UNSEEN_RATE_WITH_THERMOMETER = 0.5 / 3600
_UNSEEN_RATE_WITHOUT = 3 / 3600


@dataclass(frozen=True)
class Verdict:
    """Whether the tracker accepted a round, and if not, the `problem`.

    `miss` is the RMS error of Γ with which the loads were predicted, before they were learnt from.
    """

    accepted: bool
    miss: float | None = None
    expected_miss: float | None = None
    problem: str | None = None
    lost: bool = False  # the loads were read well, and no drift explains them


class Tracker:
    """Learns a board's drift from rounds of its internal loads, and measures with that drift taken out.

    Times are seconds on any steady clock. `load_u95` is the radius within which internal loads stay at the
    temperature of calibration. Away from it, they are taken to drift as on FR-4. `changed_loads` are those
    that an earlier tracker of this calibration had named.
    """

    def __init__(
        self, calibration: Calibration, *, load_u95: float = LOAD_U95, changed_loads: Collection[str] = ()
    ) -> None:
        self.calibration = calibration
        self.switch_scatter = calibration.switch_scatter
        self._load_variance = 2 * (load_u95 / U95_PER_SIGMA) ** 2  # E|ΔΓ|²: σ² on each of two axes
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
        """The internal loads that have misfitted for several rounds, and are left out until they fit."""
        return sorted(self._changed)

    @property
    def correcting(self) -> bool:
        """Whether a round has been accepted, so that readings are corrected for drift."""
        return self._trend is not None

    def forget_residuals(self) -> None:
        """Discards the pooled residuals, for when they turn out to have had another cause than drift."""
        self._pool.forget()

    def calls_for_round(self, time_s: float, temp_c: float | None) -> bool:
        """Returns whether a round is due.

        One is due at the start, while a load is suspected, and when the board may have drifted or the
        residuals have risen.
        """
        suspects = set(self._strikes) - self._changed
        if self._trend is None or self._rounds < _STRIKES_TO_NAME or suspects:
            return True
        origin, elapsed = self._origin, time_s - self._origin.time_s
        step = float(abs(origin.steps(np.array(time_s), np.array(temp_c, dtype=float))))
        # A °C counts as a nominal degree, and a second as what the curves have lately moved in one.
        foreseen = step if origin.thermal else step * self._curves_rms(self._trend.slope)
        degrees = math.hypot(foreseen, self._rate * elapsed)
        return degrees > _ROUND_AT_DEGREES or self._pool.excess > _ROUND_AT_EXCESS

    def _curves_rms(self, state: Reals) -> float:
        """Returns the RMS of the part of a state that is for the detectors' curves, in nominal degrees."""
        return float(np.sqrt(np.mean(state[self._model.groups == CURVES] ** 2)))

    def learn(
        self, capture: Capture, time_s: float, *, average: int | None = None, without: int | None = None
    ) -> Verdict:
        """Fits one round, and returns whether it is accepted.

        An accepted round updates the trend, the switch's scatter and the changed loads. `capture` has volts
        of `dark` and the internal loads, at any calibrated frequencies.
        """
        if (references := self.calibration.references) is None:
            return Verdict(False, problem="the calibration has no readings of the internal loads")
        capture = capture.spelt_as(references.loads)
        variance = max(self.switch_scatter**2, self._load_variance)
        noisier = self.calibration.noisier_at(average)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            this = Round(self.calibration, references, self._model, capture, variance, noisier, without)
            if len(set(this.loads)) < FEWEST_LOADS:
                return Verdict(False, problem=f"fewer than {FEWEST_LOADS} internal loads could be read")
            gap_s = time_s - self._origin.time_s if self._trend else 0.0
            origin = Origin(time_s, capture.median_temp_c(), gap_s)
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
        """Adds a fitted round to the trend, makes it the origin, empties the pool, and returns its verdict.

        The miss beyond chance, over the time since the last round, gives the rate of unpredicted drift.
        """
        miss, expected, per_degree = self._miss(this, fit, self._states(steps)[0], steps)
        if origin.gap_s > 0:
            surprise = math.sqrt(max(0.0, miss**2 - _CHANCE_MISS * expected**2)) / per_degree
            self._rate = max(surprise / origin.gap_s, _RATE_MEMORY * self._rate)
        guess = _SLOPE_GUESS if origin.thermal else max(self._rate, _UNSEEN_RATE_WITHOUT)
        # A line against temperature cannot go on as one against time, nor the reverse.
        past = self._trend if origin.thermal == self._origin.thermal else None
        self._trend, self._origin = extended(past, float(steps[0]), fit, self._model.groups, guess), origin
        self._rounds += 1
        self._pool.forget()
        return Verdict(True, miss, expected)

    def _states(self, steps: Reals) -> Reals:
        """Returns the predicted drift at each step from the latest round, which is 0 before the first."""
        if self._trend is None:
            return np.zeros((len(steps), self._model.size))
        return self._trend.states(self._origin.trusted(steps))

    def _warming_c(self) -> float:
        """Returns by how many °C the board has warmed from the calibration to the latest round.

        With no thermometer, the size of that change is estimated from the drift of the detectors' curves.
        """
        if self._trend is None:
            return 0.0
        if self._origin.thermal and self.calibration.temp_c is not None:
            return self._origin.temp_c - self.calibration.temp_c
        return self._curves_rms(self._states(np.zeros(1))[0]) / _CURVE_DEGREES

    def _miss(self, this: Round, fit: RoundFit, predicted: Reals, steps: Reals) -> tuple[float, float, float]:
        """Returns three RMS errors of Γ: the prediction's, the expected one, and that of a nominal degree.

        With T from `to_gamma`, the residuals r of the prediction amount to T·r. Whitened noise would give a
        mean square of Σ T², to which the trend's own errors add. A nominal degree gives Σ (T·H)².
        """
        rows = this.linearized(predicted)
        to_gamma = rows.to_gamma()[fit.used]
        by_state = to_gamma @ rows.jacobian[fit.used]
        of_trend = self._trend.errors(by_state[..., None, :], steps) if self._trend else np.zeros(1)

        def mean_square(errors: Reals) -> float:
            return float(np.sum(np.square(errors)) / len(to_gamma))

        found = mean_square(to_gamma @ rows.residuals[fit.used, :, None])
        expected = mean_square(to_gamma) + mean_square(of_trend)
        return math.sqrt(found), math.sqrt(expected), math.sqrt(mean_square(by_state))

    def _learn_scatter(self, shown: float) -> None:
        """Moves `switch_scatter` towards the variance that a round has `shown`.

        It is a running mean of the variance, in which the calibration's counts as one round.
        """
        variance = self.switch_scatter**2
        variance += (shown - variance) / min(self._rounds + 1, _SCATTER_MEMORY)
        self.switch_scatter = min(math.sqrt(max(variance, 0.0)), _WORST_SCATTER)

    def _judge_loads(self, fit: RoundFit) -> None:
        """Gives each load a strike or takes one back, and updates the set of changed loads to match."""
        for load in fit.chi2:
            outlying = fit.outlying(load, _RETURN_SIGMAS) if load in self._changed else fit.outlying(load)
            change = 1 if outlying > 1 else -1
            strikes = min(self._strikes.pop(load, 0) + change, _MOST_STRIKES)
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
        """Computes Γ as `Calibration.measure` does, with the drift corrected and allowed for in u95.

        The readings must be in the order of time. If `pooled`, their residuals may widen u95, also that of
        later readings.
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
        steady = self.switch_scatter**2
        if self._trend is None:
            warming_c = np.nan_to_num(temps - np.array(self.calibration.temp_c, dtype=float))
            degrees = _UNTRACKED_DEGREES * warming_c
        else:
            degrees = self._unpredicted_degrees(times, silent)
            steady += self._load_variance  # a correction is no better than the loads that it rests on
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

    def _unpredicted_degrees(self, times: Reals, silent: Mask) -> Reals:
        """Returns the drift, in nominal degrees, that may have gone unpredicted since the latest round.

        It grows at the rate by which predictions have missed, and at the unseen rate. `silent` marks the
        readings that have no temperature.
        """
        elapsed = np.abs(times - self._origin.time_s)
        # Between the frequencies of the rounds, a prediction is never better than the last one was.
        least_s = self._origin.gap_s if len(self.calibration.frequencies) > MOST_SHAPES else 0.0
        usual = _UNSEEN_RATE_WITH_THERMOMETER if self._origin.thermal else _UNSEEN_RATE_WITHOUT
        unseen = np.where(silent, _UNSEEN_RATE_WITHOUT, usual)
        return np.asarray(np.hypot(self._rate * np.maximum(elapsed, least_s), unseen * elapsed))
