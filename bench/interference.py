"""Γ through a foreign wave, in the real daemon, with the load moving over the chart."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from bench.days import FREQUENCIES, Day, plant_board
from bench.figures import show
from sim.config import ForeignConfig
from tests.support.moving import MovingDevice
from tests.support.plant import gamma, wait_for
from tests.support.rig import Rig

_BOARDS, _READINGS = 3, 900
_WAVES = {
    "none": None,
    "a carrier at −10 dB": ForeignConfig(),
    "bursts of noise at −10 dB": ForeignConfig(kind="noise", duty=0.5),
    "a carrier at −5 dB": ForeignConfig(level_db=-5),
    "bursts of noise at −5 dB": ForeignConfig(level_db=-5, kind="noise", duty=0.5),
    "a carrier at 0 dB": ForeignConfig(level_db=0),
}


def _run(rig: Rig, wave: ForeignConfig | None, *, take_out: bool) -> tuple[Day, list[float]]:
    device = MovingDevice(rig.board, 0.7)
    rig.board.foreign, rig.server.on_request = wave, device.on_request
    mqtt = rig.start(interference={}) if take_out else rig.start()
    run = mqtt.latest["health"]["run"]
    wait_for(lambda: mqtt.readings[-1]["run"] == run and mqtt.readings[-1]["seq"] >= _READINGS)
    rig.daemon.stop()
    heard: list[dict[str, Any]] = [one for one in mqtt.readings[:] if one["run"] == run][:_READINGS]
    truth, _ = device.truth_of(heard)
    errors = np.abs([gamma(one) if one["u95"] else np.nan for one in heard] - truth)
    u95, quality = np.array([one["u95"] for one in heard], float), np.array([one["quality"] for one in heard])
    levels = [one["foreign_db"] for one in heard if one.get("foreign_db") is not None]
    return Day(errors, u95, quality, np.zeros(len(heard))), levels


def main() -> None:
    print("Foreign waves: share at quality 0, RMS error, share within u95, worst error of the level")
    runs: dict[str, list[tuple[Day, list[float]]]] = {}
    for seed in range(_BOARDS):
        with tempfile.TemporaryDirectory() as scratch, Rig(Path(scratch), board=plant_board(seed)) as rig:
            # A retried request would move the device before its first answer is taken.
            rig.daemon.configure(
                measure={"frequencies_hz": FREQUENCIES, "interval_s": 0.005}, serial={"timeout_s": 20}
            )
            rig.start(calibration={"on_first_start": True}, tracking={"interval_s": 0.5}).fresh(1)
            rig.daemon.stop()
            runs.setdefault("plain", []).append(_run(rig, None, take_out=False))
            for name, wave in _WAVES.items():
                runs.setdefault(name, []).append(_run(rig, wave, take_out=True))
    plain = Day.joined([day for day, _ in runs.pop("plain")])
    show("none, without [interference]", f"{plain.good_share:.0%}, {plain.rms:.4f}, {plain.within(1):.0%}")
    for name, parts in runs.items():
        day, wave = Day.joined([day for day, _ in parts]), _WAVES[name]
        off_db = (
            max((abs(db - wave.level_db) for _, levels in parts for db in levels), default=0) if wave else 0
        )
        accuracy = f"{day.rms:.4f}, {day.within(1):.0%}" if day.good_share else "–, –"
        figures = f"{day.good_share:.0%}, {accuracy}, {off_db:.1f} dB"
        if wave is None:
            show(name, figures, "1.3 times the above", day.rms <= 1.3 * plain.rms)
        elif wave.level_db == -10:
            met = day.good_share >= 0.9 and day.rms <= 0.006 and day.within(1) >= 0.9 and off_db <= 2.5
            show(name, figures, "90 %, 0.006, 90 %, 2.5", met)
        else:
            show(name, figures, "right or flagged", not day.good_share or day.within(3) == 1)


if __name__ == "__main__":
    main()
