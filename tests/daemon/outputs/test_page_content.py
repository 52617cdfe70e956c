"""What the page is given: its leading values, its trend and its events, on a clock that the test turns."""

import json
import math
from dataclasses import replace

import pytest

from bench.recording import NEW_YEAR_S, HandClock, Recording
from calib import Quality
from daemon.outputs.latest import Latest
from daemon.outputs.web import curve, history
from daemon.outputs.web.events import MOST_LISTED
from daemon.outputs.web.history import History
from daemon.outputs.web.leads import leads_of, standing
from daemon.sensing.results import Found, Quantities, completed
from daemon.settings import Settings

MOISTURE = {"moisture": {"of": "resonance.f0_hz", "table": [[2.4e9, 0], [2.2e9, 40]]}}
MATCH = {"match": {"quantity": "vswr", "above": 2, "frequencies_hz": [1e9, 2e9]}}


def leads(**tables):
    return list(leads_of(Settings(id="a", serial={"port": "none"}, **tables)))


def history_of(feeder):
    return History(feeder.recorder.history, feeder.clock, feeder.recorder.events_record)


def series(feeder, span="all", name="cable.magnitude", period_s=10):
    return json.loads(history_of(feeder).series(name, span, period_s))


def gaps(found):
    return [(start - NEW_YEAR_S, end - NEW_YEAR_S) for start, end in found["gaps"]]


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ({"resonance": {}, "alarms": MATCH, "quantities": MOISTURE}, ["moisture", "vswr"]),
        ({"resonance": {}, "alarms": MATCH}, ["vswr"]),
        ({"resonance": {}}, ["resonance.f0_hz"]),
        ({}, ["mag"]),
    ],
)
def test_the_page_leads_with_what_the_user_cares_for(tables, expected):
    assert [lead.quantity for lead in leads(**tables)] == expected


def test_a_lead_is_the_worst_of_its_frequencies_and_is_good_only_if_all_are():
    def read(freq_hz, size, quality=0, cal="c"):
        reading = {"freq_hz": freq_hz, "re": size, "im": 0, "mag": size, "u95": 0.01, "cal": cal}
        latest.reading(reading | {"quality": quality}, clock.now)

    def now(lead, *keys):
        return [standing(lead, latest)[key] for key in keys]

    clock, baseline, polled = HandClock(), {}, (10**9, 2 * 10**9, 3 * 10**9)
    latest = Latest(clock, lambda: dict(baseline))
    match, moved = leads(alarms=MATCH | {"moved": {"quantity": "baseline_distance", "above": 0.1}})
    latest.state("health", {"publishing": True, "measure": {"interval_s": 1, "frequencies_hz": polled}})
    latest.state("calibration", {"id": "c"})
    for freq_hz, size in zip(polled, (0.2, 0.5, 0.9), strict=True):
        read(freq_hz, size)
    assert now(match, "value", "u95", "freq_hz", "good") == pytest.approx([3, 1.51 / 0.49 - 3, 2e9, True])
    assert now(moved, "value", "good", "cause") == [None, False, "there is no baseline to compare with"]
    baseline |= dict.fromkeys(polled, (0.6, 0))
    latest.tick(clock.now)
    assert now(moved, "value", "freq_hz", "good") == pytest.approx([0.4, 1e9, True])
    read(10**9, 0.2, cal="of another plane")
    assert now(moved, "freq_hz", "good") == [3e9, False]
    read(2 * 10**9, 0.5, Quality.DRIFT.value)
    assert now(match, "freq_hz", "good", "cause") == [1e9, False, "1 of 2 frequencies have no good reading"]
    clock.now += 60
    assert now(match, "value", "good") == [None, False]


def test_a_result_is_stale_only_if_its_sweep_was_before_a_break_or_a_change_of_plane():
    def swept(ago_s):
        clock.now += 0.1
        latest.reading({"freq_hz": 1, "quality": 0}, clock.now)
        return Found("result", {"quality": 0}, clock.now - ago_s)

    def qualities_with(found):
        latest.result(found, clock.now)
        return latest.get(1).quality, latest.get("result").quality

    latest = Latest(clock := HandClock())
    latest.tick(clock.now)
    first = swept(ago_s=0.15)  # it ended before that turn of the loop, which did not yet know
    latest.state("health", {"publishing": True, "measure": {"interval_s": 600, "frequencies_hz": (1,)}})
    assert qualities_with(first) == (0, 0)
    still_in_analysis = swept(ago_s=0.05)
    latest.plane_changed()
    assert qualities_with(still_in_analysis) == (Quality.STALE, Quality.STALE)
    assert qualities_with(swept(ago_s=0.05)) == (0, 0)


