"""A board that misbehaves, survived without a restart or a wrong reading."""

import pytest
import serial

from tests.support.plant import wait_for

QUICK = {"timeout_s": 0.1}


def test_absent_at_start_then_unplugged_and_back(rig):
    rig.server.unplug()
    rig.daemon.start()
    for _ in range(2):
        rig.mqtt.state("health", lambda health: health["mode"] == "waiting_for_board")
        rig.mqtt.alarm("board")
        rig.server.plug()
        rig.mqtt.fresh(3)
        rig.mqtt.alarm("board", active=False)
        rig.server.unplug()
    assert rig.worst_good_error() < 0.01
    assert len({reading["run"] for reading in rig.mqtt.readings}) == 1


def test_a_port_held_by_another_program_is_named_once_and_taken_when_free(rig):
    with serial.Serial(rig.server.port, exclusive=True):
        rig.daemon.start()
        rig.mqtt.state("alarm/board", lambda alarm: "another program" in (alarm["cause"] or ""))
        rig.mqtt.state("health", lambda health: health["uptime_s"] >= 2)
    rig.mqtt.fresh(1)
    assert rig.daemon.log.count("board is down") == 1


@pytest.mark.parametrize(
    "fault", ["bit_flip", "half_line", "endless_line", "late_reply", "banner", "modem_probe"]
)
def test_a_noisy_line_gives_no_wrong_reading_even_while_standards_are_measured(rig, fault):
    mqtt = rig.start(serial=QUICK)
    setattr(rig.server.faults, fault, 0.1)
    assert mqtt.ok("verify")["passed"]
    mqtt.fresh(40)
    assert all(reading["quality"] == 0 for reading in mqtt.readings)
    assert rig.worst_good_error() < 0.01


def test_a_reset_in_mid_calibration_does_not_spoil_it(rig):
    def reset_once(request):
        if request.load == "ring4":
            rig.server.on_request = None
            rig.server.reset(boot_s=1.0)

    mqtt = rig.start(serial=QUICK)
    rig.server.on_request = reset_once
    new = mqtt.ok("recalibrate")["id"]
    wait_for(lambda: mqtt.readings[-1]["cal"] == new)
    assert mqtt.state("health")["counters"]["link_losses"] >= 1
    assert rig.worst_good_error() < 0.01


def test_a_board_swapped_in_mid_calibration_fails_it(rig):
    def swap_once(request):
        if request.load == "ring4":
            rig.server.on_request, rig.board.serial = None, "OTHER"
            rig.server.unplug()
            rig.server.plug()

    mqtt = rig.start(serial=QUICK)
    rig.server.on_request = swap_once
    assert "replaced by OTHER" in mqtt.call("recalibrate")["error"]
