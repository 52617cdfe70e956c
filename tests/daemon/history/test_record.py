"""The record by itself, on a clock that the test turns."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import pytest

from bench.recording import NEW_YEAR_S, HandClock, Recording
from calib import Quality
from daemon.history import events, volts
from daemon.history.answer import answer
from daemon.history.recorder import records_of
from daemon.history.tables import COLUMNS, Query, lines
from daemon.history.writer import BATCH_S
from daemon.outputs.web.history import History
from daemon.storage.record import Span

SAMPLE = Path(__file__).parents[2] / "samples/record-v1"


def table(recording, name, **query):
    return [dict(zip(COLUMNS[name], line, strict=True)) for line in recording.table(Query(name, **query))]


def trend(recording, figure="cable.magnitude", step="minute", **query):
    return table(recording, "trend", figures=[figure], step=step, **query)


def told(recording):
    return [(event["name"], event["text"]) for event in table(recording, "events")]


def seconds(row, key="time"):
    return datetime.fromisoformat(row[key]).timestamp() - NEW_YEAR_S


def on_the_card(recording, name):
    found = list(lines(*records_of(recording.settings, offline=True), Query(name, step="minute"), 0))
    return [line for block in found if block for line in block[1]], None in found


def problem(recording):
    return recording.recorder.writer.problem(recording.clock.now)


def test_a_row_has_the_extremes_and_mean_of_the_good_values_and_their_share(tmp_path):
    feeder = Recording(tmp_path, points=3)
    for number, (value, flags) in enumerate([(0.1, 0), (0.9, Quality.DRIFT), (0.4, 0), (None, 0)]):
        feeder.gamma[:] = value or 0.25, 0, 0
        feeder.swept(flags)
        feeder.analysed(number, value, flags)
        feeder.wait(10)
    (result,), (match,) = trend(feeder), trend(feeder, "vswr", frequencies_hz=feeder.freq_hz[:1])
    assert [result[key] for key in ("min", "mean", "max", "good", "count")] == [0.1, 0.25, 0.4, 0.75, 4]
    assert [match[key] for key in ("min", "mean", "max", "good")] == pytest.approx(
        [1.1 / 0.9, 5 / 3, 1.4 / 0.6, 0.75], abs=0.01
    )
    assert (seconds(result), seconds(result, "until")) == (0, 30)
    assert trend(feeder, "vswr")[0]["max"] == match["max"]


def test_a_late_result_joins_its_own_sweep_and_a_hung_analysis_loses_no_reading(tmp_path):
    feeder = Recording(tmp_path, points=3, clock=HandClock(59))
    feeder.swept()
    feeder.wait(2)
    feeder.swept()
    feeder.analysed(0, 0.1)
    feeder.analysed(1, 0.2)
    feeder.wait(60)
    assert [(seconds(row), row["mean"]) for row in trend(feeder)] == [(59, 0.1), (61, 0.2)]
    feeder.swept()
    feeder.wait(61)
    feeder.wait(0)
    assert [seconds(row) for row in trend(feeder, "temp_c")] == [59, 61, 121]


def test_no_row_spans_two_planes_or_two_lists_of_frequencies(tmp_path):
    feeder = Recording(tmp_path, points=3)
    feeder.run(20)
    feeder.plane = replace(feeder.plane, board="B2")
    feeder.run(20)
    gone, feeder.freq_hz = feeder.freq_hz[1], [10**9, 2 * 10**9, 3 * 10**9]
    feeder.run(20)
    assert [row["board"] for row in trend(feeder, step="hour")] == ["B1", "B2", "B2"]
    assert len(trend(feeder, "vswr", frequencies_hz=[gone])) == 2


def test_the_cap_holds_under_an_alarm_that_flaps_and_older_times_come_by_the_hour(tmp_path):
    feeder = Recording(tmp_path, history={"max_mb": 1})
    feeder.alarm("early", "once")
    for turn in range(12 * 60):
        feeder.alarm("flapping", "too high" if turn % 2 else None)
        feeder.run(60, 60, volts=True)
    feeder.stop()
    rows = trend(feeder)
    assert (tmp_path / "history.db").stat().st_size <= 1e6
    assert (seconds(rows[0]), rows[0]["count"], rows[-1]["count"]) == (0, 60, 1)
    assert all(seconds(later) - seconds(row, "until") <= 60 for row, later in pairwise(rows))
    assert sum(row["count"] for row in rows) == 12 * 60
    flaps = [text for name, text in told(feeder) if name == "alarm/flapping"]
    assert len(flaps) <= events.BURST + 2 * 12 * 3600 / events.EVERY_S
    assert sum(int(text.split()[0]) if text[0].isdigit() else 1 for text in flaps) == 12 * 60 - 1
    assert flaps[-1].endswith("raised: too high")
    assert ("alarm/early", "raised: once") in told(feeder)


def test_the_volts_are_those_of_the_minutes_around_a_rise_and_one_that_flaps_starves_no_other(tmp_path):
    feeder = Recording(tmp_path, points=3, history={"before_s": 60, "after_s": 30})
    feeder.run(600, volts=True)
    feeder.alarm("a", "cause")
    feeder.run(600, volts=True)
    assert sorted({seconds(row) for row in table(feeder, "volts")}) == list(range(530, 631, 10))
    for _ in range(volts.BURST + 5):
        feeder.alarm("a", None)
        feeder.alarm("a", "cause")
        feeder.run(200, volts=True)
    assert table(feeder, "volts", span=Span(feeder.clock.wall() - 600)) == []
    feeder.alarm("b", "cause")
    assert table(feeder, "volts", span=Span(feeder.clock.wall() - 600))


def test_a_power_cut_loses_one_batch_of_the_trend_and_no_event(tmp_path):
    feeder = Recording(tmp_path, points=3, alarms={"a": {"quantity": "vswr", "above": 2}})
    feeder.run(3000)
    feeder.alarm("a", "too high")
    feeder.alarm("b", "too low")
    feeder.run(1000)
    after = Recording(
        tmp_path, points=3, clock=HandClock(5000), alarms={"a": {"quantity": "vswr", "above": 3}}
    )
    after.alarm("a", "higher")
    after.alarm("b", None)
    assert (
        4000 - BATCH_S
        <= seconds(trend(after)[-1], "until")
        == seconds(trend(after, step="hour")[-1], "until")
    )
    assert told(after)[1:3] == [("alarm/a", "raised: too high"), ("alarm/b", "raised: too low")]
    assert "ended abruptly" in told(after)[3][1]
    assert told(after)[4:] == [
        ("settings", "alarms.a.above: 2.0 → 3.0"),
        ("alarm/b", "cleared; it was: too low"),
    ]


def test_no_secret_is_recorded(tmp_path):
    Recording(tmp_path, points=3).stop()
    login = {"username": "u", "password": "s3cret", "path": "/mqtt?token=s3cret"}
    assert told(Recording(tmp_path, points=3, mqtt=login))[-1] == ("settings", 'mqtt.username: unset → "u"')


def test_a_clock_that_is_set_later_corrects_its_own_run_only(tmp_path):
    def unset_run():
        clock = HandClock()
        clock.offset_s, clock.is_set = 0.0, False
        recording = Recording(tmp_path, points=3, clock=clock)
        recording.alarm("a", None)
        recording.alarm("a", "cause")
        recording.run(900, volts=True)
        return recording

    unset_run().stop()
    feeder = unset_run()
    feeder.clock.offset_s, feeder.clock.is_set = NEW_YEAR_S, True
    feeder.wait(0)
    feeder.run(60)
    feeder.stop()
    for rows in (trend(feeder), table(feeder, "volts"), table(feeder, "events")):
        stamps = [(row["time_synced"], seconds(row)) for row in rows]
        assert stamps == sorted(stamps)
        assert {(synced, 0 <= time <= 960) for synced, time in stamps} == {(False, False), (True, True)}


def test_a_clock_that_steps_back_overwrites_and_reorders_nothing(tmp_path):
    feeder = Recording(tmp_path, points=3)
    feeder.run(180)
    feeder.clock.offset_s -= 120
    feeder.wait(0)
    feeder.run(120)
    assert [seconds(row) for row in trend(feeder)] == [0, 60, 120, 60, 120]
    assert told(feeder)[-1] == ("clock", "it has stepped by -120 s")


def test_the_spool_keeps_its_room_and_what_was_held_is_written_later(tmp_path, monkeypatch):
    feeder, disk = Recording(tmp_path, points=3), SimpleNamespace(total=8e9, free=150e6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    feeder.run(600)
    assert "150 MB that are free are left to the spool" in problem(feeder)
    assert (len(trend(feeder)), on_the_card(feeder, "trend")[0], len(on_the_card(feeder, "events")[0])) == (
        10,
        [],
        1,
    )
    disk.free = 1e9
    feeder.run(60)
    assert (problem(feeder), len({line[0] for line in on_the_card(feeder, "trend")[0]}) >= 10) == (None, True)


def damage(path, page):
    with path.open("r+b") as file:
        if page < 0:
            file.truncate(path.stat().st_size + 4096 * page)
        else:
            file.seek(4096 * page)
            file.write(bytes(4096))


@pytest.mark.parametrize("page", [0, 2, 3, 30, -1], ids=["header", "root", "index", "leaf", "cut"])
def test_a_bad_page_costs_only_its_own_rows(tmp_path, page):
    feeder = Recording(tmp_path)
    feeder.run(3600, 60)
    feeder.stop()
    damage(tmp_path / "history.db", page)
    found, damaged = on_the_card(feeder, "trend")
    assert (len({line[0] for line in found}) >= 58, damaged) == (True, True)
    feeder = Recording(tmp_path, clock=HandClock(3600))
    trend(feeder)
    feeder.run(600, 60)
    assert "history.db was damaged, and is salvaged" in problem(feeder)
    assert (len(trend(feeder)) >= 68, on_the_card(feeder, "trend")[1]) == (True, False)
    (tmp_path / "history.damaged").unlink()
    feeder.run(900, 60)
    assert problem(feeder) is None


def test_a_salvage_that_is_cut_short_goes_on_after_a_restart(tmp_path, monkeypatch):
    def room_for_one_write(_):
        return SimpleNamespace(total=8e9, free=0 if (tmp_path / "history.db").exists() and cut else 1e9)

    feeder = Recording(tmp_path, points=3)
    feeder.run(3 * 3600, 60)
    feeder.stop()
    damage(tmp_path / "history.db", 0)
    (tmp_path / "history.db").rename(tmp_path / "history.salvaging")
    monkeypatch.setattr(shutil, "disk_usage", room_for_one_write)
    for cut, cause in ((True, "the disk is full"), (False, "is salvaged")):  # noqa: B007
        feeder = Recording(tmp_path, points=3, clock=HandClock(3 * 3600))
        feeder.run(60)
        assert cause in problem(feeder)
    assert [seconds(row) for row in trend(feeder)] == list(range(0, 3 * 3600 + 1, 60))


@pytest.mark.parametrize(
    "change",
    ["content = substr(content, 1, 40) || x'00' || substr(content, 42)", "offset_s = offset_s + 1024"],
)
def test_a_changed_byte_is_never_a_value_or_a_time(tmp_path, change):
    feeder = Recording(tmp_path, points=3)
    feeder.run(180)
    feeder.stop()
    with closing(sqlite3.connect(tmp_path / "history.db")) as db, db:
        db.execute(f"UPDATE rows SET {change} WHERE stream = 'minute' AND first_s = 60")
    found, damaged = on_the_card(feeder, "trend")
    assert ({line[0][14:16] for line in found}, damaged) == ({"00", "02"}, True)


def test_routine_commands_do_not_keep_an_alarm_from_the_card(tmp_path):
    feeder = Recording(tmp_path, points=3)
    for number in range(5 * events.PROMPT_WRITES):
        feeder.recorder.command("verify", {"id": number}, "ok")
        feeder.wait(310)
    feeder.alarm("a", "too high")
    feeder.wait(0)
    assert on_the_card(feeder, "events")[0][-1][1] == "alarm/a"


def test_volts_that_come_fast_are_written_before_memory_runs_out(tmp_path, monkeypatch):
    monkeypatch.setitem(volts.STREAMS, volts.VOLTS, volts.STREAMS[volts.VOLTS]._replace(held_bytes=100_000))
    feeder = Recording(tmp_path, history={"after_s": 900})
    feeder.alarm("a", "too high")
    feeder.run(400, 2, volts=True)
    feeder.stop()
    assert len(table(feeder, "volts")) == 200 * 126


def test_an_alarm_from_before_the_record_keeps_its_onset(tmp_path):
    feeder = Recording(tmp_path, points=3)
    feeder.recorder.state("alarm/a", {"cause": "too high", "time": "2029-12-24T00:00:00Z"})
    assert told(feeder)[-1][1] == "raised: too high; it has stood since 2029-12-24T00:00:00Z"


def test_a_run_with_a_wrong_clock_hides_nothing_on_the_page(tmp_path):
    for start_s, seconds_run in ((0, 3600), (60, 60), (3600, 60)):
        feeder = Recording(tmp_path, points=3, clock=HandClock(start_s))
        feeder.run(seconds_run, 60)
        feeder.stop()
    series = json.loads(History(feeder.recorder.history, feeder.clock).series("temp_c", "day", 60))
    assert (len(series["value"]), sum(series["after_gap"])) == (62, 3)


def test_a_file_of_a_newer_release_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "events.db")) as db:
        db.execute("PRAGMA user_version = 2")
    before, feeder = (tmp_path / "events.db").read_bytes(), Recording(tmp_path, points=3)
    feeder.run(60)
    assert ("newer release" in problem(feeder), (tmp_path / "events.db").read_bytes()) == (True, before)


def test_answers_in_parts_join_to_the_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("daemon.history.answer.MOST_LINES", 50)
    feeder, query = Recording(tmp_path, points=3), Query("trend")
    feeder.run(4000)
    rows, after = [], 0
    while after is not None:
        part = answer(feeder.recorder.events_record, feeder.recorder.history, query, after, feeder.clock)
        rows, after = rows + part["rows"], part["next"]
        assert len(part["rows"]) < 60
    assert rows == feeder.table(query)


def test_the_sample_of_version_1_opens_and_goes_on(tmp_path):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    feeder = Recording(tmp_path, points=3, clock=HandClock(600))
    feeder.run(60)
    feeder.stop()
    assert [(seconds(row), round(row["mean"], 2)) for row in trend(feeder)] == [
        (0, 0.2),
        (60, 0.2),
        (600, 0.2),
    ]
    assert [name for name, _ in told(feeder) if name != "settings"] == [
        "start",
        "alarm/a",
        "stop",
        "start",
        "stop",
    ]
    first = table(feeder, "volts")[0]
    assert (first["freq_hz"], first["temp_c"], first["cal"]) == (2_200_000_000, 25, "c")
    assert first["v1"] == pytest.approx(0.3 * abs(complex(first["re"], first["im"]) - 1.6) ** 2, abs=2e-6)
