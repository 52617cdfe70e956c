"""A Modbus or web port that cannot be bound."""

import errno
import os
import queue
import socket
import subprocess
import sys
import urllib.request

import pytest

from daemon.mqtt.embedded_broker import HOST, free_port
from daemon.outputs import listener
from daemon.outputs.web.server import LivePage
from daemon.settings import WebSettings
from tests.support.plant import listening, wait_for
from tests.support.plc import Plc

# The page's port is taken after the demo has chosen it. The demo ends once it has said where things are.
TAKEN = """
from daemon.cli import main
from daemon.cli.demo import resonator
resonator.free_port = lambda: {port}
resonator.call = resonator._show_readings = lambda *_: None
main()
"""


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(listener, "_RETRY_S", 0.01)
    monkeypatch.setattr(listener, "_FIRST_LOOKUP_S", 0.01)


def test_measuring_goes_on_under_one_steady_alarm_that_names_each_port_until_it_is_bound(rig):
    holders = [rig.enter_context(socket.create_server((HOST, 0))) for _ in range(2)]
    web, modbus = (holder.getsockname()[1] for holder in holders)
    plc = Plc(rig, modbus)
    mqtt = rig.start(web={"port": web})
    both = mqtt.alarm("delivery")
    for name, port in (("web", web), ("modbus", modbus)):
        assert f"{name}: cannot listen on {HOST}:{port}: Address already in use" in both
        assert f"change {name}.port" in both
    assert mqtt.fresh(2)[-1]["quality"] == 0
    holders[0].close()
    one = mqtt.state("alarm/delivery", lambda alarm: "web" not in alarm["cause"])["cause"]
    assert urllib.request.urlopen(f"http://{HOST}:{web}/").status == 200
    holders[1].close()
    mqtt.alarm("delivery", active=False)
    assert plc.read(0) == 1
    causes = [alarm["cause"] for topic, alarm in mqtt.heard if topic == "alarm/delivery"]
    assert list(dict.fromkeys(causes)) == [both, one, None]
    assert rig.daemon.log.count("alarm delivery") == 3


@pytest.mark.parametrize(
    ("number", "remedy"),
    [
        (errno.EACCES, "CAP_NET_BIND_SERVICE"),
        (errno.EADDRNOTAVAIL, "give this machine that address, or change web.host"),
        (errno.EAFNOSUPPORT, "check web.host"),
    ],
)
def test_each_cause_has_its_remedy_and_is_tried_again(impatient, monkeypatch, number, remedy):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    port = free_port()
    with monkeypatch.context() as patched:
        patched.setattr(socket.socket, "bind", refuse)
        page = LivePage(WebSettings(port=port), "probe1")
        assert (os.strerror(number) in page.problem, remedy in page.problem) == (True, True)
    wait_for(lambda: page.problem is None)
    assert listening(port)
    page.close(0)
    assert not listening(port)


def test_a_lookup_that_hangs_or_fails_holds_nothing_up_and_is_one_cause(impatient, monkeypatch):
    def look_up(_host, port, *_):
        asked.put(None)
        if error := answers.get():
            raise error
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (HOST, port))]

    asked, answers, port = queue.Queue(), queue.Queue(), free_port()
    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    page = LivePage(WebSettings(host="probe.invalid", port=port), "probe1")
    causes = set()
    for error in (socket.gaierror(socket.EAI_AGAIN, "later"), UnicodeError("label too long"), None):
        asked.get(timeout=60)
        causes.add(page.problem)
        answers.put(error)
    assert ["the name does not resolve" in cause for cause in causes] == [True]
    wait_for(lambda: page.problem is None)
    assert listening(port)
    page.close(0)

    hanging = LivePage(WebSettings(host="probe.invalid", port=port), "probe1")
    asked.get(timeout=60)
    hanging.close(0)
    answers.put(socket.gaierror())


def test_the_demo_gives_no_address_that_is_another_programs():
    with socket.create_server((HOST, 0)) as holder:
        script = TAKEN.format(port=holder.getsockname()[1])
        command = [sys.executable, "-c", script, "demo", "--port", str(free_port())]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, "http://" in done.stderr) == (0, False), done.stderr
    assert "The live page is not served for now (web: cannot listen" in done.stderr
