"""Sweeps and their results, through the simulator and the daemon."""

import csv
import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import jinja2
import jsonschema
import psutil
import pytest
from pydantic import TypeAdapter

from calib import Quality
from calib.sensing.sweep import Sweep
from daemon.payloads import PAYLOADS
from daemon.sensing.worker import Worker
from sim.config import ProbeConfig
from sim.devices import probe_references
from tests.support.operator import Operator, attend
from tests.support.plant import ROOT, sixport, wait_for
from tests.support.rig import RESONATOR, SWEEP

FREQUENCIES = SWEEP["frequencies_hz"]
MOISTURE = {"moisture": {"of": "resonance.f0_hz", "unit": "%", "table": [[2.4e9, 0], [2.2e9, 40]]}}
METHANOL = 5.6 + 26.9 / (1 + 2j * 3.14159265 * 2.3e9 * 51.5e-12)


def following_its_schema(payload, name):
    schema = TypeAdapter(PAYLOADS[name]).json_schema()
    jsonschema.validate(payload, schema)
    assert set(payload) == set(schema["properties"])
    return payload


def worker_of(rig):
    return wait_for(psutil.Process(rig.daemon.pid).children)[0]


def test_nothing_is_published_or_started_until_it_is_configured(swept_rig):
    mqtt = swept_rig.start()
    mqtt.fresh(3 * len(FREQUENCIES))
    assert not [topic for topic in mqtt.latest if topic.startswith(("sweep", "result"))]
    assert psutil.Process(swept_rig.daemon.pid).children() == []
    assert "no [permittivity]" in mqtt.call("references", temp_c=20)["error"]


@pytest.mark.turned
def test_a_sweep_is_the_readings_of_one_pass_in_rising_order(swept_rig):
    mqtt = swept_rig.start(
        sweep={}, measure={"frequencies_hz": [*FREQUENCIES[::-1], 2_900_000_000, 9_000_000_000]}
    )
    sweep = following_its_schema(mqtt.next("sweep"), "sweep")
    first = sweep["seq"] * (len(FREQUENCIES) + 1)
    readings = mqtt.readings[first : first + len(FREQUENCIES)][::-1]
    assert sweep["freq_hz"] == [*FREQUENCIES, 2_900_000_000, 9_000_000_000]
    assert sweep["re"] == pytest.approx([reading["re"] for reading in readings] + [None, None], abs=1e-7)
    assert sweep["flags"] == [0] * len(FREQUENCIES) + [Quality.UNCALIBRATED, Quality.NO_RESULT]
    assert all(
        0 < shared < whole for shared, whole in zip(sweep["u95_shared"][:-2], sweep["u95"], strict=False)
    )


def test_readings_from_either_side_of_a_lost_link_are_never_one_sweep(swept_rig):
    rig, mqtt = swept_rig, swept_rig.start(sweep={}, serial={"timeout_s": 0.05}, tracking={"enabled": False})
    rig.board.config = rig.board.config.model_copy(update={"settle_s": 0.01})
    mqtt.next("sweep")
    wait_for(lambda: FREQUENCIES[5] < mqtt.readings[-1]["freq_hz"] < FREQUENCIES[15] or None)
    rig.server.unplug()
    mqtt.alarm("board")
    rig.board.dut = 0.5j
    rig.server.plug()
    mqtt.next("sweep")
    for sweep in (payload for topic, payload in mqtt.heard[:] if topic == "sweep"):
        changed = {
            abs(complex(real, imag) - 0.5j) < 0.01
            for real, imag in zip(sweep["re"], sweep["im"], strict=True)
            if real is not None
        }
        assert len(changed) == 1


def test_a_resonance_its_quantity_and_their_alarms(swept_rig):
    alarms = {
        "wet": {"quantity": "moisture", "above": 25},
        "low": {"quantity": "resonance.f0_hz", "below": "2.28 GHz"},
    }
    rig, mqtt = swept_rig, swept_rig.start(resonance={}, quantities=MOISTURE, alarms=alarms)
    result = following_its_schema(mqtt.next("result/resonance"), "result/resonance")
    assert (result["quality"], result["left_out"], result["cause"]) == (0, 0, None)
    assert abs(result["f0_hz"] - 2.31e9) < 2 * result["f0_u95_hz"] < 2e6
    assert abs(result["q_unloaded"] - 30) < 2 * result["q_unloaded_u95"] < 1.5
    moisture = following_its_schema(mqtt.next("result/moisture"), "result/quantity")
    assert (moisture["value"], moisture["unit"]) == (pytest.approx(18, abs=0.2), "%")
    mqtt.alarm("wet", active=False)
    rig.change_between_sweeps(FREQUENCIES[0], resonator=RESONATOR | {"freq_hz": 2.25e9})
    assert mqtt.alarm("wet") == "moisture 30 %, above 25 %"
    assert mqtt.alarm("low") == "Resonant frequency 2.25 GHz, below 2.28 GHz"

    rig.change_between_sweeps(FREQUENCIES[0], gamma=(0.9, 0))
    gone = following_its_schema(mqtt.next("result/resonance"), "result/resonance")
    assert (gone["quality"], gone["f0_hz"], mqtt.next("result/moisture")["value"]) == (
        Quality.NO_RESULT,
        None,
        None,
    )
    assert "resonance: there is no resonance" in mqtt.alarm("analysis")
    assert mqtt.latest["alarm/wet"]["active"]
    rig.daemon.stop()
    rig.start().state("health", lambda health: "wet" in health["alarms"])

    rig.put_on(resonator=RESONATOR | {"freq_hz": 2.5e9})
    mqtt.alarm("low", active=False)
    outside = mqtt.next("result/moisture")
    assert (outside["value"], outside["quality"]) == (None, Quality.NO_RESULT | Quality.OUT_OF_RANGE)
    assert "scipy" not in Path(f"/proc/{rig.daemon.pid}/maps").read_text().replace("scipy_openblas", "")


