import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

from daemon.runtime.notify import Notifier
from daemon.settings import load_settings
from tests.support.plant import PATIENCE_S
from tests.support.tools import require

SYSTEMD = Path(__file__).parents[2] / "systemd"


def analyze(*arguments):
    return subprocess.run([require("systemd-analyze"), *arguments], capture_output=True, text=True)


def test_the_unit_verifies(tmp_path):
    unit = tmp_path / "sixport.service"
    unit.write_text((SYSTEMD / unit.name).read_text().replace("/opt/sixport/bin/sixport", sys.executable))
    done = analyze("verify", unit)
    assert done.returncode == 0
    assert "sixport" not in done.stderr


def test_the_units_exposure_is_at_most_2_5():
    done = analyze("security", "--offline=true", "--threshold=25", SYSTEMD / "sixport.service")
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_credential_has_a_fallback_for_a_missing_file():
    unit = (SYSTEMD / "sixport.service").read_text()
    fallbacks = re.findall(r"^SetCredential=([\w-]+):.", unit, re.MULTILINE)
    assert re.findall(r"^LoadCredential=([\w-]+):", unit, re.MULTILINE) == fallbacks == ["mqtt-password"]


def test_the_example_config_loads_with_and_without_its_options(tmp_path):
    assert load_settings(SYSTEMD / "sixport.toml").policy.action == "off"
    lines = (SYSTEMD / "sixport.toml").read_text().splitlines()
    (tmp_path / "all.toml").write_text(
        "\n".join(x if x.startswith("# ") else x.removeprefix("#") for x in lines)
    )
    assert load_settings(tmp_path / "all.toml").alarms["antenna"].above == 2


def test_the_watchdog_is_fed_with_no_board_and_no_broker(rig):
    rig.server.unplug()
    rig.cable().cut()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")  # Linux picks an abstract name
        systemd.settimeout(PATIENCE_S)
        address = "@" + systemd.getsockname()[1:].decode()
        rig.daemon.start(env={"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "400000"})
        assert [systemd.recv(99) for _ in range(4)] == [b"READY=1"] + [b"WATCHDOG=1"] * 3
        assert rig.daemon.stop(signal.SIGTERM) == 0
        while (message := systemd.recv(99)) == b"WATCHDOG=1":
            pass
        assert message == b"STOPPING=1"


def test_the_watchdog_starves_when_the_poll_loop_is_stuck(monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + systemd.getsockname()[1:].decode())
        monkeypatch.setenv("WATCHDOG_USEC", "4000000")
        notifier = Notifier()
        for now in range(10, 15):
            notifier.feed_watchdog(progress=7, now=now)
        notifier.send("END")
        assert [systemd.recv(99), systemd.recv(99)] == [b"WATCHDOG=1", b"END"]
