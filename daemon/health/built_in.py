"""Decides the built-in alarms from the state of the parts."""

from daemon.health.parts import Parts

_DEVICE_AWAY = 'a standard may be connected: no Γ is published until continue confirms "load": "dut"'


def board_problem(parts: Parts) -> str | None:
    poller, converter = parts.poller, parts.instrument.converter
    causes = [f"the board refuses {freq_hz} Hz: {why}" for freq_hz, why in poller.refusals.items()]
    if converter and (frozen := ", ".join(str(index + 1) for index in converter.frozen_detectors)):
        causes.append(f"the values of detector {frozen} repeat exactly: check the ADC and its bus")
    return poller.problem or next(iter(causes), None)


def raise_built_in(parts: Parts, now: float) -> None:
    instrument, poller, broker = parts.instrument, parts.poller, parts.broker
    converter = instrument.converter
    dead = converter.dead_detector if converter else None
    clash = f"another client seems to use the id {broker.client_id!r}"
    spool_problems = (parts.outbox.problem, *(output.spool_problem for output in parts.outputs))
    for name, cause in {
        "board": board_problem(parts),
        "calibration": instrument.problem(poller.identity, poller.plan.frequencies_hz),
        "client_id": clash if broker.id_clash else None,
        "device_away": None if parts.connector.has_device else _DEVICE_AWAY,
        "drift": converter.drift_cause if converter else None,
        "spool": next(filter(None, spool_problems), None),
        "storage": parts.state.problem or parts.journal.problem,
        "verify": instrument.failed_verification,
        "tracking": converter.tracking.problem if converter else None,
        "detector": None if dead is None else f"detector {dead + 1} has failed: Γ is from the other three",
        "delivery": parts.publisher.problem(now)
        or next(filter(None, (o.problem for o in parts.outputs)), None),
        "configuration": "; ".join(parts.configuration.problems(poller.plan, parts.state.value)[:3]) or None,
        "analysis": parts.analyst.problem if parts.analyst else None,
    }.items():
        parts.alarms.set_built_in(name, cause)
