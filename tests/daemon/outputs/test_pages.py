"""The live page and the report, in a real browser."""

import http.client
import socket
from contextlib import closing
from dataclasses import replace

from calib.formats import calibration as calibration_file
from daemon.mqtt.embedded_broker import HOST, free_port
from daemon.outputs.web.server import MOST_CLIENTS
from tests.support.browser import fits_its_window, page_at
from tests.support.plant import sixport

MARKUP = "<img/src=x/onerror=boom()>"


def test_the_live_page_on_a_phone(rig):
    port = free_port()
    rig.start(web={"port": port})
    with page_at(f"http://{HOST}:{port}/", width=360) as page:
        page.wait_for_selector("#smith .u95", state="attached")
        assert abs(float(page.get_attribute("#smith .u95", "cy")) - 0.4) < 0.01
        assert "good" in page.inner_text("#reading")
        assert page.locator("#over-frequency .dot").count() == 2
        assert fits_its_window(page)
        rig.board.serial = MARKUP
        rig.server.unplug()
        rig.server.plug()
        page.wait_for_selector(f"#alarms li:has-text('{MARKUP}')")
        assert page.locator("img").count() == 0
        rig.daemon.stop()
        page.wait_for_selector(".stale #mode:has-text('no connection')")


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


def test_the_report_puts_the_verdict_first_and_keeps_text_as_text(stored_calibration, tmp_path):
    good = calibration_file.load(stored_calibration)
    doubtful = replace(good, board_serial=MARKUP, failures={2_000_000_000: MARKUP})
    for calibration, verdict in ((good, "Good"), (doubtful, "Use with reservations")):
        calibration_file.save(calibration, tmp_path / "cal.json")
        assert sixport("report", tmp_path / "cal.json", "-o", tmp_path / "r.html").returncode == 0
        with page_at((tmp_path / "r.html").as_uri(), width=360) as page:
            assert page.locator("h2").first.inner_text() == verdict
            assert page.locator("figure").count() == 3 + 2 * 4 + 2
            assert page.locator("figure:has-text('2500 MHz: P1 against P2') .dot").count() == 8
            assert (MARKUP in page.inner_text("#verdict")) == (calibration is doubtful)
            assert page.locator("img").count() == 0
            assert fits_its_window(page)
