"""Decides when the daemon checks or recalibrates without being asked."""

import math

from daemon.runtime.pacing import Backoff, Hold
from daemon.settings import PolicySettings

_LONGEST_BACKOFF = 16  # times min_interval_s


class Policy:
    """Watches for drift, a change of temperature, age and missing frequencies, and says when to act."""

    def __init__(self, settings: PolicySettings) -> None:
        self.reason: str | None = None  # to act, whether or not it is time yet
        self._settings = settings
        self._hold = Hold(settings.hold_s)
        self._backoff = Backoff(settings.min_interval_s, _LONGEST_BACKOFF * settings.min_interval_s)
        self._not_before = -math.inf
        self._checked_at = -math.inf
        self._reference_c: float | None = None

    def rebase(self, temp_c: float | None, age_s: float, now: float) -> None:
        """Starts over from a calibration or a passed check, which was made `age_s` ago at `temp_c`.

        Counting from its age carries the rate limit over restarts.
        """
        self._reference_c = temp_c
        self._checked_at = now - max(0.0, age_s)
        self._backoff.reset()
        self._not_before = self._checked_at + self._settings.min_interval_s

    def trigger(
        self, *, drifting: bool, temp_c: float | None, now: float, lacking: bool = False
    ) -> str | None:
        """Returns the reason to act now, or None if there is none or it is too soon.

        A reason that is returned counts as an attempt, and each doubles the wait until `rebase` is called.
        `lacking` is whether a frequency is polled that the calibration was never made for.
        """
        reason = self.reason = self._reason(drifting, temp_c, now, lacking)
        if not self._hold.lasted(reason is not None, now) or now < self._not_before:
            return None
        self._not_before = now + self._backoff.next_delay()
        return reason

    def _reason(self, drifting: bool, temp_c: float | None, now: float, lacking: bool) -> str | None:
        """Names the first reason to act that holds, whether or not it is time yet, or returns None."""
        settings = self._settings
        if settings.action == "off":
            return None
        if drifting and settings.on_drift:
            return "drift"
        known = temp_c is not None and self._reference_c is not None
        change_c = abs((temp_c or 0) - (self._reference_c or 0)) if known else 0
        if settings.temp_change_c and change_c >= settings.temp_change_c:
            return "temperature"
        if settings.max_age_s and now - self._checked_at >= settings.max_age_s:
            return "age"
        return "frequencies" if lacking and settings.action == "recalibrate" else None
