"""The figures that follow from |Γ| alone.

Each has an exact form, which may be infinite, and a finite one (`…_of`) for where a number must stand: a
PLC's comparison with NaN would pass an open feeder.
"""

import math

HIGHEST_VSWR, HIGHEST_RETURN_LOSS_DB = 999.0, 100.0


def vswr(magnitude: float) -> float:
    """Gives (1 + |Γ|) / (1 − |Γ|), which is infinite from a total reflection on."""
    return (1 + magnitude) / (1 - magnitude) if magnitude < 1 else math.inf


def return_loss_db(magnitude: float) -> float:
    """Gives −20·log₁₀|Γ|, which is infinite for a perfect match."""
    return math.inf if magnitude <= 0 else -20 * math.log10(magnitude)


def vswr_of(magnitude: float) -> float:
    """Gives the VSWR of this |Γ|, capped at `HIGHEST_VSWR` so that it is finite."""
    return min(vswr(magnitude), HIGHEST_VSWR)


def return_loss_db_of(magnitude: float) -> float:
    """Gives the return loss of this |Γ|, capped at `HIGHEST_RETURN_LOSS_DB` so that it is finite."""
    return min(return_loss_db(magnitude), HIGHEST_RETURN_LOSS_DB)
