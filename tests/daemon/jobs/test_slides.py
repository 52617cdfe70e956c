"""Calibration with sliding terminations: the plan, and a person who follows the prompts."""

import re
from dataclasses import replace
from pathlib import Path

import pytest

from calib import Constant
from calib.formats.kit import read_kit
from daemon.jobs.job import JobError
from daemon.jobs.plan import plan_calibration
from sim import Board, BoardConfig
from sim.networks import Reflection
from tests.support.operator import Operator
from tests.support.plant import gamma
from tests.support.rig import DEVICE
from tests.support.turned import TurnedRig

KIT_FILE = Path(__file__).parents[2] / "samples/kit-v1-sliding.toml"
KIT = read_kit(KIT_FILE)
MAGNITUDES = {"far": 0.9, "near": 0.25}
ROUND_TRIP_PS_PER_MM = 6.671


def plan(internal, kit=KIT, manual=False):
    board = replace(Board().identity, loads=("dut", "dark", *internal))
    return plan_calibration(board, kit, [2_000_000_000], 4, sweep=False, needs_dark=True, manual=manual)


def test_a_board_that_has_all_the_loads_needs_nobody():
    inside = plan(["short", *KIT.positions])
    assert (inside.by_hand, inside.at_connector, inside.ring.loads) == ({}, False, ())


@pytest.mark.parametrize(
    ("internal", "manual"), [(["short"], False), (KIT.positions, False), (["short", *KIT.positions], True)]
)
def test_the_standard_and_the_terminations_are_never_at_two_planes(internal, manual):
    by_hand = plan(internal, manual=manual)
    assert list(by_hand.by_hand) == ["short", *KIT.positions]
    assert by_hand.at_connector


def test_a_kit_that_cannot_do_is_refused_before_the_handwork():
    with pytest.raises(JobError, match="a standard far from Γ = 0"):
        plan([], replace(KIT, standards={"match": Constant(0)}))


def as_told(prompt):
    """The load that a person makes, who knows only the prompt's words."""
    if not (slide := re.search(r"(?:termination|slide of) (\w+)", prompt)):
        return {"Connect short": -1, "Connect the device again": DEVICE}[prompt]
    moved = re.search(r"([\d.]+) mm.*, (away|towards)", prompt)
    mm = float(moved[1]) * (1 if moved[2] == "away" else -1) if moved else 0
    return Reflection(MAGNITUDES[slide[1]], (100 + mm) * ROUND_TRIP_PS_PER_MM)


def test_the_prompts_lead_to_a_calibration_whose_plane_the_internal_loads_then_keep(tmp_path):
    def worst_error():
        readings = mqtt.fresh(4)
        assert not any(reading["quality"] for reading in readings)
        return max(abs(gamma(reading) - DEVICE) for reading in readings)

    with TurnedRig(tmp_path, board=Board(BoardConfig(path={}))) as rig:
        mqtt = rig.start(calibration={"kit": KIT_FILE})
        operator = Operator(rig)
        reply = operator.next()
        while reply["status"] == "waiting":
            if reply["load"] == "far2":
                assert reply["message"].startswith("Move the slide of far")
                assert "was the slide moved" in operator.go_on()["problem"]
            rig.board.dut = as_told(reply["message"])
            reply = operator.go_on()
            assert not reply.get("problem"), reply
        assert reply["status"] == "ok", reply
        assert worst_error() < 0.01
        assert mqtt.ok("recalibrate")["transfer_from"] == reply["data"]["id"]
        assert worst_error() < 0.01
