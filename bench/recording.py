"""The manual's feeder, told to a real recorder on a clock that is turned by hand."""

import threading
from pathlib import Path
from typing import Any

import numpy as np

from bench.antennas import response
from bench.sensing import noise
from calib.measure.plane import Plane
from daemon.history.recorder import Recorder
from daemon.history.tables import Line, Query, lines
from daemon.measuring.poller import Acquired
from daemon.measuring.readings import Converted
from daemon.measuring.sweeps import Swept
from daemon.runtime.clock import Clock, rfc3339
from daemon.sensing.results import Found
from daemon.settings import Settings
from daemon.storage.state import StateFile
from hw import Sample

NEW_YEAR_S = 1_893_456_000.0  # 2030-01-01T00:00:00Z


class HandClock(Clock):
    def __init__(self, now: float = 0.0) -> None:
        super().__init__()
        self.now, self.offset_s, self.is_set = now, NEW_YEAR_S, True

    def monotonic(self) -> float:
        return self.now

    def wall(self) -> float:
        return self.now + self.offset_s

    def synchronized(self) -> bool:
        return self.is_set

    def join(self, thread: threading.Thread, seconds: float) -> None:
        """No thread runs: the writer's turns are taken by hand."""


class Recording:
    def __init__(
        self, folder: Path, points: int = 126, clock: HandClock | None = None, **tables: Any
    ) -> None:
        given: dict[str, Any] = {
            "id": "a",
            "serial": {"port": "none"},
            "history": {},
            "cable": {"velocity_factor": 0.85},
        } | tables
        self.settings, self.clock = Settings(state_dir=folder, **given), clock or HandClock()
        self.recorder = Recorder(self.settings, StateFile(folder / "state.json"), self.clock, "run")
        self.plane, self.count = Plane("switch", "kit", "B1"), 0
        self.freq_hz = np.linspace(2.2e9, 2.7e9, points).round().astype(int).tolist()
        self.gamma = response(np.array(self.freq_hz), cable={"reflections": [(20, 0)], "antenna": {}})
        self._rng = np.random.default_rng(0)

    def swept(self, flags: int = 0, *, volts: bool = False) -> None:
        points, now = len(self.freq_hz), self.clock.now
        gamma = self.gamma + noise(self._rng, points, 5e-4)
        if volts:
            self._read(gamma.tolist(), flags)
        message: Any = {"seq": self.count, "freq_hz": self.freq_hz, "flags": [flags] * points}
        message |= {"re": gamma.real.tolist(), "im": gamma.imag.tolist()}
        self.recorder.sweep(Swept(message, now, self.plane, [25.0]))
        self.count += 1

    def _read(self, gammas: list[complex], flags: int) -> None:
        converted = []
        for freq_hz, gamma in zip(self.freq_hz, gammas, strict=True):
            volts = (0.3 * np.abs(gamma - np.array([1.6, 1.6j, -1.6, 3])) ** 2).round(6)
            sample = Sample(tuple(volts.tolist()), 25.0, 0)
            raw = Acquired(self.clock.wall(), self.clock.is_set, "B1", freq_hz, sample, self.clock.now)
            reading: Any = {
                "re": gamma.real,
                "im": gamma.imag,
                "u95": abs(gamma) / 50,
                "quality": flags,
                "cal": "c",
            }
            converted.append(Converted(raw, reading, 0.0, self.plane))
        self.recorder.readings([one.raw for one in converted], converted)

    def analysed(self, number: int, value: float | None, quality: int = 0) -> None:
        figures = dict.fromkeys((figure.field for figure in self.settings.figures["cable"]), value)
        self.recorder.result(Found("cable", {"seq": number, "quality": quality} | figures, self.clock.now))

    def wait(self, seconds: float) -> None:
        self.recorder.tick(self.clock.now)
        self.recorder.writer.write_what_is_due()
        self.clock.now += seconds
        self.recorder.follow_clock(self.clock.now)

    def run(self, seconds: float, interval_s: float = 10, *, volts: bool = False) -> None:
        for _ in range(round(seconds / interval_s)):
            self.swept(volts=volts)
            self.analysed(self.count - 1, self._rng.normal(0.2, 0.001))
            self.wait(interval_s)

    def alarm(self, name: str, cause: str | None) -> None:
        self.recorder.state(f"alarm/{name}", {"cause": cause, "time": rfc3339(self.clock.wall())})

    def stop(self) -> None:
        self.recorder.close("on request")
        self.recorder.writer.write_what_is_due()

    def table(self, query: Query) -> list[Line]:
        found = lines(self.recorder.events_record, self.recorder.history, query, self.clock.wall())
        return [line for block in found if block for line in block[1]]
