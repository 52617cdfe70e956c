"""Decides whether a calibration sweeps the detectors' curves, and which law it starts from."""

from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import numpy as np

from calib import Capture, Linearization
from calib.arrays import Reals, group_means, groups_of
from calib.detectors.sweep_model import FEWEST_LEVELS
from daemon.jobs.job import JobError
from hw import Identity

_APART = 0.02  # of the span of all readings: about half a dB for logarithmic detectors, far above their noise


class Curves(NamedTuple):
    """The linearization that goes to the solver, and whether the source's levels are to be swept.

    With a sweep, `law` is where the fit starts, and stands if the sweep fails.
    """

    law: Linearization | None
    sweep: bool
    warning: str | None = None


def choose_curves(
    board: Identity,
    declared: Linearization | None,
    stored: Linearization | None = None,
    temp_c: Callable[[], float | None] = lambda: None,
) -> Curves:
    """Decides whether to sweep the source's levels, and which law to use or to start from.

    A board with enough levels is swept, unless the `declared` law needs no sweep or the `stored` curves hold
    at `temp_c`. Raises JobError if the board has too few levels, and there is no law either.

    Logarithmic detectors are swept every time. Their ripple moves with the frequency as well, and their
    stored curves do not show whether the declared law has been corrected since.
    """
    if declared and not declared.logarithmic:
        return Curves(declared, sweep=False)
    if board.levels >= FEWEST_LEVELS:
        if declared or stored is None:
            return Curves(declared, sweep=True)
        return Curves(stored, sweep=stored.declared or not stored.holds_at(temp_c()))
    lack = f"a level sweep needs {FEWEST_LEVELS} source levels, and the board has {board.levels}"
    if stored and not stored.declared and (declared is None or stored.logarithmic):
        stale = f"the stored curves may have moved, and u95 allows for that: {lack}"
        return Curves(stored, sweep=False, warning=None if stored.holds_at(temp_c()) else stale)
    if declared:
        return Curves(declared, sweep=False, warning=f"the declared law was used: {lack}")
    if stored:
        return Curves(stored, sweep=False)
    raise JobError(f"{lack}: declare detectors.law")


def has_too_few_levels(capture: Capture, law: Linearization | None) -> bool:
    """Says whether too few of the swept levels read differently, as when the attenuator does not obey.

    A diode's weak levels all read nearly nothing, so with diodes it takes only two.
    """
    rows = capture.only(capture.sound() & (capture.integers("step") == 0))
    if not len(rows.load):
        return False
    state = groups_of(rows.freq_hz, rows.load, rows.integers("level"))
    first = np.unique(state, return_index=True)[1]
    volts, load = group_means(rows.values, state), groups_of(rows.freq_hz[first], rows.load[first])
    sweeps = (volts[load == one] for one in np.flatnonzero(np.bincount(load) >= FEWEST_LEVELS))
    apart = _APART * np.ptp(volts, axis=0).max()
    counts = [max(_distinct(of_detector, apart) for of_detector in sweep.T) for sweep in sweeps]
    return bool(counts) and median(counts) < (FEWEST_LEVELS if law and law.logarithmic else 2)


def _distinct(values: Reals, apart: float) -> int:
    """Returns the most of these values that all lie more than `apart` from each other."""
    count, last = 0, -np.inf
    for value in np.sort(values):
        if value - last > apart:
            count, last = count + 1, value
    return count
