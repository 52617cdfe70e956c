"""A day of values in bounded memory: of each series, the last good one in every slot of time."""

import threading
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from calib.arrays import Reals
from daemon.outputs.latest import Key

Column = NDArray[np.complex64] | NDArray[np.float64]


class History:
    """A ring of `slots`, each `slot_s` long. Times are on the monotonic clock, which no NTP step moves.

    A frequency's values are Γ, and a name's are real.
    """

    def __init__(self, slot_s: float, slots: int) -> None:
        self._slot_s, self._slots = slot_s, slots
        self._lock = threading.Lock()  # held to copy, never to encode or send
        self._columns: dict[Key, Column] = {}
        self._newest = 0

    def add(self, key: Key, value: complex, now: float) -> None:
        with self._lock:
            self._advance(now)
            if (column := self._columns.get(key)) is None:
                column = self._columns[key] = self._empty(key)
            column[self._newest % self._slots] = value

    def keep_frequencies(self, frequencies: Collection[int]) -> None:
        with self._lock:
            for gone in {key for key in self._columns if isinstance(key, int)} - set(frequencies):
                del self._columns[gone]

    def read(self, keys: Sequence[Key], now: float) -> tuple[Reals, list[Column]]:
        """The age of each slot's start, oldest first, and the values, with NaN where there was none."""
        with self._lock:
            self._advance(now)
            slots = np.arange(self._newest - self._slots, self._newest) + 1
            order = slots % self._slots
            columns = [
                self._columns[key][order] if key in self._columns else self._empty(key) for key in keys
            ]
        return now - slots * self._slot_s, columns

    def _empty(self, key: Key) -> Column:
        if isinstance(key, int):
            return np.full(self._slots, complex(np.nan, np.nan), np.complex64)
        return np.full(self._slots, np.nan)

    def _advance(self, now: float) -> None:
        if (slot := int(now / self._slot_s)) > self._newest:
            passed = np.arange(max(self._newest, slot - self._slots), slot) + 1
            passed %= self._slots
            for column in self._columns.values():
                column[passed] = np.nan
            self._newest = slot
