"""The real daemon's speed, memory and load, against the simulator on a pty and a local broker."""

import argparse
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import psutil

from bench.drift import calibrate_once
from bench.figures import show
from daemon.mqtt.embedded_broker import free_port
from hw.protocol import BITS_PER_BYTE
from sim import Board, BoardConfig
from tests.support.plant import wait_for
from tests.support.rig import RESONATOR, SWEEP, Rig

_BAUD = 115200
_WINDOW_S = 8.0
_FLAT_OUT = {"frequencies_hz": [1.8e9], "interval_s": 0}
_OUTAGES = 10
_WINDOWS_BY_DELAY_S = {0.002: (4,), 0.02: (4, 16)}
_SOLVING_S = 0.3  # a longer gap between two requests is the solver's


def _rate(rig: Rig) -> float:
    wait_for(rig.polls(100))
    count, began = rig.server.requests, time.monotonic()
    time.sleep(_WINDOW_S)
    return float((rig.server.requests - count) / (time.monotonic() - began))


def _resident_mb(rig: Rig) -> float:
    return psutil.Process(rig.daemon.pid).memory_info().rss / 1e6


def _lines(rig: Rig) -> tuple[str, str]:
    """A request and its reply."""
    # The sequence number starts at random; five digits is the common case, and four the least favourable.
    counts = " ".join(str(round(volts * 1e6)) for volts in rig.board.measure(1.8e9).volts)
    return "9999 MEAS 1800000000 dut 2 0 16*FFFF\n", f"9999 OK {counts} 2500 0*FFFF\n"


def _per_s(text: str) -> float:
    return _BAUD / BITS_PER_BYTE / len(text)


def _share(rig: Rig) -> tuple[float, str]:
    rate = _rate(rig)
    share = rate / _per_s("".join(_lines(rig)))
    return share, f"{share:.0%}, {rate:.0f}/s"


def _throttled(folder: Path, stored: Path) -> None:
    with Rig(folder, stored, Board(BoardConfig(baud=_BAUD))) as rig:
        rig.start(measure=_FLAT_OUT)
        share, text = _share(rig)
        show("share of what 115200 baud allows", text, "≥ 90 %", share >= 0.9)


def _delayed(folder: Path, stored: Path, delay_s: float, window: int) -> tuple[float, float, float]:
    """Readings a second, their share of what the replies allow, and the time to read all the loads."""
    board = Board(BoardConfig(baud=_BAUD, delay_s=delay_s, window=window))
    with Rig(Path(tempfile.mkdtemp(dir=folder)), stored, board) as rig:
        mqtt = rig.start(measure=_FLAT_OUT)
        rate = _rate(rig)
        mqtt.ok("configure", frequencies_hz=[1.8e9, 1.9e9, 2.0e9, 2.1e9, 2.2e9], interval_s=60)
        times: list[float] = []
        rig.server.on_request = lambda _: times.append(time.monotonic())
        mqtt.ok("recalibrate")
        busy_s = sum(later - one for one, later in pairwise(times) if later - one < _SOLVING_S)
        return rate, rate / _per_s(_lines(rig)[1]), busy_s


def _windowed(folder: Path, stored: Path) -> None:
    for delay_s, windows in _WINDOWS_BY_DELAY_S.items():
        alone, _, alone_s = _delayed(folder, stored, delay_s, 1)
        show(f"{delay_s * 1e3:g} ms each way, no window", f"{alone:.0f}/s; recalibration {alone_s:.1f} s")
        for window in windows:
            rate, share, busy_s = _delayed(folder, stored, delay_s, window)
            text = f"{rate:.0f}/s, {rate / alone:.2f}×, {share:.0%} of replies; recalibration {busy_s:.1f} s"
            if delay_s == min(_WINDOWS_BY_DELAY_S):
                show(f"  window={window}", text, "≥ 2.2×, 90 %", rate >= 2.2 * alone and share >= 0.9)
            else:
                show(f"  window={window}", text)