def test_no_line_crosses_an_outage_a_flagged_time_a_new_plane_or_a_step_of_the_clock(tmp_path):
    feeder = Recording(tmp_path, points=3)
    feeder.run(1200)
    feeder.wait(60)
    feeder.run(120)
    for _ in range(6):
        feeder.swept(Quality.DRIFT)
        feeder.analysed(feeder.count - 1, 0.9, Quality.DRIFT)
        feeder.wait(10)
    feeder.run(120)
    feeder.plane = replace(feeder.plane, board="B2")
    feeder.run(120)
    feeder.clock.offset_s += 3
    feeder.recorder.follow_clock(feeder.clock.now)
    feeder.run(120)
    feeder.wait(600)
    # The pace of that time counts, whatever today's is.
    for period_s in (1, 10, 200):
        found = series(feeder, period_s=period_s)
        assert gaps(found) == [(1190, 1260), (1370, 1440), (1550, 1560), (1670, 1683), (1793, 2403)]
        assert (sum(found["after_gap"]), max(found["max"]) < 0.3) == (5, True)
    assert [event["name"] for event in found["events"]] == ["start", "clock"]


def test_an_outage_within_an_hour_takes_that_hour_off_the_line(tmp_path):
    feeder = Recording(tmp_path, points=3)
    feeder.run(3600 + 600, 300)
    feeder.wait(2400)
    feeder.run(600 + 3600, 300)
    feeder.wait(3 * 86400)
    found = series(feeder, period_s=300)
    assert (found["step_s"], found["partial"]) == (3600, [False, True, False])


def test_the_whole_record_is_thinned_keeps_its_peak_and_comes_in_spells(tmp_path, monkeypatch):
    monkeypatch.setattr(curve, "MOST_POINTS", 10)
    monkeypatch.setattr(history, "_SPELL_S", -1)
    clock = HandClock()
    clock.offset_s = 0  # never set
    feeder = Recording(tmp_path, points=3, clock=clock, alarms={"match": {"quantity": "vswr", "above": 2}})
    feeder.run(10)
    clock.offset_s = NEW_YEAR_S
    feeder.recorder.follow_clock(clock.now)
    for day in range(40):
        feeder.gamma[:] = 0.1, 0.8 if day == 17 else 0.2, 0
        feeder.run(10 * 86400, 10 * 86400)
    (lead,) = leads_of(feeder.settings)
    *spaces, text = history_of(feeder).series_in_parts("", "all", 10 * 86400, curve.of_lead(lead))
    found = json.loads(text)
    assert (set(spaces), found["from_s"] - NEW_YEAR_S, found["gaps"]) == ({b" "}, 10, [])
    assert len(found["value"]) == 10
    assert (min(found["min"]), max(found["max"])) == pytest.approx((1.5, 9), rel=0.02)


def test_the_newest_events_outlive_a_restart_and_a_flapping_alarm_and_quote_no_setting(tmp_path):
    feeder = Recording(tmp_path, points=3)
    feeder.run(10)
    for turn in range(1001):
        feeder.alarm("flapping", None if turn % 2 else "too high")
    feeder.stop()
    feeder = Recording(tmp_path, points=3, clock=HandClock(100), mqtt={"host": "private.example"})
    for outcome in ("started", "failed: no board"):
        feeder.recorder.command("verify", {"id": 1}, outcome)
    events = json.loads(history_of(feeder).events())
    assert [(event["name"], event["kind"]) for event in events[:6]] == [
        *((name, "other") for name in ("command/verify", "settings", "start", "stop")),
        ("alarm/flapping", "raised"),
        ("alarm/flapping", "cleared"),
    ]
    assert (len(events), "private" in str(events)) == (MOST_LISTED, False)
    assert sum(mark["count"] for mark in series(feeder)["events"] if mark["kind"] != "other") == 41


