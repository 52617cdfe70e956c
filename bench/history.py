"""What the record costs: bytes written a day, its size after a year, and the time to read that back."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from bench.figures import show
from bench.recording import HandClock, Recording
from sim import Board, BoardConfig
from tests.support.plant import sixport
from tests.support.rig import Rig

_DAY_S, _BEFORE_S = 86400, 180
_FLAPPING_TURNS = (1, 11, 23, 37, 61)  # half-minutes between an alarm's changes
_WITHOUT_AND_WITH: tuple[dict[str, dict[str, str]], ...] = ({}, {"history": {}})


def _bytes_a_day(feeder: Recording, *, flapping: bool) -> float:
    """All that the process hands to `write`, the journal included."""
    before = psutil.Process().io_counters().write_chars
    for turn in range(_DAY_S // 30):
        for number, turns in enumerate(_FLAPPING_TURNS if flapping else ()):
            cause = "Largest change 0.04, above 0.03, at 12.0 m"
            feeder.alarm(f"fault{number}", cause if turn // turns % 2 else None)
        feeder.run(30, volts=True)
    return float(psutil.Process().io_counters().write_chars - before)


def year(folder: Path, max_mb: int) -> None:
    """Most of it has one sweep an hour: an hour's row is as large whatever their number."""
    clock = HandClock()
    clock.offset_s = time.time() - 366 * _DAY_S
    feeder = Recording(folder, clock=clock, history={"max_mb": max_mb})
    feeder.run(350 * _DAY_S, 3600)
    feeder.run(14 * _DAY_S, 60)
    for flapping in (False, True):
        written = _bytes_a_day(feeder, flapping=flapping) / 1e6
        label = f"written a day, cap {max_mb} MB" + ", five alarms flap" * flapping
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


def _gaps_ms(rig: Rig, during: Callable[[], object]) -> str:
    """Between two requests at the board."""
    times: list[float] = []
    rig.server.on_request = lambda _: times.append(time.monotonic())
    during()
    gaps = 1e3 * np.diff(times[:])
    return f"mean {gaps.mean():.1f} ms, 99.9 % under {np.quantile(gaps, 0.999):.0f} ms"


def _ask_for_a_year(rig: Rig) -> None:
    done = sixport("ctl", "history", "trend", "--config", rig.daemon.config_path)
    assert done.stdout.count("\n") > 8000, done.stderr


def beside_polling(folder: Path) -> None:
    """The real daemon polls flat out at 115200 baud, with and without [history], and an alarm rises."""
    feeder = {"frequencies_hz": np.linspace(2.2e9, 2.7e9, 126).tolist(), "interval_s": 0}
    with Rig(folder) as rig:
        rig.start(measure=feeder).ok("recalibrate")
        rig.daemon.stop()
    with Rig(folder, None, Board(BoardConfig(baud=115200))) as rig:
        rig.daemon.configure(measure=feeder, alarms={"match": {"quantity": "vswr", "above": 5}})
        rig.mqtt.close()  # a listener in this process would slow the simulator
        resident = []
        for tables in _WITHOUT_AND_WITH:
            rig.board.dut = 0.3
            shutil.copy(folder / "history.db", rig.daemon.state)
            rig.daemon.start(**tables)
            time.sleep(_BEFORE_S)
            rig.board.dut = 0.8
            show("polling" + " with [history]" * bool(tables), _gaps_ms(rig, partial(time.sleep, 15)))
            if tables:
                show("  during a query over a year", _gaps_ms(rig, partial(_ask_for_a_year, rig)))
            resident.append(psutil.Process(rig.daemon.pid).memory_info().rss / 1e6)
            rig.daemon.stop()
        added = resident[1] - resident[0]
        show("memory that [history] adds", f"{added:.1f} MB", "≤ 5 MB", added <= 5)


def main() -> None:
    print("History: the 126-point feeder")
    for max_mb in (20, 200):
        with tempfile.TemporaryDirectory() as folder:
            year(Path(folder), max_mb)
            read_back(Path(folder))
            if max_mb == 200:
                beside_polling(Path(folder))


if __name__ == "__main__":
    main()