@pytest.mark.parametrize(("every", "quality"), [(7, 0), (2, Quality.UNLOCKED)])
@pytest.mark.turned
def test_flagged_readings_stay_out_of_the_fit_and_too_many_flag_it(swept_rig, every, quality):
    spoilt = FREQUENCIES[::every]
    swept_rig.server.on_request = lambda request: setattr(
        swept_rig.board, "unlocked", getattr(request, "load", "") == "dut" and request.freq_hz in spoilt
    )
    result = swept_rig.start(resonance={}).next("result/resonance")
    assert (result["left_out"], result["quality"] & Quality.UNLOCKED, bool(result["quality"])) == (
        len(spoilt),
        quality,
        bool(quality),
    )
    assert result["f0_hz"] == pytest.approx(2.31e9, abs=2e6)


def test_results_outlive_an_outage_and_a_stop(swept_rig):
    rig, cable = swept_rig, swept_rig.cable()
    mqtt = rig.start(sweep={}, resonance={})
    run = mqtt.next("result/resonance")["run"]
    cable.cut()
    wait_for(rig.polls(6 * len(FREQUENCIES)))
    rig.daemon.stop()
    cable.accepting = True
    rig.start().next("result/resonance")
    numbers = [
        sorted(
            {payload["seq"] for topic, payload in mqtt.heard[:] if topic == wanted and payload["run"] == run}
        )
        for wanted in ("sweep", "result/resonance")
    ]
    assert numbers[0] == list(range(len(numbers[0])))
    assert numbers[1][-4:] == numbers[0][-4:]  # the first may be skipped, while the child starts
    assert len(numbers[0]) > 4


def test_a_stuck_or_killed_analysis_delays_no_reading(swept_rig):
    mqtt = swept_rig.start(resonance={}, measure={"interval_s": 0})
    mqtt.next("result/resonance")
    worker = worker_of(swept_rig)
    worker.suspend()
    try:
        mqtt.state("health", lambda health: health["counters"]["sweeps_skipped"] > 0)
        assert mqtt.fresh(100)[-1]["quality"] == 0
    finally:
        worker.kill()
    wait_for(lambda: any("process ended" in str(payload.get("cause")) for _, payload in mqtt.heard[:]))
    assert mqtt.next("result/resonance")["quality"] == 0
    successor = worker_of(swept_rig)
    swept_rig.daemon.stop(signal.SIGKILL)
    wait_for(lambda: not successor.is_running() or successor.status() == psutil.STATUS_ZOMBIE)


def test_results_stay_current_when_the_fits_are_slower_than_the_sweeps(monkeypatch):
    monkeypatch.setattr("daemon.sensing.worker.LONGEST_WAIT_S", 0)
    worker = Worker(lambda: None)
    for number in range(10):
        worker.submit(number, Sweep.of([], []), {"resonance": {}})
    worker.thread.start()
    worker.stop(60)
    assert ([label for label, _ in worker.done], worker.skipped) == ([9], 9)


@pytest.mark.turned
def test_two_reflections_are_placed_and_a_new_fault_raises_an_alarm(swept_rig):
    rig, sound = swept_rig, [(0.83, 0.1), (3.21, -0.4)]
    rig.put_on(cable={"reflections": sound})
    mqtt = rig.start(
        cable={"velocity_factor": 0.66},
        alarms={"fault": {"quantity": "cable.change_magnitude", "above": 0.03}},
    )
    result = following_its_schema(mqtt.next("result/cable"), "result/cable")
    assert [one["distance_m"] for one in result["reflections"]] == pytest.approx([0.83, 3.21], abs=0.01)
    assert (result["changes"], result["quality"]) == (None, 0)
    assert "no baseline" in mqtt.alarm("configuration")
    mqtt.ok("baseline")
    assert mqtt.next("result/cable")["change_magnitude"] == 0
    rig.change_between_sweeps(FREQUENCIES[0], cable={"reflections": [*sound, (1.7, 0.06)]})
    assert mqtt.next("result/cable")["change_distance_m"] == pytest.approx(1.7, abs=0.01)
    assert re.fullmatch(r"Largest change 0.0\d+, above 0.03, at 1.7 m", mqtt.alarm("fault"))
    mqtt.ok("configure", frequencies_hz=[*FREQUENCIES, 2_825_000_000])
    assert mqtt.next("result/cable")["changes"] is None
    mqtt.fresh(100)
    assert mqtt.latest["alarm/fault"]["active"]


