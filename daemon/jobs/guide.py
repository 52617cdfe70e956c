"""Leads a person through connecting loads by hand, and has each step checked before it is taken."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

from calib.capture import DARK
from daemon.conditions import Condition
from daemon.jobs.acquisition import Acquisition, Rows, in_turn, readings_in
from daemon.jobs.claims import Claims, Expectations
from daemon.jobs.job import Answer, JobError, Prompt
from daemon.jobs.looks import GLANCE_READINGS, Glance, requests_for_look
from daemon.jobs.plan import Plan
from daemon.measuring.loads import DEVICE, LoadRequest
from daemon.storage.connector import Connector, Evidence, Look
from hw import BoardError

_LARGEST_SCATTER = 0.03


def look_at(bench: Acquisition, frequencies: list[int]) -> Look:
    """Reads whatever is on the connector."""
    return {request.freq_hz: bench.measure(request) for request in requests_for_look(frequencies)}


class Guide:
    """Prompts for each load of a plan that is connected by hand, checks it and measures it."""

    def __init__(
        self,
        bench: Acquisition,
        plan: Plan,
        timeout_s: float,
        instructions: Mapping[str, str] | None = None,
        objection: Callable[[Rows], str | None] = lambda _: None,
        *,
        expected: Expectations | None = None,
        connector: Connector | None = None,
        on_taken: Callable[[Claims], None] = lambda _: None,
    ) -> None:
        """Takes a first look at the connector. Raises JobError if the switch is stuck.

        `instructions` replace the usual prompts, by load. `objection` sees each load's readings, and may
        refuse them even when they are forced.

        The `connector` keeps what tells the device from the loads, in case the job dies.
        """
        if bench.poller.switch.stuck:
            raise JobError(f"no load on the connector can be read, since {Condition.STUCK_SWITCH.raised_by}")
        self._instructions = instructions or {}
        self._objection = objection
        self._acquisition = bench
        self._plan = plan
        self._switched_readings = readings_in(plan.passes())
        self._timeout_s = timeout_s
        self._connector = connector
        self._on_taken = on_taken
        self._rows: Rows = {}
        self._on_connector = DEVICE
        expected = replace(expected or Expectations(), ring=plan.ring, positions=plan.positions)
        self._frequencies = list(expected.frequencies) or [in_turn(plan.by_hand)[0][1].freq_hz]
        start = look_at(bench, self._frequencies)
        # After a job that died, one of its loads may still be on, and must not be taken for the device.
        evidence = connector.evidence if connector else None
        if not (evidence and evidence.device and evidence.board == bench.board.serial):
            evidence = Evidence(board=bench.board.serial, device=start)
        self.claims = Claims(self._frequencies, start, evidence, expected)

    def run(self, share: float, before_first_prompt: Callable[[], None]) -> Rows:
        """Prompts for and measures each load, and returns the readings once the device is confirmed back.

        The person may redo a step, or skip an optional one. The job's progress goes from 0 to `share`.
        """
        before_first_prompt()
        steps = [*self._plan.by_hand, DEVICE]
        todo, complaint = list(steps), None
        while todo:
            load, progress = todo[0], share * (len(steps) - len(todo)) / len(steps)
            self._forecast(todo)
            self._acquisition.job.report(progress, f"waiting for {load}")
            prompt = Prompt(load, self._instruction(load), complaint, load in self._plan.optional)
            answer, complaint = self._ask(prompt), None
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

    def _ask(self, prompt: Prompt) -> Answer:
        """Prompts the person, and returns the answer.

        After a timeout, it notes what was left on the connector before it lets the JobError pass.
        """
        self.claims.asked_for(prompt.load)
        self._keep_evidence()
        try:
            return self._acquisition.job.ask(prompt, self._timeout_s)
        except JobError:
            # Only a job that has timed out can still measure.
            with suppress(JobError, BoardError):
                if self._acquisition.poller.driver:
                    self.claims.glimpsed(prompt.load, look_at(self._acquisition, self._frequencies))
                    self._keep_evidence()
            raise

    def _keep_evidence(self) -> None:
        """Stores the claims' evidence with the connector, so that it outlasts this job."""
        if self._connector:
            self._connector.keep(self.claims.evidence)

    def _forecast(self, todo: list[str]) -> None:
        """Tells the job's forecast how many loads and readings are left."""
        forecast, by_hand = self._acquisition.job.forecast, self._plan.by_hand
        steps = in_turn({load: by_hand[load] for load in todo if load != DEVICE})
        forecast.loads_by_hand_left = len(todo)
        forecast.readings_left = readings_in(steps) + self._switched_readings

    def _instruction(self, load: str) -> str:
        """Words the prompt for a load, given what is on the connector now."""
        if load in self._instructions:
            return self._instructions[load]
        if load == DARK:
            return "Switch the source off"
        connect = "the device again" if load == DEVICE else load
        if position := self._plan.positions.get(load):
            if (before := self._plan.positions.get(self._on_connector)) and before.slide == position.slide:
                return f"Move the slide of {position.slide} to {position.place}: {load}"
            connect = f"the sliding termination {position.slide}, with its slide at {position.place}: {load}"
        return (
            f"Switch the source on and connect {connect}"
            if self._on_connector == DARK
            else f"Connect {connect}"
        )

    def _take(self, load: str, answer: Answer, progress: float) -> str | None:
        """Checks the load on the connector, measures it and keeps its readings. The device is only checked.

        Returns None if the load is accepted, and otherwise the complaint for the next prompt.
        """
        look = look_at(self._acquisition, self._frequencies)
        self.claims.glimpsed(load, look)
        self._keep_evidence()
        freq_hz = self._frequencies[0]
        if not answer.force and (complaint := self.claims.objection(load, look)):
            return complaint
        if load == DEVICE:
            return None
        beside = self._plan.with_first if load == next(iter(self._plan.by_hand)) else {}
        rows = self._acquisition.acquire({load: self._plan.by_hand[load]} | beside, progress, progress)
        before = Glance.of(look[freq_hz])
        after = Glance.of(self._acquisition.measure(LoadRequest(freq_hz, DEVICE, GLANCE_READINGS)))
        steady = before.like(after) and max(before.scatter, after.scatter) < _LARGEST_SCATTER
        if not (steady or answer.force or load == DARK):
            return f"{load} is not steady yet: tighten it, and keep the cable still"
        if complaint := self._objection(rows):
            return complaint
        if not answer.force and (complaint := self.claims.contradiction(load, look)):
            return complaint
        self._rows |= rows
        self._on_connector = load
        self.claims.taken(load, look)
        self._on_taken(self.claims)
        return None
