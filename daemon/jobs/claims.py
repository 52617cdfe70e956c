"""Tests what a person says is on the connector against what it reads like.

The claims are "this is the open", "this is water" and "the device is back". Each is held against the loads
that were taken before it, the true Γ of the standards or references, and the device as it read before the
job. Bare volts show whether two loads are the same. With a calibration in use, Γ also shows which load it is.

A claim that is wrong gets an objection, which stands until the person mends or forces it. A claim that looks
wrong but may be right gets a question, and passes when it is made again.

The switch's own claim is tested in `daemon.measuring.switch_check`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from calib import Ring
from calib.capture import DARK
from calib.kit.ring import turns_clockwise
from calib.measure.claims import (
    REPEATS_TO,
    Cable,
    Trace,
    are_swapped,
    cable_shown_by,
    has_size_of,
    likest,
    line_explains,
)
from daemon.jobs.looks import Glance, Lens
from daemon.jobs.slides import Position
from daemon.measuring.loads import DEVICE
from daemon.storage.connector import Evidence, Known, Look

_DARK_SHARE = 0.5  # of the voltages with the source on
_NOT_AS_BEFORE = "and not as the device did"


def _glimpse_of(load: str) -> str:
    """Names what was seen on the connector when `load` was asked for, but was not accepted as that load."""
    return f"what was connected for {load}"


@dataclass(frozen=True)
class Expectations:
    """What a job knows of its loads beforehand. `known` is at the plane of the calibration's standards."""

    lens: Lens | None = None
    known: Known = field(default_factory=dict)
    ring: Ring = field(default_factory=lambda: Ring(()))
    positions: Mapping[str, Position] = field(default_factory=dict)
    frequencies: Sequence[int] = ()  # up to eight, at which both the lens and `known` hold


