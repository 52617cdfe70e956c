"""The main loop, which alone changes state. The other threads only hand it things."""

import sys
import threading

from daemon.conditions import withheld
from daemon.health.built_in import raise_built_in, survey
from daemon.health.facts import facts_of
from daemon.mqtt.publisher import OFFLINE
from daemon.runtime.clock import Clock
from daemon.runtime.memory import release_memory
from daemon.runtime.notify import Notifier
from daemon.settings import Settings
from daemon.wiring import Surroundings, Wiring

__all__ = ["Service", "Surroundings"]

_IDLE_S = 0.2
_GATHER_S = 0.025
_CONVERT_EVERY_S = 0.15  # a batch costs much the same whatever its size, and keeps the poller waiting
_THREAD_SWITCH_S = 0.0005  # Python's own 5 ms are most of a reading's time on the wire
_LARGEST_BATCH = 128  # or the arrays for what piled up in a stall would stay resident for good
_FLUSH_S = 2.0
_DISK_RETRY_S = 30.0


class Service:
    """The running daemon. The caller must hold the lock on the state folder."""

    def __init__(self, settings: Settings, clock: Clock, surroundings: Surroundings | None = None) -> None:
        self._clock = clock
        self._woken = threading.Event()
        self._stopping = False
        self._converted_at = self._disk_retry_at = 0.0
        self._publishes_sweeps = settings.sweep is not None
        self._wired = Wiring(settings, clock, surroundings or Surroundings(), self._woken.set)
        self._calibration, self._plane = self._wired.instrument.calibration, self._wired.instrument.plane
        self._had_device = self._wired.parts.connector.has_device

    def stop(self) -> None:
        """Asks `run` to shut down and return. It takes no lock, so a signal handler may call it."""
        self._stopping = True

    def run(self, notifier: Notifier) -> None:
        """Starts the threads, and turns the main loop until `stop` is called. Then shuts all down in order.

        `notifier` keeps systemd informed. Raises RuntimeError if a thread dies.
        """
        wired = self._wired
        threads = [wired.poller.thread, wired.broker.thread, wired.recorder.writer.thread]
        threads += [wired.analyst.worker.thread] if wired.analyst else []
        sys.setswitchinterval(_THREAD_SWITCH_S)
        # Events are spooled before the record's writer starts: once the record has this run's `start`
        # event, an earlier `restore` event counts as published.
        self._publish(self._clock.monotonic())
        for thread in threads:
            self._clock.start(thread)
        release_memory()
        notifier.send("READY=1")
        cause = "on request"
        try:
            while not self._stopping:
                self._woken.clear()
                self._tick(self._clock.monotonic())
                if dead := [thread.name for thread in threads if not thread.is_alive()]:
                    raise RuntimeError(f"the {dead[0]} thread has died")
                notifier.feed_watchdog(wired.poller.progress, self._clock.monotonic())
                self._clock.sleep(_GATHER_S)
                self._clock.wait(self._woken, 0 if wired.poller.acquired else _IDLE_S)
        except Exception as error:
            cause = f"by an internal error: {error!r}"
            raise
        finally:
            notifier.send("STOPPING=1")
            try:
                self._shut_down(cause)
            finally:
                wired.recorder.close(cause)

    def _tick(self, now: float) -> None:
        """Makes one turn of the main loop: readings, results, commands, policy, alarms, then the outputs."""
        wired = self._wired
        wired.recorder.follow_clock(now)
        if now - self._converted_at >= _CONVERT_EVERY_S:
            self._take_readings(now)
        self._take_results(now)
        for name, request in wired.gate.admitted():
            # Commands wait for the disk, and readings must not wait for a burst of them.
            self._take_readings(self._clock.monotonic())
            wired.publisher.tick(self._clock.monotonic())
            wired.runner.run(name, request, wired.handlers.of(name))
        job = wired.runner.job
        wired.runner.tick()
        if job and job is not wired.runner.job:
            del job  # its outcome holds the capture
            release_memory()
        self._renew_values()
        wired.autopilot.tick(wired.instrument.temp_c, now)
        wired.recorder.facts(facts_of(wired.parts, wired.probe))
        wired.monitor.tick(now, wired.poller.plan.interval_s)
        self._keep_state(now)
        found = survey(wired.parts, now)
        if wired.sweeps and withheld(found.standing) and not wired.poller.acquired:
            # Readings have stopped. The next one would end this sweep late, and it would pass for new.
            wired.sweeps.end()
            self._take_sweeps(now)
        raise_built_in(wired.parts, found)
        wired.announcer.tick(found, now)
        self._publish(now)
        wired.recorder.tick(now)
        for output in wired.outputs:
            output.tick(now)

    def _publish(self, now: float) -> None:
        """Hands the new events to the publisher, and lets it send and spool what it has."""
        wired = self._wired
        for event, urgent in wired.recorder.take_events():
            wired.publisher.event(event, now, urgent=urgent)
        wired.publisher.tick(now)

    def _renew_values(self) -> None:
        """Starts a sweep at once if the calibration has changed or the device has come back.

        The next sweep may otherwise be minutes away. If the plane has changed too, the outputs are told.
        """
        wired, has_device = self._wired, self._wired.parts.connector.has_device
        calibration, device_is_back = wired.instrument.calibration, has_device and not self._had_device
        self._had_device = has_device
        if calibration is self._calibration and not device_is_back:
            return
        before, self._plane, self._calibration = self._plane, wired.instrument.plane, calibration
        if before and self._plane and before.mismatch(self._plane):
            for output in wired.outputs:
                output.plane_changed()
        wired.poller.sweep_now()

    def _keep_state(self, now: float) -> None:
        """Stores what the poller has learnt of the board, and now and then retries failed writes."""
        wired = self._wired
        state = wired.parts.state
        if (discards := wired.poller.discards) != state.value.discards:
            state.note(discards=discards)
        if (stuck := wired.poller.switch.stuck) != state.value.switch_stuck:
            state.note(switch_stuck=stuck)
        if now >= self._disk_retry_at:
            self._disk_retry_at = now + _DISK_RETRY_S
            state.flush()
            wired.parts.journal.flush()

    def _take_readings(self, now: float) -> None:
        """Converts the poller's queued readings, and hands them to the record, sweeps, alarms and outputs.

        Rounds are in the same queue, so that all is handled in the order in which it was measured.
        """
        wired = self._wired
        acquired, average = wired.poller.acquired, wired.poller.plan.average
        for waiting in range(len(acquired), 0, -_LARGEST_BATCH):
            self._converted_at = now
            taken = [acquired.popleft() for _ in range(min(waiting, _LARGEST_BATCH))]
            batch = wired.instrument.take(taken, wired.poller.last_identity, average)
            wired.recorder.readings(taken, batch)
            for converted in batch:
                reading = converted.reading
                if wired.sweeps:
                    wired.sweeps.add(converted)
                wired.publisher.reading(reading, now)
                wired.monitor.add(reading, now, converted.use)
                for output in wired.outputs:
                    output.reading(reading, now)
            self._take_sweeps(now)

    def _take_sweeps(self, now: float) -> None:
        """Records each sweep that has ended, publishes it if so configured, and submits it for analysis."""
        wired = self._wired
        while wired.sweeps and wired.sweeps.ended:
            swept = wired.sweeps.ended.popleft()
            wired.recorder.sweep(swept)
            if self._publishes_sweeps:
                wired.publisher.record("sweep", swept.message, now)
            if wired.analyst:
                wired.analyst.submit(swept)

    def _take_results(self, now: float) -> None:
        """Hands each finished result to the publisher, the alarms, the record and the outputs."""
        wired = self._wired
        for found in wired.analyst.results(now) if wired.analyst else ():
            wired.publisher.record(f"result/{found.name}", found.payload, now)
            wired.monitor.add_result(found)
            wired.recorder.result(found)
            for output in wired.outputs:
                output.result(found, now)

    def _flush(self) -> None:
        """Keeps publishing until the publisher has nothing left, for `_FLUSH_S` at most."""
        wired = self._wired
        deadline = self._clock.monotonic() + _FLUSH_S
        self._publish(self._clock.monotonic())
        while not wired.publisher.flushed and self._clock.monotonic() < deadline:
            self._clock.sleep(_GATHER_S)
            wired.publisher.tick(self._clock.monotonic())

    def _shut_down(self, cause: str) -> None:
        """Stops the job and the poller, delivers or spools what is left, and goes offline.

        `cause` says why, for the record.
        """
        wired = self._wired
        wired.runner.shut_down()
        wired.poller.stop(timeout_s=1.0)
        self._take_readings(self._clock.monotonic())
        if wired.analyst:
            wired.publisher.tick(self._clock.monotonic())
            wired.analyst.worker.stop(_FLUSH_S)
            self._take_results(self._clock.monotonic())
        wired.recorder.stopping(cause)
        self._flush()
        wired.outbox.close(self._clock.monotonic())
        for output in wired.outputs:
            output.close(self._clock.monotonic())
        wired.publisher.retain("status", OFFLINE)
        self._flush()
        wired.broker.stop()
