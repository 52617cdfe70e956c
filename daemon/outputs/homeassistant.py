"""Home Assistant's MQTT discovery: entities that read the ordinary JSON topics."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, get_args

from paho.mqtt.client import MQTTMessage

from daemon.alarms import BUILT_IN
from daemon.alarms.registry import built_in_name
from daemon.conditions import DeviceStatus
from daemon.mqtt.publisher import ONLINE
from daemon.outputs.base import Output
from daemon.outputs.latest import SLOW_READING_S
from daemon.runtime.pacing import RateLimit
from daemon.settings import CarrySettings, Settings

_QUANTITIES: dict[str, tuple[str, str | None, int]] = {
    "return_loss_db": ("Return loss", "dB", 2),
    "vswr": ("VSWR", None, 2),
    "mag": ("|Γ|", None, 4),
    "phase_deg": ("Phase", "°", 1),
}
_FOREIGN = {"foreign_db": ("Foreign wave", "dB", 1)}
# Home Assistant shows None as unknown.
_ALARM_STATE = "{{ 'ON' if value_json.active else None if value_json.get('unknown') else 'OFF' }}"
_Entity = tuple[str, str, dict[str, Any]]  # component, object id, configuration
_EVERYTHING = CarrySettings()
_ANSWERS_PER_S, _ANSWERS_AT_ONCE = 1 / 60, 3  # each is hundreds of messages for a sweep
# Home Assistant subscribes to an entity's topics only some time after it has read its configuration.
_STATES_AFTER_S = (2.0, 10.0)


class Discovery(Output):
    """Announces the daemon's sensors, alarms and button to Home Assistant, as retained configurations."""

    def __init__(
        self, settings: Settings, prefix: str, retain: Callable[[str, Mapping[str, Any] | None], None]
    ) -> None:
        self._settings = settings
        self._prefix = prefix
        self._retain = retain
        self._root = settings.topic_root
        self._node = "".join(c if c.isascii() and (c.isalnum() or c == "-") else "_" for c in self._root)
        self._measure: Mapping[str, Any] = {}
        self._chosen = settings.homeassistant or _EVERYTHING
        self._announced: set[str] = set()
        self._states: dict[str, Mapping[str, Any]] = {"status": ONLINE}
        self._birth_heard = self._just_announced = False
        self._answers = RateLimit(_ANSWERS_PER_S, _ANSWERS_AT_ONCE)
        self._states_due: list[float] = []

    def hear_birth(self, message: MQTTMessage) -> None:
        """Notes that Home Assistant has come online, so that a later `tick` announces everything again.

        This runs on the network thread. A retained birth is ignored: it comes with a new connection, which
        announces everything anyway.
        """
        if message.payload == b"online" and not message.retain:
            self._birth_heard = True

    def state(self, topic: str, payload: Mapping[str, Any]) -> None:
        """Remembers a topic's state, and announces the entities when the [measure] settings change."""
        self._states[topic] = payload
        if topic != "health" or payload["measure"] == self._measure:
            return
        first, self._measure = not self._measure, payload["measure"]
        if first:  # an earlier run may have carried more
            self._announced = set(self._configurations(_EVERYTHING))
        self._announce()

    def tick(self, now: float) -> None:
        """Announces again after Home Assistant's birth. With `mqtt.retain` off, then resends the states."""
        if self._birth_heard and self._measure and self._answers.admit(now):
            self._birth_heard = False
            self._announce()
        if self._just_announced and not self._settings.mqtt.retain:
            self._just_announced, self._states_due = False, [now + delay for delay in _STATES_AFTER_S]
        if self._states_due and now >= self._states_due[0]:
            del self._states_due[0]
            for topic, payload in self._states.items():
                self._retain(f"{self._root}/{topic}", payload)

    def _announce(self) -> None:
        """Publishes each entity's configuration, and clears those of entities that no longer exist."""
        entities = self._configurations(self._chosen)
        for gone in self._announced - set(entities):
            self._retain(gone, None)
        for config_topic, config in entities.items():
            self._retain(config_topic, config)
        self._announced, self._just_announced = set(entities), True

    def _configurations(self, chosen: CarrySettings) -> dict[str, dict[str, Any]]:
        """Returns the discovery payload of each chosen entity, by its configuration topic."""
        status = {"topic": f"{self._root}/status", "value_template": "{{ value_json.state }}"}
        common = {
            "device": {"identifiers": [self._node], "name": f"sixport {self._settings.id}"},
            "availability_mode": "all",
            "availability": [
                status,
                {
                    "topic": f"{self._root}/health",
                    "value_template": "{{ 'online' if value_json.board.link == 'up' else 'offline' }}",
                },
            ],
        }
        return {
            f"{self._prefix}/{component}/{self._node}/{name}/config": {
                "unique_id": f"{self._node}_{name}",
                **common,
                **config,
                # An alarm and the status matter most just when the board is down.
                **({"availability": [status]} if component == "binary_sensor" or name == "status" else {}),
            }
            for component, name, config in self._entities(chosen)
        }

    def _entities(self, chosen: CarrySettings) -> Iterator[_Entity]:
        """Yields (component, object id, its own part of the configuration) for each chosen entity."""
        frequencies = self._measure["frequencies_hz"]
        sweep_s = max(self._measure["interval_s"], SLOW_READING_S * len(frequencies))

        def sensor(name: str, topic: str, field: str, unit: str | None, decimals: int) -> dict[str, Any]:
            return {
                "name": name,
                "state_topic": f"{self._root}/{topic}",
                # What is flagged shows as unknown, never as a number.
                "value_template": f"{{{{ value_json.{field} if value_json.quality == 0 else None }}}}",
                "state_class": "measurement",
                "suggested_display_precision": decimals,
                "expire_after": 60 + round(3 * sweep_s),
            } | ({"unit_of_measurement": unit} if unit else {})

        quantities = _QUANTITIES | (_FOREIGN if self._settings.interference else {})
        for freq_hz in filter(chosen.carries_reading, frequencies):
            for field, (label, unit, decimals) in quantities.items():
                name = f"{label} {freq_hz / 1e6:.10g} MHz"
                yield "sensor", f"{field}_{freq_hz}", sensor(name, f"gamma/{freq_hz}", field, unit, decimals)
        for result, figure in self._settings.named_figures.values() if chosen.carries_results else ():
            decimals = 0 if figure.unit == "Hz" else 3
            config = sensor(figure.label, f"result/{result}", figure.field, figure.unit, decimals)
            yield "sensor", f"result_{result}_{figure.field}", config
        yield (
            "sensor",
            "temperature",
            {
                "name": "Temperature",
                "state_topic": f"{self._root}/health",
                "value_template": "{{ value_json.board.temp_c }}",
                "device_class": "temperature",
                "unit_of_measurement": "°C",
            },
        )
        yield (
            "sensor",
            "status",
            {
                "name": "Status",
                "state_topic": f"{self._root}/health",
                "value_template": "{{ value_json.status }}",
                "device_class": "enum",
                "options": get_args(DeviceStatus),
            },
        )
        own = self._settings.alarms
        for alarm in (*(built_in_name(name, own) for name in BUILT_IN), *own):
            yield (
                "binary_sensor",
                f"alarm_{alarm.replace('.', '_')}",
                {
                    "name": (alarm in own and own[alarm].label) or f"Alarm {alarm}",
                    "state_topic": f"{self._root}/alarm/{alarm}",
                    "value_template": _ALARM_STATE,
                    "device_class": "problem",
                },
            )
        allowed = self._settings.commands.allow
        if allowed is None or "recalibrate" in allowed:
            yield (
                "button",
                "recalibrate",
                {
                    "name": "Recalibrate",
                    "command_topic": f"{self._root}/cmd/recalibrate",
                    "command_template": '{"id": "homeassistant-{{ now().timestamp() }}", "unattended": true}',
                },
            )
