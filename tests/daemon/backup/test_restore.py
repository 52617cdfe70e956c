import hashlib
import json
import os
import pwd
import shutil
import stat
import subprocess
import warnings
import zipfile
from itertools import count
from pathlib import Path

import pytest

from calib.errors import InputError
from daemon.backup import archive, exchange
from daemon.storage.lock import exclusive
from daemon.storage.probe import ProbeStore
from daemon.storage.state import Doubts
from tests.support.site import CONFIG, SAMPLES, Site, members, tree

SAMPLE = SAMPLES / "backup-v1.zip"
SECOND = "state/calibrations/000002-second/calibration.json"


def test_a_backup_of_version_1_is_restored_with_nothing_but_the_file(new):
    new.config.unlink()
    assert "--with-config" in new.run("restore", SAMPLE, expect=2)
    assert "mqtt.password" in new.run("restore", SAMPLE, "--with-config")
    assert (new.folder / "line.s2p").read_bytes() == (SAMPLES / "configs/line.s2p").read_bytes()
    assert new.active().calibration.id == "second"
    assert new.file().value.baseline == {2_400_000_000: (0.3, -0.4)}
    assert ProbeStore(new.state / "probe.json").references
    assert [name for name, _ in new.events()] == ["start", "restore"]
    assert not (new.state / "replaced").exists()


def repacked(path, changes=(), manifest=(), *, sums=True, extra=None):
    """The sample with other members, and by default with checksums that agree."""
    files = {name: data for name, data in (members(SAMPLE) | dict(changes)).items() if data is not None}
    stated = json.loads(files.pop("manifest.json")) | dict(manifest)
    if sums:
        stated["sha256"] = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file, warnings.catch_warnings(action="ignore"):
        for name, data in [("manifest.json", json.dumps(stated)), *files.items(), *(extra or ())]:
            file.writestr(name, data)


def member(name, **attributes):
    info = zipfile.ZipInfo(name)
    for key, value in attributes.items():
        setattr(info, key, value)
    return [(info, b"x")]


def sparse(path):
    with path.open("wb") as file:
        file.truncate(archive.MAX_FILE_BYTES + 1)


