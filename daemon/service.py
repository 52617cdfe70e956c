"""The main loop. It alone changes state; the serial, network and job threads only hand it things."""

import threading
import time
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from paho.mqtt.client import MQTTMessage

from daemon.alarms import Alarms
from daemon.autopilot import Autopilot
from daemon.broker import Broker, Will, encode
from daemon.clock import Clock, rfc3339
from daemon.commands.gate import Gate
from daemon.commands.handlers import Handlers
from daemon.commands.runner import Runner
from daemon.instrument import Instrument, belongs_to
from daemon.jobs.calibrator import Calibrator, describe
from daemon.monitor import Monitor
from daemon.notify import Notifier
from daemon.outbox import Outbox
from daemon.outputs import configured_outputs
from daemon.payloads import Health, Mode
from daemon.poller import Poller
from daemon.publisher import OFFLINE, Publisher
from daemon.settings import Settings
from daemon.storage.calibrations import CalibrationStore
from daemon.storage.connector import Connector
from daemon.storage.journal import Journal
from daemon.storage.state import StateFile

_IDLE_S = 0.2
_GATHER_S = 0.025  # a fast stream is converted in batches, so numpy seldom keeps the poller waiting
_LARGEST_BATCH = 128  # or the arrays for what piled up in a stall would stay resident for good
_FLUSH_S = 2.0
_DEVICE_AWAY = 'a standard may be connected: no Γ is published until continue confirms "load": "dut"'


