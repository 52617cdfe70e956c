"""What the main loop tells an output. No method may block."""

from collections.abc import Mapping
from typing import Any

from daemon.payloads import Reading
from daemon.sensing.results import Found


class Output:
    """The base of all outputs. The main loop calls its methods, which by default do nothing."""

    @property
    def spool_problem(self) -> str | None:
        """The text for the alarm if the output's own spool has a fault, or None."""
        return None

    @property
    def problem(self) -> str | None:
        """The reason why the output cannot deliver, or None."""
        return None

    @property
    def counters(self) -> dict[str, int]:
        """The counts that the output adds to `health.counters`."""
        return {}

    def reading(self, reading: Reading, now: float) -> None:
        """Takes each reading, in order."""

    def result(self, found: Found, now: float) -> None:
        """Takes each result of a sweep's analysis, in order."""

    def state(self, topic: str, payload: Mapping[str, Any]) -> None:
        """Takes each change of `health`, `calibration` or an `alarm/<name>`."""

    def plane_changed(self) -> None:
        """Takes note that all values so far are of another plane than the active calibration's."""

    def tick(self, now: float) -> None:
        """Does the output's periodic work, at each turn of the main loop."""

    def close(self, now: float) -> None:
        """Finishes the output's work and frees what it holds, once, when the daemon stops."""
