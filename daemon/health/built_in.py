"""Gathers the conditions that stand from all the parts, and raises the built-in alarms by the table."""

from collections.abc import Iterable
from typing import NamedTuple

from daemon.alarms import BUILT_IN
from daemon.conditions import Causes, Condition, explained_by, withheld
from daemon.health.parts import Parts

_DEVICE_AWAY = "a standard may be connected: no Γ is published until you confirm that the device is back"
_MOST_NAMED = 3


class Survey(NamedTuple):
    """The conditions that stand at one moment.

    `standing` has every condition, and `causes` those whose alarm is due, both in the table's order.
    """

    standing: list[Condition]
    causes: Causes

    def first_for(self, alarm: str) -> Condition | None:
        """Returns the condition that gives this alarm its cause, or None if the alarm is not due."""
        return next((condition for condition in self.causes if condition.alarm == alarm), None)

    def cause_of(self, alarm: str) -> str | None:
        """Returns this alarm's cause in words, or None if the alarm is not due."""
        condition = self.first_for(alarm)
        return condition and self.causes[condition]


def _board_conditions(parts: Parts) -> Causes:
    """Gathers the conditions of the calibration, the link, the switch and the connector."""
    instrument, poller = parts.instrument, parts.poller
    causes = instrument.conditions(poller.last_identity, poller.plan.frequencies_hz)
    if problem := poller.problem:
        causes[Condition.BOARD_DOWN] = problem
    if refusal := next(iter(poller.refusals.items()), None):
        causes[Condition.REFUSED] = f"the board refuses {refusal[0]} Hz: {refusal[1]}"
    if poller.switch.stuck:
        causes[Condition.STUCK_SWITCH] = f"{Condition.STUCK_SWITCH.raised_by}, so no Γ is published"
    if not parts.connector.has_device:
        causes[Condition.DEVICE_AWAY] = _DEVICE_AWAY
    return causes


def _joined(problems: Iterable[str | None]) -> str:
    """Joins the distinct problems into one text, so that one output's trouble hides no other's."""
    return ". ".join(dict.fromkeys(filter(None, problems)))


def _daemon_conditions(parts: Parts, now: float) -> Causes:
    """Gathers the conditions of the daemon itself: blind alarms, policy, settings, disk and delivery."""
    broker, blind = parts.broker, parts.monitor.blind
    spools = (parts.outbox.problem, *(output.spool_problem for output in parts.outputs))
    deliveries = (parts.publisher.problem(now), *(output.problem for output in parts.outputs))
    warnings = parts.configuration.problems(parts.poller.plan, parts.state.value, parts.instrument.plane)
    converter = parts.instrument.converter
    if converter and converter.foreign and (obstacle := converter.tracker.calibration.foreign_obstacle):
        warnings = [f"[interference] does nothing, since {obstacle}", *warnings]
    causes = {
        Condition.BLIND: f"{', '.join(blind)} cannot judge: values are flagged or missing" if blind else None,
        Condition.POLICY: parts.autopilot.problem,
        Condition.CONFIGURATION: "; ".join(warnings[:_MOST_NAMED]),
        Condition.STORAGE: parts.state.problem or parts.journal.problem,
        Condition.SPOOL: _joined(spools),
        Condition.HISTORY: parts.record_writer.problem(now),
        Condition.DELIVERY: _joined(deliveries),
    }
    if broker.id_clash:
        causes[Condition.CLIENT_ID] = f"another client seems to use the id {broker.client_id!r}"
    return {condition: cause for condition, cause in causes.items() if cause}


def survey(parts: Parts, now: float) -> Survey:
    """Gathers every condition that stands now from all the parts.

    It also forgets the latest readings where no new ones are coming, so that they cannot pass for fresh.
    """
    causes = _board_conditions(parts)
    ceased, recent = withheld(causes), parts.monitor.recent
    recent.forget(None if ceased else parts.poller.refusals)
    flagged, lasting = recent.conditions(now, explained_by(causes))
    causes = (
        lasting
        | causes
        | _daemon_conditions(parts, now)
        | (parts.analyst.conditions if parts.analyst else {})
    )
    standing = flagged | causes.keys()
    if not (ceased or recent.sweeps or parts.poller.refusals):
        standing.add(Condition.STARTING)
    job = parts.runner.job
    if job and job.name == "recalibrate" and standing & {Condition.UNCALIBRATED, Condition.OTHER_PLANE}:
        standing.add(Condition.CALIBRATING)
    ordered = [condition for condition in Condition if condition in standing]
    return Survey(ordered, {condition: causes[condition] for condition in ordered if condition in causes})


def raise_built_in(parts: Parts, found: Survey) -> None:
    """Raises or clears each built-in alarm, as the survey says.

    An alarm on which this run has no evidence yet is left alone: what the last run left retained is the best
    that is known.
    """
    unproven = {
        "board": parts.poller.last_identity is None,
        "calibration": parts.poller.last_identity is None and not parts.poller.problem,
        "tracking": Condition.STARTING in found.standing,
        "quality": parts.monitor.recent.sweeps < 1 or any(one.alarm == "quality" for one in found.standing),
        "history": not parts.record_writer.has_tried,
        "analysis": parts.analyst is not None and not parts.analyst.has_evidence,
    }
    for name in BUILT_IN:
        if condition := found.first_for(name):
            parts.alarms.set_built_in(name, found.causes[condition], condition.remedy)
        elif not unproven.get(name) or parts.alarms.has_said(name):
            parts.alarms.set_built_in(name, None)