def test_a_figure_with_no_value_has_the_bounds_that_its_alarm_judges_by():
    def bounds(**fields):
        result = completed("antenna", {"start_hz": 2.42e9, "stop_hz": 2.46e9, "u95_omits": []} | fields)
        for one in (found := Found("antenna", result, clock.now), *Quantities(settings).following(found)):
            latest.result(one, clock.now)
        return [standing(lead, latest)["bounds"] for lead in leads_of(settings)]

    settings = Settings(
        id="a",
        serial={"port": "none"},
        antenna={},
        quantities={"ice": {"of": "antenna.best_hz", "table": [[2.45e9, 0], [2.44e9, 20]]}},
        alarms={
            name: {"quantity": f"antenna.{name}", "above": 2.43e9} for name in ("low_hz", "bandwidth_hz")
        },
    )
    latest = Latest(clock := HandClock())
    latest.state("health", {"publishing": True, "measure": {"interval_s": 1, "frequencies_hz": (10**9,)}})
    assert bounds(best_hz=2.43e9) == [(20, math.inf), (-math.inf, 2.42e9), (40e6, math.inf)]
    assert bounds(best_hz=2.445e9, bandwidth_hz=0) == [None, (-math.inf, math.inf), None]
    clock.now += 60
    assert bounds(best_hz=2.43e9) == [None] * 3


@pytest.mark.parametrize(("then_s", "today_s"), [(60, 1), (30, 2), (45, 1), (2, 300)])
def test_another_interval_neither_makes_an_outage_nor_hides_one(tmp_path, then_s, today_s):
    feeder = Recording(tmp_path, points=3)
    feeder.run(540, then_s)
    feeder.wait(360)
    feeder.run(540, then_s)
    feeder.run(70 * today_s, today_s)
    found = series(feeder, period_s=today_s)
    assert (gaps(found), any(found["partial"])) == ([(540 - then_s, 900)], False)


def test_a_lone_sweep_between_two_outages_is_no_pace(tmp_path):
    feeder = Recording(tmp_path, points=3)
    for seconds in (300, 10, 300):
        feeder.run(seconds)
        feeder.wait(900 - seconds)
    assert gaps(series(feeder)) == [(290, 900), (900, 1800), (2090, 2700)]


def test_a_good_row_with_no_number_breaks_the_line_and_is_no_outage(tmp_path):
    feeder = Recording(tmp_path, points=3)
    for value, quality in ((None, 0), (0.2, 0), (None, 0), (0.3, 0), (None, Quality.DRIFT), (None, 0)):
        for _ in range(6):
            feeder.swept()
            feeder.analysed(feeder.count - 1, value, quality)
            feeder.wait(10)
    found = series(feeder)
    assert (found["value"], found["after_gap"], found["numberless"]) == ([0.2, 0.3], [True, True], True)
    assert gaps(found) == [(230, 300)]


def test_the_trend_reaches_from_the_earliest_to_the_latest_time_after_the_clock_goes_back(tmp_path):
    feeder = Recording(tmp_path, points=3)
    feeder.run(600)
    feeder.clock.offset_s -= 7200
    feeder.wait(5)
    feeder.run(600)
    for span, until_s, events in (("day", -5995, ["clock"]), ("all", 590, ["start", "clock"])):
        found = series(feeder, span)
        assert (found["from_s"] - NEW_YEAR_S, found["until_s"] - NEW_YEAR_S) == (-6595, until_s)
        assert [event["name"] for event in found["events"]] == events


def test_a_redefined_quantity_is_marked_and_its_line_is_broken(tmp_path):
    for start_s, top in ((0, 20), (120, 40)):
        quantities = {"ice": {"of": "cable.magnitude", "table": [[0, 0], [1, top]]}}
        feeder = Recording(tmp_path, points=3, clock=HandClock(start_s), quantities=quantities)
        for _ in range(12):
            feeder.swept()
            feeder.recorder.result(Found("ice", {"seq": feeder.count - 1, "quality": 0, "value": top}, 0))
            feeder.wait(10)
        feeder.stop()
    for name, changes in (("ice", 1), ("temp_c", 0)):
        found = series(feeder, name=name)
        assert (
            sum("redefined" in event for event in found["events"]) == sum(found["after_gap"][1:]) == changes
        )


def test_a_login_in_an_old_event_is_not_shown(tmp_path):
    feeder = Recording(tmp_path, points=3)
    feeder.run(60)
    feeder.alarm("board", "socket://admin:secret@host:1 is away")
    for shown in (json.loads(history_of(feeder).events())[0], series(feeder)["events"][-1]):
        assert shown["text"] == "raised: socket://host:1 is away"
