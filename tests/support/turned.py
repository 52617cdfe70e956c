"""A rig for tests of the daemon's logic: the whole `Service` runs in this process, on the simulation's clock.

It takes the same calls as the real rig, but time passes only while the test waits. The simulation's stand-ins
replace the serial link, the broker and the two child processes. So a test of one of those, of a signal, or of
a client such as `ctl`, needs the real rig.
"""

import itertools
import logging
import sys
import threading
import time
from contextlib import ExitStack, closing
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

from daemon.runtime.notify import Notifier
from daemon.service import Service, Surroundings
from daemon.settings import load_settings
from daemon.storage.lock import exclusive
from hw.protocol import Measure
from sim import Board
from tests.simulation import stand_ins
from tests.simulation.clock import TurnedClock
from tests.support.plant import PATIENCE_S, Daemon, Listener, environment
from tests.support.rig import DEVICE, Rig


class _World:
    """What the stand-ins need of a plant. It counts and announces requests, as the board's `Server` does."""

    faults = ()

    def __init__(self, board, clock, listener):
        self.board, self.clock, self.listener = board, clock, listener
        self.numbers, self.truths = itertools.count(1), {}
        self.broker = self.on_request = None
        self.requests = 0

    def sample(self, freq_hz, load, level=None, step=False, average=1):
        self.requests += 1
        if self.on_request:
            self.on_request(Measure(freq_hz, load, level, step, average))
        return self.board.measure(freq_hz, load, level=level, step=step, average=average), None


class _Broker(stand_ins.Broker):
    """Hands each message straight to the listener."""

    def publish(self, topic, payload, **_):
        self._count += 1
        self.acknowledged.append(self._count)
        self._plant.listener._hear(None, None, SimpleNamespace(topic=topic, payload=payload))
        return self._count


class _Listener(Listener):
    """Has no connection: `deliver` hands a command straight to the daemon."""

    def __init__(self, deliver):
        self.heard, self.readings, self.latest = [], [], {}
        self.send = deliver


class _Daemon(Daemon):
    """Runs as threads of this process. An exception in any of them is raised when it is stopped."""

    def __init__(self, folder, world):
        super().__init__(folder, "simulated", None)
        self._world = world

    def start(self, **sections):
        self.configure(**sections)
        world, settings = self._world, load_settings(self.config_path)
        outside = Surroundings(
            lambda _: stand_ins.Link(world),
            partial(_Broker, world),
            partial(stand_ins.solver, world),
            partial(stand_ins.AnalysisChild, world),
        )

        def main():
            with exclusive(settings.state_dir):
                self._service = Service(settings, world.clock, outside)
                self._service.run(Notifier())

        self._main = threading.Thread(target=main, daemon=True)
        world.clock.start(self._main)

    def stop(self):
        self._service.stop()
        self._world.clock.join(self._main, PATIENCE_S)
        assert not self._world.clock.is_running(self._main)
        self.kill()

    def kill(self):
        self._world.clock.kill_all()
        if crashes := self._world.clock.crashes:
            raise crashes[0]


class TurnedRig(Rig):
    def __init__(self, folder, calibration=None, board=None):
        ExitStack.__init__(self)
        self.folder = folder
        self.board = board or Board()
        self.board.dut = DEVICE
        clock = TurnedClock()
        clock.wall_shift_s = time.time() - clock.wall()  # so that a stored calibration has its true age
        self.mqtt = _Listener(lambda name, request: self.server.broker.command(name, request))
        self.server = _World(self.board, clock, self.mqtt)
        self.daemon = _Daemon(folder, self.server)
        self.daemon.configure(calibration={"kit": self.board.write_kit(folder / "kit"), "file": calibration})

        # Every wait of the listener and of the test goes through `wait_for`, which now turns the clock.
        turned = SimpleNamespace(monotonic=clock.monotonic, time=clock.wall, sleep=clock.sleep)
        self.enter_context(patch("tests.support.plant.time", turned))
        self.enter_context(patch.dict("os.environ", environment(), clear=True))
        self.enter_context(patch("daemon.service.release_memory", lambda: None))
        self.callback(sys.setswitchinterval, sys.getswitchinterval())
        self._keep_log()
        self.callback(self.daemon.kill)

    def _keep_log(self):
        log, handler = logging.getLogger(), logging.FileHandler(self.daemon.log_path)
        self.enter_context(closing(handler))
        self.callback(log.removeHandler, handler)
        self.callback(log.setLevel, log.level)
        log.addHandler(handler)
        log.setLevel(logging.INFO)