def put_probe_in(rig, name):
    rig.put_on(probe={})
    rig.board.dut = probe_references(ProbeConfig()).get(name, rig.board.dut)


@pytest.mark.long
def test_permittivity_from_references_that_ctl_guides_and_the_store_keeps(swept_rig):
    rig = swept_rig
    put_probe_in(rig, "dut")
    mqtt = rig.start(permittivity={})
    assert (
        "no references"
        in following_its_schema(mqtt.next("result/permittivity"), "result/permittivity")["cause"]
    )
    command = [
        sys.executable,
        "-m",
        "daemon",
        "ctl",
        "references",
        "--temp-c",
        "25",
        "--config",
        rig.daemon.config_path,
    ]
    dropped = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert "The job waits on" in dropped.stderr
    attend(command, lambda name: put_probe_in(rig, name))
    mqtt.ok("recalibrate")
    rig.daemon.stop()
    result = following_its_schema(rig.start().next("result/permittivity"), "result/permittivity")
    assert (result["quality"], result["spot_hz"], result["freq_hz"]) == (0, 2.3e9, FREQUENCIES)
    assert (
        abs(complex(result["spot_real"], -result["spot_loss"]) - METHANOL)
        < 1.5 * result["spot_u95"]
        < 0.03 * abs(METHANOL)
    )
    rig.daemon.stop()
    moved = rig.start(fixture={"delay_ps": 100}).next("result/permittivity")
    assert (moved["eps_real"], "before a change of fixture" in moved["cause"]) == (None, True)


@pytest.mark.turned
def test_a_reference_is_never_published_and_a_wrong_one_is_never_stored(swept_rig):
    rig, mqtt = swept_rig, swept_rig.start(permittivity={})
    operator = Operator(rig, "references", temp_c=25)
    assert operator.next()["load"] == "short"
    put_probe_in(rig, "short")
    rig.board.unlocked = True
    assert "flagged unlocked" in operator.go_on(force=True)["problem"]
    rig.board.unlocked, published = False, len(mqtt.readings)
    assert operator.go_on()["load"] == "air"
    assert "same as short" in operator.go_on()["problem"]
    for name in ("water", "air"):
        put_probe_in(rig, name)
        step = operator.go_on()
    assert (step["load"], len(mqtt.readings)) == ("dut", published)
    put_probe_in(rig, "dut")
    assert "swapped" in operator.go_on()["error"]
    assert not (rig.daemon.state / "probe.json").exists()
    mqtt.fresh(1)


def test_results_reach_home_assistant(swept_rig):
    def discover(_client, _userdata, message):
        entities[message.topic.split("/")[3]] = json.loads(message.payload)

    entities, mqtt = {}, swept_rig.mqtt
    mqtt.client.message_callback_add("homeassistant/+/+/+/config", discover)
    mqtt.client.subscribe("homeassistant/#")
    swept_rig.start(homeassistant={}, resonance={}, quantities=MOISTURE)
    entity = wait_for(lambda: entities.get("result_moisture_value"))
    result = mqtt.next(entity["state_topic"].removeprefix(f"{ROOT}/"))
    assert float(jinja2.Template(entity["value_template"]).render(value_json=result)) == pytest.approx(
        18, abs=0.2
    )
    assert (entity["unit_of_measurement"], entities["result_resonance_f0_hz"]["unit_of_measurement"]) == (
        "%",
        "Hz",
    )


def test_watch_shows_results(swept_rig):
    swept_rig.start(resonance={}, quantities=MOISTURE)
    watch = ("watch", "--config", swept_rig.daemon.config_path, "--results", "--count", 2)
    assert re.search(r"moisture +1[78]\.\d+ ± [\d.]+ % +good", sixport(*watch).stdout)
    rows = csv.DictReader(sixport(*watch, "--format", "csv").stdout.splitlines())
    assert {row["figure"]: float(row["value"]) for row in rows}["f0_hz"] == pytest.approx(2.31e9, abs=2e6)


@pytest.mark.turned
def test_a_cut_cable_trips_its_alarm_even_if_the_loss_is_overstated(swept_rig):
    swept_rig.put_on(cable={"reflections": [(3, 0.9)], "loss_db_per_m": 0.3})
    tables = {"cable": {"velocity_factor": 0.66, "loss_db_per_m": 1}}
    mqtt = swept_rig.start(alarms={"cut": {"quantity": "cable.magnitude", "above": 0.5}}, **tables)
    assert mqtt.alarm("cut").endswith("at 3.0 m")
    assert mqtt.state("result/cable")["quality"] == Quality.NOT_PASSIVE
