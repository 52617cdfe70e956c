"""Brokers with limits: of queue, rate, packet size, retention and transport."""

import json
import math
import time
from pathlib import Path

import pytest
from daemon.embedded_broker import HOST, free_port

from calib.formats import calibration as calibration_file
from daemon.mqtt.pace import Pace
from daemon.mqtt.size_limit import SizeLimit
from tests.support.plant import sixport, wait_for
from tests.support.tools import require

ANYONE = "allow_anonymous true"
PUBLISH, SUBACK = 3, 9
PERSISTENT = Path(__file__).parents[3] / "examples/mosquitto.conf"


@pytest.fixture(autouse=True)
def _mosquitto():
    require("mosquitto")


def has_all(mqtt, count):
    return lambda: {reading["seq"] for reading in mqtt.readings[:]} >= set(range(count))


def after_an_outage(rig, cable, readings, **mqtt):
    cable.cut()
    rig.daemon.start(
        measure={"interval_s": 0.1, "frequencies_hz": [2e9 + 1e6 * k for k in range(100)]}, mqtt=mqtt
    )
    wait_for(rig.polls(readings))
    rig.server.unplug()
    # The pace is on top of the live rate, so the last sweeps must be past before the replay begins.
    wait_for(lambda: "is not there" in rig.daemon.log)
    cable.accepting = True


def test_a_backlog_is_replayed_at_the_set_pace_with_the_time_left(rig):
    after_an_outage(rig, rig.cable(), 700, replay_per_s=200)
    spool = rig.mqtt.state("health", lambda health: health["spool"]["stored"] > 300)["spool"]
    assert spool["replay_left_s"] == pytest.approx(spool["stored"] / 200, abs=2)
    had, began = len(rig.mqtt.readings), time.monotonic()
    wait_for(has_all(rig.mqtt, 690))
    assert 690 - had <= 200 * (time.monotonic() - began) + 200
    rig.mqtt.state("health", lambda health: health["spool"]["replay_left_s"] == 0)


def test_the_pace_is_on_top_of_the_live_rate_and_recovers_after_a_limit():
    def sent(seconds, live):
        total = 0
        for now in seconds:
            for _ in range(live):
                pace.reading_taken()
            pace.tick(now / 10, sending=True)
            total += sum(1 for _ in iter(lambda: pace.admit(reading=True), False))
        return total

    pace = Pace(200)
    assert sent(range(100), live=300) == pytest.approx(32_000, rel=0.01)
    sent(range(100, 1000), live=0)
    pace.slow_down(100)
    assert sent(range(1000, 1100), live=0) == pytest.approx(1000, rel=0.05)
    sent(range(1100, 4000), live=0)
    assert sent(range(4000, 4100), live=0) == pytest.approx(2000, rel=0.05)


def test_subscribers_get_time_to_return_after_a_brokers_restart(rig):
    first = rig.start(mqtt={"resume_after_s": 10})
    first.fresh(1)
    rig.broker.stop()
    first.close()
    wait_for(rig.polls(100))
    rig.broker.start()
    wait_for(lambda: rig.daemon.log.count(": connected") == 2)
    second = rig.listen()
    second.fresh(1)
    assert second.readings[0]["seq"] <= first.readings[-1]["seq"] + 20  # what the broker took with it


def test_readings_in_flight_at_a_cut_outlast_the_wait_for_subscribers(rig):
    cable = rig.cable()
    mqtt = rig.start(mqtt={"resume_after_s": 10, "health_interval_s": 0.1})
    cable.passing = False
    wait_for(rig.polls(30))
    cable.cut()
    wait_for(rig.polls(100))
    cable.passing = cable.accepting = True
    newest = mqtt.fresh(1)[0]["seq"]
    assert has_all(mqtt, newest)()


def test_with_the_shipped_configuration_an_absent_subscriber_misses_nothing(rig_on_each_mosquitto):
    rig = rig_on_each_mosquitto
    config = (ANYONE, f"persistence_location {rig.folder}/", *PERSISTENT.read_text().splitlines())
    lasting = {"client_id": "historian", "clean_session": False}
    rig.restart_broker(*config)
    rig.listen(**lasting).close()
    rig.daemon.start(measure={"interval_s": 0.002})
    wait_for(rig.polls(1500))
    rig.server.unplug()
    rig.listen().state(
        "health", lambda health: health["counters"]["readings"] > 1400 and not health["spool"]["stored"]
    )
    rig.broker.process.terminate()
    rig.broker.process.wait()
    rig.restart_broker(*config)
    wait_for(has_all(rig.listen(**lasting), 1400))


