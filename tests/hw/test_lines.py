"""The driver for boards that only print numbers."""

import threading
from contextlib import closing
from itertools import chain, cycle, repeat

import pytest

from hw import LinkError, Refused, Sample, open_lines
from hw.numbers import agreeing, parse_row
from sim import Board, BoardConfig, Server
from tests.support.scripted_board import scripted_board

F = 2_400_000_000
IN_ORDER = ["v1", "v2", "v3", "v4"]


def board(**style):
    return Board(BoardConfig(protocol="lines", lines=style, noise=0, noise_v=0, jitter=0))


def connect(port, columns=IN_ORDER, scale=1e-6, **options):
    return closing(open_lines(port, 115200, columns=columns, scale=scale, **options))


@pytest.mark.parametrize(
    "line",
    [
        b"512,-3,0.5,1e3",
        b"512; -3; 0.5; 1000;",
        b"512;-3;0,5;1000",
        b"512\t-3\t.5\t1000\t",
        b"  512   -3  0.50 +1000 ",
        b"A0:512 A1:-3 A2:0.5 A3:1000",
        b"ref = 512, a=-3, b: 0.5, c:1000,",
        b"[512, -3, 0.5, 1000]",
        b"(512,-3,0.5,1000)",
        b'{"v1": 512, "v2": -3, "v3": 0.5, "v4": 1e3}',
        b'{"adc":[512,-3,0.5,1000]}',
        b"512 mV, -3mV, 0.5 mV, 1000 mV",
        b"Ch 1 (mV): 512  Ch 2 (mV): -3  det_3 [V]=0.5 | Ref power: 1000",
        b"A0 512 A1 -3 A2 0.5 A3 1000",
        b"0: 512, 1: -3, 2: 0.5, 3: 1000",
        b"3:512 0:-3 1:0.5 2:1000",
        b"[1] = 512 mV; [2] = -3 mV; [3] = 0,5 mV; ref = 1000 mV",
        b'{"0": 512, "1": -3, "2": 0.5, "3": 1e3}',
        b"12:04:31 #0: 512 #1: -3 #2: 0.5 #3: 1000",
        b"12:04:31.250 -> 512,-3,0.5,1000",
        b"2026-05-03T12:04:31Z,512,-3,0.5,1000",
    ],
)
def test_the_usual_ways_to_print_numbers(line):
    assert parse_row(line) == (512, -3, 0.5, 1000)


@pytest.mark.parametrize(
    "line",
    [b"", b"ready v1.2", b"1,,3,4", b"1,nan,3,4", b"1,1e999,3,4", b"1,2\xb0,3,4", b"A0:5A0:512", b"1" * 1024],
)
def test_anything_else_is_no_row(line):
    assert parse_row(line) is None


@pytest.mark.parametrize(
    "line",
    [b"12:04 512 498 730", b"0: 1.231: 0.98, 2: 1.75", b"0: 1: 0.98, 2: 1.75", b"0: 5, 1: 6, 0: 5, 1: 6"],
)
def test_a_time_or_a_damaged_line_does_not_pass_for_numbered_channels(line):
    assert parse_row(line) is None


def test_a_quiet_adcs_next_code_is_kept_and_a_wrong_digit_is_not():
    rows = [(100.0,)] * 5 + [(101.0,), (180.0,)]
    assert agreeing(rows, [0]) == rows[:-1]


@pytest.mark.parametrize("lsb_nv", [1000, 1_000_000])
def test_a_coarse_adc_that_prints_volts_is_not_taken_for_damage(lsb_nv):
    # Asked for each line, since a stream would draw on the seeded noise at its own pace.
    config = BoardConfig(
        protocol="lines", lines={"query": "R"}, adc={"bits": 10, "range_v": 5}, lsb_nv=lsb_nv
    )
    with Server(Board(config)) as server, connect(server.port, scale=lsb_nv * 1e-9, query="R") as driver:
        truth = server.board.measure(F, average=4096).volts
        for _ in range(10):
            assert driver.measure(F, average=64).volts == pytest.approx(truth, abs=0.002)
        assert driver.counters.bad_lines < 10


