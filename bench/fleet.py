"""Twenty daemons on one broker: is every reading delivered, and does `watch` list them all?"""

import json
import signal
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

from bench.drift import calibrate_once
from bench.figures import show
from sim import Board, Server
from tests.support.plant import Daemon, sixport, wait_for
from tests.support.rig import Rig

_DAEMONS = 20
_SECONDS = 15


def main() -> None:
    print("Fleet")
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as running:
        stored = calibrate_once(Path(scratch, "first"))
        rig = running.enter_context(Rig(Path(scratch)))
        heard: defaultdict[str, set[int]] = defaultdict(set)
        rig.mqtt.client.message_callback_add(
            "sixport/+/gamma/+",
            lambda _client, _data, message: heard[message.topic.split("/")[1]].add(
                json.loads(message.payload)["seq"]
            ),
        )
        rig.mqtt.client.subscribe("sixport/+/gamma/+", 1)
        fleet, loads = [], list[str]()
        for number in range(_DAEMONS):
            server = running.enter_context(Server(Board()))
            server.on_request = lambda request: loads.append(request.load if request else "")
            daemon = Daemon(Path(tempfile.mkdtemp(dir=scratch)), server.port, rig.broker.port)
            running.callback(daemon.kill)
            daemon.config["id"] = f"fleet{number}"
            daemon.start(
                calibration={"file": stored}, measure={"interval_s": 0.2}, mqtt={"health_interval_s": 10}
            )
            fleet.append(daemon)
        wait_for(lambda: len(heard) == _DAEMONS)
        watched = sixport("watch", "--host", "127.0.0.1", "--port", rig.broker.port, "--count", 400).stdout
        time.sleep(_SECONDS)
        for daemon in fleet:
            daemon.stop(signal.SIGTERM)
        time.sleep(1)  # for the listener to hear the last
        acquired, delivered = loads.count("dut"), sum(map(len, heard.values()))
        show(
            f"{_DAEMONS} daemons: readings delivered",
            f"{delivered} of {acquired}",
            "all",
            delivered == acquired,
        )
        listed = len({line.split()[0] for line in watched.splitlines()[1:]})
        show("daemons that `sixport watch` lists", f"{listed}", f"{_DAEMONS}", listed == _DAEMONS)


if __name__ == "__main__":
    main()