def test_what_a_rate_limit_discards_is_sent_again_more_slowly(rig):
    cable, passed = rig.cable(), []

    def throttle(packet):
        if packet[0] >> 4 == PUBLISH:
            if len(passed) >= 150 and time.monotonic() - passed[-150] < 1:
                return None
            passed.append(time.monotonic())
        return packet

    cable.to_broker = throttle
    after_an_outage(rig, cable, 500, replay_per_s=200, ack_timeout_s=1, health_interval_s=5)
    assert "rate limit" in rig.mqtt.alarm("delivery")
    wait_for(has_all(rig.mqtt, 490))
    assert "client_id" not in rig.daemon.log


def test_a_broker_with_no_retained_messages_is_named_and_can_be_used(rig):
    rig.restart_broker(ANYONE, "retain_available false")
    rig.daemon.start()
    wait_for(lambda: "mqtt.retain = false" in rig.daemon.log)
    rig.daemon.stop()
    rig.listen()
    rig.start(mqtt={"retain": False}).fresh(1)
    assert rig.listen().state("status") == {"state": "online"}


def test_websockets(rig):
    port = free_port()
    rig.restart_broker(ANYONE, f"listener {port} {HOST}", "protocol websockets", "socket_domain ipv4")
    rig.listen()
    assert rig.start(mqtt={"port": port, "transport": "websockets"}).fresh(1)[0]["quality"] == 0
    assert sixport("ctl", "calibrations", "--config", rig.daemon.config_path).returncode == 0


def test_a_refused_subscription_is_named(rig):
    rig.cable().to_daemon = lambda packet: packet[:-1] + b"\x80" if packet[0] >> 4 == SUBACK else packet
    assert "subscription to sixport/probe1/cmd/+" in rig.start().alarm("delivery")


def test_an_answer_over_the_packet_limit_comes_in_parts_or_is_refused_by_name(rig_on_each_mosquitto):
    rig = rig_on_each_mosquitto
    rig.restart_broker(ANYONE, "max_packet_size 8192")
    rig.listen()
    mqtt, exported = rig.start(), rig.folder / "exported.json"
    assert "too large for the broker: ask with part_bytes" in mqtt.call("export")["error"]
    done = sixport("ctl", "export", "--config", rig.daemon.config_path, "--part-bytes", 8000, "-o", exported)
    assert done.returncode == 0, done.stderr
    assert calibration_file.load(exported).id == mqtt.latest["calibration"]["id"]
    assert all(len(json.dumps(reply, separators=(",", ":"))) <= 8000 for _, reply in mqtt.heard[:])
    assert "client_id" not in rig.daemon.log
    wait_for(has_all(mqtt, mqtt.fresh(1)[0]["seq"]))


def test_state_over_the_packet_limit_is_named_and_readings_go_on(rig):
    rig.restart_broker(ANYONE, "max_packet_size 2048")
    mqtt = rig.listen()
    rig.daemon.start(measure={"frequencies_hz": [2e9 + 1e6 * k for k in range(200)], "interval_s": 1})
    assert "health is too large" in mqtt.alarm("delivery")
    wait_for(has_all(mqtt, 200))


def test_a_sweep_over_the_packet_limit_is_named_and_holds_up_no_reading(rig):
    rig.restart_broker(ANYONE, "max_packet_size 3000")
    mqtt = rig.listen()
    rig.daemon.start(
        measure={"frequencies_hz": [2e9 + 1e6 * k for k in range(100)], "interval_s": 1}, sweep={}
    )
    assert "sweep is too large" in mqtt.alarm("delivery")
    wait_for(has_all(mqtt, 500))
    mqtt.state("health", lambda health: health["spool"]["dropped"] > 0)


def test_a_weak_link_does_not_pass_for_a_packet_limit():
    limit = SizeLimit()
    for _ in range(5):
        for _ in range(3):
            limit.dropped_at(50_000, 0)
        limit.delivered(50_100)
    assert limit.for_state == limit.for_spooled == math.inf
    for drops in range(12):
        assert limit.for_spooled == math.inf, drops
        limit.dropped_at(50_000, 0)
    assert limit.for_spooled == 50_000
    limit.tick(31)
    assert limit.for_spooled == math.inf
