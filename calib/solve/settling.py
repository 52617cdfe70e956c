"""Finds the rows of a capture that were read before the board had settled, and leaves them out.

A run is successive rows of one state. An early row e of a run lies a share s of the way from the run's last
row l to the row b before the run: e − l = s·(b − l). Both sides are multiplied by b − (e + l)/2, whose noise
does not correlate with that of e − l, and summed over the runs to give s.
"""

import numpy as np

from calib.arrays import Integers, Reals, groups_of
from calib.capture import Capture
from calib.errors import CalibrationError

_FEWEST_RUNS = 8  # σ comes from the scatter between runs, and fewer hardly show it
_HARMLESS = 0.002  # spread over a run's rows, this much is below their noise
_SURE_SIGMAS = 4.5  # a chance of one in 300,000, since a false finding can refuse the capture
_REMEDY = "make the firmware wait longer after each change"


def without_unsettled(capture: Capture) -> tuple[Capture, list[str]]:
    """Returns the capture without its unsettled rows, and a list with a warning if there were any.

    Raises CalibrationError if there were, and the runs are too short to show a settled row.
    """
    state = groups_of(capture.freq_hz, capture.load, capture.integers("level"), capture.integers("step"))
    starts = np.flatnonzero(np.diff(state, prepend=-1))
    lengths = np.diff(starts, append=len(state))
    values = capture.values / np.maximum(np.abs(capture.values).max(axis=0), np.finfo(float).tiny)
    if not (first := _share_held(values, starts, lengths, 0)):
        return capture, []
    cause = f"the board had not settled: the first reading after a change holds {first:.1%} of the one before"
    unsettled = 1
    while share := _share_held(values, starts, lengths, unsettled):
        unsettled += 1
    kept = np.arange(len(state)) - starts.repeat(lengths) >= unsettled
    if share is None or set(state[kept].tolist()) != set(state.tolist()):
        raise CalibrationError(f"{cause}; {_REMEDY}")
    return capture.only(kept), [f"{cause}. Such rows were left out; {_REMEDY}"]


def _share_held(values: Reals, starts: Integers, lengths: Integers, position: int) -> float | None:
    """Estimates the share s of the previous state that the rows at this position in their runs still hold.

    Returns 0 if it is harmless or within chance, and None if too few runs are that long.
    """
    usable = (starts > 0) & (lengths > position + 1)
    if usable.sum() < _FEWEST_RUNS:
        return None
    starts, lengths = starts[usable], lengths[usable]
    before, early, last = values[starts - 1], values[starts + position], values[starts + lengths - 1]
    along = before - (early + last) / 2
    held, steps = ((early - last) * along).sum(axis=1), ((before - last) * along).sum(axis=1)
    if not steps.sum() > 0:
        return 0.0
    share = float(held.sum() / steps.sum())
    # The standard error of a ratio of sums, from what each run leaves unexplained.
    sigma = float(np.linalg.norm(held - share * steps) / steps.sum())
    # Few runs give σ itself roughly, and this factor follows Student's t for that.
    sure = _SURE_SIGMAS * (1 + _FEWEST_RUNS / len(held))
    return share if share > max(_HARMLESS, sure * sigma) else 0.0
