"""The real process on a pty, with a real broker, through faults, commands and `kill -9` at random."""

import itertools
import random
import signal
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from bench.figures import show
from sim import Board, BoardConfig
from sim.config import PathConfig
from tests.support.operator import Operator
from tests.support.plant import gamma, wait_for
from tests.support.rig import DEVICE, Rig

_FAR_OFF = 0.02
_COMMANDS = ("recalibrate", "recalibrate", "verify", "cancel", "baseline", "calibrations", "export")
# Each shows in the first reading that it spoils, so that none needs a time of grace.
_FAULTS: list[tuple[str, object, object]] = [
    ("unlocked", True, False),
    ("source_on", False, True),
    ("gains", [1, 0, 1, 1], [1, 1, 1, 1]),
    ("load_changes", {"short": 0.05}, {}),
]


def _events(rig: Rig, rng: random.Random, kills: list[float]) -> list[Callable[[], object]]:
    cable, numbers = rig.cable(), itertools.count()

    def command() -> None:
        rig.mqtt.send(rng.choice(_COMMANDS), {"id": f"soak-{next(numbers)}"})

    def for_a_while(begin: Callable[[], object], end: Callable[[], object]) -> None:
        begin()
        for meanwhile in rng.sample([command, kill], rng.randrange(2)):
            meanwhile()
        time.sleep(rng.uniform(0, 2))
        end()

    def fault() -> None:
        name, faulty, sound = rng.choice(_FAULTS)
        for_a_while(lambda: setattr(rig.board, name, faulty), lambda: setattr(rig.board, name, sound))

    def kill() -> None:
        rig.daemon.stop(signal.SIGKILL)
        kills.append(time.monotonic())
        rig.daemon.start()

    return [
        command,
        command,
        fault,
        kill,
        lambda: for_a_while(rig.server.unplug, rig.server.plug),
        lambda: for_a_while(cable.cut, lambda: setattr(cable, "accepting", True)),
    ]


def run(seconds: float) -> bool:
    print("The real process")
    rng, kills = random.Random(1), list[float]()
    with (
        tempfile.TemporaryDirectory() as scratch,
        Rig(Path(scratch), board=Board(BoardConfig(path=PathConfig()))) as rig,
    ):
        events = _events(rig, rng, kills)
        policy = {"action": "recalibrate", "max_age_s": 20, "min_interval_s": 5}
        mqtt = rig.start(calibration={"kit": None}, tracking={"interval_s": 0.5}, policy=policy)
        Operator(rig, manual=True).follow()
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            rng.choice(events)()
            time.sleep(rng.uniform(0, 2))
        wait_for(lambda: mqtt.fresh(20) and mqtt.call("verify")["status"] == "ok", "a verification")
        wait_for(lambda: mqtt.fresh(1)[0]["quality"] == 0, "good readings")
        worst = max(abs(gamma(reading) - DEVICE) for reading in mqtt.readings[:] if not reading["quality"])
        numbers = defaultdict(set)
        for reading in mqtt.readings[:]:
            numbers[reading["run"]].add(reading["seq"])
        gaps = sum(max(heard) + 1 - len(heard) for heard in numbers.values())
        crashes = rig.daemon.log.count("Traceback")
    show(f"readings in {seconds:g} s, and kills", f"{sum(map(len, numbers.values())):,}, {len(kills)}")
    show("worst error at quality 0", f"{worst:.4f}", f"{_FAR_OFF}", worst <= _FAR_OFF)
    show("readings missing before the last of a run", f"{gaps}", "none", not gaps)
    show("tracebacks", f"{crashes}", "none", not crashes)
    return bool(worst <= _FAR_OFF and not gaps and not crashes)
