"""Reflections on a line draw loops too, and must not pass for a resonance."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import least_squares

from calib.arrays import Reals
from calib.sensing.resonance.fit import MOST_STEPS, Fit
from calib.sensing.sweep import stacked

_POOR_SHAPE = 0.01
_NARROWEST_RIPPLE = 0.03  # spans
_RIPPLES = np.arange(-11.75, 12, 0.5)  # turns in the span
_PREFERRED = 6.0  # the χ² by which ripple must be the better fit


def is_ripple(fit: Fit) -> bool:
    """Whether two reflections explain the sweep better, or three far better."""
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

    two, chi2 = best(
        fit.p[6] + first + np.array([0, apart]) for first in (-0.5, 0, 0.5) for apart in _RIPPLES
    )
    if chi2 * margin < fit.chi2:
        return True
    # Three have more freedom than a resonance, so they are tried only where that fits poorly.
    if fit.misfit < _POOR_SHAPE * fit.diameter:
        return False
    return 2 * margin**3 * best(np.append(two, two[0] + apart) for apart in _RIPPLES)[1] < fit.chi2
