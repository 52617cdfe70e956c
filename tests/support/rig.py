"""A simulated board on a pty, a broker, a listener and a daemon, wired together."""

from contextlib import ExitStack, closing

from sim import Board, Server
from sim.config import DutConfig
from sim.devices import device
from tests.support.plant import Cable, Daemon, Listener, LocalBroker, gamma, wait_for

DEVICE = 0.3 - 0.4j
SWEEP = {"frequencies_hz": list(range(1_800_000_000, 2_800_000_001, 25_000_000)), "interval_s": 0.2}
RESONATOR = {"freq_hz": 2.31e9, "q": 30, "coupling": 1.5, "drift": 0, "delay_ps": 400, "loss_db": 0.3}


class Rig(ExitStack):
    def __init__(self, folder, calibration=None, board=None):
        super().__init__()
        self.folder = folder
        self.board = board or Board()
        self.board.dut = DEVICE
        self.server = self.enter_context(Server(self.board, link=folder / "tty"))
        self.broker = LocalBroker(folder)
        self.callback(self.broker.stop)
        self.broker.start()
        self.listen()
        self.daemon = Daemon(folder, self.server.port, self.broker.port)
        self.callback(self.daemon.kill)
        self.daemon.configure(calibration={"kit": self.board.write_kit(folder / "kit"), "file": calibration})

    def put_on(self, **dut):
        self.board.dut = device(DutConfig(**dut))

    def change_between_sweeps(self, first_hz, **dut):
        def change(request):
            if (request.load, request.freq_hz) == ("dut", first_hz):
                self.put_on(**dut)
                self.server.on_request = before

        before, self.server.on_request = self.server.on_request, change
        wait_for(lambda: self.server.on_request is before)

    def listen(self, *arguments, **options):
        self.mqtt = self.enter_context(closing(Listener(self.broker.port, *arguments, **options)))
        return self.mqtt

    def restart_broker(self, *config):
        self.mqtt.close()
        self.broker.stop()
        self.broker.start(*config)

    def cable(self):
        cable = self.enter_context(closing(Cable(self.broker.port)))
        self.daemon.configure(mqtt={"port": cable.port})
        return cable

    def start(self, **options):
        """Returns once this run of the daemon has its board and its broker, and is past its first round."""
        earlier = self.mqtt.latest.get("health", {}).get("run")
        self.daemon.start(**options)

        def ready(health):
            polled = (
                health["counters"]["readings"] + health["counters"]["withheld"]
                or "device_away" in health["alarms"]
            )
            return health["run"] != earlier and health["board"]["link"] == "up" and polled

        self.mqtt.state("health", ready)
        return self.mqtt

    def polls(self, count):
        """A condition: the board has been asked that many more times."""
        target = self.server.requests + count
        return lambda: self.server.requests >= target

    def worst_good_error(self):
        return max(abs(gamma(reading) - DEVICE) for reading in self.mqtt.readings if reading["quality"] == 0)
