"""Runs each kind of analysis, and gives its fields as plain values. Only here is SciPy loaded."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from calib import Quality
from calib.arrays import Reals
from calib.sensing.cable import cable
from calib.sensing.cable.terms import Reflection
from calib.sensing.permittivity import permittivity
from calib.sensing.resonance import resonance
from calib.sensing.sweep import NoResult, Sweep

Fields = dict[str, Any]


def _listed(values: Reals | None) -> list[float] | None:
    return None if values is None else [float(f"{value:.6g}") for value in values.tolist()]


def _permittivity(sweep: Sweep, **options: Any) -> Fields:
    found = permittivity(sweep, **options)
    arrays = {name: _listed(getattr(found, name)) for name in ("eps_real", "eps_loss", "eps_u95")}
    fields = vars(found) | arrays | {"freq_hz": [round(freq_hz) for freq_hz in found.freq_hz.tolist()]}
    if found.physical:
        return fields
    cause = "no material has this permittivity: the probe or its cable has changed since the references"
    return fields | {"quality": Quality.NOT_PASSIVE.value, "cause": cause}


def _largest(reflections: list[Reflection] | None, floor: float, prefix: str = "") -> Fields:
    if reflections is None:
        return {}
    if not reflections:
        return {f"{prefix}magnitude": 0.0, f"{prefix}magnitude_u95": floor}
    largest = max(reflections, key=lambda reflection: reflection.magnitude)
    return {prefix + name: value for name, value in asdict(largest).items()}


def _cable(sweep: Sweep, **options: Any) -> Fields:
    found = cable(sweep, **options)
    largest = _largest(found.reflections, found.floor) | _largest(found.changes, found.floor, "change_")
    return asdict(found) | largest | {"profile": np.round(found.profile, 4).tolist()}


_KINDS: dict[str, Callable[..., Fields]] = {
    "resonance": lambda sweep: asdict(resonance(sweep)),
    "permittivity": _permittivity,
    "cable": _cable,
}


def analyzed(kind: str, sweep: Sweep, options: dict[str, Any]) -> Fields | str:
    """The fields, or why there are none."""
    try:
        return _KINDS[kind](sweep, **options)
    except NoResult as error:
        return str(error)
    except np.linalg.LinAlgError:
        return "the sweep does not determine it"
