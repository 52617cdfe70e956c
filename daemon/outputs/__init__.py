"""Optional outputs beside the JSON topics. Each is imported only if it is configured."""

import importlib.util
from collections.abc import Callable, Mapping
from typing import Any

from calib.errors import InputError
from daemon.commands.gate import Gate
from daemon.history.record import Record
from daemon.mqtt.broker import Broker
from daemon.outputs.base import Output
from daemon.runtime.clock import Clock
from daemon.settings import Settings
from daemon.storage.state import Baseline

_EXTRAS = {"sparkplug": ("google", "google.protobuf"), "modbus": ("pymodbus",)}


def require_extras(settings: Settings) -> None:
    """Raises InputError if a configured output needs an optional package that is not installed."""
    for extra, modules in _EXTRAS.items():
        if getattr(settings, extra) and not all(map(importlib.util.find_spec, modules)):
            raise InputError(
                f"[{extra}] needs an extra: install sixport-daemon[{extra}], or '.[{extra}]' in a checkout"
            )


def configured_outputs(
    settings: Settings,
    clock: Clock,
    gate: Gate,
    retain: Callable[[str, Mapping[str, Any] | None], None],
    wake: Callable[[], None],
    history: Record | None = None,
    broker: Broker | None = None,
    events: Record | None = None,
    baseline: Callable[[], Baseline] = dict,
) -> list[Output]:
    """Builds the outputs that the settings ask for, which starts their threads and servers.

    `retain` sets a retained MQTT message, `wake` wakes the main loop, and `baseline` gives the present one.
    """
    require_extras(settings)
    outputs: list[Output] = []
    if settings.sparkplug:
        from daemon.outputs.sparkplug.node import EdgeNode

        outputs.append(EdgeNode(settings, settings.sparkplug, clock, gate, wake))
    if settings.homeassistant:
        from daemon.outputs.homeassistant import Discovery

        outputs.append(discovery := Discovery(settings, settings.homeassistant.prefix, retain))
        if broker and not settings.mqtt.retain:  # otherwise the broker answers a late Home Assistant
            broker.listen(settings.homeassistant.birth_topic, discovery.hear_birth)
    if settings.web or settings.modbus:
        from daemon.outputs.latest import Latest

        outputs.append(latest := Latest(clock, baseline))
    if settings.web:
        from daemon.outputs.web.server import LivePage

        outputs.append(LivePage(settings.web, settings.id, settings, latest, clock, history, events))
    if settings.modbus:
        from daemon.outputs.modbus.server import ModbusServer

        outputs.append(ModbusServer(settings, settings.modbus, latest))
    return outputs
