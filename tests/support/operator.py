"""A person who connects the loads that the daemon asks for."""

import cmath
import subprocess

from tests.support.plant import environment, wait_for
from tests.support.rig import DEVICE

LOADS = {"open": 1, "short": -1, "match": 0, "dut": DEVICE}
LOADS |= {f"ring{number + 1}": cmath.rect(0.5, 0.3 - 1.25 * number) for number in range(5)}


def connect(board, load):
    board.source_on = load != "dark"
    board.dut = LOADS.get(load, DEVICE)


class Operator:
    def __init__(self, rig, command="recalibrate", **arguments):
        self.rig, self.command, self.heard = rig, command, len(rig.mqtt.heard)
        rig.mqtt.send(command, {"id": "by-hand", **arguments})

    def next(self):
        def news():
            replies = self.rig.mqtt.replies(self.command, "by-hand", self.heard)
            return next((reply for reply in replies if reply["status"] != "running"), None)

        return wait_for(news)

    def go_on(self, **arguments):
        self.heard = len(self.rig.mqtt.heard)
        self.rig.mqtt.ok("continue", **arguments)
        return self.next()

    def follow(self, until=None):
        reply = self.next()
        while reply["status"] == "waiting" and reply["load"] != until:
            connect(self.rig.board, reply["load"])
            reply = self.go_on()
            assert not reply.get("problem"), reply
        return reply


def attend(command, put_on, **options):
    """Runs a command that prompts, and does what it asks."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, bufsize=0, **{"env": environment()} | pipes | options) as process:
        said = ""
        while chunk := process.stderr.read(4096):
            said += chunk.decode()
            if said.rstrip().endswith("):"):
                request = said.rpartition(", then press")[0].split()[-1]
                put_on({"off": "dark", "again": "dut"}.get(request, request))
                said += "\n-"
                process.stdin.write(b"\n")
    assert process.returncode == 0, said
