"""Optional outputs beside the JSON topics. Each is imported only if it is configured."""

import importlib.util
from collections.abc import Callable, Mapping
from typing import Any

from calib.errors import InputError
from daemon.clock import Clock
from daemon.commands.gate import Gate
from daemon.outputs.base import Output
from daemon.settings import Settings


def configured_outputs(
    settings: Settings,
    clock: Clock,
    gate: Gate,
    retain: Callable[[str, Mapping[str, Any] | None], None],
    wake: Callable[[], None],
) -> list[Output]:
    outputs: list[Output] = []
    if settings.sparkplug:
        if not (importlib.util.find_spec("google") and importlib.util.find_spec("google.protobuf")):
            raise InputError("[sparkplug] needs an extra: install sixport-daemon[sparkplug]")
        from daemon.outputs.sparkplug.node import EdgeNode

        outputs.append(EdgeNode(settings, settings.sparkplug, clock, gate, wake))
    if settings.homeassistant:
        from daemon.outputs.homeassistant import Discovery

        outputs.append(Discovery(settings, settings.homeassistant.prefix, retain))
    if settings.web:
        from daemon.outputs.web.server import LivePage

        outputs.append(LivePage(settings.web, settings.id))
    return outputs
