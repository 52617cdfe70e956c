"""The table of conditions, and all that must follow from it."""

import json
import urllib.request
from pathlib import Path

import jinja2

from calib import Quality
from daemon.alarms import BUILT_IN
from daemon.conditions import Condition, Use, status_of, use_of
from daemon.mqtt.embedded_broker import HOST, free_port
from tests.support.plant import sixport, wait_for
from tests.support.plc import Plc

USES = {
    Use.ABSENT: "no value",
    Use.NOTHING: "nothing",
    Use.TRIP: "trip",
    Use.BOUNDS: "trip, clear",
    Use.ALL: "",
}


def manual_row(one):
    flag, alarm = one.flag and f"`{Quality(one.flag).name}`", one.alarm and f"`{one.alarm}`"
    cells = (
        f"`{one.name.lower()}`",
        one.raised_by,
        one.status,
        alarm,
        flag,
        USES[one.use],
        one.cleared_by,
        one.remedy,
    )
    return f"| {' | '.join(cell or '' for cell in cells)} |".replace("  ", " ")


def test_the_manual_has_the_table_and_every_flags_bit():
    page = (Path(__file__).parents[2] / "docs/running/conditions.md").read_text()
    assert "\n".join(map(manual_row, Condition)) in page
    assert [flag.name for flag in Quality if f"| {flag.value} | `{flag.name}` |" not in page] == []


def test_every_flag_and_every_built_in_alarm_has_a_row():
    assert {one.flag for one in Condition} - {0} == {flag.value for flag in Quality}
    assert {one.alarm for one in Condition} - {None} == set(BUILT_IN)


def test_the_worst_flag_decides_the_use_and_the_worst_condition_the_status():
    assert use_of(Quality.CLOCK_UNSYNCED | Quality.UNCERTAIN) == Use.BOUNDS
    assert use_of(Quality.UNCERTAIN | Quality.DRIFT) == Use.NOTHING
    assert [use_of(Quality.DEGRADED | other) for other in (0, Quality.UNCHECKED)] == [Use.TRIP, Use.NOTHING]
    assert status_of([]) == "ok"
    assert status_of([Condition.SPOOL, Condition.DRIFT]) == "out_of_spec"
    assert status_of([Condition.UNCALIBRATED, Condition.DEVICE_AWAY]) == "check"
    assert status_of([Condition.BOARD_DOWN, Condition.DEVICE_AWAY]) == "failure"


def test_another_plane_and_an_alarm_that_cannot_judge_show_on_every_output(rig):
    def get(path):
        with urllib.request.urlopen(f"http://{HOST}:{port}/{path}") as page:
            return page.read().decode()

    def discover(_client, _userdata, message):
        entities[message.topic.split("/")[3]] = json.loads(message.payload)

    def rendered(name, payload):
        return jinja2.Template(wait_for(lambda: entities.get(name))["value_template"]).render(
            value_json=payload
        )

    entities, mqtt, plc, port = {}, rig.mqtt, Plc(rig), free_port()
    mqtt.client.message_callback_add("homeassistant/+/+/+/config", discover)
    mqtt.client.subscribe("homeassistant/#")
    alarms = {"antenna": {"quantity": "vswr", "above": 2, "blind_after_s": 0.1}}
    rig.start(calibration={"plane": "connector"}, alarms=alarms, web={"port": port}, homeassistant={})
    health = mqtt.state("health", lambda health: health["cannot_judge"] == ["antenna"])
    alarm = mqtt.state("alarm/antenna")
    assert (health["status"], health["conditions"]) == ("failure", ["other_plane", "blind"])
    assert (alarm["active"], alarm["unknown"], mqtt.readings[0]["quality"]) == (
        False,
        True,
        Quality.OTHER_PLANE,
    )
    assert [plc.read(address) for address in (10, 106, 24000, 23000)] == [5, 32768, 1, 2]
    assert (rendered("status", health), rendered("alarm_antenna", alarm)) == ("failure", "None")
    metrics = get("metrics")
    assert 'sixport_status{status="failure"} 1' in metrics
    assert 'sixport_alarm_unknown{alarm="antenna"} 1' in metrics
    state = json.loads(get("state.json?brief"))
    assert (state["status"], state["calibration"]["plane"]) == ("failure", "switch")
    said = sixport("ctl", "status", "--config", rig.daemon.config_path)
    for line in ("status       failure (other plane, blind)", "plane        switch", "antenna cannot judge"):
        assert line in said.stdout
    assert said.returncode == 3
