"""The wiring, and the main loop, which alone changes state. The other threads only hand it things."""

import logging
import sys
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from paho.mqtt.client import MQTTMessage

from calib import Calibration
from daemon.alarms import Alarms
from daemon.alarms.monitor import Monitor
from daemon.commands.autopilot import Autopilot
from daemon.commands.gate import Gate
from daemon.commands.handlers import Handlers
from daemon.commands.runner import Runner
from daemon.health.announcer import Announcer
from daemon.health.built_in import raise_built_in, survey
from daemon.health.configuration import ConfigurationCheck
from daemon.health.facts import facts_of
from daemon.health.parts import Parts
from daemon.history.recorder import Recorder
from daemon.jobs.calibrator import Calibrator
from daemon.jobs.references import ReferenceTaker
from daemon.jobs.solver import solve
from daemon.measuring.instrument import Instrument
from daemon.measuring.poller import Poller
from daemon.measuring.sweeps import Sweeps
from daemon.mqtt.broker import Broker, Will
from daemon.mqtt.outbox import Outbox
from daemon.mqtt.publisher import OFFLINE, Publisher
from daemon.outputs import configured_outputs
from daemon.payloads import encode
from daemon.runtime.clock import Clock
from daemon.runtime.memory import release_memory
from daemon.runtime.notify import Notifier
from daemon.sensing.analyst import Analyst
from daemon.sensing.child import Child
from daemon.sensing.worker import Worker
from daemon.settings import SerialSettings, Settings
from daemon.storage.calibrations import CalibrationStore
from daemon.storage.connector import Connector
from daemon.storage.journal import Journal
from daemon.storage.names import AWAY, CALIBRATIONS, PROBE, STATE_FILE
from daemon.storage.probe import ProbeStore
from daemon.storage.state import StateFile
from hw import Driver

log = logging.getLogger(__name__)

_IDLE_S = 0.2
_GATHER_S = 0.025
_CONVERT_EVERY_S = 0.15  # a batch costs much the same whatever its size, and keeps the poller waiting
_THREAD_SWITCH_S = 0.0005  # Python's own 5 ms are most of a reading's time on the wire
_LARGEST_BATCH = 128  # or the arrays for what piled up in a stall would stay resident for good
_FLUSH_S = 2.0
_DISK_RETRY_S = 30.0


def _adopt_older_records(instrument: Instrument, state: StateFile, probe: ProbeStore) -> None:
    """What an earlier release stored with no plane, or a vague one, is taken to be of the present plane."""
    if instrument.plane and instrument.calibration:
        probe.adopt(instrument.plane, instrument.calibration.kit_digest)
        if state.value.baseline and state.value.baseline_plane is None:
            state.note(baseline_plane=instrument.plane)


@dataclass(frozen=True)
class Surroundings:
    """What lies outside the process, and so is all that a simulation must stand in for, beside the clock."""

    open_board: Callable[[SerialSettings], Driver] = SerialSettings.open
    broker: Callable[..., Broker] = Broker
    solver: Callable[..., Calibration] = solve
    analysis_child: Callable[[], Child] = Child


