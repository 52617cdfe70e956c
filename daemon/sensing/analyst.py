"""Hands each sweep's good readings to the worker, and makes results of what comes back."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from calib.sensing.sweep import Sweep
from daemon.measuring.instrument import Instrument
from daemon.measuring.readings import DOUBTFUL
from daemon.measuring.sweeps import Swept
from daemon.payloads import OfSweep, SweepMessage
from daemon.sensing.results import Fields, Found, Quantities, completed
from daemon.sensing.worker import Options, Outcomes, Worker
from daemon.settings import Settings
from daemon.storage.probe import ProbeStore
from daemon.storage.state import StateFile

_MOST_LEFT_OUT = 0.25  # of a sweep; past this, the result takes on the flags of those readings
_FAILURES_TO_ALARM = 3
_RESTATE_EVERY_S = 600.0  # a cause may hold a number that changes with every sweep


def good_readings(message: SweepMessage) -> Sweep:
    re, im, u95, shared = np.array(
        [message["re"], message["im"], message["u95"], message["u95_shared"]], dtype=float
    )
    good = np.array(message["flags"]) & DOUBTFUL == 0
    return Sweep.of(message["freq_hz"], np.where(good, re + 1j * im, np.nan), u95, shared)


def _stamped(fields: Fields, message: SweepMessage) -> Fields:
    left_out = [flags for flags in message["flags"] if flags & DOUBTFUL]
    quality, cause = fields["quality"] | message["quality"] & ~DOUBTFUL, fields["cause"]
    if len(left_out) > _MOST_LEFT_OUT * len(message["flags"]):
        quality |= reduce(or_, left_out)
        cause = "too many readings are flagged or missing" + (f"; {cause}" if cause else "")
    stamps = {name: value for name, value in message.items() if name in OfSweep.__annotations__}
    return stamps | fields | {"quality": quality, "cause": cause, "left_out": len(left_out)}


class Analyst:
    def __init__(
        self,
        settings: Settings,
        instrument: Instrument,
        probe: ProbeStore,
        state: StateFile,
        wake: Callable[[], None],
    ) -> None:
        self.worker: Worker[tuple[Swept, Outcomes]] = Worker(wake)
        self._settings = settings
        self._instrument = instrument
        self._probe = probe
        self._state = state
        self._quantities = Quantities(settings)
        self._failures: Counter[str] = Counter()
        self._problems: dict[str, tuple[str, float]] = {}

    @property
    def problem(self) -> str | None:
        return next((f"{name}: {cause}" for name, (cause, _) in self._problems.items()), None)

    def submit(self, swept: Swept) -> None:
        settings, frequencies = self._settings, swept.message["freq_hz"]
        options: Options = {"resonance": {}} if settings.resonance else {}
        refused: Outcomes = {}
        if settings.permittivity:
            if cause := self._probe.problem(self._instrument.plane, frequencies):
                refused["permittivity"] = cause
            else:
                spot_hz = settings.permittivity.spot_hz or frequencies[len(frequencies) // 2]
                options["permittivity"] = {"references": self._probe.references, "spot_hz": spot_hz}
        if settings.cable:
            options["cable"] = settings.cable.model_dump() | {"baseline": self._baseline(frequencies)}
        self.worker.submit((swept, refused), good_readings(swept.message), options)

    def _baseline(self, frequencies: list[int]) -> Sweep | None:
        stored = self._state.value.baseline
        if not stored.keys() >= set(frequencies):
            return None
        return Sweep.of(frequencies, [complex(*stored[freq_hz]) for freq_hz in frequencies])

    def results(self) -> Iterator[Found]:
        for _ in range(len(self.worker.done)):
            (swept, refused), outcomes = self.worker.done.popleft()
            for kind, outcome in (outcomes | refused).items():
                result = _stamped(completed(kind, outcome), swept.message)
                for name, payload in ({kind: result} | self._quantities.of(kind, result)).items():
                    self._watch(name, payload, swept.ended_s)
                    yield Found(name, payload, swept.ended_s)

    def _watch(self, name: str, result: dict[str, Any], now: float) -> None:
        if not result["quality"] & DOUBTFUL:
            del self._failures[name]
            self._problems.pop(name, None)
            return
        self._failures[name] += 1
        stated_at = self._problems.get(name, ("", -math.inf))[1]
        if self._failures[name] >= _FAILURES_TO_ALARM and now - stated_at > _RESTATE_EVERY_S:
            self._problems[name] = (result["cause"], now)
