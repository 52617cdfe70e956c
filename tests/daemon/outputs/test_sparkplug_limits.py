"""What the edge node carries, and a packet limit: the node in this process, on Mosquitto, in turned time."""

import math
import re
import time
from contextlib import ExitStack, closing

import pytest

from calib import Quality
from daemon.mqtt.embedded_broker import HOST
from daemon.mqtt.outbox import WINDOW
from daemon.outputs.sparkplug.node import EdgeNode
from daemon.outputs.sparkplug.payload import _Payload
from daemon.runtime.clock import Clock
from daemon.sensing.results import Found
from daemon.settings import Settings
from tests.support.plant import Listener, LocalBroker, wait_for
from tests.support.tools import require

MANY = tuple(range(2_000_000_000, 2_020_000_000, 1_000_000))  # a birth of about 20 kB
STAMPS = {"time": "2026-01-01T00:00:00Z", "run": "r", "cal": "c", "quality": 0}


class Site(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.broker, self.node = folder, LocalBroker(folder), None
        self.now, self.heard, self.problems = time.monotonic(), [], []
        self.callback(self.broker.stop)
        self.broker.start("allow_anonymous true", "max_packet_size 8192")
        self.client = self.enter_context(closing(Listener(self.broker.port))).client
        self.client.message_callback_add("spBv1.0/#", lambda _c, _u, message: self.heard.append(message))
        self.client.subscribe("spBv1.0/#")
        self.callback(self.stop)

    def start(self, polled, **choice):
        self.stop()
        self.problems.clear()
        settings = Settings(
            id="p",
            state_dir=self.folder,
            serial={"port": "none"},
            mqtt={"host": HOST, "port": self.broker.port, "resume_after_s": 0},
            resonance={},
            sparkplug={"group": "g", **choice},
        )
        clock = Clock()
        clock.monotonic = lambda: self.now
        self.node = EdgeNode(settings, settings.sparkplug, clock, None, lambda: None)
        self.poll(polled)

    def stop(self):
        if self.node:
            self.node.close(self.now)

    def poll(self, polled):
        health = {"mode": "measuring", "board": {"link": "up"}, "last_job": None, "status": "ok"}
        health |= {"alarms": [], "cannot_judge": [], "publishing": True}
        self.node.state("health", health | {"measure": {"frequencies_hz": polled, "interval_s": 3600}})

    def sweep(self, polled, seq, cause=None):
        for freq_hz in polled:
            self.node.reading(STAMPS | {"seq": seq, "freq_hz": freq_hz, "re": 0.5}, self.now)
        self.node.result(Found("resonance", STAMPS | {"seq": seq, "cause": cause}, self.now), self.now)

    def until(self, condition):
        def turn():
            self.now += 0.1
            self.node.tick(self.now)
            self.problems.append(self.node.problem or "")
            return condition()

        return wait_for(turn)

    def metrics(self, kind):
        messages = (message for message in self.heard[:] if f"/{kind}/" in message.topic)
        return [metric for message in messages for metric in _Payload.FromString(message.payload).metrics]

    def values(self, name):
        return [metric.long_value for metric in self.metrics("NDATA") if metric.name == name]

    def folders(self):
        names = [metric.name for kind in ("NBIRTH", "NDATA") for metric in self.metrics(kind)]
        return {name.rpartition("/")[0] for name in names if name.startswith(("Gamma", "Result"))}

    def dropped(self, polled):
        self.poll(polled)
        return self.until(lambda: self.values("Health/Dropped"))[-1]


@pytest.fixture
def site(tmp_path):
    require("mosquitto")
    with Site(tmp_path) as site:
        yield site


def test_a_birth_over_the_limit_is_named_steadily_and_choosing_results_saves_their_backlog(site):
    site.start(MANY)
    site.sweep(MANY, 0)
    site.until(lambda: "too large" in site.problems[-1])
    named = len(site.problems) - 1
    site.until(lambda: site.node._broker.connections >= 4)  # a retry, and past the count of a clash
    assert len(set(site.problems[named:])) == 1
    assert re.search(r"NBIRTH, of \d{5} bytes, .* sparkplug\.carry", site.problems[-1])
    assert not any("another client" in problem for problem in site.problems)

    site.start(MANY, carry=["results"])
    site.sweep(MANY, 1)
    site.until(lambda: site.values("Result/resonance/seq") == [0, 1])
    assert (site.folders(), set(site.problems)) == ({"Result/resonance"}, {""})
    assert site.dropped(MANY) == len(MANY)


def test_fewer_frequencies_end_the_alarm_and_a_backlog_that_cannot_be_born_holds_up_nothing(site):
    site.start(MANY)
    site.sweep(MANY, 0)
    site.until(lambda: "too large" in site.problems[-1])
    site.poll(MANY[:1])
    site.sweep(MANY[:1], 1)
    site.until(lambda: 1 in site.values(f"Gamma/{MANY[0]}/seq"))
    assert "NBIRTH for a backlog" in site.problems[-1]
    assert site.dropped(MANY[:1]) == len(MANY) - 1
    site.now += 60
    site.until(lambda: not site.problems[-1])


def test_data_over_the_limit_is_named_and_only_the_chosen_is_carried(site):
    site.start(MANY, frequencies_hz=[MANY[3]])
    site.sweep(MANY, 0, cause="long " * 2000)
    site.sweep(MANY, 1)
    site.until(lambda: 1 in site.values("Result/resonance/seq"))
    assert re.search(r"an NDATA, of 1\d{4} bytes, is too large", site.problems[-1])
    assert site.folders() == {f"Gamma/{MANY[3]}", "Result/resonance"}
    assert site.dropped(MANY) == 1


def test_what_grows_old_is_withdrawn_once_and_ahead_of_a_backlog_that_then_goes_as_history(site):
    def told(folder):
        metrics = [m for m in site.metrics("NDATA") if m.name == f"{folder}/quality"]
        return [(m.long_value, m.is_historical, m.timestamp % 1000) for m in metrics]

    reading, result = f"Gamma/{MANY[0]}", "Result/resonance"
    good, history, withdrawn = (0, False, 0), (0, True, 0), (Quality.STALE, False, 1)
    site.start(MANY[:1])
    site.until(lambda: site.node._life and site.node._life.is_born)
    for seq in range(WINDOW):  # twice the messages that can be on their way
        site.sweep(MANY[:1], seq)
    site.node.plane_changed()
    site.now += 1
    site.until(lambda: len(told(reading)) == len(told(result)) == WINDOW + 1)
    assert told(reading) == told(result) == [good] * (WINDOW // 2) + [withdrawn] + [history] * (WINDOW // 2)

    site.heard.clear()
    site.node.result(Found("resonance", STAMPS | {"seq": WINDOW}, -math.inf), site.now)  # long in analysis
    site.until(lambda: len(told(result)) == 2)
    assert told(result) == [withdrawn, history]

    site.heard.clear()
    site.sweep(MANY[:1], WINDOW + 1)
    site.now += 5
    site.node.tick(site.now - 4)  # a turn of the loop that the disk holds up
    site.sweep(MANY[:1], WINDOW + 2)
    site.until(lambda: len(told(reading)) >= 2 and len(told(result)) >= 2)
    assert told(reading) == told(result) == [good, good]


def test_a_true_clash_of_ids_is_still_named(site):
    def evict():
        births = len(site.metrics("NBIRTH"))
        site.until(lambda: len(site.metrics("NBIRTH")) > births and site.node._life.is_born)
        Listener(site.broker.port, client_id="sixport-p-sparkplug").close()

    site.start(MANY[:4], carry=["readings"])
    for _ in range(3):
        evict()
    site.until(lambda: "another client" in site.problems[-1])
    assert not any("too large" in problem for problem in site.problems)
    assert site.folders() == {f"Gamma/{freq_hz}" for freq_hz in MANY[:4]}
