import json
import os

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of some hundred processes compiles the source anew


@pytest.fixture(scope="session")
def stored_calibration(tmp_path_factory):
    """Made once by a real daemon, so that most tests can start calibrated."""
    from tests.support.rig import Rig

    folder = tmp_path_factory.mktemp("calibrated")
    with Rig(folder) as rig:
        mqtt = rig.start()
        mqtt.ok("recalibrate")
        (folder / "cal.json").write_text(json.dumps(mqtt.ok("export")))
    return folder / "cal.json"


@pytest.fixture
def rig(tmp_path, stored_calibration):
    from tests.support.rig import Rig

    with Rig(tmp_path, stored_calibration) as rig:
        yield rig
    print(rig.daemon.log)
    assert "Traceback" not in rig.daemon.log


@pytest.fixture
def new_rig(rig):
    rig.daemon.configure(calibration={"file": None})
    return rig
