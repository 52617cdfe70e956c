"""How far a device moved during a sweep, judged from the sweeps before it.

One sweep cannot show it: a steady drift draws a perfect circle, of the wrong width. A steady speed counts for
the sweep's duration. Any change that it does not foresee counts whole, since that may have come at any speed.
"""

from collections import deque
from statistics import median
from typing import Any

import numpy as np

from calib.arrays import Reals
from calib.sensing.analysis import Analysis, Fields
from daemon.measuring.sweeps import Swept

_REMEMBERED = 10  # sweeps: enough to show a scatter, and soon forgotten once it stops
_OF_A_STEP = 2  # the changes that one step within a sweep makes, which say nothing of later sweeps
_SCATTER_TO_REACH = 2.0  # a vibration's usual change is about its amplitude, and it may swing twice that


def reach(times_s: Reals, values: Reals, u95: Reals, duration_s: float) -> float:
    """Estimates how far a figure may have moved during the last sweep, which took `duration_s`.

    The arrays have the figure's history over two or more sweeps, which ended at `times_s`.
    """
    gaps_s, changes, noise = np.diff(times_s), np.diff(values), np.hypot(u95[1:], u95[:-1])
    speeds = changes / gaps_s

    def beyond_noise(sizes: Reals) -> Reals:
        return np.asarray(np.sqrt(np.maximum(sizes**2 - noise**2, 0)))

    # The median finds a drift that is too slow to show between two sweeps, and no step moves it.
    steady = abs(median([0, *speeds]))
    speed = max(steady, beyond_noise(changes)[-1] / gaps_s[-1])
    # A device may keep its speed or stop, so only what departs from both is unforeseen.
    departures = changes - np.append(0, speeds[:-1]) * gaps_s
    unforeseen = beyond_noise(np.minimum(np.abs(changes), np.abs(departures)))
    ranked = np.sort(unforeseen)[::-1]
    scatter = ranked[min(_OF_A_STEP, len(ranked) - 1)]
    return float(max(speed * duration_s, unforeseen[-1], _SCATTER_TO_REACH * scatter))


class Motion:
    """The recent results of one analysis, from which a device's motion is judged. Sweeps may be missing."""

    def __init__(self, analysis: Analysis[Any]) -> None:
        self._analysis = analysis
        self._latest: Swept | None = None
        self._seen: deque[tuple[float, Fields]] = deque(maxlen=_REMEMBERED)

    def covered(self, result: Fields, swept: Swept) -> Fields:
        """Remembers a result, and returns it with each u95 widened for the device's motion.

        It is returned unchanged if no earlier sweep compares with this one.
        """
        if not self._follows(swept):
            self._seen.clear()
        self._latest = swept
        self._seen.append((swept.ended_s, result))
        if len(self._seen) < 2:
            return result
        moved = {}
        for figure in self._analysis.figures:
            rows = [(ended_s, one[figure.field], figure.own_u95(one)) for ended_s, one in self._seen]
            times_s, values, u95 = np.array(rows).T
            moved[figure.field] = reach(times_s, values, u95, swept.message["duration_s"])
        return self._analysis.with_motion(result, moved)

    def _follows(self, swept: Swept) -> bool:
        """Checks that a sweep compares with the last: it is later, at the same frequencies and plane.

        Other frequencies may show another resonance. A new calibration at the same plane does not.
        """
        latest = self._latest
        return (
            latest is not None
            and latest.ended_s < swept.ended_s
            and latest.message["freq_hz"] == swept.message["freq_hz"]
            and not latest.plane.mismatch(swept.plane)
        )
