"""Settings that are allowed, but cannot do what they say. They raise an alarm, and stop nothing."""

from collections.abc import Collection, Iterator

import numpy as np

from calib.formats.fixture import FixtureSettings
from calib.sensing.kinds import ANALYSES
from daemon.figures import OF_READINGS, Figure, is_against_baseline
from daemon.settings import Settings, ThresholdSettings

_LOWEST_HZ = 1e5
_SHORTEST_PS = 1e-3
_TLS_PORT = 8883
_TAKE_BASELINE = "while the device is sound, run `sixport ctl baseline`"


def fixture_warnings(fixture: FixtureSettings) -> Iterator[str]:
    """Yields a warning for each value in [fixture] that seems to be in the wrong unit, or does nothing."""
    if 0 < abs(fixture.delay_ps) < _SHORTEST_PS:
        yield f"fixture.delay_ps is in picoseconds, not seconds: write {fixture.delay_ps * 1e12:g}"
    if fixture.loss_at_hz and not fixture.loss_db:
        yield "fixture.loss_at_hz does nothing without loss_db"
    elif fixture.loss_at_hz and fixture.loss_at_hz < _LOWEST_HZ:
        yield f'fixture.loss_at_hz is in Hz: write "{fixture.loss_at_hz:g} MHz" if that is meant'


def _figure(settings: Settings, name: str) -> Figure:
    """Gives the figure of that name. A quantity is known only as far as its table reaches."""
    named = settings.named_figures
    if name in settings.quantities:
        values = [value for _, value in settings.quantities[name].table]
        return named[name][1]._replace(values=(min(values), max(values)))
    return named[name][1] if name in named else OF_READINGS[name]


def _range_of(figure: Figure, polled: Collection[int]) -> tuple[float, float]:
    """Returns the lowest and the highest value that a figure can take with these frequencies polled."""
    return (min(polled), max(polled)) if figure.values == "swept" else figure.values


def _analysis_warnings(settings: Settings, polled: Collection[int]) -> Iterator[str]:
    """Yields the warnings about each analysis's table, and about quantities whose table is never reached."""
    for kind, table in settings.analyses.items():
        yield from ANALYSES[kind].doubts(table, np.array(sorted(polled), dtype=float))
    for name, quantity in settings.quantities.items():
        lowest, highest = _range_of(_figure(settings, quantity.of), polled)
        if max(quantity.table)[0] < lowest or min(quantity.table)[0] > highest:
            yield f"quantities.{name}.table: {quantity.of} never reaches it; each row is [result, {name}]"


def _threshold_warnings(
    alarm: ThresholdSettings,
    figure: Figure,
    polled: Collection[int],
    baseline: Collection[int],
    changed: str | None,
) -> Iterator[str]:
    """Yields a warning for each reason why an alarm could never trip, clear or judge."""
    key, limit = "above" if alarm.above is not None else "below", alarm.limit
    lowest, highest = _range_of(figure, polled)
    within = " within its table" if figure.field == "value" else ""
    if figure.field.endswith("return_loss_db") and limit < 0:
        other = "below" if key == "above" else "above"
        yield f"{key}: return loss is positive; for S11 {key} {limit:g} dB, write {other} = {-limit:g}"
    elif not lowest < limit < highest:
        yield f"{key}: {alarm.quantity} never crosses {limit:g}{within}"
    elif not lowest < limit + (-alarm.hysteresis if key == "above" else alarm.hysteresis) < highest:
        bound = f"at least {lowest:g}" if key == "above" else f"at most {highest:g}"
        yield f"hysteresis: the alarm could never clear, since {alarm.quantity} is {bound}{within}"
    if absent := sorted(set(alarm.frequencies_hz or ()) - set(polled)):
        yield f"frequencies_hz: {absent[0]} Hz is not polled"
    elif not is_against_baseline(figure):
        return
    elif changed:
        yield f"quantity: there is no baseline since a change of {changed}: {_TAKE_BASELINE}"
    elif absent := sorted(set(alarm.frequencies_hz or polled) - set(baseline)):
        where = f" at {absent[0]} Hz" if baseline else ""
        yield f"quantity: there is no baseline{where}: {_TAKE_BASELINE}"


def warnings_about(
    settings: Settings, polled: Collection[int], baseline: Collection[int], changed: str | None = None
) -> Iterator[str]:
    """Yields a warning for each setting that is allowed, but cannot have its intended effect.

    `polled` and `baseline` are frequencies. `changed` is what has moved the plane since the baseline.
    """
    if (lowest := min(polled)) < _LOWEST_HZ:
        yield f'measure.frequencies_hz is in Hz: write "{lowest} MHz" if that is meant'
    yield from fixture_warnings(settings.fixture)
    if (loss_db := settings.fixture.loss_db) < 0:
        yield f"fixture.loss_db is a loss, so unless a gain is meant it has no minus sign: write {-loss_db:g}"
    yield from _analysis_warnings(settings, polled)
    for name, alarm in settings.alarms.items():
        found = _threshold_warnings(alarm, _figure(settings, alarm.quantity), polled, baseline, changed)
        yield from (f"alarms.{name}.{warning}" for warning in found)
        if alarm.quantity == "foreign_db" and not (
            settings.interference or "foreign_db" in settings.quantities
        ):
            yield f"alarms.{name}.quantity: foreign_db needs the table [interference]"
    policy, mqtt = settings.policy, settings.mqtt
    if "action" not in policy.model_fields_set and policy.model_fields_set:
        yield f"policy.{min(policy.model_fields_set)} does nothing until policy.action is set"
    if policy.action != "off" and not (policy.on_drift or policy.temp_change_c or policy.max_age_s):
        yield "policy.action has no cause to act on: set on_drift, temp_change_c or max_age_s"
    if mqtt.port == _TLS_PORT and not mqtt.tls:
        yield f"mqtt.port {_TLS_PORT} is for TLS: set mqtt.tls = true"
    if "path" in mqtt.model_fields_set and mqtt.transport == "tcp":
        yield 'mqtt.path does nothing without transport = "websockets"'
    for name, output in settings.carriers.items():
        if unpolled := set(output.frequencies_hz or ()) - set(polled):
            yield f"{name}.frequencies_hz: {min(unpolled)} Hz is not polled"


doubts, fixture_doubts = warnings_about, fixture_warnings  # released names: these are no doubts about a value