class Service:
    """The caller holds the lock on the state folder."""

    def __init__(self, settings: Settings, clock: Clock) -> None:
        self._settings = settings
        self._clock = clock
        self._woken = threading.Event()
        self._stopping = False
        self._started = clock.monotonic()
        self._temp_c: float | None = None
        self._announced: tuple[object, ...] = ()
        self._announced_at = 0.0
        folder, root, wake = settings.state_dir, settings.topic_root, self._woken.set

        self._state = state = StateFile(folder / "state.json")
        self._journal = Journal(folder / "commands")
        store = CalibrationStore(folder / "calibrations", settings.calibration.keep)
        self._instrument = instrument = Instrument(
            store, state, require_sync=settings.clock.require_sync, fixture=settings.fixture
        )
        if settings.calibration.file and instrument.is_new:
            instrument.import_file(settings.calibration.file)

        self._connector = connector = Connector(folder / "device-away")
        plan = state.measure_settings(settings.measure)
        self._poller = poller = Poller(
            settings.serial.open, plan, clock, wake, on_device=lambda: connector.has_device
        )
        self._broker = Broker(
            settings.mqtt,
            settings.client_id,
            topics=[f"{root}/cmd/+"],
            on_message=self._receive,
            wake=wake,
            will=lambda _: Will(f"{root}/status", encode(OFFLINE), retain=True),
        )
        self._outbox = Outbox(folder / "spool.db", int(settings.spool.max_mb * 1e6))
        self._publisher = publisher = Publisher(root, self._broker, self._outbox)
        self._alarms = Alarms(self._retain, clock)
        self._monitor = monitor = Monitor(settings.alarms, self._alarms, state)
        self._gate = Gate(settings.commands, clock, publisher.reply)
        self._runner = runner = Runner(self._journal, publisher.reply, clock, wake)
        calibrator = Calibrator(settings, poller, instrument, connector)
        self._handlers = Handlers(settings, runner, poller, instrument, calibrator, monitor, state, connector)
        self._autopilot = Autopilot(settings, self._handlers, clock)
        self._outputs = configured_outputs(settings, clock, self._gate, publisher.retain_at, wake)

    def stop(self) -> None:
        """Safe in a signal handler, since it takes no lock."""
        self._stopping = True

    def run(self, notifier: Notifier) -> None:
        threads = (self._poller.thread, self._broker.thread)
        for thread in threads:
            thread.start()
        notifier.send("READY=1")
        try:
            while not self._stopping:
                self._woken.clear()
                self._tick(self._clock.monotonic())
                if dead := [thread.name for thread in threads if not thread.is_alive()]:
                    raise RuntimeError(f"the {dead[0]} thread has died")
                notifier.feed_watchdog(self._poller.turns, self._clock.monotonic())
                time.sleep(_GATHER_S)
                self._woken.wait(_IDLE_S)
        finally:
            notifier.send("STOPPING=1")
            self._shut_down()

    def _receive(self, message: MQTTMessage) -> None:
        self._gate.receive(message)
        self._woken.set()

    def _tick(self, now: float) -> None:
        self._take_readings(now)
        for name, request in self._gate.admitted():
            self._runner.run(name, request, self._handlers.of(name))
            # Commands wait for the disk, and readings must not wait for a burst of them.
            self._take_readings(self._clock.monotonic())
            self._outbox.tick(None, self._clock.monotonic())
        self._runner.tick()
        self._autopilot.tick(self._temp_c, now)
        self._update_alarms()
        self._announce(now)
        self._publisher.tick(now)
        for output in self._outputs:
            output.tick(now)

    def _retain(self, topic: str, payload: Mapping[str, Any]) -> None:
        self._publisher.retain(topic, payload)
        for output in self._outputs:
            output.state(topic, payload)

    def _take_readings(self, now: float) -> None:
        acquired = self._poller.acquired
        for waiting in range(len(acquired), 0, -_LARGEST_BATCH):
            batch = [acquired.popleft() for _ in range(min(waiting, _LARGEST_BATCH))]
            self._temp_c = batch[-1].sample.temp_c
            for reading in self._instrument.convert(batch, self._poller.plan.average):
                self._publisher.reading(reading, now)
                self._monitor.add(reading, now)
                for output in self._outputs:
                    output.reading(reading, now)

    def _board_problem(self) -> str | None:
        refusals = (
            f"the board refuses {freq_hz} Hz: {why}" for freq_hz, why in self._poller.refusals.items()
        )
        return self._poller.problem or next(refusals, None)

    def _update_alarms(self) -> None:
        instrument, poller, broker = self._instrument, self._poller, self._broker
        clash = f"another client seems to use the id {broker.client_id!r}"
        for name, cause in {
            "board": self._board_problem(),
            "calibration": instrument.problem(poller.identity, poller.plan.frequencies_hz),
            "client_id": clash if broker.id_clash else None,
            "device_away": None if self._connector.has_device else _DEVICE_AWAY,
            "drift": "the four detectors no longer agree: recalibrate" if instrument.drifting else None,
            "spool": self._outbox.problem
            or next(filter(None, (o.spool_problem for o in self._outputs)), None),
            "storage": self._state.problem or self._journal.problem,
            "verify": instrument.failed_verification,
        }.items():
            self._alarms.set(name, cause)

    def _mode(self) -> Mode:
        board, calibration = self._poller.identity, self._instrument.calibration
        if job := self._runner.job:
            return "verifying" if job.name == "verify" else "calibrating"
        if not self._connector.has_device:
            return "waiting_for_device"
        if calibration is None or (board and not belongs_to(calibration, board.serial)):
            return "uncalibrated"
        return "measuring" if board else "waiting_for_board"

    def _announce(self, now: float) -> None:
        """Publishes `health` and `calibration` at their interval, and at once when the picture changes."""
        calibration = self._instrument.calibration
        picture = (
            self._mode(),
            self._alarms.active,
            calibration and calibration.id,
            self._poller.plan,
            self._runner.last_job,
            self._broker.connections,
            self._clock.synchronized(),
        )
        if picture == self._announced and now - self._announced_at < self._settings.mqtt.health_interval_s:
            return
        self._announced, self._announced_at = picture, now
        self._retain("health", self._health(now))
        summary: dict[str, Any] = {"id": None}
        if calibration:
            summary = describe(calibration) | {"age_s": round(self._clock.seconds_since(calibration.created))}
        self._retain("calibration", summary)

    def _health(self, now: float) -> Health:
        poller, outbox, driver = self._poller, self._outbox, self._poller.driver
        return {
            "time": rfc3339(self._clock.wall()),
            "run": self._instrument.run,
            "uptime_s": round(now - self._started),
            "mode": self._mode(),
            "alarms": self._alarms.active,
            "last_job": self._runner.last_job,
            "board": {
                "link": "up" if driver else "down",
                "problem": self._board_problem(),
                "serial": driver.identity.serial if driver else None,
                "temp_c": self._temp_c,
                "counters": asdict(driver.counters) if driver else None,
            },
            "measure": poller.plan.model_dump(),
            "counters": {
                "readings": self._instrument.published,
                "withheld": self._instrument.withheld,
                "link_losses": poller.link_losses,
                "broker_connections": self._broker.connections,
                "commands_refused": self._gate.refused,
                "commands_ignored": self._gate.ignored,
            },
            "spool": {"stored": outbox.spooled, "in_memory": outbox.in_memory, "dropped": outbox.dropped},
            "clock": {"synchronized": self._clock.synchronized()},
        }

    def _flush(self) -> None:
        deadline = self._clock.monotonic() + _FLUSH_S
        self._publisher.tick(self._clock.monotonic())
        while not self._publisher.flushed and self._clock.monotonic() < deadline:
            time.sleep(_GATHER_S)
            self._publisher.tick(self._clock.monotonic())

    def _shut_down(self) -> None:
        self._runner.shut_down()
        self._poller.stop(timeout_s=1.0)
        self._take_readings(self._clock.monotonic())
        self._flush()
        self._outbox.close(self._clock.monotonic())
        for output in self._outputs:
            output.close(self._clock.monotonic())
        self._publisher.retain("status", OFFLINE)
        self._flush()
        self._broker.stop()
