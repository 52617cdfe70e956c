import json

import pytest

from bench.sensing import resonator
from calib.sensing.analysis import MOTION
from tests.daemon.cli.test_analyze import analyze, saved


def test_a_span_picks_the_lesser_resonance_and_a_file_cannot_show_motion(tmp_path):
    file = saved(tmp_path / "r.s1p", lambda hz: resonator(hz, 1.8e9, 40, 0.9) * resonator(hz, 2.7e9, 40, 0.2))
    whole, part = (
        json.loads(analyze("resonance", file, *span).stdout)
        for span in ((), ("--span-hz", "2.5GHz", "2.9GHz"))
    )
    assert (whole["f0_hz"], part["f0_hz"]) == pytest.approx((1.8e9, 2.7e9), rel=1e-3)
    assert (part["stray_points"], part["motion_u95"], MOTION in part["u95_omits"]) == (0, None, True)
