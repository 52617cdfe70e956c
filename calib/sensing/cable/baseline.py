"""What has changed along a cable since its baseline."""

import math
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from calib.arrays import Complexes, Reals
from calib.sensing.cable.axis import Axis
from calib.sensing.cable.result import FEWEST_POINTS
from calib.sensing.cable.terms import Terms
from calib.sensing.sweep import Errors, NoResult, Sweep

_MOST_STRETCH = 1e-3  # of the length, either way. A choice: whatever it allows cannot show as a change
_MOST_STEPS = 100  # of the coarse search either way, which bounds its cost
_FINEST_STRETCH = 1e-9  # to which the fine search goes
_LAPS = 3  # a term may have come from within the range, or from once or twice beyond it
# The squared misfit that a stretch may add, in units of one point's mean |misfit|². That is a χ² of 24.
_CONTRADICTED = 12.0


class _Stretched:
    """The baseline with all its delays scaled, since warmth lengthens a cable and that is no fault.

    A stretch s turns each term of delay τ by exp(−2πj·s·τ·f), with τ in bins and f in spans. What the terms
    leave of the baseline stays as it is. s is that which brings the baseline nearest to the sweep `now`.
    """

    def __init__(self, old: Terms, before: Complexes, now: Complexes, in_spans: Reals) -> None:
        self._before, self._now, self._in_spans = before, now, in_spans
        self._parts = np.array([old.model(term[None]) for term in old.terms]).reshape(-1, len(now))
        stretch = self._best_stretch(old.delays)
        delays = self._on_their_laps(stretch, old.delays, old.bins)
        self.stretch = stretch if len(delays) and not self._contradicted(stretch, delays) else 0.0
        self.gamma = self._stretched_gamma(self.stretch, delays)

    def _best_stretch(self, delays: Reals) -> float:
        """Finds the stretch that brings the baseline nearest to the sweep.

        The misfit has a minimum for each turn, so a grid comes first, in steps of half a radian.
        """
        half_radians = 4 * np.pi * _MOST_STRETCH * delays.max(initial=1) * self._in_spans[-1]
        steps = min(_MOST_STEPS, math.ceil(half_radians))
        step, misfit = _MOST_STRETCH / steps, partial(self._misfit, delays=delays)
        coarse = min((step * number for number in range(-steps, steps + 1)), key=misfit)
        fine = minimize_scalar(
            misfit, bounds=(coarse - step, coarse + step), options={"xatol": _FINEST_STRETCH}
        )
        return float(fine.x)

    def _on_their_laps(self, stretch: float, delays: Reals, bins: int) -> Reals:
        """Adds to each delay the whole number of ranges, or *laps*, with which the stretch fits best.

        An echo from beyond the range has come further than it seems, and so moves more.
        """
        for lap_of_one_term in bins * np.eye(len(delays)):
            tried = [delays + laps * lap_of_one_term for laps in range(_LAPS)]
            delays = min(tried, key=partial(self._misfit, stretch))
        return delays

    def _moved(self, stretch: float, delays: Reals) -> Complexes:
        """Gives each term of the baseline as the stretch turns it, (terms, points)."""
        return np.asarray(self._parts * np.exp(-2j * np.pi * stretch * delays[:, None] * self._in_spans))

    def _stretched_gamma(self, stretch: float, delays: Reals) -> Complexes:
        return np.asarray(self._before + (self._moved(stretch, delays) - self._parts).sum(axis=0))

    def _misfit(self, stretch: float, delays: Reals) -> float:
        """Gives Σ |ΔΓ|² between the sweep and the stretched baseline."""
        return float(np.sum(np.abs(self._now - self._stretched_gamma(stretch, delays)) ** 2))

    def _contradicted(self, stretch: float, delays: Reals) -> bool:
        """Checks whether the terms' delays alone fit clearly worse with this stretch than with none.

        A new termination turns a reflection as a stretch would, but leaves its delay. So each term is given a
        free size and phase, and only the delays can tell.
        """

        def left(stretch: float) -> float:
            waves, rest = self._moved(stretch, delays).T, self._now - self._stretched_gamma(stretch, delays)
            return float(np.sum(np.abs(rest - waves @ np.linalg.lstsq(waves, rest)[0]) ** 2))

        return left(stretch) > left(0.0) * (1 + _CONTRADICTED / len(self._now))


def changes_since(
    sweep: Sweep, baseline: Sweep, velocity_factor: float, smallest: float
) -> tuple[Terms, float]:
    """Fits terms to the sweep less its stretched baseline. Returns them, and the relative stretch.

    Raises `NoResult` if the two have too few frequencies in common.
    """
    positions = baseline.positions(sweep.freq_hz)
    in_both = positions >= 0
    sweep = sweep.only(in_both)
    if len(sweep) < FEWEST_POINTS:
        raise NoResult("the baseline is of other frequencies")
    before, errors = baseline.gamma[positions[in_both]], sweep.errors()
    axis = Axis(sweep, velocity_factor)
    old = Terms(axis, before, errors, smallest)
    expected = _Stretched(old, before, sweep.gamma, sweep.freq_hz / axis.span_hz)
    # A difference has the errors of both sweeps, and the baseline's are taken to be like this one's.
    doubled = None if errors is None else Errors(errors.gamma, 2 * errors.own, 2 * errors.shared)
    # What has no term is not stretched. It may have turned half a circle, which shows as twice its size.
    change = Terms(axis, sweep.gamma - expected.gamma, doubled, max(smallest, 2 * old.unfitted))
    return change, expected.stretch
