"""The readings from which a calibration is solved."""

import unicodedata
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from calib.arrays import Integers, Mask, median
from calib.errors import InputError
from calib.thermometer import believed

DARK = "dark"
DETECTOR_COUNTS = (3, 4)  # of a five-port and a six-port
CLIPPED_BITS = 0x0F
UNLOCKED_BIT = 0x10
_COLUMNS = {
    "freq_hz": float,
    "load": str,
    "level": int,
    "step": bool,
    "temp_c": float,
    "flags": int,
    "visit_s": float,
}


def load_name(text: str) -> str:
    """Spells a load's name in one way, wherever it comes from: `Ring 1` is `ring1`."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split()).replace("\u200b", "")


@dataclass(frozen=True, eq=False)
class Capture:
    """The readings of all the loads, from which a calibration is solved, with one row for each reading.

    `values` has a column for each detector: volts, or powers if `linear`.
    There are four detectors, the last the reference if the junction has one, or three for a five-port.

    `flags` are the board's: bits 0–3, that detector clipped; bit 4, source not locked.
    `visit_s` is the time of each visit to a load: the switch is not thrown between rows that share it.
    """

    freq_hz: NDArray[Any]
    load: NDArray[Any]
    values: NDArray[np.float64]
    _: KW_ONLY
    linear: bool = False
    level: NDArray[Any] | None = None
    step: NDArray[Any] | None = None
    temp_c: NDArray[Any] | None = None
    flags: NDArray[Any] | None = None
    visit_s: NDArray[Any] | None = None

    def __post_init__(self) -> None:
        values = np.asarray(self.values, dtype=float)
        if values.ndim != 2 or values.shape[1] not in DETECTOR_COUNTS or not len(values):
            raise InputError(
                f"a capture needs rows of three or four detector values, not an array of {values.shape}"
            )
        if not np.isfinite(values).all():
            raise InputError("a detector's value in the capture is not finite")
        object.__setattr__(self, "values", values)
        for name, kind in _COLUMNS.items():
            if (given := getattr(self, name)) is None:
                continue
            column: NDArray[Any] = np.asarray(given, dtype=kind)
            if column.shape not in ((), (len(values),)):
                raise InputError(f"the capture has {len(values)} rows, but {column.size} of {name}")
            object.__setattr__(self, name, np.broadcast_to(column, len(values)))
        if not ((self.freq_hz >= 0) & (self.freq_hz < 2**53)).all():
            raise InputError("a frequency in the capture is negative or not finite")
        if self.visit_s is not None and not np.isfinite(self.visit_s).all():
            raise InputError("visit_s is given for some rows of the capture, but not for all")
        object.__setattr__(self, "freq_hz", np.rint(self.freq_hz).astype(np.int64))

    @property
    def detectors(self) -> int:
        return int(self.values.shape[1])

    def only(self, rows: Mask | slice) -> "Capture":
        """Returns a capture of just these rows."""
        columns = {name: getattr(self, name) for name in ("values", *_COLUMNS)}
        return replace(self, **{name: column[rows] for name, column in columns.items() if column is not None})

    def spelt_as(self, names: Iterable[str]) -> "Capture":
        """Returns a capture with loads respelt as `dark` or as in `names`, if only case or spacing differ."""
        own = [DARK, *names]
        spelt = {load_name(name): name for name in own}
        given, index = np.unique(self.load, return_inverse=True)
        new = [name if name in own else spelt.get(load_name(name), name) for name in given.tolist()]
        return self if new == given.tolist() else replace(self, load=np.array(new)[index])

    def integers(self, name: Literal["level", "step", "flags"]) -> Integers:
        """Returns the named column as integers, or zeros if the capture has no such column."""
        column = getattr(self, name)
        return np.zeros(len(self.load), dtype=np.int64) if column is None else np.asarray(column, np.int64)

    def sound(self) -> Mask:
        """Marks the rows that were read with the source on, and not flagged as clipped or unlocked."""
        return np.asarray((self.load != DARK) & (self.integers("flags") & (CLIPPED_BITS | UNLOCKED_BIT) == 0))

    def at_usual_level(self) -> Mask:
        """Marks the sound rows that have the commonest setting of the level and the step attenuator."""
        sound, state = self.sound(), 2 * self.integers("level") + self.integers("step")
        states, counts = np.unique(state[sound], return_counts=True)
        return sound & (state == states[counts.argmax()]) if sound.any() else sound

    def median_temp_c(self) -> float:
        """Returns the median temperature: NaN with no thermometer, or if it gave only error values."""
        temp_c = np.empty(0) if self.temp_c is None else believed(self.temp_c)
        return float(median(temp_c[np.isfinite(temp_c)]))
