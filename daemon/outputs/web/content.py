"""What the page asks for: the present state, the history, and both as files."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from calib import Measurement, Quality
from calib.formats.touchstone import TouchstoneWriter
from calib.sensing.sweep import gaps_in
from daemon.conditions import DOUBTFUL, Condition
from daemon.outputs.latest import Key, Latest
from daemon.outputs.web.curve import of_lead
from daemon.outputs.web.history import History
from daemon.outputs.web.leads import leads_of, standing
from daemon.payloads import Reading, encode
from daemon.settings import Settings

_TRAIL = 600
_OF_A_FIGURE = ("field", "u95", "label", "unit", "distance", "needs")


class Content:
    """Makes the body of each answer to the page, from the latest values and the record."""

    def __init__(self, probe: str, settings: Settings | None, latest: Latest, history: History) -> None:
        self._latest, self._history = latest, history
        self._figures = settings.named_figures if settings else {}
        self._leads = leads_of(settings)
        self._keeps_history = bool(settings and settings.history)
        antenna = settings.analyses.get("antenna") if settings else None
        self._band_hz = getattr(antenna, "band_hz", None)
        self._trail: deque[Reading] = deque(maxlen=_TRAIL)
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
                    "side": "above" if alarm.above is not None else "below",
                    "hysteresis": alarm.hysteresis,
                    "hold_s": alarm.hold_s,
                    "label": alarm.label or name,
                    "remedy": alarm.remedy,
                }
                for name, alarm in (settings.alarms if settings else {}).items()
            ],
        }

    def add_reading(self, reading: Reading) -> None:
        """Adds a reading to the trail of the latest few hundred."""
        self._trail.append(reading)

    def _present(self, key: Key) -> Mapping[str, Any] | None:
        """Returns the latest payload of a frequency or a result, with its flags as of now, or None."""
        entry = self._latest.get(key)
        return {**entry.payload, "quality": entry.quality} if entry.payload else None

    def state(self, *, trail: bool) -> bytes:
        """Returns state.json: the latest readings, results, alarms and health, and what describes them.

        With `trail`, it also has the recent readings.
        """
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
                "status_cause": self._status_cause(),
                "leads": [standing(lead, latest) | {"alarms": on} for lead, on in self._leads.items()],
                "baseline": [(freq_hz, *gamma) for freq_hz, gamma in sorted(latest.baseline.items())],
                "keeps_history": self._keeps_history,
                "band_hz": self._band_hz,
                "gaps_hz": gaps_in(np.array(sorted(latest.frequencies), dtype=float)),
            }
        )

    def _status_cause(self) -> str | None:
        """Returns the cause of the present status in words, or None. Not every condition has an alarm."""
        latest = self._latest
        if latest.stalled:
            return "the daemon has stalled"
        names = latest.states.get("health", {}).get("conditions", [Condition.STARTING.name])
        conditions = (Condition[name.upper()] for name in names)
        return next((one.raised_by for one in conditions if one.status == latest.status), None)

    def series(self, name: str, span: str) -> Iterator[bytes]:
        """Yields history.json in parts: the trend of a figure, a frequency or a lead over a named span.

        The name `lead/0` is the first of the values that the page leads with.
        """
        lead = {f"lead/{place}": lead for place, lead in enumerate(self._leads)}.get(name)
        name, pick = (lead.quantity, of_lead(lead)) if lead else (name, None)
        return self._history.series_in_parts(name, span, self._latest.period_s, pick)

    def events(self) -> bytes:
        """Returns events.json: the newest events, newest first."""
        return self._history.events()

    def history_csv(self, span: str) -> Iterator[bytes]:
        """Yields the trend of the temperature, all figures and all frequencies over a named span, as CSV."""
        return self._history.csv(span, ["temp_c", *self._figures], sorted(self._latest.frequencies))

    def touchstone(self) -> bytes:
        """Returns the latest sweep as a Touchstone file.

        A flagged or stale point is only a comment, since other programs would take it for good.
        """
        frequencies = sorted(self._latest.frequencies)
        entries = [self._latest.get(freq_hz) for freq_hz in frequencies]
        quality = np.array([entry.quality for entry in entries], dtype=np.int64)
        re, im, u95 = (np.array([entry.value(field) for entry in entries]) for field in ("re", "im", "u95"))
        sweep = Measurement(
            np.where(quality & DOUBTFUL, math.nan, re + 1j * im), u95, u95 * math.nan, quality & DOUBTFUL
        )
        writer = TouchstoneWriter(self._latest.states.get("calibration", {}).get("z0", 50.0))
        return (writer.header + writer.lines(np.array(frequencies), sweep)).encode()
