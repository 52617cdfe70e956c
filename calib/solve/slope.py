"""Checks the slope that logarithmic detectors share against the loads, before anything else is blamed.

A wrong slope raises all powers to one exponent. The junction absorbs most of that, and the rest would pass
for a ripple or a bent converter. It is too far from linear for `refinement`, so exponents are tried in turn.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from calib.detectors.linearization import Linearization
from calib.errors import CalibrationError
from calib.solve.allowance import Evidence

_STEP = 2**0.125  # between the exponents that are tried
_MOST_STEPS = 9  # either way: a little over the factor 2 of a divider or an amplifier that was forgotten
_CLEAR = 9.0  # the gain in deviance for which the slope is changed: three standard deviations
_HOPELESS = 25.0  # the loss in deviance at which the search in one direction ends
_MOST_CORRECTED = 1.25  # an AD8317's slope and an AD8318's differ by a tenth. Much more is a mistake


def with_shown_slope(
    law: Linearization, evidence_on: Callable[[Linearization], Evidence], tolerance: float
) -> Linearization:
    """Returns the law with its slope corrected, if the loads clearly ask for that, or else as it is.

    Raises CalibrationError if the slope is off by more than both `_MOST_CORRECTED` and three times its
    declared `tolerance`. `evidence_on` says how well the loads fit a law.
    """
    found = {0: evidence_on(law)}
    for direction in (1, -1):
        for steps in range(direction, direction * (_MOST_STEPS + 1), direction):
            found[steps] = evidence_on(_raised(law, _STEP**steps))
            if not found[steps].deviance < min(found.values()).deviance + _HOPELESS:
                break
    deviances = {steps: evidence.deviance for steps, evidence in found.items()}
    best = min(deviances, key=deviances.__getitem__)
    if not (found[best].explains and deviances[0] - deviances[best] > _CLEAR):
        return law
    below, at, above = (deviances.get(best + side, np.inf) for side in (-1, 0, 1))
    exponent = _STEP ** (best + np.nan_to_num((below - above) / (2 * (below - 2 * at + above))))  # a parabola
    if max(exponent, 1 / exponent) > max(_MOST_CORRECTED, np.exp(3 * tolerance)):
        raise CalibrationError(
            f"the loads fit best with {1 / exponent:.1f} times the detectors' declared slope: check "
            "detectors.slope_v_per_db, any gain or divider before the converter, and that nothing clips"
        )
    return _raised(law, exponent)


def _raised(law: Linearization, exponent: float) -> Linearization:
    """Returns the tabulated law with each P / knee raised to this exponent."""
    table, typical_db = law.table.copy(), 10 * np.log10(law.knee)[:, None]
    table[:, 1] = typical_db + exponent * (table[:, 1] - typical_db)
    return replace(law, table=table)
