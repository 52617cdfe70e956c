"""Decides the built-in alarms from the state of the parts."""

from daemon.health.parts import Parts

_DEVICE_AWAY = 'a standard may be connected: no Γ is published until continue confirms "load": "dut"'


def board_problem(parts: Parts) -> str | None:
    poller, frozen = parts.poller, ", ".join(str(index + 1) for index in parts.instrument.frozen_detectors)
    repeating = (
        f"the values of detector {frozen} repeat exactly: check the ADC and its bus" if frozen else None
    )
    refusals = (f"the board refuses {freq_hz} Hz: {why}" for freq_hz, why in poller.refusals.items())
    return poller.problem or next(refusals, repeating)


def raise_built_in(parts: Parts) -> None:
    instrument, poller, broker = parts.instrument, parts.poller, parts.broker
    clash = f"another client seems to use the id {broker.client_id!r}"
    spool_problems = (parts.outbox.problem, *(output.spool_problem for output in parts.outputs))
    for name, cause in {
        "board": board_problem(parts),
        "calibration": instrument.problem(poller.identity, poller.plan.frequencies_hz),
        "client_id": clash if broker.id_clash else None,
        "device_away": None if parts.connector.has_device else _DEVICE_AWAY,
        "drift": instrument.drift_cause,
        "spool": next(filter(None, spool_problems), None),
        "storage": parts.state.problem or parts.journal.problem,
        "verify": instrument.failed_verification,
        "tracking": instrument.tracking.problem if instrument.tracking else None,
    }.items():
        parts.alarms.set_built_in(name, cause)
