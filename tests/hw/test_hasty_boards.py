"""The drivers with a board that answers too soon, and with a thermometer that gives error values."""

from contextlib import closing
from itertools import cycle, islice

import pytest

from hw import open_native
from hw.settling import TRIALS
from hw.thermometer import Thermometer
from sim import Board, BoardConfig, Server

FREQ = 2_000_000_000


def requests_after_changes(carry_over):
    """A reading of the device after 60 changes of load, and the requests that each reading took."""
    board, counts = Board(BoardConfig(carry_over=carry_over)), []
    with Server(board) as server, closing(open_native(server.port, 115200)) as driver:
        driver.measure(FREQ)
        for load in [*islice(cycle(["open", "short", "match"]), 60), "dut"]:
            before, sample = server.requests, driver.measure(FREQ, load, average=16)
            counts.append(server.requests - before)
    return sample, counts


def test_a_sound_board_is_tried_a_few_times_and_then_trusted(caplog):
    _, counts = requests_after_changes(0)
    assert counts == [2] * TRIALS + [1] * (61 - TRIALS)
    assert not caplog.records


def test_a_hasty_board_is_waited_for_and_named(caplog):
    sample, counts = requests_after_changes(0.2)
    assert sample.volts == pytest.approx(Board().measure(FREQ, average=4096).volts, rel=0.005)
    assert counts[-1] == 7  # 0.2⁶ is the first power under 1e-4
    assert "has not settled" in caplog.text


@pytest.mark.parametrize(
    ("read", "believed"),
    [
        ([25, 85, 85, 85, 85, 25], [25, None, None, None, None, 25]),
        ([25, -127, None, 26], [25, None, None, 26]),
        ([85, 25], [None, 25]),
        ([85, 85, 85], [None, None, 85]),
        ([70, 79, 85, 85.06, 85], [70, 79, 85, 85.06, 85]),
    ],
)
def test_a_thermometer_is_believed_only_where_it_can_be_right(read, believed):
    thermometer = Thermometer(clock=iter(range(99)).__next__)
    assert list(map(thermometer.believed, read)) == believed


def test_the_driver_withholds_an_error_value_and_logs_it_once(caplog):
    board = Board()
    with Server(board) as server, closing(open_native(server.port, 115200)) as driver:
        seen = [driver.measure(FREQ).temp_c for board.thermometer_fault_c in (None, 85, -127, None)]
    assert seen == [25, None, None, 25]
    assert caplog.text.count("the thermometer reports") == 1
