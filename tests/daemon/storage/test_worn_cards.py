"""A spool with bad pages, and a disk that is full."""

import itertools
import json
import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from daemon.mqtt.outbox import Outbox
from daemon.storage.spool import Message, Spool
from tests.support.plant import wait_for
from tests.support.tools import missing, require

PAGE, ROWS = 4096, 1500


class Sink:
    def __init__(self):
        self.heard = []

    def publish(self, _topic, payload):
        self.heard.append(json.loads(payload)["seq"])
        return len(self.heard)


def reading(seq):
    return json.dumps({"seq": seq, "padding": "x" * 400}).encode()


def filled(path, delivered=0):
    spool = Spool(path, 10**8)
    for start in range(0, ROWS, 100):
        spool.append([Message("t", reading(seq)) for seq in range(start, start + 100)])
    spool.remove(range(1, delivered + 1))
    return spool


def spoil(path, page):
    with path.open("r+b") as file:
        file.seek(PAGE * page)
        file.write(bytes(PAGE))


def drain(path, turns=60):
    outbox, sink = Outbox(path, 10**8), Sink()
    for now in range(0, 3 * turns, 3):
        outbox.tick(sink, now)
        for mid in range(1, len(sink.heard) + 1):
            outbox.acknowledge(mid)
    outbox.close(3 * turns)
    return list(dict.fromkeys(sink.heard)), outbox.dropped


def test_with_the_header_lost_what_was_delivered_is_not_counted_as_dropped(tmp_path):
    filled(tmp_path / "spool.db", delivered=1000).close()
    spoil(tmp_path / "spool.db", 0)
    heard, dropped = drain(tmp_path / "spool.db")
    assert (heard[-500:], dropped) == ([*range(1000, ROWS)], 0)


@pytest.mark.parametrize("page", [0, 1, 10, 100, -1])
def test_one_bad_page_costs_only_its_own_rows_which_are_counted(tmp_path, page):
    path = tmp_path / "spool.db"
    filled(path).close()
    spoil(path, page % (path.stat().st_size // PAGE))
    heard, dropped = drain(path)
    assert heard == sorted(heard)
    assert ROWS - len(heard) <= dropped <= 10
    assert drain(path, 3) == ([], 0)


def test_salvage_takes_the_log_too_and_nothing_that_was_delivered(tmp_path):
    with closing(filled(tmp_path / "live.db", delivered=500)) as spool:
        spool.append([Message("t", reading(ROWS))])
        for ending in ("", "-wal"):  # as a power cut leaves them
            shutil.copy(tmp_path / f"live.db{ending}", tmp_path / f"spool.db{ending}")
    spoil(tmp_path / "spool.db", 120)
    heard, dropped = drain(tmp_path / "spool.db")
    assert (heard[0], heard[-1], len(heard) + dropped) == (500, ROWS, ROWS - 499)


def test_a_salvage_that_is_cut_short_or_damaged_again_goes_on(tmp_path):
    path = tmp_path / "spool.db"
    filled(path).close()
    spoil(path, 1)
    assert drain(path, 2)[0] == []
    outbox = Outbox(path, 10**8)
    for now in range(10):
        outbox.tick(None, now)
    for seq in range(ROWS, ROWS + 50):
        outbox.add("t", reading(seq), 10)
    outbox.close(10)
    spoil(path, 1)
    assert drain(path)[0] == list(range(ROWS + 50))


def test_the_real_process_delivers_what_it_salvages(rig):
    cable = rig.cable()
    cable.cut()
    rig.daemon.start(measure={"interval_s": 0.002})
    wait_for(rig.polls(700))
    rig.daemon.stop()
    spoil(rig.daemon.state / "spool.db", 10)
    cable.accepting = True
    mqtt = rig.start()
    mqtt.fresh(1)
    old = {reading["seq"] for reading in mqtt.readings[:] if reading["run"] == mqtt.readings[0]["run"]}
    assert 0 < max(old) + 1 - len(old) <= 10 < 600 < len(old)
    mqtt.state("health", lambda health: health["spool"]["dropped"] == max(old) + 1 - len(old))


def test_sweeps_that_are_longer_than_a_page_are_salvaged_too(tmp_path):
    spool, sizes = Spool(tmp_path / "spool.db", 10**8), range(3900, 20_000, 331)
    spool.append([Message("t", json.dumps({"seq": size, "padding": "x" * size}).encode()) for size in sizes])
    spool.close()
    spoil(tmp_path / "spool.db", 0)
    assert drain(tmp_path / "spool.db") == (list(sizes), 0)


@pytest.mark.parametrize("by_others", [False, True])
def test_a_full_disk_is_freed_once_the_backlog_is_delivered(rig, by_others):
    small = f'mount -t tmpfs -o size=2500k small {rig.daemon.state} && exec "$@"'
    launcher = [require("unshare"), "--map-root-user", "--mount", "sh", "-c", small, "-"]
    rig.daemon.state.mkdir()
    if subprocess.run([*launcher, "true"], capture_output=True).returncode:
        missing("a kernel that lets a user mount a tmpfs")
    cable = rig.cable()
    cable.cut()
    frequencies = [2e9 + 1e6 * k for k in range(100)]
    rig.daemon.start([*launcher, sys.executable, "-m", "daemon"], measure={"frequencies_hz": frequencies})
    wait_for(rig.polls(1000))
    disk = Path(f"/proc/{rig.daemon.pid}/root{rig.daemon.state}")
    if by_others:
        wait_for(lambda: (disk / "spool.db").stat().st_size > 3e5)
        with pytest.raises(OSError, match="No space"), (disk / "log").open("wb", buffering=0) as log:
            for _ in itertools.count():
                log.write(os.urandom(PAGE))
    wait_for(lambda: "alarm spool" in rig.daemon.log)
    rig.server.unplug()
    cable.accepting = True
    health = rig.mqtt.state(
        "health", lambda health: health["spool"]["stored"] + health["spool"]["in_memory"] == 0
    )
    wait_for(
        lambda: len({reading["seq"] for reading in rig.mqtt.readings[:]}) >= health["counters"]["readings"]
    )
    if by_others:
        wait_for(lambda: shutil.disk_usage(disk).free > 2e5)
        (disk / "log").unlink()  # the alarm stands while there is too little room to spool a reading
    rig.mqtt.alarm("spool", active=False)
    assert (disk / "spool.db").stat().st_size < 1.1e6
