"""Real parts for tests and benchmarks: a broker, a listener on it, and the daemon as a process."""

import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from datetime import datetime

from paho.mqtt.client import CallbackAPIVersion, Client

from daemon.mqtt.embedded_broker import HOST, embedded_broker, free_port
from tests.support import forks
from tests.support.tools import find, missing

PATIENCE_S = 60
ROOT = "sixport/probe1"


def wait_for(condition, what="a condition"):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


class LocalBroker:
    """Mosquitto where it is installed, else the embedded broker."""

    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.program = find("mosquitto")
        self.process = None
        self._running = ExitStack()

    def start(self, *config):
        if self.program:
            lines = [
                "user root",
                *([] if any("max_queued" in line for line in config) else ["max_queued_messages 0"]),
                "set_tcp_nodelay true",
                f"listener {self.port} {HOST}",
            ]
            path = self.folder / "mosquitto.conf"
            path.write_text("\n".join([*lines, *(config or ["allow_anonymous true"]), ""]))
            self.process = subprocess.Popen([self.program, "-c", path], stderr=subprocess.DEVNULL)
            self._running.callback(self.process.wait)
            self._running.callback(self.process.kill)
        elif config or os.environ.get("CI"):
            missing("mosquitto")
        else:
            self._running.enter_context(embedded_broker(self.port))
        wait_for(lambda: listening(self.port), "the broker")

    def stop(self):
        self._running.close()


def _packet(source):
    head = source.recv(2, socket.MSG_WAITALL)
    while len(head) > 1 and head[-1] & 0x80 and (more := source.recv(1)):
        head += more
    length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
    return head + (source.recv(length, socket.MSG_WAITALL) if length else b"")


class Cable:
    """A TCP relay between daemon and broker, to break their link while the listener stays on."""

    def __init__(self, broker_port):
        self.passing = True
        self.accepting = True
        self.to_broker = self.to_daemon = None  # may change a whole MQTT packet, or drop it with None
        self._target = (HOST, broker_port)
        self._server = socket.create_server((HOST, 0))
        self.port = self._server.getsockname()[1]
        self._sockets = []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._server.accept()[0]
                if not self.accepting:
                    near.close()
                    continue
                far = socket.create_connection(self._target)
                self._sockets += [near, far]
                for pair in ((near, far, self.to_broker), (far, near, self.to_daemon)):
                    pair[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._relay, args=pair, daemon=True).start()

    def _relay(self, source, sink, change):
        with suppress(OSError):
            while data := _packet(source) if change else source.recv(65536):
                if self.passing and (data := change(data) if change else data):
                    sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def cut(self):
        self.accepting = False
        while self._sockets:
            with self._sockets.pop() as end, suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.cut()
        with self._server, suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)


def _strict(constant):
    raise ValueError(f"{constant} is not JSON")


