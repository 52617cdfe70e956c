"""Decides the built-in alarms from the state of the parts."""

from daemon.health.parts import Parts
from daemon.measuring.poller import Poller

_DEVICE_AWAY = 'a standard may be connected: no Γ is published until continue confirms "load": "dut"'


def board_problem(poller: Poller) -> str | None:
    refusals = (f"the board refuses {freq_hz} Hz: {why}" for freq_hz, why in poller.refusals.items())
    return poller.problem or next(refusals, None)


def raise_built_in(parts: Parts) -> None:
    instrument, poller, broker = parts.instrument, parts.poller, parts.broker
    clash = f"another client seems to use the id {broker.client_id!r}"
    spool_problems = (parts.outbox.problem, *(output.spool_problem for output in parts.outputs))
    for name, cause in {
        "board": board_problem(poller),
        "calibration": instrument.problem(poller.identity, poller.plan.frequencies_hz),
        "client_id": clash if broker.id_clash else None,
        "device_away": None if parts.connector.has_device else _DEVICE_AWAY,
        "drift": "the four detectors no longer agree: recalibrate" if instrument.drifting else None,
        "spool": next(filter(None, spool_problems), None),
        "storage": parts.state.problem or parts.journal.problem,
        "verify": instrument.failed_verification,
    }.items():
        parts.alarms.set(name, cause)
