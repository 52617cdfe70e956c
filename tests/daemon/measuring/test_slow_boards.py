"""Boards that print slowly, or without end, and adapters that hold bytes back."""

import socket
import threading
import time
from contextlib import closing, suppress
from types import SimpleNamespace

import serial
from serial import rfc2217

from daemon.measuring.poller import Poller
from daemon.runtime.clock import Clock
from daemon.settings import MeasureSettings, SerialSettings
from hw.link import Link
from sim import Board, BoardConfig, Server
from tests.support.plant import PATIENCE_S, gamma, wait_for
from tests.support.rig import Rig


def test_the_watchdog_is_fed_in_the_middle_of_a_slow_reading(tmp_path):
    board = Board(BoardConfig(protocol="lines", loads="bare", lines={"period_s": 0.05}))
    with Rig(tmp_path, board=board) as rig, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")
        systemd.settimeout(PATIENCE_S)
        rig.daemon.start(
            env={"NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode(), "WATCHDOG_USEC": "400000"},
            serial={"protocol": "lines"},
            measure={"frequencies_hz": [2.4e9], "average": 4096},
        )
        assert [systemd.recv(99) for _ in range(8)][1:] == [b"WATCHDOG=1"] * 7
        assert rig.mqtt.state("health")["counters"]["withheld"] == 0


def serve_rfc2217(listener, sent):
    with suppress(OSError), listener.accept()[0] as connection:
        manager = rfc2217.PortManager(
            serial.serial_for_url("loop://"), SimpleNamespace(write=connection.sendall)
        )
        connection.settimeout(0.01)
        while True:
            with suppress(TimeoutError):
                if not (data := connection.recv(999)):
                    return
                list(manager.filter(data))
            connection.sendall(b"512,498,730,601\r\n" * 5)
            sent.append(85)


def test_a_free_running_board_over_rfc2217_piles_nothing_up_between_readings():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        sent, url = [], f"rfc2217://127.0.0.1:{listener.getsockname()[1]}"
        threading.Thread(target=serve_rfc2217, args=(listener, sent), daemon=True).start()
        board = SerialSettings(port=url, protocol="lines")
        poller = Poller(
            board.open, MeasureSettings(interval_s=3600), Clock(), lambda: None, on_device=lambda: True
        )
        poller.thread.start()
        assert wait_for(lambda: poller.acquired)[0].sample.volts == (512, 498, 730, 601)
        sent.clear()
        wait_for(lambda: sum(sent) > 15_000)
        wait_for(lambda: poller.driver._link._port.in_waiting < 5000)
        poller.stop(PATIENCE_S)
        assert poller.link_losses == 0


def test_an_adapter_is_asked_for_low_latency_and_may_refuse(monkeypatch):
    asked, refusing = [], serial.Serial.set_low_latency_mode
    monkeypatch.setattr(
        serial.Serial, "set_low_latency_mode", lambda port, on: asked.append(on) or refusing(port, on)
    )
    with Server(Board(BoardConfig(protocol="lines"))) as server, closing(Link(server.port, 115200)) as link:
        assert link.read(time.monotonic() + PATIENCE_S)
    assert asked == [True]


def test_the_need_to_wait_is_remembered_where_no_round_would_show_it_again(tmp_path):
    with Rig(tmp_path, board=Board(BoardConfig(carry_over=0.2))) as rig:
        rig.board.dut = lambda freq_hz: 0.5 if freq_hz < 2e9 else -0.5
        rig.start(calibration={"on_first_start": True}, tracking={"enabled": False}).fresh(1)
        rig.daemon.stop()
        assert all(abs(gamma(one) - rig.board.dut(one["freq_hz"])) < 0.01 for one in rig.start().fresh(4))
