"""The node's metrics: their names, types and units."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

from calib import Quality
from daemon.figures import Figure
from daemon.outputs.sparkplug.payload import DataType, Metric

REBIRTH = "Node Control/Rebirth"
RECALIBRATE = "Node Control/Recalibrate"
CONTROLS = [Metric(name, DataType.BOOLEAN, False) for name in (REBIRTH, RECALIBRATE)]
_UNITS = {
    "re": "1",
    "im": "1",
    "mag": "1",
    "phase_deg": "°",
    "return_loss_db": "dB",
    "vswr": "1",
    "r_ohm": "Ω",
    "x_ohm": "Ω",
    "u95": "1",
    "residual": "σ",
    "temp_c": "°C",
}
_LABELS = {"quality": DataType.INT64, "seq": DataType.INT64, "run": DataType.STRING, "cal": DataType.STRING}


def bd_seq(connection: int) -> Metric:
    """Returns the metric `bdSeq` for a connection's number, by which a host pairs a death with its birth."""
    return Metric("bdSeq", DataType.INT64, connection % 256)


def is_stale(values: Mapping[str, Any]) -> bool:
    return bool(values.get("quality", 0) & Quality.STALE)


def of_reading(
    freq_hz: int,
    reading: Mapping[str, Any],
    *,
    birth: bool = False,
    historical: bool = False,
    foreign: bool = False,
) -> list[Metric]:
    """Returns the metrics of a reading, under Gamma/<frequency>. An empty `reading` gives nulls.

    Those for a `birth` have their units, and `foreign` adds the foreign wave's level.
    """
    units = _UNITS | {"foreign_db": "dB"} if foreign else _UNITS
    return _metrics_of(f"Gamma/{freq_hz}", reading, units, _LABELS, birth, historical)


def of_result(
    name: str,
    figures: Iterable[Figure],
    result: Mapping[str, Any],
    *,
    birth: bool = False,
    historical: bool = False,
) -> list[Metric]:
    """Returns the metrics of a result, under Result/<name>: each figure, its u95, and the labels."""
    units = {field: figure.unit or "1" for figure in figures for field in (figure.field, figure.u95)}
    return _metrics_of(
        f"Result/{name}", result, units, _LABELS | {"cause": DataType.STRING}, birth, historical
    )


def _metrics_of(
    folder: str,
    values: Mapping[str, Any],
    units: Mapping[str, str],
    labels: Mapping[str, DataType],
    birth: bool,
    historical: bool,
) -> list[Metric]:
    """Returns a metric in `folder` for each number in `units` and each field in `labels`.

    Stale values become nulls, dated 1 ms after their measurement.
    """
    time_ms = round(datetime.fromisoformat(values["time"]).timestamp() * 1000) if values else None
    good, stale = values.get("quality") == 0, is_stale(values)
    if time_ms and stale:
        time_ms += 1  # not the present: the next good value may have been measured already
        # Nulls, for the hosts that ignore `Quality`. And no `seq`, since this is no new measurement.
        values, labels = {"quality": values["quality"]}, labels if birth else {"quality": labels["quality"]}
    fields = [(field, DataType.DOUBLE, unit if birth else None, good) for field, unit in units.items()]
    return [
        Metric(f"{folder}/{field}", kind, values.get(field), time_ms, unit, trusted, historical, stale)
        for field, kind, unit, trusted in (
            *fields,
            *((field, kind, None, None) for field, kind in labels.items()),
        )
    ]


def of_health(health: Mapping[str, Any]) -> list[Metric]:
    """Returns the metrics under Health/ for a payload of `health`."""
    job = health["last_job"]
    return [
        Metric("Health/Mode", DataType.STRING, health["mode"]),
        Metric("Health/Board Up", DataType.BOOLEAN, health["board"]["link"] == "up"),
        Metric("Health/Alarms", DataType.STRING, ",".join(health["alarms"])),
        Metric("Health/Last Job", DataType.STRING, job and f"{job['command']}: {job.get('error', 'ok')}"),
        Metric("Health/Status", DataType.STRING, health["status"]),
        Metric("Health/Cannot Judge", DataType.STRING, ",".join(health["cannot_judge"])),
    ]
