"""The simulator's end of the wire, in a thread and as `sixport sim`."""

import signal
import subprocess
import sys
import time
from contextlib import closing

import pytest
from click.testing import CliRunner

from daemon.cli import sixport
from hw import Refused, open_native
from hw.protocol import Measure
from sim import Board, BoardConfig, Server

F = 2_400_000_000


def test_requests_are_announced_and_impossible_ones_refused():
    seen = []
    board = Board(BoardConfig(loads="bare", has_step=False))
    with Server(board) as server, closing(open_native(server.port, 115200, timeout_s=30)) as driver:
        server.on_request = seen.append
        driver.measure(F, average=4)
        assert (seen, server.requests) == ([Measure(F, "dut", 2, False, 4)], 1)
        for impossible in ({"load": "open"}, {"level": 14}, {"step": True}, {"average": 0}, {"freq_hz": 1}):
            with pytest.raises(Refused):
                driver.measure(**{"freq_hz": F} | impossible)


def test_a_reply_is_never_sooner_than_the_baud_rate_and_settling_allow():
    board = Board(BoardConfig(baud=9600, settle_s=0.05, conversion_s=0.01))
    with Server(board) as server, closing(open_native(server.port, 9600, timeout_s=30)) as driver:
        start = time.monotonic()
        driver.measure(F, average=4)
        assert time.monotonic() - start > 75 * 10 / 9600 + 0.05 + 0.04


def test_a_file_in_the_links_place_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(FileExistsError), Server(Board(), link=tmp_path / "notes"):
        pass
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_the_command_serves_until_stopped(tmp_path, stop):
    (tmp_path / "dut.s1p").write_text("2.4 0.5 90")
    (tmp_path / "board.toml").write_text('version = 1\nserial = "B7"\ndut.touchstone = "dut.s1p"')
    link = tmp_path / "board"
    options = ["--config", tmp_path / "board.toml", "--link", link, "--write-kit", tmp_path, "--seed", "3"]
    twin = Board(BoardConfig(seed=3, dut={"gamma": (0, 0.5)}))
    with subprocess.Popen(
        [sys.executable, "-m", "daemon", "sim", *options], stdout=subprocess.PIPE
    ) as process:
        try:
            assert process.stdout.readline().decode() == f"{link}\n"
            with closing(open_native(str(link), 115200, timeout_s=30)) as driver:
                assert driver.identity.serial == "B7"
                assert driver.measure(F, average=16) == twin.measure(F)
        finally:
            process.send_signal(stop)
    assert process.returncode == 0
    assert not link.is_symlink()
    assert (tmp_path / "kit.toml").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sede = 1", "sede"),
        ("version = 2", "version"),
        ("noise = -1", "noise"),
        ("seed =", "line 1"),
        ("[dut]", "exactly one"),
        ('dut.touchstone = "gone.s1p"', "gone.s1p"),
    ],
)
def test_bad_settings_are_named(tmp_path, text, cause):
    (tmp_path / "board.toml").write_text(f"{text}\n")
    result = CliRunner().invoke(sixport, ["sim", "--config", str(tmp_path / "board.toml")])
    assert result.exit_code == 2
    assert cause in result.stderr
