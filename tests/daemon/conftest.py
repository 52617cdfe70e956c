"""A test that is marked `turned` gets its rig on the simulation's clock. Any other gets the real one."""

import pytest

from tests.support.rig import RESONATOR, SWEEP
from tests.support.turned import TurnedRig


def turned_rig_with(folder, calibration):
    with TurnedRig(folder, calibration) as rig:
        yield rig
    assert "Traceback" not in rig.daemon.log


@pytest.fixture
def rig(request, tmp_path, stored_calibration):
    if request.node.get_closest_marker("turned"):
        yield from turned_rig_with(tmp_path, stored_calibration)
    else:
        yield request.getfixturevalue("rig")


@pytest.fixture
def swept_rig(request, tmp_path, swept_calibration):
    if request.node.get_closest_marker("turned"):
        for rig in turned_rig_with(tmp_path, swept_calibration):
            rig.daemon.configure(measure=SWEEP)
            rig.put_on(resonator=RESONATOR)
            yield rig
    else:
        yield request.getfixturevalue("swept_rig")
