"""A daemon's health, for a person and for a script."""

from collections.abc import Iterator, Mapping
from typing import Any

from daemon.cli.display import to_the_second
from daemon.cli.exits import FAILED, PARTIAL

State = Mapping[str, Mapping[str, Any]]
_TRACKING = {
    "tracking": "correcting for drift",
    "off": "off, so drift is not corrected",
    "lost": "lost: the board has changed by more than drift",
    "unchecked": "unchecked: no recent check against the internal loads",
}


def exit_code(state: State) -> int:
    """Returns the exit code of `ctl status`: 1 if the daemon is not measuring, 3 at an alarm, else 0."""
    health = state.get("health")
    if state.get("status", {}).get("state") != "online" or not health:
        return FAILED
    if (
        health["board"]["link"] != "up"
        or health["mode"] in ("uncalibrated", "waiting_for_device")
        or "device_away" in health["alarms"]
    ):
        return FAILED
    return PARTIAL if health["alarms"] else 0


def _board(board: Mapping[str, Any]) -> str:
    """Describes the board's serial, link and temperature.

    With the link down, the temperature is an old one and the serial may be merely unknown, so less is said.
    """
    serial, link = board["serial"], f"link {board['link']}"
    if board["link"] != "up":
        return f"{serial}, {link}" if serial else link
    warmth = "" if board["temp_c"] is None else f", {board['temp_c']:.1f} °C"
    return f"{serial or 'no serial number'}, {link}{warmth}"


def _calibration(calibration: Mapping[str, Any], health: Mapping[str, Any]) -> str:
    """Describes the active calibration: its id, its age, and whether it is unusable on this board."""
    if not calibration.get("id"):
        return "none"
    unused = "; not used, since it is of another board" * ("uncalibrated" in health.get("conditions", ()))
    return f"{calibration['id']}, {calibration['age_s'] / 86400:.1f} days old{unused}"


def _tracking(tracking: Mapping[str, Any]) -> str:
    """Describes the state of drift tracking, with the last miss if there is one."""
    if tracking["state"] == "unavailable":
        return f"unavailable: {tracking['problem'] or 'no reading has come from the board yet'}"
    state, miss = _TRACKING.get(tracking["state"], tracking["state"]), tracking["miss"]
    return f"{state}; Γ was off by {miss:g} before the last correction" if miss else state


def lines(state: State) -> Iterator[tuple[str, str]]:
    """Yields (label, text) for each line of `ctl status`."""
    online, health = state.get("status", {}).get("state", "unknown to this broker"), state.get("health")
    if online != "online" or not health:
        yield "daemon", f"{online}; last heard at {health['time']}" if health else online
        return
    calibration, spool = state.get("calibration", {}), health["spool"]
    yield "daemon", f"{health['mode'].replace('_', ' ')}, up for {health['uptime_s'] / 3600:.1f} h"
    if version := health.get("version"):
        yield "version", version
    if status := health.get("status"):  # a daemon of an earlier release has none
        yield "status", f"{status} ({', '.join(health['conditions'])})".removesuffix(" ()").replace("_", " ")
    yield "board", _board(health["board"])
    yield "calibration", _calibration(calibration, health)
    if plane := calibration.get("plane"):
        yield "plane", plane
    if taken := health.get("baseline_time"):
        yield "baseline", f"taken at {to_the_second(taken)}"
    yield "fixture", health.get("fixture") or "none"
    if tracking := health.get("tracking"):
        yield "tracking", _tracking(tracking)
    yield (
        "readings",
        f"{health['counters']['readings']} taken, {spool['stored']} waiting, {spool['dropped']} dropped",
    )
    if job := health.get("job"):
        yield "job", job["command"] + (f", waiting for {job['awaits']}" if job["awaits"] else "")
    for name in health["alarms"]:
        alarm = state.get(f"alarm/{name}", {})
        title = f"{label} ({name})" if (label := alarm.get("label")) else name
        yield "ALARM", f"{title}: {alarm.get('cause')}"
        if remedy := alarm.get("remedy"):
            yield "  remedy", remedy
