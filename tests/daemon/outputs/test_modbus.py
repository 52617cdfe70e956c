"""The Modbus server, read by mbpoll and by bare sockets."""

import csv
import itertools
import math
import re
import signal
import socket
import struct
import sys
from pathlib import Path

import pytest

from calib import Quality
from daemon.alarms import BUILT_IN
from daemon.outputs.modbus.seats import Seats
from tests.support.plant import gamma, listening, sixport, wait_for
from tests.support.plc import Plc
from tests.support.rig import DEVICE

STALE = Quality.STALE
# SIGUSR1 holds the main loop, as a dying SD card would, and leaves the other threads running.
STALLING = """
import signal, time
from daemon.cli import main
signal.signal(signal.SIGUSR1, lambda *_: time.sleep(600))
main()
"""


def frame(body, transaction=1):
    return struct.pack(">HHHB", transaction, 0, len(body) + 1, 1) + body


def answer(connection):
    header = connection.recv(7, socket.MSG_WAITALL)
    return header and connection.recv(int.from_bytes(header[4:6]) - 1, socket.MSG_WAITALL)


def registers(connection, address, count):
    connection.sendall(frame(struct.pack(">BHH", 4, address, count)))
    return answer(connection)[2:]


def test_mbpoll_reads_gamma_with_either_function_and_any_unit_and_cannot_write(rig):
    plc = Plc(rig)
    rig.board.dut = lambda freq_hz: DEVICE if freq_hz < 2e9 else 0.1j
    rig.start().fresh(4)
    assert (plc.read(100, "3:float"), plc.read(102, "4:float", "-a", 247)) == pytest.approx(
        (0.3, -0.4), abs=0.01
    )
    assert plc.read(122, "3:float", "-a", 17) == pytest.approx(0.1, abs=0.01)
    assert (0 < plc.read(104, "3:float") < 0.02, plc.read(106), plc.read(136, "3:float")) == (True, 0, 2500)
    beat = plc.read(1)
    wait_for(lambda: plc.read(1) > beat)
    for kind, values in (("4", [7]), ("4", [7, 8]), ("0", [1])):
        assert "Illegal function" in plc.mbpoll("-r", 106, "-t", kind, write=values).stderr
    for address, count in ((146, 1), (130, 11), (21000, 1), (65535, 1)):
        assert "Illegal data address" in plc.mbpoll("-r", address, "-c", count, "-t", 3).stderr


def test_results_and_alarms_are_where_the_printed_map_says_even_with_no_broker(swept_rig):
    rig, plc = swept_rig, Plc(swept_rig, word_order="low_first")
    rig.cable().cut()
    moisture = {"of": "resonance.f0_hz", "unit": "%", "table": [[2.4e9, 0], [2.2e9, 40]]}
    alarms = {"wet": {"quantity": "moisture", "above": 10}, "dry": {"quantity": "moisture", "below": 5}}
    rig.daemon.start(
        resonance={},
        permittivity={},
        cable={"velocity_factor": 1},
        quantities={"moisture": moisture},
        alarms=alarms,
    )
    read = plc.named()
    wait_for(lambda: listening(plc.port) and read("moisture/quality") == 0 and read("alarm/dry") == 0)
    assert (read("resonance/f0_hz"), read("moisture/value")) == pytest.approx((2.31e9, 18), rel=0.01)
    assert (read("permittivity/quality"), math.isnan(read("permittivity/spot_real"))) == (
        Quality.NO_RESULT,
        True,
    )
    assert (read("cable/reflection1.magnitude") > 0.1, math.isnan(read("cable/change_magnitude"))) == (
        True,
        True,
    )
    assert [read(f"status/{name}") for name in ("board_up", "broker_up", "mode", "alarm.drift")] == [
        1,
        0,
        1,
        0,
    ]
    assert read("alarm/wet") == 1
    assert (read("gamma/1800000000/freq_mhz"), read("status/temp_c")) == pytest.approx((1800, 25), abs=2)
    printed = csv.DictReader(sixport("registers", "--config", rig.daemon.config_path).stdout.splitlines())
    assert {(row["type"], row["word_order"]) for row in printed} == {("float32", "low_first"), ("uint16", "")}
    assert 0 < read("resonance/f0_hz.u95") < 2e6
    rig.server.unplug()
    wait_for(lambda: int(read("moisture/quality")) & STALE)
    assert (math.isnan(read("moisture/value")), read("alarm/wet"), read("alarm/dry")) == (True, 1, 2)


def test_what_is_flagged_lost_or_no_longer_polled_never_looks_good(rig):
    plc = Plc(rig)
    mqtt = rig.start()
    rig.board.unlocked = True
    wait_for(lambda: int(plc.read(106)) & Quality.UNLOCKED)
    rig.board.unlocked = False
    wait_for(lambda: plc.read(106) == 0)
    rig.server.unplug()
    mqtt.alarm("board")
    assert (plc.read(106), math.isnan(plc.read(100, "3:float")), plc.read(4)) == (STALE, True, 0)
    rig.server.plug()
    wait_for(lambda: plc.read(106) == 0)
    mqtt.ok("configure", frequencies_hz=[2.5e9])
    wait_for(lambda: plc.read(106) == STALE | Quality.NO_RESULT)
    wait_for(lambda: plc.read(126) == 0)
    mqtt.send("recalibrate", {"id": 1, "manual": True})
    mqtt.alarm("device_away")
    assert plc.read(126) == STALE


def test_with_no_calibration_there_is_no_value(new_rig):
    plc = Plc(new_rig)
    new_rig.start()
    assert (plc.read(106), math.isnan(plc.read(100, "3:float"))) == (STALE | Quality.NO_RESULT, True)


