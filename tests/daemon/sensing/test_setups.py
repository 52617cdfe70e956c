"""The set-ups of docs/uses/setups.md: the page against the example files, and each demo to its alarm."""

import re
import shlex
import subprocess
import sys
import tomllib
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import median
from types import SimpleNamespace

import click
import pytest
from click.testing import CliRunner

from daemon.cli import sixport
from daemon.cli.demo.uses import SETUPS, USES
from daemon.mqtt.embedded_broker import free_port
from tests.support import plant
from tests.support.plc import Plc

PAGE = (Path(__file__).parents[3] / "docs/uses/setups.md").read_text()
QUICK = "from daemon.cli import demo, main; demo.story.INTERVAL_S = 0.15; main()"


def test_the_page_quotes_the_files_and_leaves_no_table_out():
    shared, *quoted = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL))
    for use, own in zip(USES, quoted, strict=True):
        assert tomllib.loads((SETUPS / use / "sixport.toml").read_text()) == shared | own | {"id": use}


def test_the_pages_commands_are_taken():
    commands = re.findall(r"(?:^|`)sixport (.+?)(?:[`#&]|2>|$)", PAGE, re.MULTILINE)
    assert len(commands) > 10
    for name, *arguments in map(shlex.split, commands):
        sixport.get_command(click.Context(sixport), name).make_context(name, arguments)


def test_the_files_are_copied_but_never_over_a_users_own(tmp_path):
    command = ["demo", "grain", "--write-files", str(tmp_path / "new")]
    assert CliRunner().invoke(sixport, command).exit_code == 0
    assert (tmp_path / "new/board.toml").read_text() == (SETUPS / "grain/board.toml").read_text()
    (tmp_path / "new/sixport.toml").write_text("mine")
    assert CliRunner().invoke(sixport, command).exit_code == 2
    assert (tmp_path / "new/sixport.toml").read_text() == "mine"


class Demo:
    def __init__(self, process, port, use):
        self.process, self.port, self.harm, self.said = process, port, USES[use].harm, ""

    def until(self, pattern):
        for line in self.process.stdout:
            self.said += line
            if found := re.search(pattern, line):
                return found
        raise AssertionError(self.said)

    def figures(self, pattern):
        return [tuple(map(float, row)) for row in re.findall(pattern, self.said)]

    def alarms(self):
        """Since the device was first harmed. By then, all that the preparation raised must have cleared."""
        before, _, after = self.said.partition(self.harm)
        last_news = dict(re.findall(r"ALARM +(\w+) (\w+)", before))
        assert set(last_news.values()) <= {"clears"}, before
        return re.findall(r"ALARM +(\w+ \w+)", after)

    def listen(self):
        return closing(plant.Listener(self.port))


@pytest.fixture
def run(tmp_path, monkeypatch):
    @contextmanager
    def running(use):
        monkeypatch.setattr(plant, "ROOT", f"sixport/{use}")
        port = free_port()
        command = [sys.executable, "-c", QUICK, "demo", use, "--port", str(port)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen(command, env=plant.environment(TMPDIR=str(tmp_path)), **pipes) as process:
            try:
                yield Demo(process, port, use)
                process.terminate()
                rest = process.communicate(timeout=60)[0]
            finally:
                process.kill()
        assert (process.returncode, list(tmp_path.iterdir())) == (0, []), rest

    return running


@pytest.mark.long
def test_the_feeder(run):
    with run("feeder") as demo:
        demo.until(r"no change \(truth none\)")
        with demo.listen() as mqtt:
            demo.until("fault rises: .*above 0.03, at 12.0 m$")
            demo.until("fault clears")
            mqtt.alarm("configuration", active=False)
            mqtt.alarm("match", active=False)
        assert demo.alarms() == ["fault rises", "fault clears"]
        places = [one["change_distance_m"] for topic, one in mqtt.heard if topic == "result/cable"]
        assert [place for place in places if place][2] == pytest.approx(12, abs=0.01)
        found, true = demo.figures(r"VSWR (\S+) ± \S+ \(truth (\S+)\)")[-1]
        assert found == pytest.approx(true, abs=0.03)


@pytest.mark.long
def test_the_resonant_sensor(run):
    with run("grain") as demo:
        demo.until("wet clears")
        with demo.listen() as mqtt:
            mqtt.alarm("configuration", active=False)
    assert demo.alarms() == ["wet rises", "wet clears"]
    figures = demo.figures(r"moisture (\S+) ± \S+ % \(truth (\S+) %\)")
    assert figures[0] == pytest.approx((10.4, 10.4), abs=0.1)
    # The first and the last of these sweeps may be of grain that is still changing.
    assert median(found for found, true in figures if true == 17.6) == pytest.approx(17.6, abs=0.2)


@pytest.mark.long
def test_the_liquid_probe(run):
    with run("liquid") as demo:
        port = int(demo.until(r"Modbus is on .* port (\d+)")[1])
        plc = Plc(SimpleNamespace(daemon=SimpleNamespace(configure=dict)), port)  # it is configured already
        demo.until("daemon +water")
        # The content comes back to this again and again, so a slow machine cannot miss it.
        plant.wait_for(lambda: (plc.read(22000), plc.read(22004, "3:float")) == (0, pytest.approx(10, abs=1)))
        demo.until("diluted clears")
    assert demo.alarms() == ["diluted rises", "diluted clears"]
    figures = demo.figures(r"water (\S+) ± \S+ % \(truth (\S+) %\)")
    assert figures[0] == pytest.approx((10, 10), abs=1)
    assert max(figures) == pytest.approx((26, 26), abs=1)
