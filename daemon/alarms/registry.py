"""The state of every alarm, which is logged and published when it changes and at no other time."""

import logging
from collections.abc import Callable, Collection, Mapping
from typing import Any

from daemon.runtime.clock import Clock, rfc3339
from daemon.settings import ThresholdSettings

log = logging.getLogger(__name__)

RESERVED = ("board", "calibration", "client_id", "device_away", "drift", "spool", "storage", "verify")
# In the order of the Modbus map, so new ones go last.
BUILT_IN = (
    *RESERVED,
    "tracking",
    "detector",
    "delivery",
    "configuration",
    "analysis",
    "quality",
    "blind",
    "policy",
    "interference",
    "history",
)


def built_in_name(name: str, users: Collection[str]) -> str:
    """Returns the name under which a built-in alarm is published, given the names of the user's alarms.

    A user's alarm may be older than the built-in one of its name. It keeps the name, and the built-in one
    gets a suffix.
    """
    return f"{name}.built-in" if name in users else name


class Alarms:
    """Keeps every alarm's state. `users` names the user's own, and may map each to its label and remedy."""

    def __init__(
        self, retain: Callable[[str, Mapping[str, Any]], None], clock: Clock, users: Collection[str] = ()
    ) -> None:
        self._users = users
        self._retain = retain
        self._clock = clock
        self._causes: dict[str, str | None] = {}
        self._details: dict[str, dict[str, Any]] = {}
        self._onsets: dict[str, str] = {}

    @property
    def active(self) -> list[str]:
        """The names of the alarms that are raised, in sorted order."""
        return sorted(name for name, cause in self._causes.items() if cause)

    def set_built_in(self, name: str, cause: str | None, remedy: str | None = None) -> None:
        """Raises a built-in alarm, or clears it if `cause` is None, under a name that no user's alarm has."""
        self.set(built_in_name(name, self._users), cause, remedy=remedy)

    def has_said(self, built_in: str) -> bool:
        """Says whether this run has published that built-in alarm yet, raised or clear."""
        return built_in_name(built_in, self._users) in self._causes

    def onset(self, name: str) -> str | None:
        """Returns when the alarm last rose or cleared, in RFC 3339, or None if this run has not set it."""
        return self._onsets.get(name)

    def set(
        self,
        name: str,
        cause: str | None,
        onset: str | None = None,
        *,
        frequencies_hz: list[int] | None = None,
        unknown: bool = False,
        remedy: str | None = None,
    ) -> None:
        """Raises an alarm with this cause, or clears it with None, and publishes it if that is a change.

        The first call always publishes, to replace what an earlier run left retained. `onset` is for an alarm
        that has stood since an earlier run, and `unknown` for one that cannot judge.
        """
        given = {"frequencies_hz": frequencies_hz, "unknown": unknown, "remedy": remedy}
        if isinstance(self._users, Mapping) and isinstance(own := self._users.get(name), ThresholdSettings):
            given |= {"remedy": cause and own.remedy, "label": own.label}
        details = {key: value for key, value in given.items() if value}
        if name in self._causes and (cause, details) == (self._causes[name], self._details[name]):
            return
        if cause and cause != self._causes.get(name):
            log.warning("alarm %s: %s", name, cause)
        elif self._causes.get(name) and not cause:
            log.info("alarm %s has cleared", name)
        if name not in self._causes or bool(cause) != bool(self._causes[name]):
            self._onsets[name] = onset or rfc3339(self._clock.wall())
        self._causes[name], self._details[name] = cause, details
        self._retain(
            f"alarm/{name}", {"active": bool(cause), "cause": cause, "time": self._onsets[name]} | details
        )
