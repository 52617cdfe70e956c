"""A configuration and a state folder with no daemon, for `backup` and `restore`."""

import csv
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

from click.testing import CliRunner

from calib.formats import calibration as calibration_file
from calib.formats.capture import read_capture
from daemon.cli import sixport
from daemon.history.events import Events, stated_settings
from daemon.history.recorder import records_of
from daemon.history.timeline import era_now
from daemon.measuring.active import ActiveCalibration
from daemon.runtime.clock import Clock
from daemon.settings import load_settings
from daemon.storage.calibrations import CalibrationStore
from daemon.storage.state import StateFile

SAMPLES = Path(__file__).parents[1] / "samples"
CONFIG = 'id = "probe1"\nstate_dir = "state"\nserial.port = "/dev/sixport"\n'


def tree(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


class Site:
    def __init__(self, folder, text=CONFIG):
        self.folder, self.config, self.state = folder, folder / "sixport.toml", folder / "state"
        self.zip = folder.with_suffix(".zip")
        folder.mkdir(parents=True, exist_ok=True)
        self.config.write_text(text)

    def file(self):
        self.state.mkdir(exist_ok=True)
        return StateFile(self.state / "state.json")

    def active(self, keep=10):
        return ActiveCalibration(CalibrationStore(self.state / "calibrations", keep), self.file())

    def calibrate(self, cal_id, active=None, **changes):
        calibration = replace(calibration_file.load(SAMPLES / "calibration-v1.json"), id=cal_id, **changes)
        (active or self.active()).install(calibration, read_capture(SAMPLES / "capture-v1.csv"))

    def start(self, *alarms):
        """Leaves the events of a daemon that is running."""
        settings, clock = load_settings(self.config), Clock()
        record, _ = records_of(settings, offline=False)
        events = Events(record, era_now(clock))
        events.start("r", "0", stated_settings(settings), clock.monotonic())
        for cause in alarms:
            events.alarm("alarm/board", cause, clock.monotonic())
        record.write()

    def fill(self):
        self.calibrate("first")
        self.calibrate("second")
        self.file().update(baseline={2_400_000_000: (0.3, -0.4)})
        shutil.copy(SAMPLES / "probe-v1.json", self.state / "probe.json")
        self.start()
        return self

    def run(self, *arguments, expect=0, **environment):
        words = [*map(str, arguments), "--config", str(self.config)]
        done = CliRunner().invoke(sixport, words, env=environment, catch_exceptions=False)
        assert done.exit_code == expect, done.output
        return done.output

    def backup(self, **options):
        return self.run("backup", "-o", self.zip, **options)

    def events(self):
        return [
            (row["name"], row["text"]) for row in csv.DictReader(self.run("history", "events").splitlines())
        ]
