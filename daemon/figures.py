"""The single numbers of readings and results: what alarms can watch, and every output shows."""

from typing import NamedTuple


class Figure(NamedTuple):
    """`field`, `u95` and `distance`, which says where it is, are keys of a payload."""

    field: str
    u95: str
    label: str
    unit: str = ""
    distance: str = ""


def of_quantity(name: str, unit: str) -> tuple[Figure, ...]:
    return (Figure("value", "u95", name, unit),)


OF_READINGS = {
    figure.field: figure
    for figure in (
        Figure("return_loss_db", "", "Return loss", "dB"),
        Figure("vswr", "", "VSWR"),
        Figure("baseline_distance", "", "Distance from the baseline"),
        Figure("foreign_db", "", "Foreign wave", "dB"),
    )
}
# The Modbus map follows this order, so new ones go last.
FIGURES = {
    "resonance": (
        Figure("f0_hz", "f0_u95_hz", "Resonant frequency", "Hz"),
        Figure("q_loaded", "q_loaded_u95", "Loaded Q"),
        Figure("q_unloaded", "q_unloaded_u95", "Unloaded Q"),
        Figure("coupling", "coupling_u95", "Coupling"),
        Figure("depth_db", "depth_u95_db", "Depth", "dB"),
    ),
    "permittivity": (
        Figure("spot_real", "spot_u95", "Permittivity ε′"),
        Figure("spot_loss", "spot_u95", "Dielectric loss ε″"),
    ),
    "cable": (
        Figure("magnitude", "magnitude_u95", "Largest reflection", distance="distance_m"),
        Figure("distance_m", "distance_u95_m", "Distance to the largest reflection", "m"),
        Figure("change_magnitude", "change_magnitude_u95", "Largest change", distance="change_distance_m"),
        Figure("change_distance_m", "change_distance_u95_m", "Distance to the largest change", "m"),
    ),
}
