"""What the main loop tells an output. No method may block."""

from collections.abc import Mapping
from typing import Any

from daemon.payloads import Reading
from daemon.sensing.results import Found


class Output:
    @property
    def spool_problem(self) -> str | None:
        return None

    @property
    def problem(self) -> str | None:
        """Why it cannot deliver."""
        return None

    @property
    def counters(self) -> dict[str, int]:
        """What it adds to `health.counters`."""
        return {}

    def reading(self, reading: Reading, now: float) -> None:
        """Each reading, in order."""

    def result(self, found: Found, now: float) -> None:
        """Each result of a sweep, in order."""

    def state(self, topic: str, payload: Mapping[str, Any]) -> None:
        """Each change of `health`, `calibration` or an `alarm/<name>`."""

    def plane_changed(self) -> None:
        """What it has been given so far is of another plane than the calibration that is now active."""

    def tick(self, now: float) -> None:
        """Each turn of the main loop."""

    def close(self, now: float) -> None:
        """Once, at the end."""
