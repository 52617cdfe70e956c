"""A person's word that the device is back, when the calibration can read only some of the frequencies."""

from types import SimpleNamespace

import numpy as np
import pytest

from calib.measure.claims import Trace
from daemon.jobs.claims import Claims, Expectations
from daemon.storage.connector import Evidence
from hw import Sample

FREQUENCIES = [1_800_000_000, 2_100_000_000, 2_400_000_000]
DEVICE = [-0.62 - 0.45j, np.nan, 0.63 + 0.48j]


def look_of(*volts):
    return {freq_hz: [Sample(volts, 25.0, 0)] * 4 for freq_hz in FREQUENCIES}


@pytest.mark.parametrize(
    ("read", "refused"),
    [([-0.60 - 0.47j, np.nan, 0.60 + 0.58j], False), ([np.nan, 0.14 + 0.83j, 0.60 + 0.58j], True)],
    ids=["the device", "an open that meets it at one frequency"],
)
def test_a_frequency_that_cannot_be_compared_does_not_vouch_for_a_standard(read, refused):
    def trace(look, _frequencies):
        gamma = np.array(read if look is now else DEVICE)
        return Trace(gamma, np.where(np.isnan(gamma), np.nan, 0.08))

    now = look_of(4, 3, 2, 1)
    known = {"open": dict.fromkeys(FREQUENCIES, (1, 0, 0))}
    evidence = Evidence(device=look_of(1, 2, 3, 4), known=known, awaited="open")
    lens = SimpleNamespace(trace=trace, at_connector=False)
    objection = Claims(FREQUENCIES, now, evidence, Expectations(lens)).objection("dut", now)
    assert objection == (
        "this reflects as much as open would, and not as the device did" if refused else None
    )
