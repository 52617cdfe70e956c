"""Runs an analysis on options that are plain values, as they come through a pipe."""

from typing import Any, NamedTuple

from calib.sensing.analysis import Fields
from calib.sensing.kinds import ANALYSES
from calib.sensing.sweep import Sweep


class Reserve(NamedTuple):
    """A sweep with some flagged readings in it, and their flags, for when the good ones fall short."""

    sweep: Sweep
    quality: int


def analyzed(kind: str, sweep: Sweep, options: dict[str, Any]) -> Fields | str:
    """Runs one kind of analysis. Returns the result's fields, or a sentence that says why there are none.

    `options` has the analysis's settings, and its inputs under any other key. If the sweep gives no result,
    the input "reserve" is tried, and a result from that carries its flags.
    """
    analysis = ANALYSES[kind]
    own = {name: value for name, value in options.items() if name in analysis.options.model_fields}
    inputs = {name: value for name, value in options.items() if name not in own}
    reserve, table = inputs.pop("reserve", None), analysis.options.model_construct(**own)
    outcome = analysis.result(sweep, table, **inputs)
    if reserve is None or not isinstance(outcome, str):
        return outcome
    flagged = analysis.result(reserve.sweep, table, **inputs)
    if isinstance(flagged, str):
        return outcome
    cause = f"flagged readings were used, since without them {outcome}"
    return flagged | {"quality": flagged.get("quality", 0) | reserve.quality, "cause": cause}
