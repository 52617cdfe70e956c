"""Leads a person through connecting loads by hand, and checks that each was changed and is steady."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from calib.capture import DARK
from daemon.jobs.acquisition import Acquisition, Rows, in_turn, readings_in
from daemon.jobs.job import Answer, Prompt
from daemon.jobs.plan import Plan
from daemon.measuring.loads import DEVICE, LoadRequest

_GLANCE_READINGS = 4
_SIGMAS = 6
_SMALLEST_CHANGE = 0.002
_LARGEST_SCATTER = 0.03
_DARK_SHARE = 0.5  # of the voltages with the source on


@dataclass(frozen=True)
class _Glance:
    """A few readings of whatever is on the connector. Scaling takes out most of the source's jitter."""

    size: float
    shape: NDArray[np.float64]
    scatter: float

    @classmethod
    def of(cls, volts: NDArray[np.float64]) -> Self:
        sizes = np.linalg.norm(volts, axis=1, keepdims=True)
        shapes = volts / np.where(sizes > 0, sizes, 1)
        return cls(
            float(sizes.mean()), shapes.mean(axis=0), float(np.linalg.norm(shapes.std(axis=0, ddof=1)))
        )

    def like(self, other: Self) -> bool:
        # The smaller scatter, since a load that moves would otherwise excuse itself.
        noise = min(self.scatter, other.scatter) * (2 / _GLANCE_READINGS) ** 0.5
        return bool(np.linalg.norm(self.shape - other.shape) < _SMALLEST_CHANGE + _SIGMAS * noise)


class Guide:
    def __init__(
        self,
        bench: Acquisition,
        plan: Plan,
        timeout_s: float,
        instructions: Mapping[str, str] | None = None,
        objection: Callable[[Rows], str | None] = lambda _: None,
    ) -> None:
        """`objection` sees each load's readings, and may refuse them even when they are forced."""
        self._instructions = instructions or {}
        self._objection = objection
        self._acquisition = bench
        self._plan = plan
        self._switched_readings = readings_in(plan.passes())
        self._timeout_s = timeout_s
        self._rows: Rows = {}
        self._seen: dict[str, _Glance] = {}
        self._freq_hz = next(iter(plan.by_hand.values()))[0].freq_hz
        self._device = self._glance()
        self._on_connector = DEVICE
        self._doubted: str | None = None

    def run(self, share: float, before_first_prompt: Callable[[], None]) -> Rows:
        """Returns once the device is confirmed back. `share` is this part of the job's progress."""
        before_first_prompt()
        steps = [*self._plan.by_hand, DEVICE]
        todo, complaint = list(steps), None
        while todo:
            load, progress = todo[0], share * (len(steps) - len(todo)) / len(steps)
            self._forecast(todo)
            self._acquisition.job.report(progress, f"waiting for {load}")
            prompt = Prompt(load, self._instruction(load), complaint, load in self._plan.optional)
            answer, complaint = self._acquisition.job.ask(prompt, self._timeout_s), None
            if answer.redo in set(steps) - set(todo):
                todo.insert(0, str(answer.redo))
            elif answer.redo:
                complaint = f"{answer.redo} is not a step that has been done"
            elif answer.skip and not prompt.optional:
                complaint = f"{load} cannot be skipped"
            elif answer.skip or not (complaint := self._take(load, answer, progress)):
                todo.pop(0)
        self._forecast(todo)
        return self._rows

    def _forecast(self, todo: list[str]) -> None:
        forecast, by_hand = self._acquisition.job.forecast, self._plan.by_hand
        steps = in_turn({load: by_hand[load] for load in todo if load != DEVICE})
        forecast.loads_by_hand_left = len(todo)
        forecast.readings_left = readings_in(steps) + self._switched_readings

    def _instruction(self, load: str) -> str:
        if load in self._instructions:
            return self._instructions[load]
        if load == DARK:
            return "Switch the source off"
        connect = "the device again" if load == DEVICE else load
        if position := self._plan.positions.get(load):
            if self._same_slide(load, self._on_connector):
                return f"Move the slide of {position.slide} to {position.place}: {load}"
            connect = f"the sliding termination {position.slide}, with its slide at {position.place}: {load}"
        return (
            f"Switch the source on and connect {connect}"
            if self._on_connector == DARK
            else f"Connect {connect}"
        )

    def _same_slide(self, load: str, other: str) -> bool:
        positions = self._plan.positions
        return load in positions and other in positions and positions[load].slide == positions[other].slide

    def _glance(self) -> _Glance:
        samples = self._acquisition.measure(LoadRequest(self._freq_hz, DEVICE, _GLANCE_READINGS))
        return _Glance.of(np.array([sample.volts for sample in samples]))

    def _take(self, load: str, answer: Answer, progress: float) -> str | None:
        """Measures the load, or says why not."""
        before = self._glance()
        if not answer.force and (complaint := self._not_changed(load, before)):
            return complaint
        if load == DEVICE:
            return None
        beside = self._plan.with_first if load == next(iter(self._plan.by_hand)) else {}
        rows = self._acquisition.acquire({load: self._plan.by_hand[load]} | beside, progress, progress)
        after = self._glance()
        steady = before.like(after) and max(before.scatter, after.scatter) < _LARGEST_SCATTER
        if not (steady or answer.force or load == DARK):
            return f"{load} is not steady yet: tighten it, and keep the cable still"
        if complaint := self._objection(rows):
            return complaint
        self._rows |= rows
        self._seen[load], self._on_connector, self._doubted = after, load, None
        return None

    def _not_changed(self, load: str, glance: _Glance) -> str | None:
        if load == DARK:
            lit = max(seen.size for seen in (self._device, *self._seen.values()))
            unlit = glance.size < _DARK_SHARE * lit
            return None if unlit else self._doubt_once(load, "the source still seems to be on")
        if (
            DARK in self._seen
            and glance.size * _DARK_SHARE < self._seen[DARK].size
            and glance.like(self._seen[DARK])
        ):
            if self._seen[DARK].size < _DARK_SHARE * self._device.size:
                return "the source still seems to be off"
            return (
                "this reads the same as dark, for which the source seemed to be on: "
                'if it was on, answer "redo dark"; if it is off now, switch it on'
            )
        twin = next((name for name, seen in self._seen.items() if name != load and glance.like(seen)), None)
        if twin and load in self._plan.positions:
            # A slide may pass through a standard's Γ, or come round to its own start.
            asked = "was the slide moved" if self._same_slide(load, twin) else "was the load changed"
            return self._doubt_once(load, f"this reads the same as {twin} ({asked}?)")
        if twin and load != DEVICE:
            return f"this reads the same as {twin}: was the load changed?"
        if twin and not glance.like(self._device):
            return f"this reads the same as {twin}, and not as the device did"
        if load != DEVICE and set(self._seen) <= {DARK} and glance.like(self._device):
            return self._doubt_once(load, "this reads the same as the device did")
        return None

    def _doubt_once(self, load: str, doubt: str) -> str | None:
        """For what may well be right, as when the load was already in place at the start."""
        if self._doubted == load:
            return None
        self._doubted = load
        return f"{doubt}; continue again if that is right"
