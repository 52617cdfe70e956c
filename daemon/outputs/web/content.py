"""What the page asks for: the present state, the history, and both as files."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from calib import Measurement, Quality
from calib.formats.touchstone import TouchstoneWriter
from daemon.clock import Clock, rfc3339
from daemon.conditions import DOUBTFUL
from daemon.measuring.readings import gamma_of
from daemon.outputs.latest import Key, Latest
from daemon.outputs.web.history import History
from daemon.payloads import Reading, encode
from daemon.sensing.results import Found
from daemon.settings import Settings

_TRAIL = 600
_SPANS = {"recent": (2.0, 450), "day": (120.0, 720)}  # seconds a slot, and slots
_TEMPERATURE = "temp_c"
_OF_A_FIGURE = ("field", "u95", "label", "unit", "distance", "needs")


class Content:
    def __init__(self, probe: str, settings: Settings | None, latest: Latest, clock: Clock) -> None:
        self._latest, self._clock = latest, clock
        self._figures = settings.named_figures if settings else {}
        self._trail: deque[Reading] = deque(maxlen=_TRAIL)
        self._histories = {span: History(*size) for span, size in _SPANS.items()}
        self._fixed = {
            "id": probe,
            "flags": {flag.name: flag.value for flag in Quality},
            "doubtful": DOUBTFUL,
            "figures": {
                name: {"result": result, **{key: getattr(figure, key) for key in _OF_A_FIGURE}}
                for name, (result, figure) in self._figures.items()
            },
            "limits": [
                {
                    "name": name,
                    "quantity": alarm.quantity,
                    "limit": alarm.limit,
                    "frequencies_hz": alarm.frequencies_hz,
                }
                for name, alarm in (settings.alarms if settings else {}).items()
            ],
        }

    def add_reading(self, reading: Reading, now: float) -> None:
        self._trail.append(reading)
        self._remember(_TEMPERATURE, reading["temp_c"], now)
        if not reading["quality"] & DOUBTFUL:
            self._remember(reading["freq_hz"], gamma_of(reading), now)

    def add_result(self, found: Found, now: float) -> None:
        for name, (result, figure) in self._figures.items():
            if result == found.name and not found.payload["quality"] & DOUBTFUL:
                self._remember(name, found.payload[figure.field], now)

    def _remember(self, key: Key, value: complex | None, now: float) -> None:
        if value is not None:
            for history in self._histories.values():
                history.add(key, value, now)

    def keep_frequencies(self, frequencies: tuple[int, ...]) -> None:
        for history in self._histories.values():
            history.keep_frequencies(frequencies)

    def _present(self, key: Key) -> Mapping[str, Any] | None:
        entry = self._latest.get(key)
        return {**entry.payload, "quality": entry.quality} if entry.payload else None

    def state(self, *, trail: bool) -> bytes:
        latest, names = self._latest, dict.fromkeys(result for result, _ in self._figures.values())
        return encode(
            {
                **self._fixed,
                **({"trail": self._trail.copy()} if trail else {}),
                "latest": list(filter(None, map(self._present, latest.frequencies))),
                "results": {name: self._present(name) for name in names},
                "stalled": latest.stalled,
                "status": latest.status,
                **latest.states,
            }
        )

    def series(self, name: str, span: str) -> bytes:
        """Of a frequency in Hz, a figure or the temperature. An unknown span raises `KeyError`."""
        ages, (column,) = self._histories[span].read(
            [int(name) if name.isdecimal() else name], self._clock.monotonic()
        )
        known = np.isfinite(column)
        times = (self._clock.wall() - ages[known]).round(1)
        values = {"re": column.real, "im": column.imag} if np.iscomplexobj(column) else {"value": column}
        return encode(
            {"time_s": times.tolist()} | {key: part[known].tolist() for key, part in values.items()}
        )

    def history_csv(self, span: str) -> Iterator[bytes]:
        """A row at a time, since it can be 10 MB. An unknown span raises `KeyError` at once."""
        names, frequencies = [_TEMPERATURE, *self._figures], sorted(self._latest.frequencies)
        ages, columns = self._histories[span].read([*names, *frequencies], self._clock.monotonic())
        now, figures = self._clock.wall(), np.array(columns[: len(names)]).T
        gammas = np.array(columns[len(names) :], dtype=np.complex64).reshape(-1, len(ages)).T
        per_frequency = (
            f"{field}_{freq_hz}" for freq_hz in frequencies for field in ("return_loss_db", "phase_deg")
        )

        def rows() -> Iterator[bytes]:
            yield f"{','.join(['time', *names, *per_frequency])}\n".encode()
            for age_s, own, gamma in zip(ages, figures, gammas, strict=True):
                polar = np.array(
                    [-20 * np.log10(np.maximum(np.abs(gamma), 1e-9)), np.angle(gamma, deg=True)]
                ).T
                cells = [
                    *(f"{value:.10g}" for value in own.tolist()),
                    *(f"{value:.3f}" for value in polar.ravel().tolist()),
                ]
                if set(cells) != {"nan"}:
                    yield f"{rfc3339(now - age_s)},{','.join(cells).replace('nan', '')}\n".encode()

        return rows()

    def touchstone(self) -> bytes:
        """A flagged or stale point is only a comment, since other programs would take it for good."""
        frequencies = sorted(self._latest.frequencies)
        entries = [self._latest.get(freq_hz) for freq_hz in frequencies]
        quality = np.array([entry.quality for entry in entries], dtype=np.int64)
        re, im, u95 = (np.array([entry.value(field) for entry in entries]) for field in ("re", "im", "u95"))
        sweep = Measurement(
            np.where(quality & DOUBTFUL, math.nan, re + 1j * im), u95, u95 * math.nan, quality & DOUBTFUL
        )
        writer = TouchstoneWriter(self._latest.states.get("calibration", {}).get("z0", 50.0))
        return (writer.header + writer.lines(np.array(frequencies), sweep)).encode()
