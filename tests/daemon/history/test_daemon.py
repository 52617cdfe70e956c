"""The record of a running daemon, read on the device, over MQTT and on the page."""

import csv
import json
import random
import signal
import subprocess
import sys
from urllib.request import urlopen

import pytest
from click.testing import CliRunner

from daemon.cli import sixport as command
from daemon.mqtt.embedded_broker import HOST, free_port
from daemon.storage.record import RecordFile, Span
from daemon.version import VERSION
from tests.support.plant import gamma, sixport, wait_for
from tests.support.rig import DEVICE

MOVED = {"moved": {"quantity": "baseline_distance", "above": 0.1}}


def invoke(rig, *arguments):
    return CliRunner().invoke(command, [*map(str, arguments), "--config", str(rig.daemon.config_path)])


def rows(done):
    assert done.exit_code == 0, done.stderr
    return list(csv.DictReader(done.stdout.splitlines()))


def told(rig):
    return [(event["name"], event["text"]) for event in rows(invoke(rig, "history", "events"))]


def test_events_outlive_a_kill_and_tell_what_changed_meanwhile(rig):
    mqtt = rig.start(alarms={"match": {"quantity": "vswr", "above": 2}})
    assert mqtt.latest["health"]["version"] == VERSION in sixport("--version").stdout
    cause = mqtt.alarm("match")
    mqtt.ok("verify", id="=v")
    mqtt.call("=cmd()")
    wait_for(lambda: "command/refused" in dict(told(rig)))
    rig.daemon.stop(signal.SIGKILL)
    rig.board.serial = "SIM2"
    rig.start(alarms={"match": {"quantity": "vswr", "above": 4}}).alarm("calibration")
    rig.daemon.stop()
    events = told(rig)
    assert {
        ("alarm/match", f"raised: {cause}"),
        ("command/verify", "ok; id '=v'"),
        ("settings", "alarms.match.above: 2.0 → 4.0"),
        ("board", "serial SIM2, firmware sim; before: serial SIM1, firmware sim"),
        ("stop", "on request"),
    } <= set(events)
    assert ["abruptly" in text for name, text in events if name == "start"] == [False, True]
    assert [name for name, _ in events].count("calibration") == 1
    assert dict(events)["command/refused"].startswith("'=cmd(): unknown command")
    assert not (rig.daemon.state / "history.db").exists()
    refused = invoke(rig, "history", "trend")
    assert (refused.exit_code, "has no [history]" in refused.stderr) == (2, True)


def test_looking_into_an_alarm(rig, tmp_path):
    mqtt = rig.start(history={"after_s": 1}, alarms={"match": {"quantity": "vswr", "above": 4}})
    mqtt.fresh(10)
    rig.board.dut = 0.8
    mqtt.alarm("match")
    mqtt.fresh(10)
    (tmp_path / "cal.json").write_text(json.dumps(mqtt.ok("export")))
    journal = set((rig.daemon.state / "commands").iterdir())
    over_mqtt = rows(invoke(rig, "ctl", "history", "events", "--since", "1h"))
    (rise,) = (event["time"] for event in over_mqtt if event["name"] == "alarm/match")
    (trend, *_) = rows(invoke(rig, "ctl", "history", "trend", "--figure", "vswr", "--frequency", "1.8GHz"))
    assert (float(trend["min"]), trend["freq_hz"], trend["plane"]) == (
        pytest.approx(3, abs=0.1),
        "1800000000",
        "switch",
    )
    assert set((rig.daemon.state / "commands").iterdir()) == journal
    rig.daemon.stop()

    assert rows(invoke(rig, "history", "events"))[: len(over_mqtt)] == over_mqtt
    assert max(
        float(row["max"]) for row in rows(invoke(rig, "history", "trend", "--figure", "vswr"))
    ) == pytest.approx(9, abs=0.7)
    before, after = (rows(invoke(rig, "history", "volts", flag, rise)) for flag in ("--until", "--since"))
    assert (gamma_of(before[0]), gamma_of(after[-1])) == pytest.approx((DEVICE, 0.8), abs=0.01)
    assert invoke(rig, "history", "volts", "-o", tmp_path / "v.csv").exit_code == 0
    again = rows(invoke(rig, "apply", tmp_path / "cal.json", tmp_path / "v.csv"))
    published = {reading["time"]: reading for reading in mqtt.readings}
    for row in again:
        assert gamma_of(row) == pytest.approx(gamma(published[row["time"]]), abs=0.003)
        assert row["cal"] == published[row["time"]]["cal"]


def gamma_of(row):
    return complex(float(row["re"]), float(row["im"]))


def test_volts_are_kept_even_with_no_calibration(new_rig):
    mqtt = new_rig.start(history={})
    mqtt.alarm("calibration")
    (first, *_) = wait_for(lambda: rows(invoke(new_rig, "ctl", "history", "volts")))
    assert (bool(float(first["v1"])), first["re"], first["quality"], first["cal"]) == (True, "", "", "")


