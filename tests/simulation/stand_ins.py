"""What stands in for the serial link, the broker and the two child processes. The mathematics is real."""

import hashlib
import io
import json
import pickle
import threading
from collections import deque
from copy import deepcopy
from dataclasses import replace
from types import SimpleNamespace

from calib import CalibrationError, InputError, calibrate
from calib.formats.touchstone import read_touchstone
from calib.kit.standards import Tabulated
from daemon.jobs.job import JobError
from daemon.runtime.clock import rfc3339
from daemon.sensing.kinds import analyzed
from hw import Counters, LinkError, Refused
from sim.board import Unsupported
from tests.simulation.violation import require

READING_S = 0.004
SILENCE_S = 3.0  # until the driver gives up
_FATES = ["answered"] * 8 + ["request lost", "reply lost"]
_RESULTS_KEPT = 128
_results = {}  # the least recently used first


class Link:
    progress = discards = 0

    def __init__(self, plant):
        self._plant, self._board = plant, plant.board
        self._require_answer()
        self.identity, self.counters = self._board.identity, Counters()
        self.window, self._asked = self.identity.window, deque()

    def _require_answer(self):
        plant = self._plant
        if "silent" in plant.faults:
            plant.clock.sleep(SILENCE_S)
            raise LinkError("the board gave no reply")
        if "unplugged" in plant.faults or plant.board is not self._board:
            raise LinkError("the port vanished")

    def measure(self, freq_hz, load="dut", **setting):
        require(not self._asked, "a reading was asked for alone while others were in flight")
        return self._measure(freq_hz, load, **setting)

    def _measure(self, freq_hz, load, **setting):
        plant = self._plant
        self._require_answer()
        plant.reads = (load, freq_hz)
        try:
            sample, truth = plant.sample(freq_hz, load, **setting)
        except Unsupported as error:
            raise Refused(str(error)) from None
        finally:
            plant.clock.sleep(READING_S)
            plant.reads = None
        if load == "dut":
            plant.truths[rfc3339(plant.clock.wall())] = truth
        return sample

    def overlaps(self, _request):
        return self.window > 1

    def ask(self, request):
        require(len(self._asked) < self.window, "more requests are in flight than the board holds")
        self._asked.append(request)

    def answer(self):
        request, plant = self._asked.popleft(), self._plant
        fate = plant.rng.choice(_FATES) if "lossy" in plant.faults else "answered"
        if fate == "request lost":
            return None
        setting = {"level": request.level, "step": request.step, "average": request.average}
        try:
            sample = self._measure(request.freq_hz, request.load, **setting)
        except Refused as refusal:
            return refusal
        return None if fate == "reply lost" else sample

    def idle(self):
        pass

    def close(self):
        pass


class Broker:
    """It is always there, and acknowledges at once: outages have tests of their own, with a real one."""

    problem, id_clash, connections, refused_topics = None, False, 1, ()
    resume_at, answered = 0.0, True

    def __init__(self, plant, _settings, client_id, *, on_message, **_):
        self.client_id, self.session, self.acknowledged = client_id, self, deque()
        self._plant, self._on_message, self._count, stopped = plant, on_message, 0, threading.Event()
        self.stop = stopped.set
        self.thread = threading.Thread(target=plant.clock.wait, args=[stopped], daemon=True)
        plant.broker = self

    def publish(self, topic, payload, **_):
        self._count += 1
        self.acknowledged.append(self._count)
        self._plant.heard.append((self._plant.clock.now, topic.split("/", 2)[2], json.loads(payload)))
        return self._count

    def command(self, name, arguments):
        payload = json.dumps(arguments).encode()
        self._on_message(SimpleNamespace(topic=f"cmd/{name}", payload=payload, retain=False))


class _ByValue(pickle.Pickler):
    """Leaves out the path of a standard's file, since each story has a folder of its own."""

    def reducer_override(self, value):
        if isinstance(value, Tabulated):
            return tuple, ([vars(value) | {"source": None}],)
        return NotImplemented


def _once(key, work):
    _results[key] = _results.pop(key, None) or work()
    if len(_results) > _RESULTS_KEPT:
        del _results[next(iter(_results))]
    return deepcopy(_results[key])


def forget_results():
    _results.clear()


def read_standard(path, *options):
    """The daemon reads its kit for every job, and most stories have the very same files in theirs."""
    if not path.is_file():
        return read_touchstone(path, *options)
    standard = _once((path.name, path.read_bytes(), options), lambda: read_touchstone(path, *options))
    return replace(standard, source=str(path))


def _calibrate_once(capture, kit, **options):
    """Stories of one seed begin alike, and so give the solver the very same problem."""
    pickler = _ByValue(problem := io.BytesIO())
    pickler.fast = True  # so that the bytes do not depend on which equal values are one object
    pickler.dump((capture, kit, options))
    digest = hashlib.sha256(problem.getvalue()).digest()
    return _once(digest, lambda: calibrate(capture, kit, **options))


def solved(plant, capture, kit, **options):
    """With an id and a time that follow from the seed."""
    calibration = _calibrate_once(capture, kit, **options)
    return replace(calibration, id=f"cal{next(plant.numbers)}", created=rfc3339(plant.clock.wall()))


def solver(plant, job, capture, kit, _timeout_s, **options):
    plant.clock.sleep(1.0)
    job.check()
    try:
        return solved(plant, capture, kit, **options)
    except (CalibrationError, InputError) as error:
        raise JobError(str(error)) from None


class AnalysisChild:
    def __init__(self, plant):
        self._plant, self._killed = plant, threading.Event()
        self.hangs = False
        plant.child = self

    def ask(self, sweep, options):
        if self._plant.clock.wait(self._killed, None if self.hangs else 0.05):
            raise EOFError
        return {kind: analyzed(kind, sweep, own) for kind, own in options.items()}

    def kill(self):
        self._killed.set()

    def end(self):
        return -9