def _with_everything(folder: Path, stored: Path) -> None:
    """A sweep with two analyses, while every client that is let in asks as fast as it can."""
    with Rig(folder, stored) as rig:
        rig.start(measure=SWEEP).ok("recalibrate")
        rig.daemon.stop()
    with Rig(folder, None, Board(BoardConfig(baud=_BAUD))) as rig:
        rig.put_on(resonator=RESONATOR)
        web, modbus = free_port(), free_port()
        tables = {"sweep": {}, "resonance": {}, "cable": {"velocity_factor": 0.66}}
        rig.start(measure=SWEEP | {"interval_s": 0}, web={"port": web}, modbus={"port": modbus}, **tables)
        rig.mqtt.next("result/resonance")
        show("the same with a sweep, two analyses, the page and Modbus", _share(rig)[1])
        with subprocess.Popen([sys.executable, "-m", "bench.clients", str(web), str(modbus)]) as clients:
            try:
                show("  and clients that ask flat out", _share(rig)[1])
            finally:
                clients.kill()
        (worker,) = psutil.Process(rig.daemon.pid).children()
        show(
            "  resident: the daemon, the analysis",
            f"{_resident_mb(rig):.0f}, {worker.memory_info().rss / 1e6:.0f} MB",
        )


def _unthrottled(folder: Path, stored: Path) -> None:
    with Rig(folder, stored) as rig:
        rig.mqtt.close()  # a listener in this process would slow the simulator
        command = [sys.executable, "-m", "bench.bare_loop", rig.server.port, str(rig.broker.port)]
        with subprocess.Popen(command) as bare_loop:
            try:
                bare = _rate(rig)
            finally:
                bare_loop.kill()
        rig.daemon.start(measure=_FLAT_OUT)
        rate = _rate(rig)
        show("unthrottled: bare loop", f"{bare:.0f}/s")
        show("unthrottled: daemon", f"{rate:.0f}/s, {rate / bare:.0%}", "≥ 50 % of bare", rate >= bare / 2)
        spooled = rig.listen().state("health")["spool"]["stored"]
        show("unthrottled: readings that fell behind, into the spool", f"{spooled}")


def _at_rest(folder: Path, stored: Path) -> None:
    with Rig(folder, stored, Board(BoardConfig(window=4))) as rig:
        mqtt = rig.start(measure={"frequencies_hz": [1.8e9], "interval_s": 1}, mqtt={"health_interval_s": 10})
        mqtt.ok("recalibrate", linearize=True)
        process = psutil.Process(rig.daemon.pid)
        load = process.cpu_percent(interval=30)
        show("load at one reading a second", f"{load:.1f} % of a core", "< 1 %", load < 1)
        resident = _resident_mb(rig)
        show("resident after a recalibration", f"{resident:.1f} MB", "≤ 65 MB", resident <= 65)


def _many_frequencies(folder: Path, stored: Path) -> None:
    with Rig(folder, stored) as rig:
        mqtt = rig.start(measure={"frequencies_hz": [1.5e9 + 1e6 * k for k in range(1000)], "interval_s": 30})
        mqtt.send("recalibrate", {"id": "wide", "linearize": True})
        while not mqtt.latest["health"]["last_job"]:
            time.sleep(1)
        mqtt.fresh(1000)
        for label in ("after calibrating 1,000 frequencies", "restarted with that calibration"):
            resident = _resident_mb(rig) / 1.048576
            show(f"resident {label}", f"{resident:.1f} MiB", "≤ 85 MiB", resident <= 85)
            rig.daemon.stop()
            rig.start().fresh(500)


def _soak(folder: Path, stored: Path, readings: int) -> None:
    with Rig(folder, stored) as rig:
        rig.mqtt.close()
        cable, sizes = rig.cable(), []
        rig.daemon.start(measure=_FLAT_OUT)
        for _ in range(_OUTAGES):
            cable.cut()
            wait_for(rig.polls(readings // _OUTAGES // 10))
            cable.accepting = True
            for _ in range(9):
                wait_for(rig.polls(readings // _OUTAGES // 10))
            sizes.append(_resident_mb(rig))
        growth = sizes[-1] - sizes[1]
        show(
            f"resident over {readings:,} readings, {_OUTAGES} outages",
            f"{max(sizes):.1f} MB",
            "≤ 65 MB",
            max(sizes) <= 65,
        )
        show("growth from the second outage to the last", f"{growth:+.1f} MB", "< 1 MB", growth < 1)
        dropped = rig.listen().state("health")["spool"]["dropped"]
        show("readings dropped", f"{dropped}", "0", dropped == 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--readings", type=int, default=1_000_000, help="length of the memory run; 0 skips it"
    )
    readings = parser.parse_args().readings
    print("Daemon")
    with tempfile.TemporaryDirectory() as scratch:
        stored = calibrate_once(Path(scratch, "first"))
        for part in (_throttled, _windowed, _with_everything, _unthrottled, _at_rest, _many_frequencies):
            part(Path(tempfile.mkdtemp(dir=scratch)), stored)
        if readings:
            _soak(Path(tempfile.mkdtemp(dir=scratch)), stored, readings)


if __name__ == "__main__":
    main()