class Listener:
    """Hears everything under the probe's root, and sends it commands."""

    _ids = itertools.count()

    def __init__(self, port, prepare=lambda client: None, **options):
        self.heard, self.readings, self.latest = [], [], {}
        subscribed = threading.Event()
        self.client = Client(CallbackAPIVersion.VERSION2, **options)
        self.client.on_connect = lambda client, *_: client.subscribe(f"{ROOT}/#", 1)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = self._hear
        prepare(self.client)
        self.client.connect(HOST, port)
        self.client.loop_start()
        wait_for(subscribed.is_set, "the subscription")

    def _hear(self, _client, _userdata, message):
        topic = message.topic.removeprefix(f"{ROOT}/")
        if not topic.startswith("cmd/"):
            payload = json.loads(message.payload, parse_constant=_strict)
            self.latest[topic] = payload
            self.heard.append((topic, payload))
            if topic.startswith("gamma/"):
                self.readings.append(payload)

    def close(self):
        self.client.disconnect()
        with suppress(AttributeError):  # paho's thread may have ended by itself
            self.client.loop_stop()

    def state(self, topic, condition=lambda payload: True):
        def current():
            payload = self.latest.get(topic)
            return payload and condition(payload) and payload

        try:
            return wait_for(current, topic)
        except AssertionError:
            raise AssertionError(f"{topic} stayed at {self.latest.get(topic)}") from None

    def alarm(self, name, active=True):
        return self.state(f"alarm/{name}", lambda alarm: alarm["active"] == active)["cause"]

    def fresh(self, count):
        """The next readings that are acquired after this call."""
        start, since = len(self.readings), time.time() + 0.05

        def enough():
            found = [r for r in self.readings[start:] if seconds(r) > since]
            return len(found) >= count and found[:count]

        return wait_for(enough, f"{count} readings")

    def next(self, topic):
        """The first sweep or result that is wholly of a time after this call."""
        since = time.time()
        begun = self.state(topic, lambda payload: seconds(payload) > since)
        return self.state(topic, lambda payload: payload["seq"] > begun["seq"])

    def send(self, name, payload, retain=False):
        data = payload if isinstance(payload, bytes) else json.dumps(payload)
        return self.client.publish(f"{ROOT}/cmd/{name}", data, qos=1, retain=retain)

    def replies(self, name, command_id, start=0):
        return [p for topic, p in self.heard[start:] if topic == f"reply/{name}" and p["id"] == command_id]

    def answer(self, name, command_id, start=0):
        def final():
            return next(
                (r for r in self.replies(name, command_id, start) if r["status"] in ("ok", "error")), None
            )

        return wait_for(final, f"the answer to {name}")

    def call(self, name, **arguments):
        request, start = {"id": f"test-{next(self._ids)}", **arguments}, len(self.heard)
        self.send(name, request)
        return self.answer(name, request["id"], start)

    def ok(self, name, **arguments):
        reply = self.call(name, **arguments)
        assert reply["status"] == "ok", reply
        return reply["data"]


def seconds(reading):
    return datetime.fromisoformat(reading["time"]).timestamp()


def gamma(reading):
    return complex(reading["re"], reading["im"])


def toml(document, prefix=""):
    tables = {key: value for key, value in document.items() if isinstance(value, dict)}
    text = "".join(
        f"{key} = {json.dumps(value, default=str)}\n"
        for key, value in document.items()
        if key not in tables and value is not None
    )
    return text + "".join(
        f"[{prefix}{key}]\n{toml(table, f'{prefix}{key}.')}" for key, table in tables.items()
    )


def environment(**extra):
    """A user's own overrides must not send a test to a real board or broker."""
    return {key: value for key, value in os.environ.items() if not key.upper().startswith("SIXPORT_")} | extra


def sixport(*arguments, **extra):
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        process = forks.start(arguments, environment(**extra), stdout, stderr)
        try:
            status = process.wait(120)
        finally:
            process.send_signal(signal.SIGKILL)
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(arguments, status, stdout.read(), stderr.read())


class Daemon:
    def __init__(self, folder, serial_port, broker_port):
        self.config_path, self.log_path, self.state = (
            folder / "sixport.toml",
            folder / "log",
            folder / "state",
        )
        self.process = self.launcher = None
        self.config = {
            "id": "probe1",
            "state_dir": "state",
            "serial": {"port": serial_port},
            "measure": {"frequencies_hz": [1.8e9, 2.5e9], "interval_s": 0.04},
            "calibration": {"on_first_start": False},
            "mqtt": {
                "host": HOST,
                "port": broker_port,
                "health_interval_s": 0.2,
                "resume_after_s": 0,
                "replay_per_s": 5000,
            },
        }

    def configure(self, **sections):
        for name, keys in sections.items():
            self.config.setdefault(name, {}).update(keys)
        self.config_path.write_text(toml(self.config))

    def start(self, launcher=None, env=None, **sections):
        self.configure(**sections)
        arguments, env = ["run", "--config", self.config_path], environment(**env or {})
        with self.log_path.open("a") as log:
            if launcher := launcher or self.launcher:
                self.process = subprocess.Popen([*launcher, *arguments], stderr=log, env=env)
            else:
                self.process = forks.start(arguments, env, sys.__stdout__, log)

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(PATIENCE_S)

    def kill(self):
        if self.process:
            self.stop(signal.SIGKILL)

    @property
    def pid(self):
        return self.process.pid

    @property
    def log(self):
        return self.log_path.read_text() if self.log_path.exists() else ""
