"""Measuring through a foreign wave, in the real process."""

import urllib.request

import numpy as np
import pytest

from daemon.mqtt.embedded_broker import HOST, free_port
from sim.config import ForeignConfig
from tests.support.plant import gamma, sixport
from tests.support.plc import Plc
from tests.support.rig import DEVICE


def test_a_carrier_and_bursts_are_taken_out_and_reach_the_outputs(rig):
    plc, port = Plc(rig), free_port()
    alarms = {"neighbour": {"quantity": "foreign_db", "above": -15}}
    mqtt = rig.start(interference={}, alarms=alarms, measure={"interval_s": 0.01}, web={"port": port})
    assert mqtt.fresh(1)[0]["foreign_db"] is None
    mqtt.alarm("neighbour", active=False)
    for rig.board.foreign in (ForeignConfig(kind="noise", duty=0.5), ForeignConfig()):
        mqtt.state("gamma/1800000000", lambda one: one["foreign_db"] and not one["quality"])  # past its round
        readings = mqtt.fresh(100)
        errors, u95 = np.array([(abs(gamma(one) - DEVICE), one["u95"]) for one in readings]).T
        levels = [one["foreign_db"] for one in readings if one["foreign_db"] is not None]
        assert np.mean([one["quality"] == 0 for one in readings]) >= 0.9
        assert (np.sqrt(np.mean(errors**2)) <= 0.006, np.mean(errors <= u95) >= 0.9) == (True, True)
        assert len(levels) > 25
        assert levels == pytest.approx([-10] * len(levels), abs=2.5)
    mqtt.alarm("neighbour")
    assert plc.read(26002, "3:float") == pytest.approx(-10, abs=2.5)
    with urllib.request.urlopen(f"http://{HOST}:{port}/metrics") as page:
        assert b"\nsixport_foreign_wave_decibels{" in page.read()


def test_apply_takes_it_out_as_the_daemon_does(rig, stored_calibration):
    rig.board.foreign = ForeignConfig(level_db=-7)
    volts = ",".join(map(str, rig.board.measure(1.8e9).volts))
    (rig.folder / "in.csv").write_text(f"freq_hz,v1,v2,v3,v4\n1.8e9,{volts}\n")
    (rig.folder / "on.toml").write_text("[interference]\n")
    done = sixport("apply", stored_calibration, rig.folder / "in.csv", "--config", rig.folder / "on.toml")
    _, re, im, _, quality, _ = done.stdout.splitlines()[1].split(",")
    assert (complex(float(re), float(im)), quality) == (pytest.approx(DEVICE, abs=0.008), "0")
