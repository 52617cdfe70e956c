"""Builds the parts of a daemon from its settings, and joins them."""

import logging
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
from daemon.health.configuration import ConfigurationCheck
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


def _adopt_older_records(instrument: Instrument, state: StateFile, probe: ProbeStore) -> None:
    """Assigns the present plane to a baseline or probe's references from an earlier release.

    Such a release stored them with no plane, or with a vague one.
    """
    if instrument.plane and instrument.calibration:
        probe.adopt(instrument.plane, instrument.calibration.kit_digest)
        if state.value.baseline and state.value.baseline_plane is None:
            state.note(baseline_plane=instrument.plane)


@dataclass(frozen=True)
class Surroundings:
    """The factories for all that lies outside the process. A simulation replaces these and the clock."""

    open_board: Callable[[SerialSettings], Driver] = SerialSettings.open
    broker: Callable[..., Broker] = Broker
    solver: Callable[..., Calibration] = solve
    analysis_child: Callable[[], Child] = Child


class Wiring:
    """Builds and holds every part of the daemon, but starts no thread. `wake` ends the main loop's wait."""

    def __init__(
        self, settings: Settings, clock: Clock, outside: Surroundings, wake: Callable[[], None]
    ) -> None:
        folder, root, self._wake = settings.state_dir, settings.topic_root, wake

        state = StateFile(folder / STATE_FILE)
        journal = Journal(folder / "commands")
        store = CalibrationStore(folder / CALIBRATIONS, settings.calibration.keep)
        self.instrument = instrument = Instrument(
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
        self.probe = probe = ProbeStore(folder / PROBE)
        _adopt_older_records(instrument, state, probe)
        self.recorder = recorder = Recorder(settings, state, clock, instrument.run)
        self.sweeps = Sweeps() if settings.sweep or settings.figures or recorder.takes_sweeps else None

        connector = Connector(folder / AWAY)
        plan = state.measure_settings(settings.measure)
        self.poller = poller = Poller(
            lambda: outside.open_board(settings.serial),
            plan,
            clock,
            wake,
            on_device=lambda: connector.has_device,
            rounds=instrument.rounds,
            discards=state.value.discards,
            switch_stuck=state.value.switch_stuck,
        )
        self.broker = outside.broker(
            settings.mqtt,
            settings.client_id,
            topics=[f"{root}/cmd/+"],
            on_message=self._receive,
            wake=wake,
            will=lambda _: Will(f"{root}/status", encode(OFFLINE), retain=True),
        )
        self.outbox = Outbox(
            folder / "spool.db", int(settings.spool.max_mb * 1e6), settings.mqtt.replay_per_s
        )
        self.publisher = publisher = Publisher(root, self.broker, self.outbox, settings.mqtt)
        alarms = Alarms(self._retain, clock, settings.alarms)
        self.monitor = monitor = Monitor(
            settings.alarms,
            alarms,
            state,
            plan.frequencies_hz,
            settings.named_figures,
            lambda: instrument.plane,
        )
        self.gate = Gate(settings.commands, clock, self._refuse)
        self.runner = runner = Runner(journal, publisher.reply, clock, wake, recorder.command)
        calibrator = Calibrator(settings, poller, instrument, connector, outside.solver)
        self.analyst = None
        if settings.figures:
            self.analyst = Analyst(settings, probe, state, Worker(wake, clock, outside.analysis_child))
        taker = (
            ReferenceTaker(settings, poller, instrument, connector, probe, clock)
            if "permittivity" in settings.analyses
            else None
        )
        self.handlers = Handlers(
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
        self.autopilot = Autopilot(settings, self.handlers, clock)
        self.outputs = configured_outputs(
            settings,
            clock,
            self.gate,
            publisher.retain_at,
            wake,
            recorder.history,
            self.broker,
            events=recorder.events_record,
            baseline=lambda: state.value.baseline_at(instrument.plane),
        )
        self.parts = Parts(
            alarms=alarms,
            autopilot=self.autopilot,
            broker=self.broker,
            configuration=ConfigurationCheck(
                settings,
                store.ids(),
                state.value,
                instrument.calibration.z0 if instrument.calibration else 50.0,
            ),
            connector=connector,
            fixture=str(settings.fixture),
            gate=self.gate,
            instrument=instrument,
            journal=journal,
            monitor=monitor,
            outbox=self.outbox,
            outputs=self.outputs,
            poller=poller,
            publisher=publisher,
            record_writer=recorder.writer,
            runner=runner,
            state=state,
            analyst=self.analyst,
        )
        self.announcer = Announcer(self.parts, self._retain, clock, settings.mqtt.health_interval_s)

    def _receive(self, message: MQTTMessage) -> None:
        """Queues a command from the broker at the gate, and wakes the main loop."""
        self.gate.receive(message)
        self._wake()

    def _refuse(self, name: str, reply: Mapping[str, Any]) -> None:
        """Records that the gate has refused a command, and sends the caller the refusal."""
        self.recorder.command("refused", {"id": reply["id"]}, f"{name}: {reply['error']}")
        self.publisher.reply(name, reply)

    def _retain(self, topic: str, payload: Mapping[str, Any]) -> None:
        """Publishes a retained message, and shows it to the record and to every output."""
        self.publisher.retain(topic, payload)
        self.recorder.state(topic, payload)
        for output in self.outputs:
            output.state(topic, payload)