BAD = {
    "no such file": lambda path: None,
    "no zip file": lambda path: path.write_text(CONFIG),
    "cut short": lambda path: path.write_bytes(SAMPLE.read_bytes()[:-40]),
    "limit of 256 MiB": sparse,
    "not a sixport backup": lambda path: repacked(path, manifest={"format": "other"}),
    "2, is from a newer": lambda path: repacked(path, manifest={"version": 2}),
    "checksum does not match": lambda path: repacked(path, {"state/state.json": b"{}"}, sums=False),
    "probe.json is missing": lambda path: repacked(path, {"state/probe.json": None}, sums=False),
    "not in its manifest": lambda path: repacked(path, {"state/device-away": b""}, sums=False),
    "second is missing": lambda path: repacked(path, {SECOND: None}),
    "'state/../../x' leads outside": lambda path: repacked(path, {"state/../../x": b""}),
    "x' leads outside": lambda path: repacked(path, {str(path.with_name("x")): b""}),
    "is a link": lambda path: repacked(path, extra=member("files/x", external_attr=stat.S_IFLNK << 16)),
    "otherwise than": lambda path: repacked(path, extra=member("x", compress_type=zipfile.ZIP_BZIP2)),
    "state.json is in it twice": lambda path: repacked(path, extra=[("state/state.json", b"{}")]),
    "state is in it twice": lambda path: repacked(path, {"state": b""}),
    "5000 members": lambda path: repacked(path, extra=[(str(number), b"") for number in range(5000)]),
    "more than 5000": lambda path: repacked(path, extra=[(str(n) * 30000, b"") for n in range(10, 90)]),
    "times its size": lambda path: repacked(path, {"state/device-away": bytes(20 << 20)}),
    "spool.db does not belong": lambda path: repacked(path, {"state/spool.db": b""}),
    "mqtt-password does not belong": lambda path: repacked(path, {"files/mqtt-password": b""}),
    "state.json is damaged": lambda path: repacked(path, {"state/state.json": b"[]"}),
    "state.json: format 2": lambda path: repacked(path, {"state/state.json": b'{"version": 2}'}),
    "calibration.json is": lambda path: repacked(path, {SECOND: b"{}"}),
    "references are damaged": lambda path: repacked(path, {"state/probe.json": b"{}"}),
    "events.jsonl, line 1": lambda path: repacked(path, {"events.jsonl": b"{}"}),
    "files/line.s2p": lambda path: repacked(path, {"files/line.s2p": b"?"}),
    "not valid TOML": lambda path: repacked(path, {"sixport.toml": b"?"}),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_file_is_refused_by_name_and_changes_nothing(new, cause):
    new.file().update(drifting=True)
    BAD[cause](new.zip)
    before = tree(new.folder)
    assert cause in new.run("restore", new.zip, "--with-config", expect=2)
    assert tree(new.folder) == before
    assert set(new.folder.parent.iterdir()) <= {new.folder, new.zip}


@pytest.mark.parametrize("limit", ["MAX_MEMBER_BYTES", "MAX_TOTAL_BYTES"])
def test_what_could_not_be_restored_is_not_saved(old, monkeypatch, limit):
    monkeypatch.setattr(archive, limit, 1000)
    assert "larger than the limit" in old.run("restore", SAMPLE, expect=2)
    assert "could not be restored" in old.backup(expect=2)
    assert list(old.folder.parent.iterdir()) == [old.folder]


def test_the_backup_cannot_choose_where_files_go(new, tmp_path):
    text = members(SAMPLE)["sixport.toml"].replace(b'"state"', f'"{tmp_path}/other"'.encode())
    repacked(new.zip, {"sixport.toml": text})
    new.config.unlink()
    assert "state_dir" in new.run("restore", new.zip, "--with-config", expect=2)
    new.config.write_text(CONFIG)
    (new.folder / "line.s2p").symlink_to(tmp_path / "other")
    assert "a link" in new.run("restore", new.zip, "--with-config", expect=2)
    (new.folder / "line.s2p").unlink()
    new.run("restore", new.zip, "--with-config")
    assert (new.active().calibration.id, (tmp_path / "other").exists()) == ("second", False)


def test_it_needs_a_stopped_daemon_keeps_what_it_replaces_and_warns(old):
    old.backup()
    old.calibrate("third")
    old.start("a later alarm")
    old.config.write_text(CONFIG.replace("probe1", "probe2"))
    for name in ("spool.db", "history.db"):
        (old.state / name).write_text(name)
    before, events = tree(old.state), old.events()
    with exclusive(old.state):
        assert "stop it first" in old.run("restore", old.zip, expect=1)
    said, kept = old.run("restore", old.zip, "--with-config"), old.state / "replaced/1"
    assert all(words in said for words in (str(kept), "is older than", "was of probe2"))
    left = {name: (old.state / name).read_bytes() for name in ("spool.db", "history.db")}
    assert tree(kept) | left == before | {"configuration/sixport.toml": CONFIG.replace("1", "2").encode()}
    assert (old.events()[:-1], old.events()[-1][0]) == (events, "restore")
    assert "Warning" not in old.run("restore", old.zip)


@pytest.mark.parametrize("side", ["saved", "present"])
def test_a_standard_on_the_connector_and_a_doubt_outlast_it_from_either_side(old, new, side):
    new.calibrate("later")
    site = old if side == "saved" else new
    (site.state / "device-away").touch()
    site.file().update(dead_detector=2, shelved={"first": Doubts(drifting=True)})
    old.backup()
    said = new.run("restore", old.zip)
    assert ((new.state / "device-away").exists(), "--load dut" in said, "dead_detector" in said) == (
        True,
    ) * 3
    assert (new.file().value.dead_detector, new.file().value.shelved["first"].drifting) == (2, True)


def test_the_doubts_of_another_board_are_dropped_but_not_silently(old, new):
    old.calibrate("ours", board_serial="A")
    new.calibrate("theirs", board_serial="B")
    new.file().update(drifting=True)
    old.backup()
    assert "not carried over: drifting" in new.run("restore", old.zip)
    assert not new.file().value.drifting


def test_cut_short_at_any_step_it_stops_the_daemon_and_is_mended_by_running_again(old, tmp_path, monkeypatch):
    class Killed(BaseException):
        pass

    def dying(real):
        def step(*arguments, **options):
            if str(arguments[0]).startswith(str(site.folder)) and next(steps) >= last:
                raise Killed  # also at each later step, so that nothing is tidied up
            return real(*arguments, **options)

        return step

    def without_events(state):
        return {name: data for name, data in tree(state).items() if name != "events.db"}

    old.calibrate("third")
    old.file().update(drifting=True)
    before, whole = tree(old.folder), Site(Path(shutil.copytree(old.folder, tmp_path / "whole")))
    monkeypatch.setattr(os, "fsync", lambda _: None)
    whole.run("restore", SAMPLE, "--with-config")
    for last in count():
        site, steps = Site(Path(shutil.copytree(old.folder, tmp_path / str(last)))), count()
        with monkeypatch.context() as patch:
            for name in ("rename", "replace", "mkdir"):
                patch.setattr(os, name, dying(getattr(os, name)))
            try:
                site.run("restore", SAMPLE, "--with-config")
                break
            except Killed:
                pass
        if tree(site.folder) != before:
            assert "has not finished" in site.backup(expect=2)
            with pytest.raises(InputError, match="run `sixport restore` again"), exclusive(site.state):
                pass
        site.run("restore", SAMPLE, "--with-config")
        assert without_events(site.state) == without_events(whole.state)
        assert site.config.read_text() == whole.config.read_text()
        assert [name for name, _ in site.events()] == ["start", "start", "restore"]
    assert last > 15


@pytest.mark.skipif(os.geteuid() != 0, reason="only root gives files away")
@pytest.mark.parametrize("has_run", [False, True])
def test_root_leaves_files_that_the_service_can_use(new, monkeypatch, request, has_run):
    user = pwd.getpwnam("nobody")
    if has_run:
        new.file().update(drifting=True)
        subprocess.run(["chown", "-R", f"{user.pw_uid}:{user.pw_gid}", new.state], check=True)
    else:
        monkeypatch.setattr(exchange, "_SERVICE_USER", user.pw_name)
    umask = os.umask(0o077)
    request.addfinalizer(lambda: os.umask(umask))
    new.run("restore", SAMPLE, "--with-config")
    live = [path for path in (new.state, *new.state.rglob("*")) if "configuration" not in path.parts]
    assert {(path.stat().st_uid, path.stat().st_gid) for path in live} == {(user.pw_uid, user.pw_gid)}
    assert all(path.stat().st_mode & stat.S_IROTH for path in (new.config, new.folder / "line.s2p"))


def test_an_empty_backup_is_plain_to_see(old, new):
    new.state.mkdir()
    assert "NO calibration" in new.backup()
    assert "has no calibration" in old.run("restore", new.zip)