class Claims:
    """Judges the claims of one job, or the last claim of one that has died.

    All looks are at `frequencies`, and `start` is one from before the first claim. `evidence` is brought up
    to date as loads are taken. `overruled` are the contradictions that a person has forced.
    """

    def __init__(
        self, frequencies: Sequence[int], start: Look, evidence: Evidence, expected: Expectations
    ) -> None:
        self.evidence = evidence.model_copy(update={"known": evidence.known | expected.known})
        self.overruled: list[str] = []
        self._frequencies, self._expected = frequencies, expected
        self._start = Glance.of(start[frequencies[0]])
        self._glances: dict[str, Glance] = {}  # of the loads that this job has taken
        self._traces: dict[str, Trace] = {}
        self._questioned: str | None = None  # the load about which the person has had a question

    def objection(self, load: str, look: Look) -> str | None:
        """Says why a look at the connector cannot be `load`, or returns None if it can.

        This is the quick test, before the load is measured; `contradiction` follows that. `load` may also be
        the dark or the device. A question is returned only once.
        """
        if load == DARK:
            lit = max(seen.size for seen in (self._start, *self._glances.values()))
            unlit = self._glance(look).size < _DARK_SHARE * lit
            return None if unlit else self._question_once(load, "the source still seems to be on")
        if load == DEVICE:
            return self._source_off(look) or self._not_the_device(look)
        return self._source_off(look) or self._not_changed(load, look)

    def asked_for(self, load: str) -> None:
        """Notes in the evidence which load the person has been asked to connect."""
        self.evidence = self.evidence.model_copy(update={"awaited": load})

    def taken(self, load: str, look: Look) -> None:
        """Notes a load that has been accepted, so that later claims are held against it.

        If it was forced despite a contradiction, that goes into `overruled`.
        """
        if load != DARK:
            if contradiction := self.contradiction(load, look):
                self.overruled.append(f"{load} was forced, although {contradiction}")
            if not self._traces and self._has_same_volts(look, self.evidence.device):
                self.evidence = self.evidence.model_copy(update={"device_was_off": True})
            self._traces[load] = self._trace(look)
            self._saw(load, look, in_place_of=_glimpse_of(load))
        self._glances[load], self._questioned = self._glance(look), None

    def glimpsed(self, load: str, look: Look) -> None:
        """Notes what is on the connector at a step, since it may be left there even if it is never taken."""
        read, before = self._trace(look), self._trace(self.evidence.device)
        if load not in (DEVICE, DARK) and math.isfinite(read.apart(before)) and not read.is_like(before):
            self._saw(_glimpse_of(load), look)

    def misread(self) -> dict[str, str | None]:
        """Maps each standard taken to how the calibration in use misreads it, or to None if it reads right.

        It is empty unless that calibration is at the connector.
        """
        lens, verdicts = self._expected.lens, {}
        for load in self._traces.keys() & self._expected.known if lens and lens.at_connector else ():
            read, true = self._traces[load], self._true(load)
            if math.isfinite(apart := read.apart(true)):
                wrong = apart > REPEATS_TO + read.blur(true)
                verdicts[load] = (
                    f"{load} on the connector read {apart:.2f} from its true Γ" if wrong else None
                )
        return verdicts

    def _saw(self, name: str, look: Look, in_place_of: str = "") -> None:
        """Adds a look to the evidence under `name`, and drops the one under `in_place_of`."""
        seen = {other: earlier for other, earlier in self.evidence.seen.items() if other != in_place_of}
        self.evidence = self.evidence.model_copy(update={"seen": seen | {name: look}})

    def _glance(self, look: Look) -> Glance:
        """Returns a look's bare volts at the first frequency."""
        return Glance.of(look[self._frequencies[0]])

    def _has_same_volts(self, look: Look, earlier: Look) -> bool:
        """Says whether two looks have the same volts at the first frequency.

        It is False if `earlier` has no glance there, as when it is from an earlier job.
        """
        samples = earlier.get(self._frequencies[0], ())
        return len(samples) > 1 and self._glance(look).like(Glance.of(samples))

    def _trace(self, look: Look) -> Trace:
        """Returns a look's Γ through the calibration in use, which is all NaN if there is none."""
        if lens := self._expected.lens:
            return lens.trace(look, self._frequencies)
        unknown = np.full(len(self._frequencies), math.nan)
        return Trace(unknown.astype(complex), unknown)

    def _true(self, load: str) -> Trace:
        """Returns a known load's true Γ and u95, with NaN at frequencies where they are not known."""
        points = self.evidence.known[load]
        re, im, u95 = np.array([points.get(freq_hz, (math.nan,) * 3) for freq_hz in self._frequencies]).T
        return Trace(re + 1j * im, u95)

    def _question_once(self, load: str, question: str) -> str | None:
        """Returns the question the first time that it arises for this load, and None when the person insists.

        It is for a claim that may well be right, as when the load was already in place at the start.
        """
        if self._questioned == load:
            return None
        self._questioned = load
        return f"{question}; continue again if that is right"

    def _source_off(self, look: Look) -> str | None:
        """Returns an objection if the look reads like the dark that was taken, and otherwise None."""
        glance, dark = self._glance(look), self._glances.get(DARK)
        if not (dark and glance.size * _DARK_SHARE < dark.size and glance.like(dark)):
            return None
        if dark.size < _DARK_SHARE * self._start.size:
            return "the source still seems to be off"
        return (
            "this reads the same as dark, for which the source seemed to be on: "
            'if it was on, answer "redo dark"; if it is off now, switch it on'
        )

    def _not_changed(self, load: str, look: Look) -> str | None:
        """Returns an objection or a question if the look has an earlier load's volts, or the device's."""
        glance, positions = self._glance(look), self._expected.positions
        twin = next(
            (name for name, seen in self._glances.items() if name != load and glance.like(seen)), None
        )
        if twin and load in positions:
            # A slide may pass through a standard's Γ, or come round to its own start.
            same_slide = twin in positions and positions[twin].slide == positions[load].slide
            asked = "was the slide moved" if same_slide else "was the load changed"
            return self._question_once(load, f"this reads the same as {twin} ({asked}?)")
        if twin:
            return f"this reads the same as {twin}: was the load changed?"
        if set(self._glances) <= {DARK} and glance.like(self._start):
            return self._question_once(load, "this reads the same as the device did")
        return None

    def contradiction(self, load: str, look: Look) -> str | None:
        """Says what a steady load reads like through the calibration in use, if that is not `load`.

        Once a person has overruled that calibration, it has no more say in this job.
        """
        if self.overruled or load == DARK:
            return None
        read, lens = self._trace(look), self._expected.lens
        if load not in self._expected.known:
            return self._ring_turns_back(load, read)
        freq_hz = np.array(self._frequencies, dtype=float)
        true = {name: self._true(name) for name in self._expected.known}
        earlier = {
            name: (seen, true[name]) for name, seen in self._traces.items() if name in true and name != load
        }
        if (cable := cable_shown_by(list(earlier.values()))) is None:
            if (rival := likest(read, true, true[load])) is None:
                return None
            other_cause = ", or the cable has changed" if line_explains(freq_hz, read, true[load]) else ""
            return f"this reads like {rival}, and not like {load}: it is the wrong load{other_cause}"
        if lens and not lens.has_drifted and (like := self._unexplained(cable, read, load, true)):
            return (
                f"this {like} like {load}, to judge by {' and '.join(earlier)}: one of them is the wrong load"
            )
        for name, pair in earlier.items():
            if are_swapped(freq_hz, pair, (read, true[load])):
                return f'{name} and {load} read as if they were swapped: answer "redo {name}"'
        return None

    def _unexplained(self, cable: Cable, read: Trace, load: str, true: Mapping[str, Trace]) -> str | None:
        """Returns words like "reads like open, and not" if a load does not read as earlier ones predict.

        Returns None if it does. A load that reads as the device did is held to a tighter limit, since a
        sample may be nearly water.
        """
        device = {"the device": self._trace(self.evidence.device)}
        is_off = not cable.explains(read, true[load], REPEATS_TO)
        if is_off and likest(read, device, cable.predicts(true[load])):
            return "reads like the device, and not"
        if cable.explains(read, true[load]):
            return None
        explained = (name for name in true if cable.explains(read, true[name]))
        rival = min(explained, key=lambda name: read.apart(cable.predicts(true[name])), default=None)
        return f"reads like {rival}, and not" if rival else "does not read"

    def _ring_turns_back(self, load: str, read: Trace) -> str | None:
        """Returns an objection if this load completes a ring that turns against the kit's sense.

        A ring in the wrong order would mirror every Γ. No cable changes its sense.
        """
        ring, traces = self._expected.ring, self._traces | {load: read}
        if load not in ring.loads or not traces.keys() >= set(ring.loads):
            return None
        circles = np.array([traces[name].gamma for name in ring.loads]).T
        senses = {turns_clockwise(circle) for circle in circles if np.isfinite(circle).all()}
        if senses != {not ring.clockwise}:
            return None
        sense = "clockwise" if ring.clockwise else "counterclockwise"
        return f"the ring does not turn {sense}, as the kit says: its loads were connected in another order"

    def _not_the_device(self, look: Look) -> str | None:
        """Returns an objection if the look is like one of the job's loads, and not like the device as it was.

        Seen from the switch, a standard that was never measured is known only by its size. So a device that
        has changed meanwhile may be refused too, and must then be forced.
        """
        evidence, lens = self.evidence, self._expected.lens
        was_seen = not evidence.device_was_off
        if was_seen and self._has_same_volts(look, evidence.device):
            return None
        for name, seen in evidence.seen.items():
            if self._has_same_volts(look, seen):
                return f"this reads the same as {name}, {_NOT_AS_BEFORE}"
        all_were_seen = evidence.awaited == DEVICE
        if all_were_seen and not was_seen:
            return None  # a good antenna is like the match, and nothing shows that it was not before
        read, before = self._trace(look), self._trace(evidence.device) if was_seen else None
        seen_traces = {name: self._trace(seen) for name, seen in evidence.seen.items()}
        true = {name: self._true(name) for name in evidence.known}
        if rival := likest(read, seen_traces, before) or likest(read, true, before):
            return f"this reads like {rival}, {_NOT_AS_BEFORE}"
        if all_were_seen or lens is None or lens.at_connector or (before and read.repeats(before)):
            return None
        unseen = (name for name in true if name not in evidence.seen and has_size_of(read, true[name]))
        rival = next(unseen, None)
        return rival and f"this reflects as much as {rival} would, {_NOT_AS_BEFORE}"
