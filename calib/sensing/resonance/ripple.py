"""Reflections on a line draw loops too, and must not pass for a resonance."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import least_squares

from calib.arrays import Reals
from calib.sensing.resonance.fit import DELAY, MOST_STEPS, Fit
from calib.sensing.sweep import stacked

_RIPPLES = np.arange(-11.75, 12, 0.5)  # the turns in the span by which two reflections start apart; never 0
_FIRST_WITHIN = (-0.5, 0, 0.5)  # the turns by which the first of them starts from the fit's own delay
_NARROWEST_RIPPLE = 0.03  # spans: about a third of a period of the fastest of `_RIPPLES`
# These are choices. Each trades ripple that passes for a resonance against a resonance that is refused.
_PREFERRED = 6.0  # the χ² by which ripple must be the better fit, in units of its own χ² / dof
_POOR_SHAPE = 0.01  # the misfit, over the diameter, from which three reflections are tried
_FAR_BETTER = 2  # three must leave this many times less χ², and win by `_PREFERRED` for each of them


def is_ripple(fit: Fit) -> bool:
    """Checks whether two reflections explain the sweep better than the resonance does, or three far better.

    They are Σ a·exp(−2πj·τ·x). The sizes a are linear, so only the delays τ are searched for.
    """
    if fit.bandwidth_hz < _NARROWEST_RIPPLE * fit.span:
        return False
    root, margin = np.sqrt(fit.weights), 1 + _PREFERRED / fit.dof

    def misfit(turns: Reals) -> Reals:
        waves, wanted = root[:, None] * np.exp(-2j * np.pi * fit.x[:, None] * turns), root * fit.sweep.gamma
        return stacked(waves @ np.linalg.lstsq(waves, wanted)[0] - wanted)

    def best(starts: Iterable[Reals]) -> tuple[Reals, float]:
        start = min(starts, key=lambda turns: float(np.sum(misfit(turns) ** 2)))
        done = least_squares(misfit, start, method="lm", max_nfev=MOST_STEPS)
        return done.x, 2 * done.cost

    firsts = [fit.p[DELAY] + offset for offset in _FIRST_WITHIN]
    two, chi2_of_two = best(first + np.array([0, apart]) for first in firsts for apart in _RIPPLES)
    if chi2_of_two * margin < fit.chi2:
        return True
    # Three have more freedom than a resonance, so they are tried only where that fits poorly.
    if fit.misfit < _POOR_SHAPE * fit.diameter:
        return False
    _, chi2_of_three = best(np.append(two, two[0] + apart) for apart in _RIPPLES)
    return _FAR_BETTER * margin**3 * chi2_of_three < fit.chi2