def test_the_page_has_its_history_after_a_restart(rig):
    def series(span):
        with urlopen(f"http://{HOST}:{port}/history.json?of=1800000000&span={span}") as answer:
            return json.load(answer)

    port = free_port()
    rig.start(history={}, web={"port": port}).fresh(10)
    rig.daemon.stop()
    rig.board.dut = 0.8
    rig.start().fresh(20)
    for span in ("recent", "day", "year"):
        values = series(span)["value"]
        assert (values[0], values[-1]) == pytest.approx((abs(DEVICE), 0.8), abs=0.01)


@pytest.mark.turned
def test_a_record_that_cannot_be_written_raises_an_alarm_and_no_more(rig):
    (rig.daemon.state / "history.db").mkdir(parents=True)
    (rig.daemon.state / "events.db").write_bytes(b"\xff" * 9000)
    mqtt = rig.start(history={})
    assert "events.db was damaged" in mqtt.alarm("history")
    assert (mqtt.fresh(20)[-1]["quality"], mqtt.latest["health"]["status"]) == (0, "maintenance")
    assert "start" in dict(told(rig))
    assert invoke(rig, "history", "trend").exit_code == 1
    assert mqtt.ok("history", table="trend")["rows"]


WRITER = """
import sys
from pathlib import Path
from daemon.storage.record import Allowance, RecordFile, Row, packed
from random import randbytes
file = RecordFile(Path(sys.argv[1]))
for number in range(file.highest_number() + 1, 10**9, 20):
    rows = [Row(number + k, "s", 0, 0, 0, True, packed(randbytes(9000))) for k in range(20)]
    file.write(rows, {"s": Allowance(1)}, 10**6)
    print(number + 19, flush=True)
"""


def test_a_kill_during_writes_leaves_every_finished_batch_whole(tmp_path):
    rng, file = random.Random(0), RecordFile(tmp_path / "history.db")
    for _ in range(6):
        with subprocess.Popen([sys.executable, "-c", WRITER, file.path], stdout=subprocess.PIPE) as writer:
            finished = [int(writer.stdout.readline()) for _ in range(rng.randrange(2, 9))][-1]
            while not (tmp_path / "history.db-journal").exists():
                assert writer.poll() is None
            writer.kill()
        found = list(file.read("s", Span(), 0))
        assert all(row and row.unpacked() for row in found)
        assert [row.number for row in found] == list(range(found[0].number, found[-1].number + 1))
        assert (found[-1].number >= finished, found[-1].number % 20) == (True, 0)


def test_a_baseline_says_what_it_clears_and_can_be_undone_after_a_restart(rig):
    mqtt = rig.start(alarms=MOVED)
    mqtt.fresh(4)
    assert "no earlier baseline" in mqtt.call("baseline", undo=True)["error"]
    sound = mqtt.ok("baseline")
    rig.board.dut = DEVICE + 0.2
    cause = mqtt.alarm("moved")
    mqtt.fresh(4)
    done = invoke(rig, "ctl", "baseline")
    summary = json.loads(done.stdout)
    assert (summary["replaces"], summary["frequencies"], "baseline" in summary) == (sound["time"], 2, False)
    assert ([one["name"] for one in summary["clears"]], summary["largest_change"]) == (
        ["moved"],
        pytest.approx(0.2, abs=0.01),
    )
    assert f"This clears the alarm moved ({cause[:30]}" in done.stderr
    mqtt.alarm("moved", active=False)
    rig.daemon.stop()
    assert rig.start().ok("baseline", undo=True)["baseline"] == sound["baseline"]
    mqtt.alarm("moved")
    mqtt.state("health", lambda health: health["baseline_time"] == sound["time"])
    rig.daemon.stop()
    assert [text[:40] for name, text in told(rig) if name == "baseline"] == [
        f"2 frequencies, taken at {one['time']}"[:40] for one in (sound, summary, sound)
    ]
    assert any("it clears moved" in text for _, text in told(rig))
    assert (
        "before a change of fixture"
        in rig.start(fixture={"delay_ps": 9}).call("baseline", undo=True)["error"]
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("history", "events", "--since", "yesterday"), "write a time as"),
        (("history", "events", "--since", "1h", "--until", "2h"), "since is later than until"),
        (("history", "volts", "--figure", "vswr"), "only for the trend"),
        (("history", "events", "-o", "a.xlsx"), "does not write .xlsx"),
        (("ctl", "history"), "table: must be 'events', 'trend' or 'volts'"),
    ],
)
def test_a_bad_question_names_its_fault(tmp_path, arguments, cause):
    (tmp_path / "c.toml").write_text('id = "a"\n[serial]\nport = "none"\n[mqtt]\nhost = "127.0.0.1"\n')
    done = CliRunner().invoke(command, [*arguments, "--config", str(tmp_path / "c.toml")])
    assert (done.exit_code, cause in done.stderr) == (2, True), done.stderr
