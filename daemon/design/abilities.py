"""Judges a board's detectors and converter, and whether it can linearize, track and recalibrate by itself."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from calib import Calibration, CalibrationError
from calib.measure.tracking.round import FEWEST_LOADS
from calib.solve.solver import UNUSED_SWEEP
from daemon.design.limits import Limit, Problem
from daemon.design.rehearsal import BoardRehearsal, Made
from daemon.design.trials import CHART, Outcome, add_trial
from daemon.jobs.transfer import with_transfer
from daemon.report.reservations import POOR_RANGE
from daemon.report.tables import megahertz

_WITH_RIM = np.concatenate([CHART[::6], np.exp(2j * np.pi * np.arange(12) / 12)])


class Finding(NamedTuple):
    """The verdict on one part or ability of a board, with a sentence or two for the user."""

    subject: str
    good: bool
    text: str


def _detectors(rehearsal: BoardRehearsal, frequencies: Sequence[int], limits: set[Limit]) -> Finding:
    """Reports the power that a match gives the detectors, and whether any is dead, starved or overdriven."""
    powers = np.array([rehearsal.board.powers(freq_hz, 0) for freq_hz in frequencies])
    pad_db = amplifier.pad_db if (amplifier := rehearsal.board.config.log_amp) else 0
    low, high = 10 * np.log10(np.maximum([powers.min(), powers.max()], 1e-20)) - pad_db
    span = " to ".join(dict.fromkeys(str(round(dbm)) for dbm in (low, high)))
    text = f"With a match they get {span} dBm{', after their pads' * (pad_db > 0)}."
    faults = [limit for limit in (Limit.DEAD, Limit.STARVED, Limit.COMPRESSED) if limit in limits]
    return Finding("detectors", not faults, text + "".join(f" In places {one.text}." for one in faults))


def _converter(
    rehearsal: BoardRehearsal, frequencies: Sequence[int], limits: set[Limit], made: Made | None
) -> Finding:
    """Reports the volts that the converter sees. It is poor if they clip, or if its steps are too coarse."""
    config = rehearsal.board.config
    volts = np.array([rehearsal.read(freq_hz, _WITH_RIM).values for freq_hz in frequencies])
    span = f"0 to {config.adc.range_v:g}" if config.adc else f"±{config.adc_range_v:g}"
    text = f"It reads {volts.min():.3g} to {volts.max():.3g} V, in a range of {span} V."
    if Limit.CLIPPED in limits:
        return Finding("converter", False, f"{text} In places {Limit.CLIPPED.text}.")
    if made and (additive := made.calibration.summary()["additive_noise"]) > POOR_RANGE:
        coarse = f"Its steps and noise are {additive:.2%} of a typical power: amplify, or average more."
        return Finding("converter", False, f"{text} {coarse}")
    return Finding("converter", True, text)


def _linearizing(rehearsal: BoardRehearsal, calibration: Calibration) -> Finding:
    """Reports whether the board can measure its detectors' curves, or has no need to."""
    curves = rehearsal.curves()
    unused = (warning for warning in calibration.warnings if warning.startswith(UNUSED_SWEEP))
    if cause := curves.warning or next(unused, None):
        return Finding("linearize", False, f"No: {cause}.")
    if not curves.sweep:
        return Finding("linearize", True, "Square-law detectors need no level sweep.")
    return Finding("linearize", True, "Yes: a sweep of the source's levels gives the detectors' curves.")


def _way_to_loads(rehearsal: BoardRehearsal) -> str:
    """Says how a board with too few internal loads can get them, or why it cannot."""
    if rehearsal.board.config.protocol == "lines":
        return "a board that only prints lines cannot be told to switch"
    return "--switch-ports proposes a set"


def _tracking(rehearsal: BoardRehearsal, calibration: Calibration) -> Finding:
    """Reports whether the board can track its drift, by trying some rounds."""
    if not (verdict := rehearsal.tracked(calibration)[1]):
        text = f"No: that needs {FEWEST_LOADS} internal loads, and {_way_to_loads(rehearsal)}."
        return Finding("track", False, text)
    if not verdict.accepted:
        return Finding("track", False, f"No: {verdict.problem}.")
    return Finding("track", True, "Yes: a round of its internal loads is accepted.")


def _recalibrated_error(rehearsal: BoardRehearsal, made: Made, most_error: float) -> float:
    """Recalibrates from the internal loads, and returns the worst frequency's RMS error.

    Raises `CalibrationError` if the recalibration fails, or if that error exceeds `most_error`.
    """
    first, kit = made.calibration, rehearsal.kit
    if not made.plan.internal_loads():
        raise CalibrationError(f"it has no internal loads, and {_way_to_loads(rehearsal)}")
    if made.plan.by_hand:
        first, warning = with_transfer(
            first, made.capture, made.plan, lambda own, kit: rehearsal.solve(own, kit, first.linearization)
        )
        if warning or not first.transfer:
            raise CalibrationError(warning)
        kit = first.transfer.kit()
    again = rehearsal.make(first.frequencies, kit, rehearsal.curves(first.linearization)).calibration
    outcomes, errors = {freq_hz: Outcome() for freq_hz in first.frequencies}, {}
    add_trial(rehearsal, again, outcomes, lambda _: None)
    for freq_hz, outcome in outcomes.items():
        if (error := outcome.rms_error) is None:
            raise CalibrationError(f"at {megahertz(freq_hz)}, {outcome.refusal}")
        errors[freq_hz] = error
    if errors[worst := max(errors, key=errors.__getitem__)] > most_error:
        raise CalibrationError(f"the error at {megahertz(worst)} then grows to {errors[worst]:.3f}")
    return errors[worst]


def _recalibrating(rehearsal: BoardRehearsal, made: Made, most_error: float) -> Finding:
    """Reports whether the board can recalibrate by itself, by trying it."""
    try:
        error = _recalibrated_error(rehearsal, made, most_error)
    except CalibrationError as cause:
        return Finding("recalibrate", False, f"Not by itself: {cause}.")
    first = ", after one calibration by hand" if made.plan.by_hand else ""
    return Finding("recalibrate", True, f"Yes{first}. The error is then at most {error:.4f}.")


def judge_board(
    rehearsal: BoardRehearsal,
    frequencies: Sequence[int],
    problems: Sequence[Problem],
    made: Made | None,
    most_error: float,
) -> Iterator[Finding]:
    """Yields a finding on the detectors, on the converter, and on each of the board's three abilities.

    `made` is a first calibration over the usable band. Without one, only the first two are given.
    """
    limits = {problem.limit for problem in problems}
    yield _detectors(rehearsal, frequencies, limits)
    yield _converter(rehearsal, frequencies, limits, made)
    if made:
        yield _linearizing(rehearsal, made.calibration)
        yield _tracking(rehearsal, made.calibration)
        yield _recalibrating(rehearsal, made, most_error)
