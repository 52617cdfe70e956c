"""How soon the drift alarm rises, and that it does not on a healthy board. All simulated."""

import tempfile
from pathlib import Path

import numpy as np

from bench.figures import show
from calib import Calibration
from calib.formats import calibration as calibration_file
from daemon.measuring.drift import DriftMonitor
from daemon.payloads import encode
from sim import Board
from tests.support.day import simulate_day
from tests.support.rig import Rig

_HEALTHY_READINGS = 1_000_000
_BLOCK = 10_000


def calibrate_once(folder: Path) -> Path:
    folder.mkdir()
    with Rig(folder) as rig:
        mqtt = rig.start()
        mqtt.ok("recalibrate")
        (folder / "cal.json").write_bytes(encode(mqtt.ok("export")))
    return folder / "cal.json"


def _readings_until_alarm(board: Board, calibration: Calibration, limit: int) -> int | None:
    """The load wanders over the whole Smith chart, slowly enough to dwell wherever the fit is worst."""
    monitor = DriftMonitor()
    for start in range(0, limit, _BLOCK):
        numbers = np.arange(start, min(limit, start + _BLOCK))
        freq_hz = np.resize(calibration.frequencies, len(numbers))
        volts = []
        for freq, gamma in zip(
            freq_hz, np.sin(numbers / 7919 + 0.5) * np.exp(1j * numbers / 1000), strict=True
        ):
            board.dut = complex(gamma)
            volts.append(board.measure(int(freq)).volts)
        residuals = calibration.measure(freq_hz, np.array(volts)).residual
        for number, freq, residual in zip(
            numbers.tolist(), freq_hz.tolist(), residuals.tolist(), strict=True
        ):
            monitor.add(freq, residual)
            if monitor.drifting:
                return int(number) + 1
    return None


def main() -> None:
    print("Drift")
    with tempfile.TemporaryDirectory() as scratch:
        stored = calibrate_once(Path(scratch, "first"))
        calibration, board = calibration_file.load(stored), Board()
        alarm = _readings_until_alarm(board, calibration, _HEALTHY_READINGS)
        show("healthy board, moving load, 1,000,000 readings", f"alarm at {alarm}", "none", alarm is None)
        for detector in range(4):
            board.gains = [1.02 if index == detector else 1.0 for index in range(4)]
            alarm = _readings_until_alarm(board, calibration, 1000)
            show(
                f"readings to the alarm, detector {detector + 1} up 2 %",
                f"{alarm}",
                "≤ 100",
                (alarm or 999) <= 100,
            )
        for policy in (True, False):
            label = f"day of 15–55 °C, policy {'on' if policy else 'off'}"
            folder = Path(tempfile.mkdtemp(dir=scratch))
            with Rig(folder, stored) as rig:
                day = simulate_day(rig, policy=policy, steps=96)
            worst = day.worst_good_error
            show(
                f"{label}: worst quality-0 error",
                f"{worst:.4f}",
                "≤ 0.02" * policy,
                worst <= 0.02 if policy else None,
            )
            show(f"{label}: worst error of all", f"{day.worst_error:.4f}")
            show(f"{label}: quality 0, calibrations", f"{day.good_share:.0%}, {day.calibrations}")


if __name__ == "__main__":
    main()
