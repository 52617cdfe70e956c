"""The RF switch, whose contacts never close twice in quite the same way."""

import math
import random

from sim.config import BoardConfig


class Switch:
    """An RF switch of two stages: one chooses an internal load, and the other that or the connector."""

    def __init__(self, config: BoardConfig) -> None:
        self.throws = 0
        self.sticks_inside = False  # the second stage no longer reaches the connector
        self._inner = "open"
        self._sigma = config.switch_scatter / math.sqrt(2)
        self._rng = random.Random(f"switch {config.seed}")
        self._position = "dut"
        self._error = 0j

    def reached(self, load: str) -> str:
        """Returns the load that the junction sees when `load` is asked for, and notes any internal one."""
        if load not in ("dut", "dark"):
            self._inner = load
        return self._inner if load == "dut" and self.sticks_inside else load

    def select(self, load: str) -> complex:
        """Throws the switch to `load`, unless it is there. Returns the error that this contact adds to Γ."""
        if load != self._position:
            self._position, self.throws = load, self.throws + 1
            self._error = complex(self._rng.gauss(0, self._sigma), self._rng.gauss(0, self._sigma))
        return self._error
