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

_CONTRADICTED = 12.0  # χ²
_MOST_STRETCH = 1e-3


class _Stretched:
    """The baseline with all its delays scaled, since warmth lengthens a cable and that is no fault."""

    def __init__(self, old: Terms, before: Complexes, now: Complexes, in_spans: Reals) -> None:
        self._before, self._now, self._in_spans = before, now, in_spans
        self._parts = np.array([old.model(term[None]) for term in old.terms]).reshape(-1, len(now))
        delays = old.delays
        steps = min(100, math.ceil(4 * np.pi * _MOST_STRETCH * delays.max(initial=1) * in_spans[-1]))
        step, misfit = _MOST_STRETCH / steps, partial(self._misfit, delays=delays)
        coarse = min((step * number for number in range(-steps, steps + 1)), key=misfit)
        stretch = float(
            minimize_scalar(misfit, bounds=(coarse - step, coarse + step), options={"xatol": 1e-9}).x
        )
        # An echo from beyond the range has come further than it seems, and so moves more.
        for one_more_lap in old.bins * np.eye(len(delays)):
            delays = min(
                (delays + laps * one_more_lap for laps in range(3)), key=partial(self._misfit, stretch)
            )
        self.stretch = stretch if len(delays) and not self._contradicted(stretch, delays) else 0.0
        self.gamma = self._at(self.stretch, delays)

    def _moved(self, stretch: float, delays: Reals) -> Complexes:
        return np.asarray(self._parts * np.exp(-2j * np.pi * stretch * delays[:, None] * self._in_spans))

    def _at(self, stretch: float, delays: Reals) -> Complexes:
        return np.asarray(self._before + (self._moved(stretch, delays) - self._parts).sum(axis=0))

    def _misfit(self, stretch: float, delays: Reals) -> float:
        return float(np.sum(np.abs(self._now - self._at(stretch, delays)) ** 2))

    def _contradicted(self, stretch: float, delays: Reals) -> bool:
        """A new termination turns a reflection as a stretch would, but leaves its delay."""

        def left(stretch: float) -> float:
            waves, rest = self._moved(stretch, delays).T, self._now - self._at(stretch, delays)
            return float(np.sum(np.abs(rest - waves @ np.linalg.lstsq(waves, rest)[0]) ** 2))

        return left(stretch) > left(0.0) * (1 + _CONTRADICTED / len(self._now))


def changes_since(
    sweep: Sweep, baseline: Sweep, velocity_factor: float, smallest: float
) -> tuple[Terms, float]:
    """The terms of the difference, and the stretch that was taken out first."""
    positions = baseline.positions(sweep.freq_hz)
    in_both = positions >= 0
    sweep = sweep.only(in_both)
    if len(sweep) < FEWEST_POINTS:
        raise NoResult("the baseline is of other frequencies")
    before, errors = baseline.gamma[positions[in_both]], sweep.errors()
    axis = Axis(sweep, velocity_factor)
    old = Terms(axis, before, errors, smallest)
    expected = _Stretched(old, before, sweep.gamma, sweep.freq_hz / axis.span_hz)
    doubled = errors and Errors(errors.gamma, 2 * errors.own, 2 * errors.shared)
    # What has no term is not stretched, and may have turned half a circle.
    change = Terms(axis, sweep.gamma - expected.gamma, doubled, max(smallest, 2 * old.unfitted))
    return change, expected.stretch
