"""The error of Γ over the chart, after calibrations with fresh noise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from calib import Calibration, CalibrationError
from calib.arrays import Reals
from calib.measure.geometry import even_chart
from daemon.design.rehearsal import Meter, Rehearsal

CHART = even_chart(120)
_NO_RESULT = 1.0  # the error that a reading with no Γ counts for: the chart's radius

Progress = Callable[[float], None]  # takes the share of the work that has just been done


@dataclass
class Outcome:
    """What all the trials gave at one frequency."""

    errors: list[Reals] = field(default_factory=list)  # of each trial, at each point of CHART
    u95s: list[Reals] = field(default_factory=list)
    flags: list[int] = field(default_factory=list)  # the quality of each reading
    refusal: str | None = None  # the solver's cause, if it refused any trial
    meter: Meter | None = None  # of the last trial

    @property
    def squared_errors(self) -> Reals:
        """The mean over the trials of |error|², at each point of `CHART`."""
        return np.asarray(np.mean(np.square(self.errors), axis=0))

    @property
    def rms_error(self) -> float | None:
        """The RMS error of Γ over the chart and the trials, or None if a calibration was refused."""
        return None if self.refusal else float(np.sqrt(self.squared_errors.mean()))

    @property
    def u95(self) -> float | None:
        """The median u95 that the readings state, or None if a calibration was refused."""
        return None if self.refusal else float(np.median(self.u95s))

    @property
    def flagged_share(self) -> float:
        return float(np.mean(np.array(self.flags) != 0))


def add_trial(
    rehearsal: Rehearsal, calibration: Calibration, outcomes: Mapping[int, Outcome], progress: Progress
) -> None:
    """Measures the chart through a calibration, and adds what that gives to each frequency's outcome."""
    meter = rehearsal.meter(calibration)
    for freq_hz, cause in calibration.failures.items():
        outcomes[freq_hz].refusal = cause
    for freq_hz in calibration.frequencies:
        outcome, result = outcomes[freq_hz], meter(freq_hz, CHART)
        outcome.errors.append(np.nan_to_num(np.abs(result.gamma - CHART), nan=_NO_RESULT))
        outcome.u95s.append(np.nan_to_num(result.u95, nan=_NO_RESULT))
        outcome.flags += result.quality.tolist()
        outcome.meter = meter
        progress(1 / len(calibration.frequencies))


def run_trials(
    rehearsal: Rehearsal,
    frequencies: Sequence[int],
    promising: Sequence[int],
    trials: int,
    progress: Progress,
) -> dict[int, Outcome]:
    """Calibrates all the frequencies together, as the daemon would, and measures the chart at each.

    A fault that many frequencies share has the solver refuse them all. The `promising` ones are then
    calibrated without the rest, as a user would do next.
    """
    outcomes = {freq_hz: Outcome() for freq_hz in frequencies}
    for _ in range(trials):
        todo = [freq_hz for freq_hz in frequencies if not outcomes[freq_hz].refusal]
        calibration = None
        while todo and not calibration:
            try:
                calibration = rehearsal.calibrate(todo)
            except CalibrationError as error:
                left_out = set(todo) - set(promising) or set(todo)
                for freq_hz in left_out:
                    outcomes[freq_hz].refusal = str(error)
                todo = [freq_hz for freq_hz in todo if freq_hz not in left_out]
        progress((0.5 if calibration else 1) / trials)
        if calibration:
            add_trial(rehearsal, calibration, outcomes, lambda share: progress(0.5 * share / trials))
    return outcomes
