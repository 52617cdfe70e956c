"""The answer to a command as a verdict and a few lines, for a person at a terminal."""

from collections.abc import Callable, Collection, Iterator
from functools import partial

from daemon.alarms.wording import ranges
from daemon.cli.display import to_the_second
from daemon.mqtt.client import Payload

_MOST_LISTED = 3
_MOST_ROWS = 12


def _frequencies(number: int) -> str:
    """Returns "1 frequency", "2 frequencies" and so on."""
    return f"{number} {'frequency' if number == 1 else 'frequencies'}"


def _band(frequencies: Collection[int]) -> str:
    """Describes frequencies in words: the only one, or their count and their range."""
    where = ranges(frequencies, ())
    return f"{len(frequencies)} frequencies within {where}" if len(frequencies) > 1 else where


def _first(lines: list[str], most: int) -> list[str]:
    """Returns the first `most` lines and a count of the rest, or all of them if that is no longer."""
    return lines if len(lines) <= most + 1 else [*lines[:most], f"And {len(lines) - most} more: see --json."]


def _about(calibration: Payload) -> Iterator[str]:
    """Yields lines on a calibration's board, band, plane, uncertainty, failures and warnings."""
    yield f"Calibration {calibration['id']}, of board {calibration['board_serial'] or 'unknown'}."
    yield f"It covers {_band(calibration['frequencies_hz'])}. Plane: {calibration['plane']}."
    if (typical := calibration.get("u95_typical")) and (worst := calibration.get("u95_worst")):
        yield f"Γ is uncertain by {typical:.2g} for a typical load, and by {worst:.2g} at worst (u95)."
    failures = [f"Failed at {ranges([int(hz)], ())}: {why}" for hz, why in calibration["failures"].items()]
    yield from _first(failures, _MOST_LISTED)
    yield from _first([f"Warning: {warning}" for warning in calibration["warnings"]], _MOST_ROWS)


def count_solved(calibration: Payload) -> str:
    """Returns a sentence on how many of the frequencies were calibrated."""
    solved = len(calibration["frequencies_hz"])
    return f"Calibrated {solved} of {solved + len(calibration['failures'])} frequencies."


def _recalibrate(calibration: Payload) -> Iterator[str]:
    """Yields the summary of a new calibration."""
    yield f"{count_solved(calibration)} The new calibration is in use."
    yield from _about(calibration)


def _activated(verdict: str, calibration: Payload) -> Iterator[str]:
    """Yields `verdict`, and then the lines on the calibration that is now in use."""
    yield verdict
    yield from _about(calibration)


def _verify(data: Payload) -> Iterator[str]:
    """Yields the summary of a verification that passed. One that fails is an error, and has no data."""
    checks = data["checks"]
    worst = max(checks, key=lambda check: check["error"] / check["limit"])
    loads = dict.fromkeys(check["load"] for check in checks)
    yield f"Passed: all {len(checks)} checks of calibration {data['cal']} are within their limits."
    yield f"It read {', '.join(loads)} at {_band({check['freq_hz'] for check in checks})}."
    yield (
        f"Nearest to its limit is {worst['load']} at {ranges([worst['freq_hz']], ())}: "
        f"Γ is off by {worst['error']:.4f}, and the limit is {worst['limit']:.4f}."
    )


def _baseline(data: Payload) -> Iterator[str]:
    """Yields the summary of the baseline that is now stored, and how far it is from the last."""
    if not data["baseline"]:
        yield "There is no baseline now."
        return
    taken = f", taken at {to_the_second(data['time'])}" if data["time"] else ""
    yield f"The baseline is now the sweep of {_frequencies(len(data['baseline']))}{taken}."
    if (change := data["largest_change"]) is not None:
        yield f"Γ differs by up to {change:.2g} from the one that it replaces."


def _references(data: Payload) -> Iterator[str]:
    """Yields the summary of a probe's new or restored references."""
    taken = f"of {to_the_second(data['time'])} are back" if data.get("time") else "are stored"
    yield f"The references {taken}: {_band(data['frequencies_hz'])}, with water at {data['temp_c']:g} °C."
    yield from (f"Warning: {warning}" for warning in data.get("warnings", ()))


def _configure(data: Payload) -> Iterator[str]:
    """Yields the summary of what is now polled, with a warning of uncalibrated frequencies."""
    pace = f"every {data['interval_s']:g} s" if data["interval_s"] else "as fast as the link allows"
    yield f"Polling {_band(data['frequencies_hz'])}, {pace}."
    if absent := data["uncalibrated_hz"]:
        where = ranges(absent, data["frequencies_hz"])
        yield f"Warning: there is no calibration, and so no Γ, at {where}: run `sixport ctl recalibrate`."


def _calibrations(data: Payload) -> Iterator[str]:
    """Yields the list of stored calibrations, with a star at the active one."""

    def row(one: Payload) -> str:
        if damage := one.get("damaged"):
            return f"DAMAGED: {damage}"
        counts = {"failed": len(one["failures"]), "warnings": len(one["warnings"])}
        return ", ".join(
            [
                f"board {one['board_serial'] or 'unknown'}",
                f"plane {one['plane']}",
                _frequencies(len(one["frequencies_hz"])),
                *(f"{what}: {number}" for what, number in counts.items() if number),
            ]
        )

    stored, active = data["calibrations"], data["active"]
    yield f"Stored calibrations: {len(stored)}, newest first. In use: {active or 'none'}."
    rows = [f"{'*' if one['id'] == active else ' '} {one['id']}  {row(one)}" for one in stored]
    yield from _first(rows, _MOST_ROWS)


def _raw(data: Payload) -> Iterator[str]:
    """Yields a heading, and the detectors' volts at the first few frequencies."""

    def row(reading: Payload) -> str:
        volts = " ".join(f"{one:10.6f}" for one in reading["volts"])
        return f"{reading['freq_hz'] / 1e6:10.3f} MHz {volts} V" + "  flagged" * bool(reading["flags"])

    readings = data["readings"]
    flagged, newest = sum(bool(one["flags"]) for one in readings), max(one["time"] for one in readings)
    yield (
        f"The detectors' volts at {_frequencies(len(readings))}, up to {to_the_second(newest)}. "
        f"Clipped or not locked: {flagged or 'none'}."
    )
    yield from _first(list(map(row, readings)), _MOST_ROWS)


def _continue(data: Payload) -> Iterator[str]:
    """Yields the line that confirms an answer to a waiting job."""
    yield f"The daemon has your answer for the load {data['load']}. `sixport ctl status` shows what is next."


def _cancel(data: Payload) -> Iterator[str]:
    """Yields the line that names the cancelled job."""
    yield f"Cancelled the running {data['cancelled']}."


_SUMMARIES: dict[str, Callable[[Payload], Iterator[str]]] = {
    "recalibrate": _recalibrate,
    "rollback": partial(_activated, "Rolled back."),
    "import": partial(_activated, "Imported, and in use."),
    "verify": _verify,
    "baseline": _baseline,
    "references": _references,
    "configure": _configure,
    "calibrations": _calibrations,
    "raw": _raw,
    "continue": _continue,
    "cancel": _cancel,
}


def summary_of(command: str, data: Payload) -> list[str] | None:
    """Returns the lines that sum up a command's answer, or None if the answer should be shown whole.

    That is when the command has no summary, or the answer lacks a field, as an earlier release's may.
    """
    try:
        return list(_SUMMARIES[command](data))
    except (LookupError, TypeError, ValueError):
        return None
