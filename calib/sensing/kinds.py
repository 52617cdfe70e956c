"""The analyses. A new one is a declaration beside its mathematics, and a place in this list."""

from typing import Any

from calib.sensing import antenna, cable, permittivity, resonance
from calib.sensing.analysis import Analysis

# The Modbus map follows this order, and that of each one's figures, so new ones go last.
_IN_ORDER: tuple[Analysis[Any], ...] = (
    resonance.ANALYSIS,
    permittivity.ANALYSIS,
    cable.ANALYSIS,
    antenna.ANALYSIS,
)
ANALYSES = {analysis.name: analysis for analysis in _IN_ORDER}
