"""A day from 15 to 55 °C and back, in accelerated time."""

import cmath
import math
from typing import NamedTuple

from tests.support.plant import gamma


class Day(NamedTuple):
    worst_good_error: float
    worst_error: float
    good_share: float
    calibrations: int


def simulate_day(rig, *, policy, steps):
    """Time stands still during a recalibration, which in a real day takes seconds."""
    rules = {"action": "recalibrate", "temp_change_c": 8, "hold_s": 0, "min_interval_s": 0.01}
    rig.board.temp_c = 15.0
    mqtt = rig.start(
        measure={"interval_s": 0.004},
        policy=rules if policy else {},
        mqtt={"health_interval_s": 0.1},
        tracking={"enabled": False},
    )
    seen = []
    for step in range(steps + 1):
        rig.board.temp_c = 35 - 20 * math.cos(2 * math.pi * step / steps)
        rig.board.dut = truth = cmath.rect(0.1 + 0.8 * (step * 0.37 % 1), step * 2.4)
        seen += [(reading, truth) for reading in mqtt.fresh(20)]
        earlier = mqtt.latest["health"]
        mqtt.state("health", lambda health, old=earlier: health is not old and health["mode"] == "measuring")
        seen += [(reading, truth) for reading in mqtt.fresh(20)]
    errors = [(abs(gamma(reading) - truth), reading["quality"]) for reading, truth in seen]
    good = [error for error, quality in errors if quality == 0]
    return Day(
        max(good), max(errors)[0], len(good) / len(errors), len({reading["cal"] for reading, _ in seen})
    )
