"""Puts the trials, their causes and the judgement of the board together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from calib import CalibrationError
from calib.arrays import Complexes, Reals
from daemon.design.abilities import Finding, judge_board
from daemon.design.frequencies import at_most
from daemon.design.limits import Problem, foreseen, problem_of
from daemon.design.rehearsal import BoardRehearsal, Rehearsal
from daemon.design.trials import Progress, run_trials

MOST_ERROR = 0.01
_BOARD_POINTS = 21  # at which a board's abilities are tried
_MOST_TRIALS = 3
# In a fine grid the neighbours repeat each other, so it gets fewer trials. A board's take twice as long.
_JUNCTION_TRIALS_IN_ALL, _BOARD_TRIALS_IN_ALL = 420, 210


@dataclass(frozen=True, eq=False)
class AtFrequency:
    """What is predicted at one frequency. It is usable if it has no `problem`."""

    freq_hz: int
    q: Complexes  # on the connector
    rms_error: float | None  # None where the calibration is refused
    u95: float | None  # the median over the chart
    squared_errors: Reals | None  # at each point of the trials' chart
    problem: Problem | None


@dataclass(frozen=True)
class Prediction:
    """How well a junction or a board will work, at each frequency that was tried."""

    points: tuple[AtFrequency, ...]
    most_error: float
    basis: str  # what was simulated
    findings: tuple[Finding, ...] = ()  # of a whole board

    @property
    def usable(self) -> list[AtFrequency]:
        """The points that have no problem."""
        return [point for point in self.points if not point.problem]

    @property
    def bands(self) -> list[list[AtFrequency]]:
        """The runs of usable frequencies, in rising order."""
        return [list(run) for bad, run in groupby(self.points, lambda point: bool(point.problem)) if not bad]

    @property
    def widest_band(self) -> list[int]:
        """The frequencies of the widest run of usable ones, or an empty list."""
        widest = max(self.bands, key=lambda run: run[-1].freq_hz - run[0].freq_hz, default=[])
        return [point.freq_hz for point in widest]


def predict(
    rehearsal: Rehearsal,
    frequencies: Sequence[int],
    most_error: float = MOST_ERROR,
    progress: Progress = lambda _: None,
) -> Prediction:
    """Predicts each frequency's error and problem. A usable one has an RMS error of at most `most_error`."""
    suspected = {}
    for freq_hz in frequencies:
        suspected[freq_hz] = foreseen(rehearsal, freq_hz)
        progress(0.05 / len(frequencies))
    promising = [freq_hz for freq_hz in frequencies if not suspected[freq_hz]]
    in_all = _BOARD_TRIALS_IN_ALL if isinstance(rehearsal, BoardRehearsal) else _JUNCTION_TRIALS_IN_ALL
    trials = min(max(in_all // len(frequencies), 1), _MOST_TRIALS)
    outcomes = run_trials(rehearsal, frequencies, promising, trials, lambda share: progress(0.8 * share))
    points = []
    for freq_hz, outcome in outcomes.items():
        problem = problem_of(rehearsal, freq_hz, outcome, suspected[freq_hz], most_error)
        q = np.array(rehearsal.board.q_points(freq_hz))
        squared = None if outcome.refusal else outcome.squared_errors
        points.append(AtFrequency(freq_hz, q, outcome.rms_error, outcome.u95, squared, problem))
        progress(0.05 / len(frequencies))
    prediction = Prediction(tuple(points), most_error, rehearsal.basis)
    if isinstance(rehearsal, BoardRehearsal):
        prediction = replace(prediction, findings=_findings(rehearsal, prediction))
    progress(0.1)
    return prediction


def _findings(rehearsal: BoardRehearsal, prediction: Prediction) -> tuple[Finding, ...]:
    """Judges the board over its widest usable band, as its user would set it up."""
    made, refused = None, []
    try:
        if band := prediction.widest_band:
            made = rehearsal.first_calibration(at_most(_BOARD_POINTS, band))
    except CalibrationError as error:
        refused = [Finding("calibrate", False, f"A second trial, of the usable band alone, failed: {error}.")]
    frequencies = at_most(_BOARD_POINTS, [point.freq_hz for point in prediction.points])
    problems = [point.problem for point in prediction.points if point.problem]
    return (*judge_board(rehearsal, frequencies, problems, made, prediction.most_error), *refused)
