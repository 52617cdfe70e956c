"""The live page and the report, in a real browser."""

import csv
import http.client
import itertools
import json
import math
import re
import socket
import threading
import urllib.request
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from socketserver import StreamRequestHandler, ThreadingTCPServer
from typing import get_args

import pytest
from click.testing import CliRunner

from calib.formats import calibration as calibration_file
from calib.formats.touchstone import read_sweep
from calib.solve.screen import STUCK
from daemon.cli.report import command as report_command
from daemon.conditions import DeviceStatus
from daemon.mqtt.embedded_broker import HOST, free_port
from daemon.outputs.web.server import MOST_CLIENTS, LivePage
from daemon.report.reservations import reservations
from daemon.settings import WebSettings
from tests.support.browser import close_browser, fits_its_window, page_at
from tests.support.plant import sixport, wait_for
from tests.support.rig import RESONATOR, SWEEP

MARKUP = "<img/src=x/onerror=boom()>"
MARKERS_ON_FIRST_DOTS = """[...document.querySelectorAll("circle.marker")].map(
    (marker) => marker.getAttribute("cx") === marker.parentNode.querySelector(".dot").getAttribute("cx"))"""

# Draws a state at once, so that no poll comes between.
VERDICT_ON = """async (state) => {
    (await import("./status.js")).drawStatus(state);
    const $ = (id) => document.getElementById(id);
    return [$("banner").className, $("verdict").textContent.slice(2), $("symbol").innerHTML];
}"""
TEXT_ON = """async (state) => {
    const [{ drawStatus }, { drawLeads }] = [await import("./status.js"), await import("./leads.js")];
    drawStatus(state);
    drawLeads(state);
    return ["verdict", "alarms", "leads"].map((id) => document.getElementById(id).innerText).join();
}"""
WORDS_OF = """async (given) => (await import("./wording.js")).wordsOf(...given).join(": ")"""
CAL, TIME = "20300131T120007Z-2fe331bd", "2030-01-31T12:00:07.123456Z"
EVENTS = {
    ("start", "sixport 0.4.0, run 2b10c5cee84f"): "Daemon started: sixport 0.4.0",
    ("calibration", f"{CAL}, whose plane is switch"): "Calibration: made T, whose plane is switch",
    ("baseline", f"9 frequencies, taken at {TIME}"): "Baseline: 9 frequencies, taken at T",
    ("command/verify", "failed: busy: recalibrate 'ab12' is running; id 'cd34' with {}"): (
        "Command verify: failed: busy: recalibrate is running"
    ),
    ("alarm/wet", f"raised: 17 %; it has stood since {TIME}"): (
        f"Alarm “{MARKUP}” raised: 17 %; it has stood since T"
    ),
    ("alarm/calibration", f"raised: calibration {CAL} is damaged; run rollback --cal {CAL}"): (
        f"Alarm “Calibration problem” raised: the calibration of T is damaged; run rollback --cal {CAL}"
    ),
}


@pytest.fixture(scope="module", autouse=True)
def browser_closed_at_the_end():
    yield
    close_browser()


@pytest.fixture
def swept_rig(swept_rig):
    """The page asks once a second, so more sweeps would be analysed and never drawn."""
    swept_rig.daemon.configure(measure={"interval_s": 0.5})
    return swept_rig


@contextmanager
def under_prefix(prefix, port):
    """A reverse proxy that has nothing outside the prefix."""

    class Relay(StreamRequestHandler):
        def handle(self):
            request = b"".join(itertools.takewhile(bytes.strip, self.rfile))
            before, found, after = request.partition(f" {prefix}/".encode())
            if found and before.isalpha():
                with suppress(OSError), socket.create_connection((HOST, port)) as daemon:
                    daemon.sendall(before + b" /" + after + b"\r\n")
                    while part := daemon.recv(65536):
                        self.wfile.write(part)

    with ThreadingTCPServer((HOST, 0), Relay) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.05,)).start()
        try:
            yield f"http://{HOST}:{proxy.server_address[1]}{prefix}/"
        finally:
            proxy.shutdown()


