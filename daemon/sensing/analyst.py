"""Hands each sweep's usable readings to the worker, and makes results of what comes back."""

import re
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from functools import partial, reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from calib import Quality
from calib.sensing.analysis import Fields
from calib.sensing.kinds import ANALYSES
from calib.sensing.sweep import Sweep
from daemon.conditions import DOUBTFUL, Causes, Condition, Use, use_of
from daemon.measuring.sweeps import Swept
from daemon.payloads import OfSweep, SweepMessage
from daemon.sensing.child import LONGEST_S, Options, Outcomes
from daemon.sensing.kinds import Reserve
from daemon.sensing.motion import Motion
from daemon.sensing.results import Found, Quantities, completed
from daemon.sensing.worker import CHILD_ENDED, Worker
from daemon.settings import Settings
from daemon.storage.probe import ProbeStore
from daemon.storage.state import StateFile

_MOST_LEFT_OUT = 0.25  # of a sweep; past this, the result takes on the flags of those readings
_FAILURES_TO_ALARM = 3
_RESTATE_EVERY_S = 600.0  # a cause may hold a number that changes with every sweep

Submitted = tuple[Swept, Outcomes]  # with the outcomes that are known without a fit


class _Problem(NamedTuple):
    condition: Condition
    cause: str
    stated_at: float


def _wording(cause: str | None) -> str:
    """Strips the numbers from a cause, so that causes which differ only in those compare equal."""
    return re.sub(r"[-+.\d]+", "", cause or "")


def _flags_if_too_many(message: SweepMessage) -> list[int]:
    """Gives the doubtful readings' flags if they are too many simply to leave out, or else an empty list."""
    doubtful = [flags for flags in message["flags"] if flags & DOUBTFUL]
    return doubtful if len(doubtful) > _MOST_LEFT_OUT * len(message["flags"]) else []


def _uses(message: SweepMessage, known: Mapping[int, Use]) -> list[Use]:
    """Gives each reading's use: the one `known` for its frequency, or else the one that its flags allow."""
    points = zip(message["freq_hz"], message["flags"], strict=True)
    return [known.get(freq_hz, use_of(flags)) for freq_hz, flags in points]


def _readings_good_to(least: Use, message: SweepMessage, known: Mapping[int, Use]) -> Sweep:
    """Makes a sweep of the readings whose use is `least` or better. The others count as missing."""
    re, im, u95, shared = np.array(
        [message["re"], message["im"], message["u95"], message["u95_shared"]], dtype=float
    )
    usable = [use >= least for use in _uses(message, known)]
    return Sweep.of(message["freq_hz"], np.where(usable, re + 1j * im, np.nan), u95, shared)


def usable_readings(message: SweepMessage, uses: Mapping[int, Use] | None = None) -> Sweep:
    """Makes a sweep of the good readings, for an analysis.

    If so many are doubtful that the result is flagged anyway, those that may trip a threshold are kept too.
    """
    return _readings_good_to(Use.TRIP if _flags_if_too_many(message) else Use.ALL, message, uses or {})


def reserve_of(swept: Swept) -> Reserve | None:
    """Gives a sweep to fall back on, which also has the flagged readings that may trip a threshold.

    Returns None if there are none of those, or if `usable_readings` keeps them already.
    """
    message = swept.message
    points = zip(message["flags"], _uses(message, swept.uses), strict=True)
    flags = reduce(or_, (flags & DOUBTFUL for flags, use in points if use >= Use.TRIP), 0)
    if not flags or _flags_if_too_many(message):
        return None
    return Reserve(_readings_good_to(Use.TRIP, message, swept.uses), flags)


def _use_of_readings(swept: Swept) -> Use:
    """Says what a result is good for by the readings in it. A few that are left out do not count."""
    if not _flags_if_too_many(swept.message):
        return Use.ALL
    uses = _uses(swept.message, swept.uses)
    taken = [use for use in uses if use >= Use.TRIP]
    return min(taken) if len(uses) - len(taken) <= _MOST_LEFT_OUT * len(uses) else Use.NOTHING


def stamped(fields: Fields, message: SweepMessage) -> Fields:
    """Adds the sweep's time and number to a result, and its flags if too many readings have them."""
    quality, cause = fields["quality"] | message["quality"] & ~DOUBTFUL, fields["cause"]
    if flags := _flags_if_too_many(message):
        quality |= reduce(or_, flags)
        cause = "too many readings are flagged or missing" + (f"; {cause}" if cause else "")
    stamps = {name: value for name, value in message.items() if name in OfSweep.__annotations__}
    left_out = sum(bool(flags & DOUBTFUL) for flags in message["flags"])
    return stamps | fields | {"quality": quality, "cause": cause, "left_out": left_out}


