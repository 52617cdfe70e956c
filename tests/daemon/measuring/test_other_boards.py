"""Other junctions and kits, and a detector that dies."""

import cmath

import pytest
from click.testing import CliRunner

from calib import Quality
from daemon.cli import sixport
from sim import Board, BoardConfig
from tests.support.operator import LOADS, Operator
from tests.support.plant import gamma, toml
from tests.support.rig import DEVICE, Rig
from tests.support.turned import TurnedRig

KNOWN = {"open": 1, "short": -1, "match": 0, "short2": cmath.rect(0.95, 1.3), "short3": cmath.rect(0.9, -2)}


def worst(readings):
    return max(abs(gamma(reading) - DEVICE) for reading in readings)


def kit_by_hand(rig, monkeypatch):
    for name, value in KNOWN.items():
        monkeypatch.setitem(LOADS, name, value)
    standards = {name: {"gamma": [value.real, value.imag]} for name, value in KNOWN.items()}
    (rig.folder / "known.toml").write_text(toml({"standards": standards}))
    return {"kit": "known.toml"}


@pytest.mark.parametrize(
    ("rig_class", "settings", "kind"),
    [
        (TurnedRig, {"junction": "correlator", "adc": {"gain": 4}}, "correlator"),
        (Rig, {"junction": "five_port", "loads": "ringless"}, "five-port"),
    ],
)
def test_it_calibrates_by_itself_tracks_and_reports_its_kind(tmp_path, rig_class, settings, kind):
    with rig_class(tmp_path, board=Board(BoardConfig(drift={"gain": 2e-3}, **settings))) as rig:
        readings = rig.start(calibration={"on_first_start": True}).fresh(4)
        rig.daemon.stop()
        rig.board.temp_c = 50
        readings += rig.start().fresh(4)
        assert worst(readings) < 0.012
        assert {(reading["quality"], reading["residual"] is None) for reading in readings} == {
            (0, kind == "five-port")
        }
        assert rig.mqtt.latest["health"]["tracking"]["miss"] > 0.015
        (stored,) = rig.daemon.state.glob("calibrations/*/calibration.json")
        report = ["report", str(stored), "-o", str(tmp_path / "report.html")]
        assert CliRunner().invoke(sixport, report).exit_code == 0
        assert f"<dd>{kind}" in (tmp_path / "report.html").read_text()


def test_a_five_port_that_prints_lines_is_calibrated_by_hand_from_known_loads(tmp_path, monkeypatch):
    board = BoardConfig(
        protocol="lines", loads="bare", law="square", junction="five_port", lines={"query": "?"}
    )
    with Rig(tmp_path, board=Board(board)) as rig:
        mqtt = rig.start(
            serial={"protocol": "lines", "query": "?", "scale": 1e-6, "columns": ["v1", "v2", "v3"]},
            detectors={"law": "square"},
            measure={"frequencies_hz": [2.4e9]},
            calibration=kit_by_hand(rig, monkeypatch),
        )
        assert Operator(rig).follow()["status"] == "ok"
        assert {reply.get("load") for reply in mqtt.replies("recalibrate", "by-hand")} == {
            None,
            "dark",
            "dut",
            *KNOWN,
        }
        assert worst(mqtt.fresh(3)) < 0.02


def test_internal_loads_with_no_ring_keep_the_connectors_plane(tmp_path, monkeypatch):
    with TurnedRig(tmp_path, board=Board(BoardConfig(path={}, loads="ringless"))) as rig:
        mqtt = rig.start(calibration=kit_by_hand(rig, monkeypatch))
        by_hand = Operator(rig, manual=True).follow()["data"]
        rig.board.gains = [1.04, 0.97, 1, 1.02]
        assert mqtt.ok("recalibrate", linearize=True)["transfer_from"] == by_hand["id"]
        assert worst(mqtt.fresh(8)) < 0.01


@pytest.mark.parametrize(("detector", "gain"), [(1, 0), (3, 0), (2, 1e4)])
@pytest.mark.turned
def test_a_failed_detector_is_named_and_readings_go_on_until_it_is_back(rig, detector, gain):
    mqtt = rig.start(tracking={"interval_s": 0.1})
    rig.board.gains = [gain if number == detector else 1 for number in range(4)]
    assert f"detector {detector + 1} has failed" in mqtt.alarm("detector")
    mqtt.state("health", lambda health: health["tracking"]["state"] == "tracking")
    for reading in mqtt.fresh(10):
        assert reading["quality"] & ~Quality.UNCERTAIN.value == Quality.DEGRADED
        assert reading["residual"] is None
        assert abs(gamma(reading) - DEVICE) < 2 * reading["u95"]
    rig.board.gains = [1] * 4
    mqtt.alarm("detector", active=False)
    mqtt.state("gamma/1800000000", lambda reading: reading["quality"] == 0)
    assert rig.worst_good_error() < 0.01


@pytest.mark.turned
def test_a_source_that_fails_or_an_active_load_blames_no_detector(rig):
    mqtt = rig.start()
    for rig.board.source_on, rig.board.dut in ((False, DEVICE), (True, 1.2j), (True, -1.3)):
        assert all(reading["quality"] for reading in mqtt.fresh(10))
    assert not any(alarm["active"] for topic, alarm in mqtt.heard if topic == "alarm/detector")
