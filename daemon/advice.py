"""Settings that are allowed, but cannot do what they say. They raise an alarm, and stop nothing."""

from collections.abc import Collection, Iterator

from calib.formats.fixture import FixtureSettings
from daemon.settings import Settings, ThresholdSettings

_LOWEST_HZ = 1e5
_SHORTEST_PS = 1e-3
_TLS_PORT = 8883
_RANGES = {
    "vswr": (1.0, float("inf")),
    "return_loss_db": (0.0, float("inf")),
    "baseline_distance": (0.0, 2.0),
}


def fixture_doubts(fixture: FixtureSettings) -> Iterator[str]:
    if 0 < abs(fixture.delay_ps) < _SHORTEST_PS:
        yield f"fixture.delay_ps is in picoseconds, not seconds: write {fixture.delay_ps * 1e12:g}"
    if fixture.loss_at_hz and not fixture.loss_db:
        yield "fixture.loss_at_hz does nothing without loss_db"
    elif fixture.loss_at_hz and fixture.loss_at_hz < _LOWEST_HZ:
        yield f'fixture.loss_at_hz is in Hz: write "{fixture.loss_at_hz:g} MHz" if that is meant'


def _threshold_doubts(
    alarm: ThresholdSettings, polled: Collection[int], baseline: Collection[int]
) -> Iterator[str]:
    key, limit = ("above", alarm.above) if alarm.above is not None else ("below", alarm.below or 0.0)
    lowest, highest = _RANGES[alarm.quantity]
    if alarm.quantity == "return_loss_db" and limit < 0:
        other = "below" if key == "above" else "above"
        yield f"{key}: return loss is positive; for S11 {key} {limit:g} dB, write {other} = {-limit:g}"
    elif not lowest < limit < highest:
        yield f"{key}: {alarm.quantity} never crosses {limit:g}"
    elif key == "above" and limit - alarm.hysteresis <= lowest:
        yield f"hysteresis: the alarm could never clear, since {alarm.quantity} is at least {lowest:g}"
    if absent := sorted(set(alarm.frequencies_hz or ()) - set(polled)):
        yield f"frequencies_hz: {absent[0]} Hz is not polled"
    elif alarm.quantity == "baseline_distance" and (
        absent := sorted(set(alarm.frequencies_hz or polled) - set(baseline))
    ):
        yield f"quantity: there is no baseline at {absent[0]} Hz; send the command baseline"


def doubts(settings: Settings, polled: Collection[int], baseline: Collection[int]) -> Iterator[str]:
    """`polled` and `baseline` are frequencies, which commands can change."""
    if (lowest := min(polled)) < _LOWEST_HZ:
        yield f'measure.frequencies_hz is in Hz: write "{lowest} MHz" if that is meant'
    yield from fixture_doubts(settings.fixture)
    for name, alarm in settings.alarms.items():
        yield from (f"alarms.{name}.{doubt}" for doubt in _threshold_doubts(alarm, polled, baseline))
    policy, mqtt = settings.policy, settings.mqtt
    if "action" not in policy.model_fields_set and policy.model_fields_set:
        yield f"policy.{min(policy.model_fields_set)} does nothing until policy.action is set"
    if policy.action != "off" and not (policy.on_drift or policy.temp_change_c or policy.max_age_s):
        yield "policy.action has no cause to act on: set on_drift, temp_change_c or max_age_s"
    if mqtt.port == _TLS_PORT and not mqtt.tls:
        yield f"mqtt.port {_TLS_PORT} is for TLS: set mqtt.tls = true"
    if "path" in mqtt.model_fields_set and mqtt.transport == "tcp":
        yield 'mqtt.path does nothing without transport = "websockets"'
