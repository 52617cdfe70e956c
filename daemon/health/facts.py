"""What the measurement rests on, in words. Each change of one is an event, even over a restart."""

from collections.abc import Iterator

from daemon.health.parts import Parts
from daemon.storage.probe import ProbeStore


def facts_of(parts: Parts, probe: ProbeStore) -> Iterator[tuple[str, str]]:
    """Yields an event's name and a text for the board, calibration, baseline and references, if known."""
    state, instrument = parts.state.value, parts.instrument
    if board := parts.poller.last_identity:
        yield "board", f"serial {board.serial or 'unknown'}, firmware {board.firmware or 'unknown'}"
    if instrument.calibration and (plane := instrument.active.plane):
        yield "calibration", f"{instrument.calibration.id}, whose plane is {plane.name}"
    if state.baseline:
        yield (
            "baseline",
            f"{len(state.baseline)} frequencies, taken at {state.baseline_time or 'an unknown time'}",
        )
    elif state.earlier_baseline:
        yield "baseline", "none"
    if probe.references:
        yield "references", f"taken at {probe.created}, with water at {probe.references.temp_c:g} °C"
