"""Named conditions, logged and published when they change and at no other time."""

import logging
from collections.abc import Callable, Collection, Mapping
from typing import Any

from daemon.clock import Clock, rfc3339

log = logging.getLogger(__name__)

RESERVED = ("board", "calibration", "client_id", "device_away", "drift", "spool", "storage", "verify")
BUILT_IN = (*RESERVED, "tracking", "detector", "delivery", "configuration", "analysis")


class Alarms:
    def __init__(
        self, retain: Callable[[str, Mapping[str, Any]], None], clock: Clock, users: Collection[str] = ()
    ) -> None:
        self._users = users
        self._retain = retain
        self._clock = clock
        self._causes: dict[str, str | None] = {}
        self._frequencies: dict[str, list[int] | None] = {}
        self._onsets: dict[str, str] = {}

    @property
    def active(self) -> list[str]:
        return sorted(name for name, cause in self._causes.items() if cause)

    def set_built_in(self, name: str, cause: str | None) -> None:
        """A user's alarm may be older than the built-in one of its name, and keeps that name."""
        self.set(f"{name}.built-in" if name in self._users else name, cause)

    def onset(self, name: str) -> str | None:
        return self._onsets.get(name)

    def set(
        self,
        name: str,
        cause: str | None,
        onset: str | None = None,
        *,
        frequencies_hz: list[int] | None = None,
    ) -> None:
        """None clears it. The first call always publishes, to replace what an earlier run left retained.

        `onset` is for an alarm that has stood since an earlier run.
        """
        if name in self._causes and (cause, frequencies_hz) == (self._causes[name], self._frequencies[name]):
            return
        if cause and cause != self._causes.get(name):
            log.warning("alarm %s: %s", name, cause)
        elif self._causes.get(name) and not cause:
            log.info("alarm %s has cleared", name)
        if not (cause and self._causes.get(name)):
            self._onsets[name] = onset or rfc3339(self._clock.wall())
        self._causes[name], self._frequencies[name] = cause, frequencies_hz
        where = {"frequencies_hz": frequencies_hz} if frequencies_hz else {}
        self._retain(
            f"alarm/{name}", {"active": bool(cause), "cause": cause, "time": self._onsets[name]} | where
        )
