"""The real daemon through 25 → 50 → 15 °C, with a load that moves over the chart.

The board's time is the number of readings that it has given, so a busy machine does not hurry the day.
"""

import sys
import time

import numpy as np

from bench.days import FREQUENCIES, SWING, Day
from tests.support.moving import MovingDevice
from tests.support.plant import gamma, seconds, wait_for

# Rounds are spaced by the clock, so on a machine whose speed varies they would come unevenly in the day.
_ON_THE_BOARDS_TIME = """
import time
from daemon.cli import main
from daemon.runtime.clock import Clock
from hw.native import NativeDriver

now_s, measure = [time.monotonic()], NativeDriver.measure

def measure_in_a_millisecond(*arguments, **options):
    now_s[0] += 0.001
    return measure(*arguments, **options)

NativeDriver.measure, Clock.monotonic = measure_in_a_millisecond, lambda _: now_s[0]
main()
"""


def daemon_day(rig, readings, temp_c=SWING.temp_c, frequencies=FREQUENCIES, *, steady=False, **tracking):
    """Calibrates at 25 °C, and never again. If `steady`, the daemon's clock counts readings too."""
    measure = {"frequencies_hz": list(frequencies), "interval_s": 0}
    rig.start(measure=measure | {"interval_s": 1000}).ok("recalibrate")
    rig.daemon.stop()
    device = MovingDevice(rig.board, 1 / 300)

    def move(request):
        rig.board.temp_c = temp_c(60 * min(1, rig.server.requests / readings))
        device.on_request(request)

    rig.server.requests, rig.server.on_request = 0, move
    # A retried request would move the device before its first answer is taken.
    options = {"serial": {"timeout_s": 20}, "tracking": {"interval_s": 0, **tracking}}
    if steady:
        options["launcher"] = [sys.executable, "-c", _ON_THE_BOARDS_TIME]
    mqtt = rig.start(measure=measure, **options)
    run = mqtt.latest["health"]["run"]
    for done in range(5000, readings + 5000, 5000):
        wait_for(lambda done=done: rig.server.requests >= min(done, readings))
    end_s = time.time()
    wait_for(lambda: mqtt.readings[-1]["run"] == run and seconds(mqtt.readings[-1]) > end_s)
    heard = [reading for reading in mqtt.readings[:] if reading["run"] == run and seconds(reading) <= end_s]
    assert [reading["seq"] for reading in heard] == list(range(len(heard)))
    truth, temperatures = device.truth_of(heard)
    return Day(
        np.abs([gamma(reading) if reading["u95"] else np.nan for reading in heard] - truth),
        np.array([reading["u95"] for reading in heard], dtype=float),
        np.array([reading["quality"] for reading in heard]),
        temperatures,
    )
