"""Runs an analysis on options that are plain values, as they come through a pipe."""

from typing import Any

from calib.sensing.analysis import Fields
from calib.sensing.kinds import ANALYSES
from calib.sensing.sweep import Sweep


def analyzed(kind: str, sweep: Sweep, options: dict[str, Any]) -> Fields | str:
    """The fields, or why there are none. What in `options` is no key of its table goes to it as an input."""
    analysis = ANALYSES[kind]
    own = {name: value for name, value in options.items() if name in analysis.options.model_fields}
    inputs = {name: value for name, value in options.items() if name not in own}
    return analysis.result(sweep, analysis.options.model_construct(**own), **inputs)
