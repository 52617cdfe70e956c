"""A device that changes: it moves between the named states of its settings."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from pydantic import BaseModel

from sim.config import BoardConfig, DutConfig
from sim.devices import device


def _between(start: Any, end: Any, share: float) -> Any:
    """Interpolates between two settings of a device, `share` of the way from `start` to `end`.

    Numbers move in a straight line. All else, such as a fault that only one state has, changes at once.
    """
    if isinstance(end, BaseModel) and isinstance(start, type(end)):
        return end.model_copy(update={key: _between(getattr(start, key), value, share) for key, value in end})
    if isinstance(start, tuple) and isinstance(end, tuple) and len(start) == len(end):
        return tuple(_between(first, last, share) for first, last in zip(start, end, strict=True))
    if type(start) in (int, float) and type(end) in (int, float):
        return start + share * (end - start)
    return end


class _Change(NamedTuple):
    start: DutConfig
    end: DutConfig
    began_s: float


class States:
    """A device that takes `change_s` to move from one named state to another, on the clock `seconds`."""

    def __init__(self, config: BoardConfig, seconds: Callable[[], float]) -> None:
        self._named = {"dut": config.dut, **config.states}
        self._change_s, self._seconds, self._began = config.change_s, seconds, time.monotonic()
        self._change = _Change(config.dut, config.dut, 0.0)
        # Built now, so that a file is read once, and a bad one is refused at the start.
        self._at_rest = {state: device(state, self._began) for state in self._named.values()}

    def enter(self, name: str) -> None:
        """Starts a change to the named state, from wherever the device is now. Any other name is ignored."""
        if (end := self._named.get(name)) and end is not self._change.end:
            now = self._seconds()
            self._change = _Change(self.at(now), end, now)

    def at(self, seconds: float) -> DutConfig:
        """Returns the device's settings at a time of the board's clock. Only the last change is kept."""
        start, end, began_s = self._change
        if seconds < began_s:
            return start
        if start is end or seconds >= began_s + self._change_s:
            return end
        state: DutConfig = _between(start, end, (seconds - began_s) / self._change_s)
        return state

    def gamma(self, freq_hz: float) -> complex:
        """Returns the device's true Γ now."""
        state = self.at(self._seconds())
        load = self._at_rest[state] if state in self._at_rest else device(state, self._began)
        return load(freq_hz) if callable(load) else load
