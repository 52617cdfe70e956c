"""Starts the jobs that nobody asked for: the first calibration, and those of the policy."""

import itertools
import logging
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

from calib import Calibration
from daemon.commands.handlers import Handlers
from daemon.commands.policy import Policy
from daemon.commands.requests import Recalibrate, Request
from daemon.conditions import Condition, flags_of
from daemon.runtime.clock import Clock
from daemon.runtime.pacing import Backoff, Hold
from daemon.settings import Settings

log = logging.getLogger(__name__)


def _has_drifted(standing: Collection[Condition]) -> bool:
    """Says whether these conditions show drift. A disagreement that may yet be a foreign wave does not."""
    unproven = {Condition.UNEXPLAINED, Condition.DRIFT} if Condition.UNEXPLAINED in standing else set()
    return bool(flags_of(set(standing) - unproven) & Condition.DRIFT.flag)


class Autopilot:
    """Starts the first calibration and the policy's jobs, and follows how they end."""

    def __init__(self, settings: Settings, handlers: Handlers, clock: Clock) -> None:
        self._settings = settings
        self._handlers = handlers
        self._clock = clock
        self._policy = Policy(settings.policy)
        self._calibration: Calibration | None = None
        self._numbers = itertools.count(1)
        self._verification: str | None = None
        self._recalibration: str | None = None
        self._followed: Mapping[str, Any] | None = None  # the latest job whose outcome has been dealt with
        self._unexplained = Hold(settings.policy.hold_s)
        self._round_allowed_at = 0.0
        self._first_start_at = 0.0
        self._first_start_backoff = Backoff(30.0, 3600.0)

    @property
    def problem(self) -> str | None:
        """Why the policy's latest job failed, which is the cause of the `policy` alarm, or None."""
        return self._handlers.state.value.policy_failure

    def _store_problem(self, problem: str | None) -> None:
        if problem != self.problem:
            self._handlers.state.note(policy_failure=problem)

    def tick(self, temp_c: float | None, now: float) -> None:
        """Starts a first calibration or the policy's job when due, if the board is up and no job runs."""
        instrument, runner = self._handlers.instrument, self._handlers.runner
        if runner.job or self._handlers.poller.identity is None:
            return
        if instrument.calibration is None:
            self._first_start(now)
            return
        self._follow_results(instrument.calibration, temp_c, now)
        calibration, polled = instrument.calibration, self._handlers.poller.plan.frequencies_hz
        lacking = set(polled) - calibration.points.keys() - calibration.failures.keys()
        standing = instrument.judge.conditions().keys() if instrument.judge else ()
        self._look_before_acting(standing, now)
        drifting = _has_drifted(standing)
        reason = self._policy.trigger(drifting=drifting, temp_c=temp_c, now=now, lacking=bool(lacking))
        if self._policy.reason is None and instrument.latest:  # the temperature is known by then
            self._store_problem(None)
        if reason:
            if self._settings.policy.action == "verify":
                self._verification = self._new_id(reason)
                runner.run("verify", Request(id=self._verification), self._handlers.verify)
            else:
                self._recalibrate(reason)

    def _look_before_acting(self, standing: Collection[Condition], now: float) -> None:
        """Calls for a round when an unexplained disagreement has lasted long enough for the policy to act.

        No recalibration cures a foreign wave, and a round tells at far less cost whether it is one. At most
        one round is called for in the policy's `min_interval_s`.
        """
        policy = self._settings.policy
        would_act = policy.action != "off" and policy.on_drift and Condition.UNEXPLAINED in standing
        if self._unexplained.lasted(would_act, now) and now >= self._round_allowed_at:
            self._round_allowed_at = now + policy.min_interval_s
            self._handlers.instrument.rounds.begin_afresh()

    def _first_start(self, now: float) -> None:
        """Tries to make the first calibration, if the settings allow that, with a back-off between tries."""
        wanted = self._settings.calibration.on_first_start and now >= self._first_start_at
        if wanted:
            self._first_start_at = now + self._first_start_backoff.next_delay()
            self._recalibrate("first-start")

    def _follow_results(self, calibration: Calibration, temp_c: float | None, now: float) -> None:
        """Restarts the policy after a change of calibration, and deals with the outcome of the latest job."""
        if calibration is not self._calibration:
            if self._calibration:
                self._store_problem(None)
            self._calibration = calibration
            self._policy.rebase(calibration.temp_c, self._clock.seconds_since(calibration.created), now)
        last = self._handlers.runner.last_job
        if last is self._followed or last is None:
            return
        self._followed = last
        if last["command"] == "verify":
            self._verify_ended(last, temp_c, now)
        elif last["id"] == self._recalibration and last["status"] == "error":
            self._failed(last["error"])

    def _verify_ended(self, outcome: Mapping[str, Any], temp_c: float | None, now: float) -> None:
        """Updates the policy and its alarm after a `verify`, whoever asked for it.

        A `verify` whose checks failed counts as having run, since it has an alarm of its own.
        """
        has_run = (
            outcome["status"] == "ok" or outcome["error"] == self._handlers.instrument.failed_verification
        )
        if has_run and self._settings.policy.action == "verify":
            self._store_problem(None)
        if outcome["id"] != self._verification:
            return
        if outcome["status"] == "ok":
            self._policy.rebase(temp_c, 0.0, now)
        elif not has_run:
            self._failed(outcome["error"], "verification")

    def _recalibrate(self, reason: str) -> None:
        """Starts an unattended recalibration, or notes a failure if the board cannot make one by itself."""
        if obstacle := self._handlers.calibrator.obstacle():
            log.warning("not recalibrating for %s: the board cannot do that by itself: %s", reason, obstacle)
            self._failed(obstacle)
            return
        self._recalibration = self._new_id(reason)
        # Whatever moved the detectors has probably bent their curves too.
        request = Recalibrate(id=self._recalibration, linearize=True, unattended=True)
        self._handlers.runner.run("recalibrate", request, partial(self._handlers.recalibrate, asked=False))

    def _failed(self, cause: str, job: str = "recalibration") -> None:
        """Stores why a job failed, for the `policy` alarm, if the policy still has a reason to act."""
        if self._policy.reason:  # at a first start, the `calibration` alarm stands already
            self._store_problem(f"the {job} for {self._policy.reason} failed: {cause}")

    def _new_id(self, reason: str) -> str:
        return f"auto-{reason}-{self._handlers.instrument.run}-{next(self._numbers)}"
