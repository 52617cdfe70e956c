"""A Modbus client that we did not write."""

import csv
import re
import socket
import subprocess

from daemon.mqtt.embedded_broker import HOST, free_port
from tests.support.plant import sixport
from tests.support.tools import require


class Plc:
    def __init__(self, rig, port=None, **keys):
        self.rig, self.port = rig, port or free_port()
        rig.daemon.configure(modbus={"port": self.port, **keys})
        self._order = [] if keys.get("word_order") == "low_first" else ["-B"]

    def mbpoll(self, *arguments, write=()):
        options = ["-1", "-0", *self._order, "-o", 10, "-p", self.port]
        command = [require("mbpoll"), *options, *arguments, HOST, *write]
        return subprocess.run(list(map(str, command)), capture_output=True, text=True)

    def read(self, address, kind="3", *options):
        done = self.mbpoll("-r", address, "-t", kind, *options)
        assert done.returncode == 0, done.stderr
        return float(re.search(rf"\[{address}\]:\s+(\S+)", done.stdout)[1])

    def named(self):
        rows = csv.DictReader(
            sixport("registers", "--config", self.rig.daemon.config_path).stdout.splitlines()
        )
        addresses = {
            row["name"]: (row["address"], "3:float" if row["type"] == "float32" else "3") for row in rows
        }
        return lambda name: self.read(*addresses[name])

    def connect(self, source=HOST):
        return self.rig.enter_context(socket.create_connection((HOST, self.port), 30, (source, 0)))