class Analyst:
    """Sends each sweep to the worker, and turns the outcomes into results, quantities and conditions."""

    def __init__(
        self, settings: Settings, probe: ProbeStore, state: StateFile, worker: Worker[Submitted]
    ) -> None:
        self.worker = worker
        self.has_evidence = False  # whether this run has yet analysed a sweep with no failing result
        self._settings = settings
        self._probe = probe
        self._state = state
        self._quantities = Quantities(settings)
        self._motions = {kind: Motion(one) for kind, one in ANALYSES.items() if one.motion}
        # By result, the wording of the latest failures in a row.
        self._failures: dict[str, deque[str]] = defaultdict(partial(deque, maxlen=_FAILURES_TO_ALARM))
        self._problems: dict[str, _Problem] = {}
        self._hangs = False

    @property
    def conditions(self) -> Causes:
        """The conditions that stand, with their causes: a hung analysis, or results that keep failing."""
        causes = {Condition.NO_RESULT: f"the analysis has hung for over {LONGEST_S} s"} if self._hangs else {}
        for name, problem in self._problems.items():
            causes.setdefault(problem.condition, f"{name}: {problem.cause}")
        return causes

    def submit(self, swept: Swept) -> None:
        """Queues a sweep for every configured analysis, each with its baseline or references.

        An analysis whose references will not do is not run: its result will give that cause.
        """
        options: Options = {}
        refused: Outcomes = {}
        for kind, table in self._settings.analyses.items():
            own = table.model_dump() | {"frequency_ppm": self._settings.quality.frequency_ppm}
            if "baseline" in ANALYSES[kind].inputs:
                own["baseline"] = self._baseline(swept)
            if "references" in ANALYSES[kind].inputs:
                own["references"] = self._probe.references
                if cause := self._probe.problem(swept.plane, swept.message["freq_hz"]):
                    refused[kind] = cause
                    continue
            if ANALYSES[kind].trips_when_flagged and (reserve := reserve_of(swept)):
                own["reserve"] = reserve
            options[kind] = own
        self.worker.submit((swept, refused), usable_readings(swept.message, swept.uses), options)

    def _baseline(self, swept: Swept) -> Sweep | None:
        """Gives the stored baseline at the sweep's plane, or None if it lacks one of the frequencies."""
        stored, frequencies = self._state.value.baseline_at(swept.plane), swept.message["freq_hz"]
        if not stored.keys() >= set(frequencies):
            return None
        return Sweep.of(frequencies, [complex(*stored[freq_hz]) for freq_hz in frequencies])

    def results(self, now: float) -> Iterator[Found]:
        """Yields each result that the worker has finished, and after it the quantities that follow from it.

        It also kills a child that has hung, and updates `conditions`.
        """
        self._hangs |= self.worker.kill_if_overdue(now)
        for _ in range(len(self.worker.done)):
            (swept, refused), outcomes = self.worker.done.popleft()
            self._hangs &= CHILD_ENDED in outcomes.values()  # until a new child has answered
            for kind, outcome in (outcomes | refused).items():
                fields = completed(kind, outcome)
                result = stamped(fields, swept.message) | {"z0": swept.z0}
                # If the analysis itself has set a flag, the figures may be off by more than their u95.
                is_useless = fields["quality"] and not ANALYSES[kind].trips_when_flagged
                use = Use.NOTHING if is_useless else min(use_of(fields["quality"]), _use_of_readings(swept))
                if kind in self._motions and use >= Use.TRIP:
                    result = self._motions[kind].covered(result, swept)
                found = Found(kind, result, swept.ended_s, use)
                for one in (found, *self._quantities.following(found)):
                    self._watch(one)
                    yield one
            self.has_evidence |= not self._failures

    def _watch(self, found: Found) -> None:
        """Raises a result's condition after several doubtful results in a row, and ends it on a good one.

        The cause is restated only if the condition changes, if new wording has lasted, or once it is old.
        """
        name, quality = found.name, found.payload["quality"]
        if not quality & DOUBTFUL:
            self._failures.pop(name, None)
            self._problems.pop(name, None)
            return
        cause, failures = found.payload["cause"], self._failures[name]
        failures.append(_wording(cause))
        absent = quality & Quality.NO_RESULT and found.bounds is None
        condition = Condition.NO_RESULT if absent else Condition.POOR_RESULT
        before = self._problems.get(name)
        is_outdated = (
            before is None
            or before.condition != condition
            or found.swept_s - before.stated_at > _RESTATE_EVERY_S
            or (len(set(failures)) == 1 and _wording(before.cause) != failures[0])
        )
        if len(failures) == _FAILURES_TO_ALARM and is_outdated:
            self._problems[name] = _Problem(condition, cause, found.swept_s)
