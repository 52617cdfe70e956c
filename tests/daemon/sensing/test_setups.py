"""The configurations in docs/setups.md, as they are printed."""

import re
import tomllib
from pathlib import Path

import pytest

from daemon.mqtt.embedded_broker import HOST, free_port
from sim import Board, BoardConfig
from tests.support.operator import Operator
from tests.support.plc import Plc
from tests.support.rig import Rig

PAGE = (Path(__file__).parents[3] / "docs/setups.md").read_text()
FEEDER, SENSOR, PROBE = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL))


def set_up(rig, tables):
    rig.board.connect("dut")
    rig.daemon.configure(**tables)
    on_loopback = {name: {"host": HOST, "port": free_port()} for name in {"web", "modbus"} & set(tables)}
    mqtt = rig.start(measure={"interval_s": 0.3}, **on_loopback)
    mqtt.ok("recalibrate")
    return mqtt


def test_the_feeder(tmp_path):
    cable = {"reflections": [(20, 0.2)], "velocity_factor": 0.85}
    with Rig(tmp_path, board=Board(BoardConfig(dut={"cable": cable}))) as rig:
        mqtt = set_up(
            rig, FEEDER | {"alarms": FEEDER["alarms"] | {"fault": FEEDER["alarms"]["fault"] | {"hold_s": 0}}}
        )
        mqtt.next("result/cable")
        mqtt.ok("baseline")
        mqtt.alarm("configuration", active=False)
        rig.change_between_sweeps(2.2e9, cable=cable | {"reflections": [(12, 0.08), (20, 0.2)]})
        assert mqtt.next("result/cable")["change_distance_m"] == pytest.approx(12, abs=0.01)
        assert mqtt.alarm("fault").endswith("above 0.03, at 12.0 m")
        mqtt.alarm("match", active=False)


def test_the_resonant_sensor(tmp_path):
    with Rig(tmp_path, board=Board(BoardConfig(dut={"resonator": {"q": 80, "drift": 0}}))) as rig:
        mqtt = set_up(rig, SENSOR)
        assert mqtt.next("result/moisture")["value"] == pytest.approx(10.4, abs=0.1)
        mqtt.alarm("configuration", active=False)


def test_the_liquid_probe(tmp_path):
    with Rig(tmp_path, board=Board(BoardConfig(dut={"probe": {"static": 30, "optical": 30}}))) as rig:
        mqtt = set_up(rig, PROBE)
        operator = Operator(rig, "references", temp_c=25)
        step = operator.next()
        while step["status"] == "waiting":
            rig.board.connect(step["load"])
            step = operator.go_on()
        mqtt.next("result/water")
        plc = Plc(rig, rig.daemon.config["modbus"]["port"])
        assert (plc.read(22000), plc.read(22004, "3:float")) == (0, pytest.approx(10, abs=1))