def test_the_live_page_on_a_phone_behind_a_proxy(rig):
    port = free_port()
    rig.start(web={"port": port})
    with under_prefix("/plant/probe1", port) as url, page_at(url, width=360) as page:
        page.wait_for_selector("#smith .u95", state="attached")
        assert abs(float(page.get_attribute("#smith .u95", "cy")) - 0.4) < 0.01
        assert "good" in page.inner_text("#reading")
        assert (page.inner_text("#status"), "switch" in page.inner_text("#health")) == ("Good", True)
        assert "All is well" in page.inner_text("#verdict")
        assert float(page.inner_text(".lead .value b")) == pytest.approx(0.5, abs=0.01)
        assert page.locator("#over-frequency .dot").count() == 2
        assert fits_its_window(page)
        page.wait_for_selector("#over-time .trace", state="attached")
        page.wait_for_selector("#events li:has-text('Daemon started')")
        links = page.evaluate("[...document.links].map((link) => link.href)")
        assert [page.request.head(link).status for link in links] == [200, 200]
        rig.board.serial = MARKUP
        rig.server.unplug()
        rig.server.plug()
        page.wait_for_selector(f"#alarms li:has-text('{MARKUP}')")
        page.wait_for_selector(f"#events li:has-text('{MARKUP}')")
        assert page.locator("img").count() == 0
        assert re.search(
            r"since .*\d\d:\d\d.*What to do: .*recalibrate", page.inner_text("#alarms"), re.DOTALL
        )
        assert (page.inner_text("#status"), page.inner_text(".lead .value b")) == ("Failure", "–")
        assert fits_its_window(page)
        rig.daemon.stop()
        page.wait_for_selector("#banner.bad:has-text('No connection')")


def test_the_live_page_is_read_only_and_stalled_clients_do_not_stop_readings(rig):
    def status(method, path, **headers):
        with closing(http.client.HTTPConnection(HOST, port)) as connection:
            connection.request(method, path, headers=headers)
            return connection.getresponse().status

    port = free_port()
    mqtt = rig.start(web={"port": port})
    assert [status("GET", "/state.json"), status("POST", "/"), status("GET", "/server.py")] == [200, 501, 404]
    assert status("GET", "/", Host="elsewhere.example") == 421
    for _ in range(MOST_CLIENTS + 2):
        rig.enter_context(socket.create_connection((HOST, port))).sendall(b"GET /state.json")
    assert len(mqtt.fresh(20)) == 20


