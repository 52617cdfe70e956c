import fcntl
import gc
import json
import logging
import os
import sys

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of some hundred processes compiles the source anew
sys.dont_write_bytecode = False


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the imports make lasts the whole run, so the garbage collector need never go through it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def sixport_starts_as_a_fork():
    from tests.support.forks import forking

    with forking():
        yield


@pytest.fixture(autouse=True)
def log_levels_put_back():
    """A command quietens loggers for the rest of its process. Run in ours, it would deafen later tests."""
    yield
    for name in list(logging.root.manager.loggerDict):
        if name.partition(".")[0] == "daemon":
            logging.getLogger(name).setLevel(logging.NOTSET)


def calibrated_by_a_daemon(tmp_path_factory, name, **settings):
    """Made once in a run, by whichever of the workers needs it first."""
    from tests.support.rig import Rig

    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    with (shared / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (made := shared / name).exists():
            with Rig(folder := tmp_path_factory.mktemp(name)) as rig:
                mqtt = rig.start(**settings)
                mqtt.ok("recalibrate")
                (folder / "cal.json").write_text(json.dumps(mqtt.ok("export")))
            made.symlink_to(folder)
    return made / "cal.json"


@pytest.fixture(scope="session")
def stored_calibration(tmp_path_factory):
    """So that most tests can start calibrated."""
    return calibrated_by_a_daemon(tmp_path_factory, "calibrated")


@pytest.fixture(scope="session")
def swept_calibration(tmp_path_factory):
    from tests.support.rig import SWEEP

    return calibrated_by_a_daemon(tmp_path_factory, "swept", measure=SWEEP)


def rig_with(folder, calibration):
    from tests.support.rig import Rig

    with Rig(folder, calibration) as rig:
        yield rig
    print(rig.daemon.log)
    assert "Traceback" not in rig.daemon.log


@pytest.fixture
def rig(tmp_path, stored_calibration):
    yield from rig_with(tmp_path, stored_calibration)


@pytest.fixture
def swept_rig(tmp_path, swept_calibration):
    """Polls a sweep, of a resonator until the test connects something else."""
    from tests.support.rig import RESONATOR, SWEEP

    for rig in rig_with(tmp_path, swept_calibration):
        rig.daemon.configure(measure=SWEEP)
        rig.put_on(resonator=RESONATOR)
        yield rig


@pytest.fixture
def new_rig(rig):
    """Has no calibration. Its daemon is no fork, so a test can see what a whole start loads."""
    from tests.support.forks import AFRESH

    rig.daemon.launcher = AFRESH
    rig.daemon.configure(calibration={"file": None})
    return rig


@pytest.fixture(params=["system", "debian13"])
def mosquitto(request):
    """Gives each Mosquitto in turn, for a test whose outcome depends on the broker's version."""
    from tests.support.tools import MOSQUITTO_13, require

    return require("mosquitto" if request.param == "system" else str(MOSQUITTO_13))


@pytest.fixture
def rig_on_each_mosquitto(mosquitto, rig):
    """The version takes effect at the test's `restart_broker`."""
    rig.broker.program = mosquitto
    return rig