class Service:
    """The caller holds the lock on the state folder."""

    def __init__(self, settings: Settings, clock: Clock, surroundings: Surroundings | None = None) -> None:
        outside = surroundings or Surroundings()
        self._clock = clock
        self._woken = threading.Event()
        self._stopping = False
        self._converted_at = self._disk_retry_at = 0.0
        folder, root, wake = settings.state_dir, settings.topic_root, self._woken.set

        state = StateFile(folder / STATE_FILE)
        journal = Journal(folder / "commands")
        store = CalibrationStore(folder / CALIBRATIONS, settings.calibration.keep)
        self._publishes_sweeps = settings.sweep is not None
        self._instrument = instrument = Instrument(
            store,
            state,
            require_sync=settings.clock.require_sync,
            fixture=settings.fixture,
            tracking=settings.tracking,
            u95_limit=settings.quality.u95_limit,
            plane=settings.calibration.plane,
            foreign=settings.interference is not None,
        )
        if settings.calibration.file and instrument.is_new:
            instrument.import_file(settings.calibration.file)
        if settings.interference and not (settings.tracking.enabled and settings.serial.protocol == "native"):
            log.warning("with [interference] and no tracking, nothing notices drift that passes for a wave")
        self._probe = probe = ProbeStore(folder / PROBE)
        _adopt_older_records(instrument, state, probe)
        self._recorder = recorder = Recorder(settings, state, clock, instrument.run)
        self._sweeps = Sweeps() if settings.sweep or settings.figures or recorder.takes_sweeps else None

        connector = Connector(folder / AWAY)
        plan = state.measure_settings(settings.measure)
        self._poller = poller = Poller(
            lambda: outside.open_board(settings.serial),
            plan,
            clock,
            wake,
            on_device=lambda: connector.has_device,
            rounds=instrument.rounds,
            discards=state.value.discards,
        )
        self._broker = outside.broker(
            settings.mqtt,
            settings.client_id,
            topics=[f"{root}/cmd/+"],
            on_message=self._receive,
            wake=wake,
            will=lambda _: Will(f"{root}/status", encode(OFFLINE), retain=True),
        )
        self._outbox = Outbox(
            folder / "spool.db", int(settings.spool.max_mb * 1e6), settings.mqtt.replay_per_s
        )
        self._publisher = publisher = Publisher(root, self._broker, self._outbox, settings.mqtt)
        alarms = Alarms(self._retain, clock, settings.alarms)
        self._monitor = monitor = Monitor(
            settings.alarms,
            alarms,
            state,
            plan.frequencies_hz,
            settings.named_figures,
            lambda: instrument.plane,
        )
        self._gate = Gate(settings.commands, clock, self._refuse)
        self._runner = runner = Runner(journal, publisher.reply, clock, wake, recorder.command)
        calibrator = Calibrator(settings, poller, instrument, connector, outside.solver)
        self._analyst = None
        if settings.figures:
            self._analyst = Analyst(settings, probe, state, Worker(wake, clock, outside.analysis_child))
        taker = (
            ReferenceTaker(settings, poller, instrument, connector, probe, clock)
            if "permittivity" in settings.analyses
            else None
        )
        self._handlers = Handlers(
            settings,
            runner,
            poller,
            instrument,
            calibrator,
            monitor,
            state,
            connector,
            recorder,
            reference_taker=taker,
            clock=clock,
        )
        self._autopilot = Autopilot(settings, self._handlers, clock)
        self._outputs = configured_outputs(
            settings,
            clock,
            self._gate,
            publisher.retain_at,
            wake,
            recorder.history,
            self._broker,
            events=recorder.events_record,
            baseline=lambda: state.value.baseline_at(instrument.plane),
        )
        self._parts = Parts(
            alarms=alarms,
            autopilot=self._autopilot,
            broker=self._broker,
            configuration=ConfigurationCheck(
                settings,
                store.ids(),
                state.value,
                instrument.calibration.z0 if instrument.calibration else 50.0,
            ),
            connector=connector,
            fixture=str(settings.fixture),
            gate=self._gate,
            instrument=instrument,
            journal=journal,
            monitor=monitor,
            outbox=self._outbox,
            outputs=self._outputs,
            poller=poller,
            publisher=publisher,
            record_writer=recorder.writer,
            runner=runner,
            state=state,
            analyst=self._analyst,
        )
        self._announcer = Announcer(self._parts, self._retain, clock, settings.mqtt.health_interval_s)

    def stop(self) -> None:
        """Safe in a signal handler, since it takes no lock."""
        self._stopping = True

    def run(self, notifier: Notifier) -> None:
        threads = [self._poller.thread, self._broker.thread, self._recorder.writer.thread]
        threads += [self._analyst.worker.thread] if self._analyst else []
        sys.setswitchinterval(_THREAD_SWITCH_S)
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
                notifier.feed_watchdog(self._poller.progress, self._clock.monotonic())
                self._clock.sleep(_GATHER_S)
                self._clock.wait(self._woken, 0 if self._poller.acquired else _IDLE_S)
        except Exception as error:
            cause = f"by an internal error: {error!r}"
            raise
        finally:
            notifier.send("STOPPING=1")
            try:
                self._shut_down()
            finally:
                self._recorder.close(cause)

    def _receive(self, message: MQTTMessage) -> None:
        self._gate.receive(message)
        self._woken.set()

    def _refuse(self, name: str, reply: Mapping[str, Any]) -> None:
        self._recorder.command("refused", {"id": reply["id"]}, f"{name}: {reply['error']}")
        self._publisher.reply(name, reply)

    def _tick(self, now: float) -> None:
        self._recorder.follow_clock(now)
        if now - self._converted_at >= _CONVERT_EVERY_S:
            self._take_readings(now)
        self._take_results(now)
        for name, request in self._gate.admitted():
            # Commands wait for the disk, and readings must not wait for a burst of them.
            self._take_readings(self._clock.monotonic())
            self._publisher.tick(self._clock.monotonic())
            self._runner.run(name, request, self._handlers.of(name))
        job = self._runner.job
        self._runner.tick()
        if job and job is not self._runner.job:
            del job  # its outcome holds the capture
            release_memory()
        self._autopilot.tick(self._instrument.temp_c, now)
        self._recorder.facts(facts_of(self._parts, self._probe))
        self._monitor.tick(now, self._poller.plan.interval_s)
        self._keep_state(now)
        found = survey(self._parts, now)
        raise_built_in(self._parts, found)
        self._announcer.tick(found, now)
        self._publisher.tick(now)
        self._recorder.tick(now)
        for output in self._outputs:
            output.tick(now)

    def _keep_state(self, now: float) -> None:
        state = self._parts.state
        if (discards := self._poller.discards) != state.value.discards:
            state.note(discards=discards)
        if now >= self._disk_retry_at:
            self._disk_retry_at = now + _DISK_RETRY_S
            state.flush()
            self._parts.journal.flush()

    def _retain(self, topic: str, payload: Mapping[str, Any]) -> None:
        self._publisher.retain(topic, payload)
        self._recorder.state(topic, payload)
        for output in self._outputs:
            output.state(topic, payload)

    def _take_readings(self, now: float) -> None:
        """Readings and rounds in the order in which they were taken."""
        acquired, average = self._poller.acquired, self._poller.plan.average
        for waiting in range(len(acquired), 0, -_LARGEST_BATCH):
            self._converted_at = now
            taken = [acquired.popleft() for _ in range(min(waiting, _LARGEST_BATCH))]
            batch = self._instrument.take(taken, self._poller.last_identity, average)
            self._recorder.readings(taken, batch)
            for converted in batch:
                reading = converted.reading
                if self._sweeps:
                    self._sweeps.add(converted)
                self._publisher.reading(reading, now)
                self._monitor.add(reading, now)
                for output in self._outputs:
                    output.reading(reading, now)
            while self._sweeps and self._sweeps.ended:
                swept = self._sweeps.ended.popleft()
                self._recorder.sweep(swept)
                if self._publishes_sweeps:
                    self._publisher.record("sweep", swept.message, now)
                if self._analyst:
                    self._analyst.submit(swept)

    def _take_results(self, now: float) -> None:
        for found in self._analyst.results(now) if self._analyst else ():
            self._publisher.record(f"result/{found.name}", found.payload, now)
            self._monitor.add_result(found)
            self._recorder.result(found)
            for output in self._outputs:
                output.result(found, now)

    def _flush(self) -> None:
        deadline = self._clock.monotonic() + _FLUSH_S
        self._publisher.tick(self._clock.monotonic())
        while not self._publisher.flushed and self._clock.monotonic() < deadline:
            self._clock.sleep(_GATHER_S)
            self._publisher.tick(self._clock.monotonic())

    def _shut_down(self) -> None:
        self._runner.shut_down()
        self._poller.stop(timeout_s=1.0)
        self._take_readings(self._clock.monotonic())
        if self._analyst:
            self._publisher.tick(self._clock.monotonic())
            self._analyst.worker.stop(_FLUSH_S)
            self._take_results(self._clock.monotonic())
        self._flush()
        self._outbox.close(self._clock.monotonic())
        for output in self._outputs:
            output.close(self._clock.monotonic())
        self._publisher.retain("status", OFFLINE)
        self._flush()
        self._broker.stop()
