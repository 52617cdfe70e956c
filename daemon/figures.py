"""The single numbers of readings and results, which alarms can watch and every output shows.

This module gives each figure's value for a given Γ, the bounds between which it lies, and how old it may be.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from calib.sensing import magnitude
from calib.sensing.analysis import Figure
from calib.sensing.kinds import ANALYSES

__all__ = [
    "GRACE_S",
    "OF_MAGNITUDE",
    "OF_READINGS",
    "SWEEPS_MISSED",
    "Bounded",
    "Figure",
    "is_against_baseline",
    "longest_pause_s",
    "of_gamma",
    "of_quantity",
    "of_result",
]

SWEEPS_MISSED, GRACE_S = 2, 2.0  # a value that is older than both together is stale

_OfMagnitude = Mapping[str, Callable[[float], float]]
_EXACT: _OfMagnitude = {"mag": float, "vswr": magnitude.vswr, "return_loss_db": magnitude.return_loss_db}
# The figures that follow from |Γ| alone, in the finite form in which they are shown and tabled.
OF_MAGNITUDE: _OfMagnitude = {
    "mag": float,
    "vswr": magnitude.vswr_of,
    "return_loss_db": magnitude.return_loss_db_of,
}

_ANY = (-math.inf, math.inf)
OF_READINGS = {
    figure.field: figure
    for figure in (
        Figure("return_loss_db", "", "Return loss", "dB"),
        Figure("vswr", "", "VSWR", values=(1, math.inf)),
        Figure("baseline_distance", "", "Distance from the baseline", values=(0, 2)),
        Figure("foreign_db", "", "Foreign wave", "dB", values=_ANY),
    )
}


class Bounded(NamedTuple):
    """A figure's value, and the bounds between which its uncertainty lets it lie."""

    value: float
    low: float
    high: float

    @property
    def u95(self) -> float:
        """The distance from the value to the further bound."""
        return max(self.value - self.low, self.high - self.value)


def of_gamma(
    quantity: str, gamma: complex, u95: float, baseline: tuple[float, float] | None, *, finite: bool = False
) -> Bounded | None:
    """Computes the figure named `quantity` from Γ, with its bounds as Γ moves by `u95`.

    Returns None for `baseline_distance` if there is no `baseline`. With `finite`, the figure takes the form
    in which it is shown, which is never infinite.
    """
    if quantity != "baseline_distance":
        size, figure = abs(gamma), (OF_MAGNITUDE if finite else _EXACT)[quantity]
        low, high = sorted((figure(max(size - u95, 0)), figure(size + u95)))
        return Bounded(figure(size), low, high)
    if baseline is None:
        return None
    distance, reach = abs(gamma - complex(*baseline)), math.sqrt(2) * u95  # the baseline is as uncertain
    return Bounded(distance, distance - reach, distance + reach)


def longest_pause_s(pace_s: float) -> float:
    """Gives the age past which a value is stale, if a new one is due every `pace_s`."""
    return SWEEPS_MISSED * pace_s + GRACE_S


def of_quantity(name: str, unit: str) -> tuple[Figure, ...]:
    """Describes the single figure, `value`, of a quantity that the user has defined."""
    return (Figure("value", "u95", name, unit, values=_ANY),)


def is_against_baseline(figure: Figure) -> bool:
    """Says whether the figure is a comparison with the baseline, and so needs a baseline."""
    return figure.field == "baseline_distance" or figure.needs == "changes"


def of_result(name: str, result: Mapping[str, Any]) -> tuple[Figure, ...]:
    """Returns the figures that a result has: those of a user's quantity, or of the analysis `name`.

    A quantity is recognised by its `unit` field, since it may have the name of an analysis that was added
    later.
    """
    return of_quantity(name, result["unit"]) if "unit" in result else ANALYSES[name].figures
