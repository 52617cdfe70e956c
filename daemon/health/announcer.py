"""Publishes `health` and `calibration` at their interval, and at once when the picture changes."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from daemon.conditions import Condition, status_of, withheld
from daemon.health.built_in import Survey
from daemon.health.parts import Parts
from daemon.jobs.calibrator import describe
from daemon.payloads import Health, Mode
from daemon.runtime.clock import Clock, rfc3339
from daemon.version import VERSION


def mode_of(parts: Parts, found: Survey) -> Mode:
    """Names what the daemon is doing now, for `health.mode`."""
    if (job := parts.runner.job) and job.name != "continue":
        return "verifying" if job.name == "verify" else "calibrating"
    if Condition.DEVICE_AWAY in found.standing:
        return "waiting_for_device"
    if Condition.UNCALIBRATED in found.standing and (parts.poller.driver or not parts.instrument.calibration):
        return "uncalibrated"
    return "measuring" if parts.poller.driver else "waiting_for_board"


class Announcer:
    """Builds the `health` and `calibration` payloads, and publishes them through `retain`."""

    def __init__(
        self, parts: Parts, retain: Callable[[str, Mapping[str, Any]], None], clock: Clock, interval_s: float
    ) -> None:
        self._parts = parts
        self._retain = retain
        self._clock = clock
        self._interval_s = interval_s
        self._started = clock.monotonic()
        self._announced: tuple[object, ...] = ()
        self._announced_at = 0.0

    def tick(self, found: Survey, now: float) -> None:
        """Publishes both topics if the interval has passed, or anything of note has changed."""
        parts, calibration = self._parts, self._parts.instrument.calibration
        picture = (
            mode_of(parts, found),
            found.standing,
            parts.monitor.blind,
            parts.alarms.active,
            calibration and calibration.id,
            parts.poller.plan,
            parts.state.value.baseline_time,
            parts.instrument.published + parts.instrument.withheld > 0,
            parts.runner.last_job,
            parts.runner.running(),
            parts.broker.connections,
            parts.broker.session is None,
            self._clock.synchronized(),
            parts.instrument.judge and parts.instrument.judge.tracking.state(now),
        )
        if picture == self._announced and now - self._announced_at < self._interval_s:
            return
        self._announced, self._announced_at = picture, now
        self._retain("health", self._health(found, now))
        summary: dict[str, Any] = {"id": None}
        if calibration:
            summary = describe(calibration) | {"age_s": round(self._clock.seconds_since(calibration.created))}
        self._retain("calibration", summary)

    def _health(self, found: Survey, now: float) -> Health:
        parts = self._parts
        instrument, poller, outbox, driver = parts.instrument, parts.poller, parts.outbox, parts.poller.driver
        return {
            "time": rfc3339(self._clock.wall()),
            "run": instrument.run,
            "uptime_s": round(now - self._started),
            "mode": mode_of(parts, found),
            "alarms": parts.alarms.active,
            "last_job": parts.runner.last_job,
            "board": {
                "link": "up" if driver else "down",
                "problem": found.cause_of("board"),
                "serial": driver.identity.serial if driver else None,
                "temp_c": instrument.temp_c,
                "counters": asdict(driver.counters) if driver else None,
                "window": poller.window,
            },
            "measure": poller.plan.model_dump(),
            "counters": {
                "readings": instrument.published,
                "withheld": instrument.withheld,
                "link_losses": poller.link_losses,
                "broker_connections": parts.broker.connections,
                "commands_refused": parts.gate.refused,
                "commands_ignored": parts.gate.ignored,
                "switch_throws": poller.switch_throws,
                "sweeps_skipped": parts.analyst.worker.skipped if parts.analyst else 0,
                **{name: count for output in parts.outputs for name, count in output.counters.items()},
            },
            "spool": {
                "stored": outbox.spooled,
                "in_memory": outbox.in_memory,
                "dropped": outbox.dropped,
                "replay_left_s": outbox.replay_left_s,
            },
            "clock": {"synchronized": self._clock.synchronized()},
            "tracking": instrument.judge.tracking.health(now) if instrument.judge else None,
            "fixture": parts.fixture or None,
            "job": parts.runner.running(),
            "broker": {"link": "up" if parts.broker.session else "down", "problem": parts.broker.problem},
            "status": status_of(found.standing),
            "conditions": [condition.name.lower() for condition in found.standing],
            "publishing": not withheld(found.standing),
            "cannot_judge": parts.monitor.blind,
            "version": VERSION,
            "baseline_time": parts.state.value.baseline_time,
        }
