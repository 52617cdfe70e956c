"""The single numbers of readings and results: what alarms can watch, and every output shows."""

import math
from collections.abc import Mapping
from typing import Any

from calib.sensing.analysis import Figure
from calib.sensing.kinds import ANALYSES

__all__ = ["OF_READINGS", "Figure", "is_against_baseline", "of_quantity", "of_result"]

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


def of_quantity(name: str, unit: str) -> tuple[Figure, ...]:
    return (Figure("value", "u95", name, unit, values=_ANY),)


def is_against_baseline(figure: Figure) -> bool:
    return figure.field == "baseline_distance" or figure.needs == "changes"


def of_result(name: str, result: Mapping[str, Any]) -> tuple[Figure, ...]:
    """By its fields, since a user's quantity may be older than the analysis of its name."""
    return of_quantity(name, result["unit"]) if "unit" in result else ANALYSES[name].figures
