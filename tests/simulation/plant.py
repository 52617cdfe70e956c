"""The world around the daemon: a board, its device, a disk, a configuration, and the daemon's life."""

import cmath
import errno
import itertools
import math
import sys
import threading
from collections import deque
from contextlib import ExitStack, contextmanager
from copy import copy
from functools import partial
from typing import NamedTuple, get_args
from unittest.mock import patch

from calib.formats import calibration as calibration_file
from daemon.runtime.notify import Notifier
from daemon.service import Service, Surroundings
from daemon.settings import Settings
from daemon.settings.values import CommandName
from sim import Board, BoardConfig
from sim.board import Unsupported
from sim.loads import through
from tests.simulation import stand_ins
from tests.simulation.clock import TurnedClock
from tests.simulation.uses import PROBE_REFERENCES, Feeder, Grain, Liquid

PARSING_S = 0.8  # of a stored calibration, as for one of many frequencies
TOLERANCE = 0.02
TRACKING_INTERVAL_S = 5.0
_DRIFT = {"gain": 1e-3, "offset_v": 10e-6, "q_deg": 0.03, "source_db": -0.01, "unequal_warming": 0.2}


class Truth(NamedTuple):
    """Of the device, when a reading was taken. It is the device's even while something else is read."""

    at_s: float
    gammas: dict  # by plane, as published
    tolerance: float  # within which no error is far off; a fixture's loss magnifies it
    excused: bool


