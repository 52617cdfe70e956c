"""The state folder: its formats, and a kill at every step of a save."""

import itertools
import json
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from calib import Capture, calibrate
from calib.errors import InputError
from calib.formats import calibration as calibration_file
from daemon.measuring.instrument import Instrument
from daemon.mqtt.outbox import Outbox
from daemon.storage.calibrations import CalibrationStore
from daemon.storage.journal import REMEMBERED, Journal
from daemon.storage.spool import Message, Spool
from daemon.storage.state import StateFile

SAMPLES = Path(__file__).parents[2] / "samples"

KILLED_WHILE_SAVING = """
import os, signal, sys
from pathlib import Path
from daemon.measuring.instrument import CalibrationStore, Instrument, StateFile
folder, new, steps = Path(sys.argv[1]), Path(sys.argv[2]), [int(sys.argv[3])]
store, state = CalibrationStore(folder / "calibrations", 2), StateFile(folder / "state.json")
instrument = Instrument(store, state, require_sync=False)
def die_at_a_step(event, arguments):
    if event in ("open", "os.rename", "os.mkdir", "os.remove") and str(folder) in str(arguments[0]):
        steps[0] -= 1
        if steps[0] < 0:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(die_at_a_step)
instrument.import_file(new)
"""


def open_instrument(folder):
    store = CalibrationStore(folder / "calibrations", keep=2)
    return Instrument(store, StateFile(folder / "state.json"), require_sync=False)


@pytest.mark.long
def test_killed_at_any_step_of_a_save_the_old_or_the_new_calibration_is_whole(tmp_path, stored_calibration):
    instrument = open_instrument(tmp_path / "before")
    instrument.import_file(SAMPLES / "calibration-v1.json")
    found = []
    for step in itertools.count():
        folder = shutil.copytree(tmp_path / "before", tmp_path / str(step))
        done = subprocess.run(
            [sys.executable, "-c", KILLED_WHILE_SAVING, folder, stored_calibration, str(step)]
        )
        after = open_instrument(folder)
        assert after.problem(None, []) is None
        found.append(after.calibration.id != instrument.calibration.id)
        if done.returncode != -signal.SIGKILL:
            break
    assert found == sorted(found)
    assert set(found[:-1]) == {False, True}


def test_the_version_1_samples_open(tmp_path):
    folder = shutil.copytree(SAMPLES / "state-v1", tmp_path / "state")
    state = StateFile(folder / "state.json").value
    assert (state.activated, state.baseline, state.drifting) == (
        ["a1", "b2"],
        {2_400_000_000: (0.3, -0.4)},
        True,
    )
    assert state.override.chosen.interval_s == 5
    assert Journal(folder / "commands").recall("verify", "v1")["status"] == "ok"
    with closing(Spool(folder / "spool.db", 10**6)) as spool:
        assert spool.after(0, 9) == [(1, Message("sixport/probe1/gamma/2400000000", b'{"seq":0}', 1))]


def test_the_sample_with_transfer_standards_opens_whole():
    path = SAMPLES / "calibration-v1-transfer.json"
    calibration = calibration_file.load(path)
    assert calibration.by_hand
    assert len(calibration.transfer.kit().standards) == 3
    assert json.loads(calibration_file.dumps(calibration)) == json.loads(path.read_text())


def test_the_sample_of_a_five_port_with_a_refined_law_and_references_opens_whole():
    path = SAMPLES / "calibration-v1-five-port.json"
    calibration = calibration_file.load(path)
    assert calibration.references.loads[0] == "match"
    assert abs(calibration.measure(2e9, [0.666066, 0.619054, 0.606728]).gamma[0] - (0.3 - 0.2j)) < 0.01
    assert json.loads(calibration_file.dumps(calibration)) == json.loads(path.read_text())


def test_the_first_sample_gives_the_gamma_and_the_u95_that_its_release_gave():
    result = calibration_file.load(SAMPLES / "calibration-v1.json").measure(
        2e9, [0.091078, 0.133983, 0.142839, 0.113073]
    )
    assert (result.gamma[0], result.u95[0]) == pytest.approx(
        (0.300587964 - 0.200729958j, 0.002181522), abs=1e-8
    )


def test_a_calibration_made_from_powers_is_not_imported(tmp_path):
    names = ["open", "short", "match", *(f"ring{number}" for number in range(1, 9))]
    loads = np.append([1, -1, 0], 0.5 * np.exp(-0.75j * np.arange(8)))
    calibration = calibrate(Capture(1e9, names, np.abs(loads[:, None] - [2, 2j, -2, 20]) ** 2, linear=True))
    calibration_file.save(calibration, tmp_path / "cal.json")
    with pytest.raises(InputError, match="made from powers"):
        open_instrument(tmp_path).import_file(tmp_path / "cal.json")


def test_a_newer_format_is_left_alone(tmp_path):
    (tmp_path / "state.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match="newer release"):
        StateFile(tmp_path / "state.json")
    with closing(sqlite3.connect(tmp_path / "spool.db")) as db:
        db.execute("PRAGMA user_version = 2")
    outbox = Outbox(tmp_path / "spool.db", 10**6)
    outbox.tick(None, now=1.0)
    assert "newer release" in outbox.problem
    assert (tmp_path / "spool.db").exists()


def test_a_flipped_digit_in_the_spool_is_not_delivered(tmp_path):
    path = tmp_path / "spool.db"
    with closing(Spool(path, 10**6)) as spool:
        spool.append([Message("t", b'{"re":0.111}'), Message("t", b'{"re":0.222}')])
    path.write_bytes(path.read_bytes().replace(b"0.111", b"0.911"))
    with closing(Spool(path, 10**6)) as spool:
        assert [message and message.payload for _, message in spool.after(0, 9)] == [None, b'{"re":0.222}']


def test_a_reading_is_on_disk_well_within_a_second(tmp_path):
    outbox = Outbox(tmp_path / "spool.db", 10**6)
    outbox.add("t", b"{}", now=10.0)
    for now, spooled in ((10.0, 0), (10.4, 0), (10.6, 1)):
        outbox.tick(None, now)
        assert outbox.spooled == spooled


def test_the_journal_forgets_only_its_oldest(tmp_path):
    journal = Journal(tmp_path)
    for number in range(REMEMBERED + 1):
        journal.record("verify", {"id": number})
    assert [Journal(tmp_path).recall("verify", number) for number in (0, 1)] == [None, {"id": 1}]


def test_the_samples_with_planes_and_doubts_open_whole():
    path = SAMPLES / "calibration-v1-lineage.json"
    calibration, state = calibration_file.load(path), StateFile(SAMPLES / "state-v1-planes.json").value
    assert json.loads(calibration_file.dumps(calibration)) == json.loads(path.read_text())
    assert state.plane == state.baseline_plane == calibration.plane
    assert "checks failed" in state.shelved[state.activated[0]].failed_verification
