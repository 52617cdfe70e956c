"""The parts of a running daemon whose state is reported."""

from collections.abc import Sequence
from dataclasses import dataclass

from daemon.alarms import Alarms
from daemon.alarms.monitor import Monitor
from daemon.commands.autopilot import Autopilot
from daemon.commands.gate import Gate
from daemon.commands.runner import Runner
from daemon.health.configuration import ConfigurationCheck
from daemon.history.writer import Writer
from daemon.measuring.instrument import Instrument
from daemon.measuring.poller import Poller
from daemon.mqtt.broker import Broker
from daemon.mqtt.outbox import Outbox
from daemon.mqtt.publisher import Publisher
from daemon.outputs.base import Output
from daemon.sensing.analyst import Analyst
from daemon.storage.connector import Connector
from daemon.storage.journal import Journal
from daemon.storage.state import StateFile


@dataclass(frozen=True, kw_only=True)
class Parts:
    alarms: Alarms
    autopilot: Autopilot
    broker: Broker
    configuration: ConfigurationCheck
    connector: Connector
    fixture: str
    gate: Gate
    instrument: Instrument
    journal: Journal
    monitor: Monitor
    outbox: Outbox
    outputs: Sequence[Output]
    poller: Poller
    publisher: Publisher
    record_writer: Writer
    runner: Runner
    state: StateFile
    analyst: Analyst | None = None
