import json
from datetime import datetime

import jinja2
import jsonschema
import pytest

from tests.support.plant import ROOT, sixport, wait_for


def test_real_traffic_follows_the_schemas(rig):
    schemas = json.loads(sixport("schema").stdout)
    mqtt = rig.start(calibration={"file": None})
    mqtt.ok("recalibrate")
    mqtt.ok("configure", frequencies_hz=[1.8e9, 2e9])
    mqtt.fresh(4)
    mqtt.call("cancel")
    mqtt.send("recalibrate", {"id": 1, "manual": True})
    mqtt.state("reply/recalibrate", lambda reply: reply["status"] == "waiting")
    validators = {name: jsonschema.Draft202012Validator(schema) for name, schema in schemas.items()}
    heard = [(topic.partition("/")[0], payload) for topic, payload in mqtt.heard[:]]
    for kind, payload in heard:
        validators[kind].validate(payload)
    assert {kind for kind, _ in heard} == {
        name for name in schemas if not name.startswith(("cmd/", "result/", "sweep"))
    }
    assert set(mqtt.readings[0]) == set(schemas["gamma"]["required"])
    validators["cmd/configure"].validate({"id": "a", "frequencies_hz": [2.4e9]})
    assert not validators["cmd/recalibrate"].is_valid({"id": "a", "linearise": True})


def test_home_assistants_entities_work_on_real_traffic(rig):
    def render(entity, topic="state_topic"):
        payload = mqtt.state(entity[topic].removeprefix(f"{ROOT}/"))
        return jinja2.Template(entity["value_template"]).render(value_json=payload)

    def available():
        return [render(source, topic="topic") for source in entities["temperature"]["availability"]]

    def discover(_client, _userdata, message):
        entities[message.topic.split("/")[3]] = message.payload and json.loads(message.payload)

    entities, mqtt = {}, rig.mqtt
    mqtt.client.message_callback_add("homeassistant/+/+/+/config", discover)
    mqtt.client.subscribe("homeassistant/#")
    rig.start(homeassistant={}, alarms={"match": {"quantity": "vswr", "above": 9, "label": "{{ Poor }}"}})
    button = wait_for(lambda: entities.get("recalibrate"))
    assert (entities["alarm_match"]["name"], entities["alarm_drift"]["name"]) == ("{{ Poor }}", "Alarm drift")
    assert float(render(entities["vswr_1800000000"])) == pytest.approx(3, abs=0.1)
    assert (render(entities["temperature"]), render(entities["alarm_drift"])) == ("25.0", "OFF")
    assert available() == ["online", "online"]
    mqtt.client.publish(
        button["command_topic"], jinja2.Template(button["command_template"]).render(now=datetime.now)
    )
    mqtt.state("reply/recalibrate", lambda reply: reply["status"] == "ok")
    kit = rig.daemon.config["calibration"]["kit"]
    kit.write_text(kit.read_text() + "[standards.external]\ngamma = [0, 0.9]\n")
    mqtt.client.publish(
        button["command_topic"], jinja2.Template(button["command_template"]).render(now=datetime.now)
    )
    assert "by hand" in mqtt.state("reply/recalibrate", lambda reply: reply["status"] == "error")["error"]
    rig.board.unlocked = True
    wait_for(lambda: render(entities["vswr_1800000000"]) == "None")
    mqtt.ok("configure", frequencies_hz=[2.5e9])
    wait_for(lambda: not entities["vswr_1800000000"])
    mqtt.ok("configure", interval_s=1)
    wait_for(lambda: entities["vswr_2500000000"]["expire_after"] == 63)
    rig.server.unplug()
    wait_for(lambda: render(entities["alarm_board"]) == "ON")
    assert [render(source, topic="topic") for source in entities["alarm_board"]["availability"]] == ["online"]
    wait_for(lambda: available() == ["online", "offline"])
    rig.daemon.stop()
    wait_for(lambda: available()[0] == "offline")
