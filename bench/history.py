"""What the record costs: bytes written a day, its size after a year, and the time to read that back."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from bench.figures import show
from bench.recording import Recording

_DAY_S = 86400


def _bytes_a_day(feeder: Recording, *, flapping: bool) -> float:
    """All that the process hands to `write`, the journal included."""
    before = psutil.Process().io_counters().write_chars
    for turn in range(_DAY_S // 30):
        if flapping:
            feeder.alarm("fault", "Largest change 0.04, above 0.03, at 12.0 m" if turn % 2 else None)
        feeder.run(30, volts=True)
    return float(psutil.Process().io_counters().write_chars - before)


def year(folder: Path, max_mb: int) -> None:
    """Most of it has a sweep every 20 minutes: an hour's row is as large whatever their number."""
    feeder = Recording(folder, history={"max_mb": max_mb})
    feeder.run(350 * _DAY_S, 1200)
    feeder.run(14 * _DAY_S, 60)
    for flapping in (False, True):
        written = _bytes_a_day(feeder, flapping=flapping) / 1e6
        label = f"written a day, cap {max_mb} MB" + ", an alarm flaps" * flapping
        show(label, f"{written:.1f} MB", "≤ 50 MB", written <= 50)
    feeder.stop()
    size = (folder / "history.db").stat().st_size / 1e6
    show("history.db after 366 days", f"{size:.1f} MB", f"≤ {max_mb} MB", size <= max_mb)


def read_back(folder: Path) -> None:
    (config := folder / "c.toml").write_text('state_dir = "."\n[history]\n')
    for label, flags in (("every figure", ()), ("one frequency", ("--frequency", "2.44GHz"))):
        began = time.monotonic()
        command = [
            sys.executable,
            "-m",
            "daemon",
            "history",
            "trend",
            "--config",
            str(config),
            "--step",
            "hour",
        ]
        rows = subprocess.run([*command, *flags], capture_output=True, check=True).stdout.splitlines()
        seconds, hours = time.monotonic() - began, len({row[:13] for row in rows[1:]})
        show(f"{hours} hours read back, {label}", f"{seconds:.2f} s", "< 2 s", seconds < 2)


def main() -> None:
    print("History: the 126-point feeder")
    for max_mb in (200, 20):
        with tempfile.TemporaryDirectory() as folder:
            year(Path(folder), max_mb)
            read_back(Path(folder))


if __name__ == "__main__":
    main()
