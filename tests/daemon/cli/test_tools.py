"""`ctl`, `watch` and `demo`."""

import signal
import subprocess
import sys

from calib.formats import calibration as calibration_file
from tests.support.plant import environment, sixport


def test_ctl_recalibrates_exports_and_reports_failure(rig):
    mqtt = rig.start()
    config = ("--config", rig.daemon.config_path)
    done = sixport("ctl", "recalibrate", *config)
    assert done.returncode == 0
    assert done.stderr == "Calibrated 2 of 2 frequencies. Plane: switch. Warnings: none.\n"
    assert sixport("ctl", "export", "-o", rig.folder / "out.json", *config).returncode == 0
    assert calibration_file.load(rig.folder / "out.json").id == mqtt.fresh(1)[0]["cal"]
    assert sixport("ctl", "configure", "--interval", 0, *config).stdout.count('"interval_s": 0.0') == 1
    refused = sixport("ctl", "cancel", *config)
    assert (refused.returncode, refused.stderr) == (1, "Error: cancel: no job is running\n")


def test_ctl_says_when_the_daemon_is_not_there(rig):
    done = sixport("ctl", "verify", "--config", rig.daemon.config_path, "--timeout", 1)
    assert (done.returncode, done.stderr) == (1, "Error: probe1 is not online\n")


def test_watch_shows_readings(rig):
    rig.start()
    done = sixport("watch", "--host", "127.0.0.1", "--port", rig.broker.port, "--count", 3)
    lines = done.stdout.splitlines()[1:]
    assert len(lines) == 3
    assert all(line.startswith("probe1") and line.endswith("good") for line in lines)


def test_the_demo_shows_gamma_near_the_truth_and_ctrl_c_leaves_nothing(tmp_path):
    command = [sys.executable, "-m", "daemon", "demo"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment(TMPDIR=str(tmp_path)), **pipes) as demo:
        try:
            _header, *lines = (demo.stdout.readline() for _ in range(4))
            demo.send_signal(signal.SIGINT)
            messages = demo.communicate(timeout=60)[1]
        finally:
            demo.kill()
    assert demo.returncode == 0, messages
    assert "mosquitto_sub" in messages
    assert "Traceback" not in messages
    assert all(float(line.split()[-2]) < 0.02 for line in lines)
    assert all(abs(float(line.split()[2]) - float(line.split()[5])) < 1 for line in lines)
    assert list(tmp_path.iterdir()) == []