@pytest.mark.parametrize(("query", "labels"), [(None, True), ("R", True), ("R", "numbers")])
def test_columns_and_scale_are_applied(query, labels):
    columns = ["v4", "v1", "v2", "v3"]
    with (
        Server(board(columns=columns, labels=labels, separator="\t", query=query)) as server,
        connect(server.port, columns, query=query) as driver,
    ):
        assert driver.measure(F).volts == pytest.approx(server.board.measure(F).volts)
        assert (driver.identity.serial, driver.identity.loads) == (None, ("dut",))
        for impossible in ({"load": "open"}, {"level": 1}, {"step": True}, {"average": 0}):
            with pytest.raises(Refused):
                driver.measure(F, **impossible)


@pytest.mark.parametrize("where", [{}, {"tcp_port": 0}])
@pytest.mark.parametrize("backlog", [20, 1000])
def test_lines_that_waited_in_a_buffer_are_never_read(where, backlog):
    with Server(board(period_s=0.0005), **where) as server, connect(server.port) as driver:
        piled_up, enough = threading.Event(), server.requests + backlog
        server.on_request = lambda _: server.requests > enough and piled_up.set()
        assert piled_up.wait(60)
        server.board.dut = -0.8
        assert driver.measure(F).volts == pytest.approx(server.board.measure(F).volts)


@pytest.mark.parametrize("fault", ["bit_flip", "half_line", "endless_line", "late_reply", "banner"])
def test_damaged_lines_do_not_become_readings(fault):
    with Server(board(period_s=0.0005)) as server, connect(server.port) as driver:
        setattr(server.faults, fault, 0.15)
        truth = server.board.measure(F).volts
        for average in (1, 1, 1, 16, 16, 64):
            assert driver.measure(F, average=average).volts == pytest.approx(truth, abs=0.005 * max(truth))


def test_a_damaged_line_that_still_parses_is_outvoted():
    good = b"512,300,200,100\n"
    lines = chain([good, b"51" + good, good, b"512,300,280,100\n"], repeat(good))
    with scripted_board(lambda _: next(lines)) as port, connect(port, scale=1, query="R\n") as driver:
        assert driver.measure(F).volts == (512, 300, 200, 100)
        assert driver.counters.bad_lines == 2


def test_averaging_clipping_temperature_echo_and_bare_cr():
    lines = cycle([b"R\r77 1022 5 0 10 21.5\r", b"R\r78 1023 6 0 10 21.5\r"])
    options = {"columns": ["-", *IN_ORDER, "temp_c"], "scale": 2, "query": "R\n", "clip": (0, 1023)}
    with scripted_board(lambda _: next(lines)) as port, connect(port, **options) as driver:
        assert driver.measure(F, average=6) == Sample((2045, 11, 0, 20), 21.5, 0b0101)
        assert driver.counters.bad_lines == 0


def test_the_wrong_number_of_columns_shows_the_line():
    with Server(board(columns=["v1", "v2", "v3"])) as server, pytest.raises(LinkError, match="not 4 numbers"):
        connect(server.port, timeout_s=0.5, boot_s=0)
    with pytest.raises(ValueError, match="v1 to v4 once each"):
        connect("unopened", ["v1", "v1", "v3", "v4"])


def test_boot_then_silence_then_unplugging():
    with Server(board()) as server:
        server.faults.reset_on_open = True
        with connect(server.port, timeout_s=0.1, boot_s=30) as driver:
            server.faults.silent = True
            with pytest.raises(LinkError, match="prints no lines"):
                driver.measure(F)
            server.unplug()
            with pytest.raises(LinkError, match="vanished"):
                driver.measure(F)


def test_a_failed_thermometer_stops_no_reading_but_a_change_of_unit_is_not_followed():
    lines = cycle([b"1 mV,2 mV,3 mV,4 mV,nan,ovf\n", b"1 mV,2 mV,3 mV,4 mV,-inf,0\n"])
    columns = [*IN_ORDER, "temp_c", "-"]
    with (
        scripted_board(lambda _: next(lines)) as port,
        connect(port, columns, 1, query="R\n", timeout_s=0.3) as driver,
    ):
        assert driver.measure(F) == Sample((1, 2, 3, 4), None, 0)
        lines = repeat(b"1 mV,2 mV,3 mV,1.2 V,20,0\n")
        with pytest.raises(LinkError, match="in one unit"):
            driver.measure(F)