@pytest.fixture(scope="module")
def ask():
    def ask(method, path, host=HOST):
        with socket.create_connection((HOST, port), 30) as connection, connection.makefile("rb") as answer:
            connection.sendall(f"{method} {path} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
            status, headers = int(answer.readline().split()[1]), http.client.parse_headers(answer)
            del headers["Date"]
            return status, dict(headers), answer.read().decode()

    port = free_port()
    page = LivePage(WebSettings(port=port, allow_names=["Probe.Example.test.", "short"]), "probe1")
    yield ask
    page.close(0)


def test_an_allowed_name_is_served_however_it_is_spelt_and_a_refusal_names_the_key(ask):
    for host in ("probe.example.test", "PROBE.example.test.:443", "short.", "LocalHost.:80", "[::1]:8066"):
        assert ask("GET", "/", host)[0] == 200, host
    for host in ("a.probe.example.test", "example.test", "short.example.test:80", MARKUP, "[::1", ""):
        status, headers, text = ask("GET", "/", host)
        assert (status, headers["Content-Type"]) == (421, "text/plain; charset=utf-8")
        assert (f"Host '{host}'" in text, "web.allow_names" in text) == (True, True)


def test_head_is_get_without_the_body(ask):
    for request in (["/"], ["/state.json"], ["/history.csv"], ["/absent"], ["/", "example.test"]):
        status, headers, body = ask("GET", *request)
        assert (ask("HEAD", *request), bool(body)) == ((status, headers, ""), True)


def test_the_report_puts_the_verdict_first_and_keeps_text_as_text(stored_calibration, tmp_path):
    good = calibration_file.load(stored_calibration)
    doubtful = replace(good, board_serial=MARKUP, failures={2_000_000_000: MARKUP})
    for calibration, verdict in ((good, "Good"), (doubtful, "Use with reservations")):
        calibration_file.save(calibration, tmp_path / "cal.json")
        assert (
            sixport("report", tmp_path / "cal.json", "-o", tmp_path / "r.html", "--id", MARKUP).returncode
            == 0
        )
        with page_at((tmp_path / "r.html").as_uri(), width=360) as page:
            assert page.locator("h2").first.inner_text() == verdict
            assert page.inner_text("h1") == f"Calibration of probe {MARKUP}, at the switch"
            assert page.locator("#verdict li:has-text('To lift this')").count() == (calibration is doubtful)
            assert "the switch, where" in page.inner_text("dl")
            assert page.locator("figure").count() == 2 + 3 + 2 * 4 + 2
            assert page.locator("tbody tr").count() == 2 + (calibration is doubtful)
            assert "_" not in page.inner_text("dl") + page.inner_text("thead")
            assert page.locator("figure:has-text('2500 MHz: P1 against P2') .dot").count() == 8
            assert (MARKUP in page.inner_text("#verdict")) == (calibration is doubtful)
            assert page.locator("img").count() == 0
            assert fits_its_window(page)


def test_the_report_takes_a_name_only_from_a_daemon_that_holds_the_calibration(stored_calibration, tmp_path):
    def report(*options):
        arguments = [stored_calibration, "-o", tmp_path / "r.html", *options]
        result = CliRunner().invoke(report_command, list(map(str, arguments)))
        return result.output if result.exit_code else (tmp_path / "r.html").read_text()

    config, calibration = tmp_path / "sixport.toml", calibration_file.load(stored_calibration)
    config.write_text('id = "silo7"\nstate_dir = "."\n[serial]\nport = "none"\n')
    assert f"<h1>Calibration of board {calibration.board_serial}, at the switch" in report()
    assert "silo7 does not hold the calibration" in report("--config", config)
    (tmp_path / "calibrations" / f"1-{calibration.id}").mkdir(parents=True)
    assert "<h1>Calibration of probe silo7, at the switch" in report("--config", config)


def test_each_reservation_says_what_would_lift_it(stored_calibration):
    good = calibration_file.load(stored_calibration)
    rough = {"u95_worst": 0.1, "additive_noise": 0.01}
    poor = replace(
        good,
        points={freq_hz: replace(point, figures=rough) for freq_hz, point in good.points.items()},
        failures=dict.fromkeys(range(10**9, 10**9 + 9), "detector 2 is clipped"),
        warnings=(f"ring1 and ring2 read alike: {STUCK}", "of a later release"),
    )
    expected = [
        ("1000 MHz and 8 more failed", "Lower the source's level"),
        ("read alike", "Check that the switch moves"),
        ("of a later release", "Mend the cause"),
        ("u95 exceeds", "average more"),
        ("range is poorly used", "Amplify"),
        ("No verification load", "[verify.NAME]"),
    ]
    for found, (text, remedy) in zip(reservations(poor), expected, strict=True):
        assert (text in found.text, remedy in found.remedy) == (True, True), found


def test_a_process_alarm_is_unmissable_and_nothing_doubtful_looks_good(swept_rig):
    def verdict(lead=(), health=(), alarm=(), script=VERDICT_ON, **changes):
        changes |= {"leads": [state["leads"][0] | dict(lead)], "health": state["health"] | dict(health)}
        return page.evaluate(script, state | changes | {"alarm/wet": state["alarm/wet"] | dict(alarm)})

    port, wet = free_port(), {"quantity": "moisture", "above": 25, "hysteresis": 1}
    moisture = {"of": "resonance.f0_hz", "unit": "%", "table": [[2.4e9, 0], [2.2e9, 40]]}
    swept_rig.start(web={"port": port}, resonance={}, quantities={"moisture": moisture}, alarms={"wet": wet})
    with page_at(url := f"http://{HOST}:{port}/", width=360) as page:
        page.wait_for_selector("#banner.well")
        assert float(page.inner_text(".lead .value b")) == pytest.approx(18, abs=0.4)
        assert re.search(r"%\s+± [\d.]+ %\s+wet: alarm above 25 %\s+✓ within", page.inner_text(".lead"))
        assert page.locator(".lead .value").bounding_box()["y"] < 300
        state = page.request.get(f"{url}state.json").json()
        assert verdict()[:2] == ["well", "All is well"]
        assert verdict(lead={"good": False})[:2] == ["caution", "Do not rely on the value"]
        assert verdict(lead={"value": 26})[:2] == ["caution", "Past the limit: wet"]
        assert verdict(alarm={"unknown": True})[:2] == ["caution", "Cannot judge: wet"]
        assert verdict(health={"broker": {"link": "down"}})[0] == "caution"
        looks, _, symbols = zip(*(verdict(status=one) for one in get_args(DeviceStatus)), strict=True)
        assert (looks, len(set(symbols))) == (("well", "caution", "caution", "caution", "bad"), 5)
        for bounds, words in (
            ([None, None], "Cannot judge.*not known.*cannot judge"),
            ([20.126, None], "Cannot judge.*more than 20.12 %.*cannot judge"),
            ([None, 20], "All is well.*less than 20 %.*within"),
            ([40, None], "Past the limit.*more than 40 %.*past the limit"),
        ):
            assert re.search(words, verdict({"value": None, "bounds": bounds}, script=TEXT_ON), re.DOTALL)
        outside = {"value": None, "bounds": [40, None], "good": False}
        assert [
            "last that it knew" in verdict(outside | lead, alarm={"active": True} | alarm, script=TEXT_ON)
            for lead, alarm in (({}, {}), ({}, {"unknown": True}), ({"bounds": None}, {}))
        ] == [False, True, True]
        assert "ago" not in verdict({"age_s": 3}, script=TEXT_ON)
        assert "Measured 8 min ago" in verdict({"age_s": 480}, script=TEXT_ON)
        assert not page.is_visible("#smith")
        own = [state["limits"][0] | {"label": MARKUP, "remedy": f"Ring {MARKUP}"}]
        leads = [state["leads"][0] | {"label": "sound", "alarms": []}, state["leads"][0]]
        raised = {"alarm/wet": state["alarm/wet"] | {"active": True}, "limits": own, "leads": leads}
        shown = page.evaluate(TEXT_ON, state | raised)
        assert f"Alarm: {MARKUP}," in shown
        assert f"What to do: Ring {MARKUP}. The alarm clears" in shown
        assert re.search(f",moisture.*{re.escape(MARKUP)}: alarm above.*sound", shown, re.DOTALL)
        assert page.locator("img").count() == 0
        for (name, text), words in EVENTS.items():
            event = {"name": name, "text": text, "kind": "raised" if "/" in name[:6] else "other"}
            said = page.evaluate(WORDS_OF, [event, state | raised])
            assert re.sub(r"Jan\w* 3[01], 2030, \d\d:\d\d:07|Feb\w* 1, 2030, [\d:]+", "T", said) == words
        at_the_antenna = {"quantity": "cable.change_magnitude", "distance_m": 20}
        results = {"cable": {"changes": [{"distance_m": 20}, {"distance_m": 12}]}}
        remedy = verdict(at_the_antenna, alarm={"active": True}, script=TEXT_ON, results=results)
        assert "at 12.0 m first, then at 20.0 m" in remedy

        page.evaluate("window.reportError = () => {}")
        page.route("**/state.json?brief", lambda route: route.fulfill(json=state | {"leads": None}), times=1)
        page.wait_for_selector(".lost:has-text('This page has failed') .lead .value:has-text('–')")
        page.wait_for_selector("#banner.well")

        swept_rig.put_on(resonator=RESONATOR | {"freq_hz": 2.25e9})
        page.wait_for_selector("#banner.bad:has-text('Alarm: wet'):has-text('Good')")
        assert re.search(r"since .*above 25 %.*below 24 %", page.inner_text("#alarms"), re.DOTALL)
        assert page.title().startswith("⚠ Alarm: wet")
        page.wait_for_selector("#over-time .mark.bad", state="attached")
        assert page.locator("#over-time path.limit").count() == 1
        swept_rig.daemon.stop()
        page.wait_for_selector(".lost .lead.unsure .value:has-text('–')")


def test_the_page_draws_a_sweep_around_one_marker(swept_rig):
    port, alarms = free_port(), {"match": {"quantity": "vswr", "above": 3}}
    moisture = {"of": "resonance.f0_hz", "unit": MARKUP, "table": [[2.4e9, 0], [2.2e9, 40]]}
    cable = swept_rig.cable()
    mqtt = swept_rig.start(
        web={"port": port},
        resonance={},
        cable={"velocity_factor": 0.66},
        quantities={"moisture": moisture},
        alarms=alarms,
    )
    with page_at(f"http://{HOST}:{port}/") as page:
        page.wait_for_selector("#match:has-text('There is no baseline') path.limit", state="attached")
        assert not page.is_visible("#smith")
        mqtt.next("result/cable")
        mqtt.ok("baseline")
        page.wait_for_selector("#cable:has-text('Nothing has changed')")
        assert page.get_attribute("#match .trace.baseline", "d").count("L") == 40
        page.click("summary")
        page.wait_for_selector("#results b:has-text('GHz')")
        assert float(page.inner_text("#results b").split()[0]) == pytest.approx(2.31, abs=0.002)
        assert (MARKUP in page.inner_text("#leads"), page.locator("img").count()) == (True, 0)
        assert [page.locator(f"#{plot} .dot").count() for plot in ("smith", "over-frequency", "phase")] == [
            41
        ] * 3
        assert {"50", "+j50", "−j50", "1.8 GHz"} <= set(page.locator("#smith text").all_text_contents())
        assert (
            page.locator("#smith .limit").count(),
            page.locator("#over-frequency path.limit").count(),
        ) == (1, 1)
        page.wait_for_selector("#alarms li:has-text('VSWR')")
        assert re.search(
            r"match\s+since .*\s+VSWR [\d.]+, above 3, at [\d.–, ]+ GHz", page.inner_text("#alarms")
        )
        page.click("#phase", position={"x": 1, "y": 50})
        assert page.input_value("#frequency") == "1800000000"
        assert page.evaluate(MARKERS_ON_FIRST_DOTS) == [True] * 3
        page.wait_for_selector("#over-time .trace", state="attached")
        assert "Resolution 0.20 m, range 4.0 m" in page.inner_text("#cable")
        cable.cut()
        page.wait_for_selector("#alarms li:has-text('The broker is away')")
        page.set_viewport_size({"width": 340, "height": 700})
        assert fits_its_window(page)


def test_no_line_crosses_the_gap_between_two_bands(swept_rig):
    port, swept = free_port(), SWEEP["frequencies_hz"]
    bands = {"frequencies_hz": [*swept[:8], *swept[-8:]]}
    mqtt = swept_rig.start(
        web={"port": port}, measure=bands, alarms={"match": {"quantity": "vswr", "above": 99}}
    )
    wait_for(lambda: mqtt.call("baseline")["status"] == "ok")
    with page_at(f"http://{HOST}:{port}/") as page:
        page.click("#detail summary")
        for line in ("#match .trace.baseline", "#match .trace.first", "#over-frequency .trace"):
            page.wait_for_selector(f"{line}[d*=L]", state="attached")
            assert re.sub("[^ML]", "", page.get_attribute(line, "d")) == 2 * ("M" + 7 * "L")


def test_a_baseline_of_another_plane_is_not_drawn(rig):
    port = free_port()
    mqtt = rig.start(web={"port": port})
    mqtt.fresh(6)
    taken = mqtt.ok("baseline")["baseline"]

    def baseline():
        with urllib.request.urlopen(f"http://{HOST}:{port}/state.json") as answer:
            return {str(freq_hz): gamma for freq_hz, *gamma in json.load(answer)["baseline"]}

    wait_for(lambda: baseline() == taken)
    rig.daemon.stop()
    rig.start(fixture={"delay_ps": 100}).fresh(6)
    assert baseline() == {}


def test_the_sweep_and_the_history_are_offered_as_files(swept_rig, tmp_path):
    def get(path):
        return urllib.request.urlopen(f"http://{HOST}:{port}/{path}").read().decode()

    port = free_port()
    swept_rig.server.on_request = lambda request: setattr(
        swept_rig.board, "unlocked", getattr(request, "freq_hz", 0) == 2e9
    )
    swept_rig.start(web={"port": port}, resonance={}).next("result/resonance")
    (tmp_path / "sweep.s1p").write_text(get("sweep.s1p"))
    sweep = read_sweep(tmp_path / "sweep.s1p")
    assert sorted(set(SWEEP["frequencies_hz"]) - set(sweep.freq_hz)) == [2e9]
    assert sweep.gamma == pytest.approx([swept_rig.board.dut(freq_hz) for freq_hz in sweep.freq_hz], abs=0.02)
    row = next(row for row in csv.DictReader(get("history.csv").splitlines()) if row["resonance.f0_hz"])
    assert float(row["resonance.f0_hz"]) == pytest.approx(2.31e9, abs=2e6)
    assert float(row["return_loss_db_2300000000"]) == pytest.approx(
        -20 * math.log10(abs(swept_rig.board.dut(2.3e9))), abs=0.3
    )
    assert row["return_loss_db_2000000000"] == ""
    assert json.loads(get("state.json"))["trail"][-1]["freq_hz"] in SWEEP["frequencies_hz"]
