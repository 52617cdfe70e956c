"""Readings as lines of text for a terminal."""

import math
from collections.abc import Mapping
from typing import Any

from calib import Quality

HEADER = f"{'time (UTC)':<12} {'MHz':>9} {'Γ':>17} {'u95':>7} {'RL dB':>6} {'VSWR':>6}"


def printable(text: object) -> str:
    """Replaces each unprintable character by "?", so that text from outside cannot drive the terminal."""
    return "".join(character if character.isprintable() else "?" for character in str(text))


def to_the_second(time: str) -> str:
    """Drops the fraction of a second from a time that the daemon has given."""
    return f"{time[:19]}Z"


def _number(value: float | None, width: int, decimals: int) -> str:
    """Formats a number, or a dash for None, right-aligned in `width` characters."""
    return f"{'-':>{width}}" if value is None else f"{value:{width}.{decimals}f}"


def gamma_text(gamma: complex) -> str:
    return f"{gamma.real:+.4f} {gamma.imag:+.4f}j"


def quality_text(quality: int) -> str:
    """Returns the names of the flags that are set, with commas between, or "good"."""
    return ",".join(str(flag.name).lower() for flag in Quality if quality & flag) or "good"


def reading_text(reading: Mapping[str, Any]) -> str:
    """Formats a reading as one line under `HEADER`."""
    gamma = "-" if reading["re"] is None else gamma_text(complex(reading["re"], reading["im"]))
    return (
        f"{reading['time'][11:23]:<12} {reading['freq_hz'] / 1e6:9.3f} {gamma:>17} "
        f"{_number(reading['u95'], 7, 4)} {_number(reading['return_loss_db'], 6, 2)} "
        f"{_number(reading['vswr'], 6, 2)}"
    )


def time_left(seconds: object) -> str:
    """Returns "about … left" for a whole number of seconds, and "" for anything else."""
    if not isinstance(seconds, int):
        return ""
    return f"about {seconds} s left" if seconds < 100 else f"about {round(seconds / 60)} min left"


def figure_text(value: float | None, u95: float | None, unit: str) -> str:
    """Formats "value ± u95 unit" to the digits that the uncertainty leaves, or "-" if either is None."""
    if value is None or u95 is None:
        return "-"
    size, unit = (1e6, "MHz") if unit == "Hz" else (1.0, unit)
    decimals = min(
        9, max(0, -math.floor(math.log10(max((u95 or abs(value) / 1000 or size) / size / 3, 1e-9))))
    )
    return f"{value / size:.{decimals}f} ± {u95 / size:.{decimals}f} {unit}"