def test_a_stalled_loop_stops_the_heartbeat_and_makes_all_stale(rig):
    plc = Plc(rig)
    rig.start(launcher=[sys.executable, "-c", STALLING], measure={"interval_s": 600})
    wait_for(lambda: plc.read(106) == 0)
    rig.daemon.process.send_signal(signal.SIGUSR1)
    wait_for(lambda: plc.read(2) == 1)
    beat = plc.read(1)
    assert [plc.read(address) for address in (106, 4, 20, 1)] == [STALE, 0, 2, beat]


def test_one_request_never_mixes_two_readings(rig):
    plc, turns = Plc(rig), itertools.count()
    rig.board.dut = lambda _: 0.5 * 1j ** (next(turns) / 7)
    mqtt = rig.start(measure={"interval_s": 0})
    connection, seen = plc.connect(), {}
    while len(seen) < 15:
        real, imag, _, _, seq = struct.unpack(">fffHH", registers(connection, 100, 8))
        assert seen.setdefault(seq, complex(real, imag)) == complex(real, imag)
    mqtt.fresh(1)
    assert list(seen.values()) == pytest.approx([gamma(mqtt.readings[seq]) for seq in seen], abs=1e-6)


def test_requests_may_come_in_pieces_or_together_and_nonsense_costs_only_its_connection(rig):
    plc = Plc(rig)
    rig.start()
    connection, version = plc.connect(), frame(struct.pack(">BHH", 4, 0, 1))
    for byte in version:
        connection.sendall(bytes([byte]))
    connection.sendall(version + frame(b"\x04\0\0\0\x7e") + frame(b"\x04\0") + frame(b"\x2b\x0e\x01\0"))
    assert [answer(connection) for _ in range(5)] == [b"\4\2\0\1"] * 2 + [b"\x84\3"] * 2 + [b"\xab\1"]
    connection.sendall(b"GET / ")
    assert answer(connection) == b""
    assert plc.read(0) == 1


def test_connections_are_bounded_and_a_leaking_host_pays_with_its_own(rig):
    plc = Plc(rig, max_masters=4)
    mqtt = rig.start()
    idle = plc.connect("127.0.0.2")
    working = [plc.connect()]
    registers(working[0], 0, 1)
    silent = [plc.connect() for _ in range(12)]
    assert answer(silent[9]) == b""
    assert [registers(connection, 0, 1) for connection in (idle, *working, *silent[10:])] == [b"\0\1"] * 4
    assert answer(plc.connect()) == b""
    working += [idle, plc.connect("127.0.0.3"), silent[11]]
    assert (registers(working[2], 0, 1), answer(working.pop(0))) == (b"\0\1", b"")
    health = mqtt.state("health", lambda health: health["counters"]["modbus_evicted"] == 11)
    assert list(health["counters"].items())[-2:] == [("modbus_refused", 1), ("modbus_evicted", 11)]
    wait_for(lambda: "refused for lack of room: 1, the last from 127.0.0.1" in rig.daemon.log)
    assert rig.daemon.log.count("closed to make room") == 1
    for connection in working:
        connection.sendall(frame(struct.pack(">BHH", 4, 0, 125)) * 2000)
    assert mqtt.fresh(50)[-1]["quality"] == 0
    assert rig.daemon.stop() == 0


class Connection:
    closed = False

    def shutdown(self, _how):
        self.closed = True


@pytest.mark.parametrize(
    ("seated", "newcomer", "loser"),
    [
        ("plc:900 leak:30 leak:20", "leak", "leak:30"),
        ("plc:900 leak:3 leak:2", "leak", None),
        ("plc:900 plc:800 leak:2", "leak", None),
        ("hmi:900 leak:3 leak:2", "plc", "leak:3"),
        ("plc:5 leak:3 leak:2 leak:1", "plc", "leak:3"),
        ("hmi:900 plc:11 scada:1", "plc", "plc:11"),  # its cable was pulled
        ("plc:11", "plc", "plc:11"),
        ("hmi:5 plc:11 scada:1", "new", "plc:11"),
        ("hmi:5 plc:9 scada:1", "new", None),
        ("scada:2 scada:1 check:never", "new", "check:never"),
    ],
)
def test_who_loses_a_seat(seated, newcomer, loser):
    """Each is a host, and the seconds since its last request."""
    connections = {name: Connection() for name in seated.split()}
    seats = Seats(len(connections))
    for name, connection in connections.items():
        host, silent_s = name.split(":")
        seats.admit(connection, host, -1000)
        if silent_s != "never":
            seats.use(connection, -int(silent_s))
    assert seats.admit(Connection(), newcomer, 0) == bool(loser)
    assert [name for name, one in connections.items() if one.closed] == [loser] * bool(loser)
    assert (seats.evicted.count, seats.refused.count) == (bool(loser), not loser)


def test_an_hour_of_refusals_takes_a_few_lines_that_count_them_all(caplog):
    refused = Seats(1).refused
    for now in range(3600):
        refused.add("127.0.0.2")
        refused.report(now)
    for now in (3600, 9000):
        refused.report(now)
    assert [int(re.search(r": (\d+),", line)[1]) for line in caplog.messages] == [1, *[600] * 5, 599]


def test_the_manual_lists_the_alarms_in_the_order_of_their_addresses():
    page = (Path(__file__).parents[3] / "docs/uses/plc.md").read_text()
    assert tuple(re.findall(r"`(\w+)`", re.search(r"\| 20 \+ k \|.*", page)[0])) == BUILT_IN
