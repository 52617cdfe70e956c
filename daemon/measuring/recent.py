"""The latest reading at each polled frequency: the flags that stand on them, and a baseline made of them."""

import math
from collections.abc import Collection
from functools import reduce
from operator import or_
from typing import NamedTuple

from calib.errors import InputError
from calib.measure.plane import Plane
from daemon.conditions import LEFT_ON_READINGS, OF_ONE_READING, Causes, Condition, Use, use_of
from daemon.figures import GRACE_S as GRACE_S
from daemon.figures import SWEEPS_MISSED as SWEEPS_MISSED
from daemon.figures import longest_pause_s
from daemon.measuring.readings import gamma_of
from daemon.payloads import Reading
from daemon.storage.state import Baseline

_LINGER_S = 2.0  # a flag that comes and goes counts as standing, so that the status does not flap with it
_ALARM_AFTER_S = 10.0


class _Entry(NamedTuple):
    gamma: complex | None
    quality: int
    plane: Plane | None


class _Spell(NamedTuple):
    """A stretch of readings with one flag: when it began and was last seen, in seconds and in sweeps."""

    began_s: float
    began_sweeps: float
    seen_s: float
    seen_sweeps: float

    @property
    def has_lasted(self) -> bool:
        """Whether the flag has stood long enough for an alarm, both in seconds and in sweeps.

        With a long interval, one flagged sweep stands for minutes, and is still only one.
        """
        return self.seen_s - self.began_s >= _ALARM_AFTER_S and self.seen_sweeps - self.began_sweeps >= 1


class Recent:
    """Keeps the latest reading at each polled frequency, and times how long each flag has stood."""

    def __init__(self, polled: Collection[int]) -> None:
        self.sweeps = 0.0  # in this run, by the count of readings
        self._entries: dict[int, _Entry] = {}
        self._flagged: dict[int, int] = {}  # kept apart, since every turn of the loop goes through it
        self._unseen = 0  # flags since the last turn, whose readings may have been replaced already
        self._spells: dict[Condition, _Spell] = {}
        self._read_s, self._gap_s = -math.inf, math.inf
        self._ceased = False
        self.poll(polled)

    def poll(self, polled: Collection[int]) -> None:
        """Sets the frequencies that are polled, and forgets the readings at any others."""
        self._polled, self._count, self._earlier_sweeps = set(polled), 0, self.sweeps
        self.forget(self._entries.keys() - self._polled)

    def add(self, reading: Reading, plane: Plane | None, now: float) -> None:
        """Counts a reading, and keeps it as the latest at its frequency if that is polled."""
        if now > self._read_s:
            self._read_s, self._gap_s = now, now - self._read_s if self._entries else math.inf
        self._ceased = False
        self._count += 1
        self.sweeps = self._earlier_sweeps + self._count / max(len(self._polled), 1)
        if (freq_hz := reading["freq_hz"]) in self._polled:  # it may have been in flight during `configure`
            self._entries[freq_hz] = _Entry(gamma_of(reading), reading["quality"], plane)
            self._flagged.pop(freq_hz, None)
            if reading["quality"]:
                self._flagged[freq_hz] = reading["quality"]
                self._unseen |= reading["quality"]

    def forget(self, frequencies: Collection[int] | None = None) -> None:
        """Drops the latest readings at frequencies where readings have ceased; by default, at all."""
        for freq_hz in list(self._entries if frequencies is None else frequencies):
            self._entries.pop(freq_hz, None)
            self._flagged.pop(freq_hz, None)
        self._ceased |= frequencies is None or self._polled <= set(frequencies)

    def flowing(self, now: float, interval_s: float) -> bool:
        """Says whether readings still come as usual. A slow board's gap may exceed the interval."""
        return not self._ceased and now - self._read_s <= longest_pause_s(max(interval_s, self._gap_s))

    def conditions(self, now: float, explained: int) -> tuple[set[Condition], Causes]:
        """Returns the conditions that the latest readings' flags show, and the causes of those due an alarm.

        Flags in the mask `explained` are left out, since another condition accounts for them. Each call also
        updates how long each flag has stood.
        """
        flags, self._unseen = reduce(or_, self._flagged.values(), self._unseen), 0
        for condition in (*OF_ONE_READING, *LEFT_ON_READINGS):
            spell = self._spells.get(condition)
            if flags & condition.flag:
                began = spell[:2] if spell and not condition.flag & explained else (now, self.sweeps)
                self._spells[condition] = _Spell(*began, now, self.sweeps)
            elif spell and now - spell.seen_s > _LINGER_S:
                del self._spells[condition]
        shown = {
            condition: spell for condition, spell in self._spells.items() if not condition.flag & explained
        }
        return set(shown), {
            condition: f"readings are flagged, since {condition.raised_by}"
            for condition, spell in shown.items()
            if condition in OF_ONE_READING and spell.has_lasted
        }

    def as_baseline(self, plane: Plane | None, flags: int, *, flowing: bool) -> Baseline:
        """Returns the latest Γ at every polled frequency, for use as a baseline.

        Raises InputError if any is missing, old, of another plane or too doubtful. `flags` are those that a
        reading would get now, since a doubt may have arisen after the latest.
        """
        baseline = {}
        for freq_hz in sorted(self._polled):
            entry = self._entries.get(freq_hz)
            if not (flowing and entry and entry.plane and plane) or entry.plane.mismatch(plane):
                raise InputError(f"there is no good reading at {freq_hz} Hz: none has come lately")
            if entry.gamma is None or use_of(entry.quality | flags) < Use.BOUNDS:
                raise InputError(f"there is no good reading at {freq_hz} Hz to take as the baseline")
            baseline[freq_hz] = (entry.gamma.real, entry.gamma.imag)
        return baseline
