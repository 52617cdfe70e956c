"""Prometheus metrics. A value that is flagged or stale is left out, and its quality says why."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from daemon.conditions import DeviceStatus
from daemon.outputs.latest import Entry, Latest
from daemon.settings import Settings

_OF_A_READING = {
    "re": ("gamma_real", "The real part of the reflection coefficient"),
    "im": ("gamma_imaginary", "The imaginary part of the reflection coefficient"),
    "u95": ("gamma_u95", "The radius that holds the true reflection coefficient with 95 % probability"),
    "return_loss_db": ("return_loss_decibels", "Return loss"),
    "vswr": ("vswr", "Voltage standing wave ratio"),
    "foreign_db": ("foreign_wave_decibels", "A foreign wave's power over that sent to the device"),
}
_UNITS = {"hz": "hertz", "db": "decibels", "m": "meters"}
_QUALITY = "Quality flags, which are 0 when it is good"

Samples = Iterable[tuple[Mapping[str, str], float | None]]


def _gauge(name: str, meaning: str, samples: Samples) -> Metric:
    """Builds the gauge `sixport_<name>` from (labels, value) pairs, without those that are not finite."""
    family = GaugeMetricFamily(f"sixport_{name}", f"{meaning}.")
    for labels, value in samples:
        if value is not None and math.isfinite(value):
            family.add_sample(family.name, dict(labels), value)
    return family


def _good(entry: Entry, field: str) -> float | None:
    """Returns a field of the entry, or None if the entry has any flag."""
    return None if entry.quality else entry.value(field)


class Metrics(Collector):
    def __init__(self, settings: Settings, latest: Latest) -> None:
        self._settings, self._latest = settings, latest

    def text(self) -> bytes:
        """Returns all the metrics in Prometheus's text format."""
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        families = (*self._readings(), *self._results(), *self._health())
        return (family for family in families if family.samples)

    def _readings(self) -> Iterator[Metric]:
        """Yields the gauges of the latest readings, labelled by frequency."""
        entries = [
            ({"freq_hz": str(freq_hz)}, self._latest.get(freq_hz)) for freq_hz in self._latest.frequencies
        ]
        yield _gauge("reading_quality", _QUALITY, ((labels, entry.quality) for labels, entry in entries))
        for field, named in _OF_A_READING.items():
            yield _gauge(*named, ((labels, _good(entry, field)) for labels, entry in entries))

    def _results(self) -> Iterator[Metric]:
        """Yields the gauges of the analyses' figures and of the user's quantities."""
        entries = {name: self._latest.get(name) for name in self._settings.figures}
        yield _gauge(
            "result_quality", _QUALITY, (({"result": name}, entry.quality) for name, entry in entries.items())
        )
        for kind in self._settings.analyses:
            figures = self._settings.figures[kind]
            meanings = {figure.u95: f"{figure.label}: its 95 % uncertainty" for figure in figures}
            for field, meaning in ({figure.field: figure.label for figure in figures} | meanings).items():
                name = "_".join(_UNITS.get(word, word) for word in (kind, *field.split("_")))
                yield _gauge(name, meaning, [({}, _good(entries[kind], field))])
        own = [
            ({"name": name, "unit": one.unit}, entries[name])
            for name, one in self._settings.quantities.items()
        ]
        for name, field, meaning in (
            ("quantity", "value", "A quantity from the user's table"),
            ("quantity_u95", "u95", "Its 95 % uncertainty"),
        ):
            yield _gauge(name, meaning, ((labels, _good(entry, field)) for labels, entry in own))

    def _health(self) -> Iterator[Metric]:
        """Yields the metrics of the status, the alarms, the board, the broker and the counters."""
        states = self._latest.states
        yield _gauge(
            "loop_stalled", "Whether the main loop has stopped turning", [({}, self._latest.stalled)]
        )
        statuses = (({"status": one}, one == self._latest.status) for one in get_args(DeviceStatus))
        yield _gauge("status", "The status after NAMUR NE 107: 1 for the one that holds", statuses)
        alarms = [
            ({"alarm": topic.removeprefix("alarm/")}, state)
            for topic, state in states.items()
            if topic.startswith("alarm/")
        ]
        for field, meaning in (("active", "stands"), ("unknown", "has been unable to judge for a while")):
            samples = ((labels, state.get(field, False)) for labels, state in alarms)
            yield _gauge(f"alarm_{field}", f"Whether the alarm {meaning}", samples)
        if not ((health := states.get("health")) and (calibration := states.get("calibration"))):
            return
        board, spool = health["board"], health["spool"]
        names = {
            "id": self._settings.id,
            "board": board["serial"] or "",
            "cal": calibration["id"] or "",
            "mode": health["mode"],
        }
        yield InfoMetricFamily("sixport", "The daemon, its board and its calibration.", names)
        for name, meaning, value in (
            ("board_up", "Whether the board answers", board["link"] == "up"),
            ("broker_up", "Whether the broker is connected", health["broker"]["link"] == "up"),
            ("clock_synchronized", "Whether the clock has been set", health["clock"]["synchronized"]),
            (
                "board_temperature_celsius",
                "The board's temperature",
                board["temp_c"] if board["link"] == "up" else None,
            ),
            ("calibration_age_seconds", "The age of the active calibration", calibration.get("age_s")),
            (
                "tracking_miss",
                "How far off the internal loads were predicted",
                (health["tracking"] or {}).get("miss"),
            ),
            ("spool_messages", "Messages that wait on the disk for the broker", spool["stored"]),
        ):
            yield _gauge(name, meaning, [({}, value)])
        for name, count in (health["counters"] | {"dropped": spool["dropped"]}).items():
            yield CounterMetricFamily(
                f"sixport_{name}", f"The count of {name.replace('_', ' ')} in this run.", count
            )
