"""Which entities Home Assistant is told of, and how it is told again when nothing is retained."""

import json
from types import SimpleNamespace

import pytest

from daemon.mqtt.broker import Broker
from daemon.mqtt.embedded_broker import HOST
from daemon.outputs.homeassistant import Discovery
from daemon.settings import MqttSettings, Settings
from tests.support.plant import ROOT, Cable, LocalBroker, wait_for

HEALTH = {"measure": {"frequencies_hz": (1_000_000_000, 2_000_000_000), "interval_s": 1}}
SUBSCRIBE, SUBACK = 8, 9


def discovery(retain=True, **choice):
    settings = Settings(
        id="probe1", serial={"port": "none"}, mqtt={"retain": retain}, resonance={}, homeassistant=choice
    )
    sent = []
    output = Discovery(settings, "homeassistant", lambda topic, payload: sent.append((topic, payload)))
    output.state("health", HEALTH)
    return output, sent


def birth(payload=b"online", retain=False):
    return SimpleNamespace(payload=payload, retain=retain)


@pytest.mark.parametrize(
    ("choice", "left_out"),
    [
        ({"carry": ["results"]}, "000000000/"),
        ({"carry": ["readings"]}, "/result_"),
        ({"frequencies_hz": "2 GHz"}, "_1000000000/"),
    ],
)
def test_entities_that_are_not_carried_are_removed(choice, left_out):
    everything, chosen = dict(discovery()[1]), dict(discovery(**choice)[1])
    assert all(everything.values())
    assert None in chosen.values()
    assert chosen == {topic: None if left_out in topic else config for topic, config in everything.items()}


def test_a_birth_brings_the_entities_and_later_their_states_and_a_flood_is_paced():
    def during(seconds, message=None):
        sent.clear()
        for now in seconds:
            if message:
                output.hear_birth(message)
            output.tick(now)
        return [topic for topic, _ in sent]

    output, sent = discovery(retain=False)
    entities = [topic for topic, _ in sent]
    output.state("alarm/drift", {"active": True})
    states = [f"{ROOT}/{topic}" for topic in ("status", "health", "alarm/drift")]
    assert during(range(20)) == 2 * states
    assert during(range(20, 30), birth(retain=True)) == during(range(30, 40), birth(b"offline")) == []
    assert during([40], birth()) == entities
    assert during(range(41, 60)) == 2 * states
    assert during(range(1000, 1590), birth()).count(entities[0]) == 12
    assert during(range(1590, 2000)).count(entities[0]) == 1  # the last birth is answered, though late


def test_a_late_home_assistant_gets_its_entities_from_the_real_daemon(rig):
    def discover(_client, _userdata, message):
        entities[message.topic.split("/")[3]] = json.loads(message.payload)

    entities = {}
    rig.start(mqtt={"retain": False, "health_interval_s": 3600}, homeassistant={}).fresh(1)
    late = rig.listen()
    late.client.message_callback_add("homeassistant/+/+/+/config", discover)
    late.client.subscribe("homeassistant/+/+/+/config")
    late.client.publish("homeassistant/status", "online")
    wait_for(lambda: "recalibrate" in entities)
    late.latest.clear()  # it has subscribed to the entities' topics only now
    needed = [source["topic"] for source in entities["temperature"]["availability"]]
    for topic in (*needed, entities["alarm_drift"]["state_topic"]):
        late.state(topic.removeprefix(f"{ROOT}/"))


@pytest.mark.parametrize("by_closing", [False, True])
def test_a_refusal_of_the_births_topic_is_logged_and_costs_nothing_else(tmp_path, caplog, by_closing):
    def close_on_it(packet):
        if packet[0] >> 4 == SUBSCRIBE and b"homeassistant" in packet:
            raise OSError
        return packet

    def refuse_it(packet):  # only that one is granted at QoS 0
        return packet[:-1] + b"\x80" if packet[0] >> 4 == SUBACK and not packet[-1] else packet

    server = LocalBroker(tmp_path)
    server.start()
    cable = Cable(server.port)
    cable.to_broker, cable.to_daemon = (close_on_it, None) if by_closing else (None, refuse_it)
    broker = Broker(MqttSettings(host=HOST, port=cable.port), "p", topics=["cmd/+"], on_message=print)
    broker.listen("homeassistant/status", print)
    broker.thread.start()
    try:
        wait_for(lambda: "refuses the subscription to homeassistant/status" in caplog.text)
        broker.session.publish("reading", b"1")
        wait_for(lambda: broker.session.acknowledged)
        assert (broker.refused_topics, broker.problem, broker.id_clash) == ([], None, False)
    finally:
        broker.stop()
        cable.close()
        server.stop()