class Plant(ExitStack):
    """`use` and `kind`, of board, are drawn at random unless they are given."""

    def __init__(self, folder, rng, use=None, **kind):
        super().__init__()
        self.folder, self.rng, self.clock = folder, rng, TurnedClock()
        self.numbers = itertools.count(1)
        self.heard, self.truths, self.faults = deque(), {}, {}
        self.broker = self.child = self.reads = self._service = self._main = None
        self.excused = lambda: False
        self._parses_slowly = True
        self.use = use or rng.choice([Feeder(), Feeder(), Feeder(), Feeder(), Grain(), Liquid()])
        self.device, self.on_connector = self.use.draw(rng), "dut"
        self.temp_c = self.target_c = 25.0
        self._warmed_at = 0.0
        self.kind = {
            "law": rng.choice(["square", "square", "diode"]),
            "loads": "bare" if rng.random() < 0.1 else "full",
            "thermometer": rng.random() < 0.8,
            "video_ohm": rng.choice([None, 47e3]),
            "switch_scatter": rng.choice([0, 0.0005]),
            "window": copy(rng).choice([1, 4, 16]),  # a copy, so that the told stories keep their boards
        } | kind
        self.replace_board()
        self.config = self._first_config()

    def __enter__(self):
        self.enter_context(patch("os.fsync", self._fsync))
        self.enter_context(patch("daemon.service.release_memory", lambda: None))
        self.enter_context(patch.object(calibration_file, "load", partial(self._load, calibration_file.load)))
        self.enter_context(patch("calib.formats.kit.read_touchstone", stand_ins.read_standard))
        self.callback(sys.setswitchinterval, sys.getswitchinterval())
        self.callback(self.clock.kill_all)
        return self

    def _fsync(self, _descriptor):
        if "disk_full" in self.faults:
            raise OSError(errno.ENOSPC, "No space left on device")

    def _load(self, load, path):
        if self._parses_slowly:
            self.clock.sleep(PARSING_S)
        return load(path)

    @contextmanager
    def parsing_at_once(self):
        """For another process than the daemon, whose work then takes none of the story's time."""
        self._parses_slowly = False
        yield
        self._parses_slowly = True

    def _first_config(self):
        return {
            "id": "t",
            "state_dir": self.folder / "state",
            "serial": {"port": "simulated"},
            "detectors": {"law": "square"} if self.kind["law"] == "square" else {},
            "measure": {"frequencies_hz": self.use.frequencies, "interval_s": self.use.interval_s},
            "calibration": {
                "kit": self.board.write_kit(self.folder / "kit"),
                "keep": 6,
                "manual_timeout_s": 20,
            },
            "tracking": {"interval_s": TRACKING_INTERVAL_S, "enabled": self.rng.random() < 0.85},
            "mqtt": {"health_interval_s": 1},
            "commands": {"allow": get_args(CommandName)},
            "fixture": {},
            "sweep": {},
            "history": {"before_s": 5, "after_s": 5},
            **self.use.settings(),
        }

    def replace_board(self):
        seed, serial = self.rng.randrange(10**6), f"B{next(self.numbers)}"
        self.board = Board(BoardConfig(seed=seed, serial=serial, path={}, drift=_DRIFT, **self.kind))

    @property
    def has_switch(self):
        return self.kind["loads"] != "bare"

    @property
    def is_tracked(self):
        return self.has_switch and self.config["tracking"]["enabled"]

    @property
    def takes_waves_out(self):
        return self.config.get("interference") is not None

    def at_connector(self, freq_hz):
        """A cable with the configured loss is really there. A delay is only a person's choice of plane."""
        loss_db = max(self.config["fixture"].get("loss_db", 0), 0)
        return self.use.gamma(self.device, freq_hz) * 10 ** (-loss_db / 10)

    def truth(self, freq_hz):
        fixture, gamma = self.config["fixture"], self.at_connector(freq_hz)
        turn = -4 * math.pi * freq_hz * fixture.get("delay_ps", 0) * 1e-12
        round_trip = cmath.rect(10 ** (-fixture.get("loss_db", 0) / 10), turn)
        seen = {"connector": gamma, "switch": through(self.board.config.path, freq_hz, gamma)}
        gammas = {plane: value / round_trip for plane, value in seen.items()}
        return Truth(self.clock.now, gammas, TOLERANCE / min(1, abs(round_trip)), self.excused())

    def sample(self, freq_hz, load, **setting):
        board, name = self.board, self.on_connector
        most_c, self._warmed_at = 0.2 * (self.clock.now - self._warmed_at), self.clock.now
        board.temp_c = self.temp_c = self.temp_c + max(-most_c, min(self.target_c - self.temp_c, most_c))
        board.connect(name)
        if name == "dut":
            board.dut = self.at_connector
        elif name.startswith("probe "):
            loss_db = max(self.config["fixture"].get("loss_db", 0), 0)
            board.dut = PROBE_REFERENCES[name.removeprefix("probe ")](freq_hz) * 10 ** (-loss_db / 10)
        board.source_on &= "source_off" not in self.faults
        board.unlocked = "unlocked" in self.faults or ("loads_unreadable" in self.faults and load != "dut")
        if "refuses" in self.faults and freq_hz == self.use.frequencies[-1]:
            raise Unsupported("freq", "the synthesizer cannot reach it")
        return board.measure(freq_hz, load, **setting), self.truth(freq_hz) if load == "dut" else None

    @property
    def is_up(self):
        return self._service is not None and self.clock.is_running(self._main)

    def start(self):
        outside = Surroundings(
            lambda _: stand_ins.Link(self),
            partial(stand_ins.Broker, self),
            partial(stand_ins.solver, self),
            partial(stand_ins.AnalysisChild, self),
        )

        def main():
            self.config["state_dir"].mkdir(exist_ok=True)
            self._service = Service(Settings(**self.config), self.clock, outside)
            try:
                self._service.run(Notifier())
            finally:
                if spool := self._service._wired.outbox._spool:
                    spool.close()  # as the kernel would let go of its lock

        self._service, self._main = None, threading.Thread(target=main, daemon=True)
        self.clock.start(self._main)
        self.clock.until(lambda: self._service or self.clock.crashes, 60)

    def stop(self, *, kill):
        if self._service and not kill:
            self._service.stop()
            self.clock.join(self._main, 20)
        self.clock.kill_all()
        self._service = None
