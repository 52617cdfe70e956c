"""Boards of bought modules: an eight-way switch, no step attenuator, and curves that go stale."""

import cmath
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from bench.days import SWING, modules, plant_board
from bench.modules import AD8318, POLICY, module_board
from bench.switches import switched_board
from calib.solve.starts import mirrored, nearest_junction
from calib.solve.transfer import mirrored_at
from hw.protocol import UNLOCKED
from sim import Board, BoardConfig
from tests.simulation.left_alone import station

ONE = (2_000_000_000,)
SQUARE = {"law": "square"}
RIM = {name: (cmath.rect(0.97, turn), 0) for name, turn in zip("abcdefg", range(7), strict=True)}


@pytest.mark.long
def test_log_detectors_with_no_step_and_eight_ways_need_one_calibration_by_hand():
    with station(module_board(1), detectors=AD8318, policy=POLICY) as site:
        by_hand = site.ok("recalibrate", manual=True)
        assert by_hand["warnings"] == []
        site.asked_for.clear()
        site.restart()
        day = site.watch(100, lambda share: SWING.temp_c(60 * share))
        own = [reply for name, reply in site.replies.items() if name.startswith("auto-")]
        assert len(own) >= 4 and not site.asked_for
        assert {reply["data"]["transfer_from"] for reply in own} == {by_hand["id"]}
        assert day.good_share >= 0.9 and day.rms <= 0.01 and day.within(1) >= 0.9


def test_curves_that_were_swept_at_the_only_frequency_get_no_allowance_for_having_moved():
    with station(module_board(0), (2_400_000_000,), detectors=AD8318) as site:
        assert site.ok("recalibrate", manual=True)["warnings"] == []
        site.ok("recalibrate", unattended=True)
        day = site.watch(40)
        assert day.good_share >= 0.9 and day.rms <= 0.01 and day.within(1) >= 0.9


def test_loads_on_one_circle_are_named_and_the_advised_load_mends_that():
    with station(switched_board(RIM, law="square"), ONE, detectors=SQUARE) as site:
        by_hand = site.ok("recalibrate", manual=True)
        assert by_hand["transfer_from"] is None
        assert "cannot fix the junction: add a match" in by_hand["warnings"][-1]
        spared = by_hand["warnings"][-1].rpartition("in place of ")[2]
    mended = {name: load for name, load in RIM.items() if name != spared} | {"internal-pad": (0.02, 0)}
    with station(board := switched_board(mended, law="square"), ONE, detectors=SQUARE) as site:
        by_hand = site.ok("recalibrate", manual=True)
        assert by_hand["warnings"] == []
        board.gains = [1, 1.03, 1, 1]
        assert site.ok("recalibrate", unattended=True)["transfer_from"] == by_hand["id"]
        assert {check["load"] for check in site.ok("verify")["checks"]} == set(mended)
        day = site.watch(20)
        assert day.good_share == 1 and day.rms < 0.01


def test_loads_that_are_bunched_get_a_warning_and_a_mirror_image_is_noticed():
    bunched = {f"pad{k}": (cmath.rect(0.5 + 0.012 * (k % 2), 0.9 * k), 0) for k in range(7)}
    with station(switched_board(bunched, law="square", noise=0.004), ONE, detectors=SQUARE) as site:
        assert "too near one circle" in site.ok("recalibrate", manual=True)["warnings"][-1]
        old = site.plant._service._wired.instrument.calibration
    (point,) = old.points.values()
    ideals = np.array([load.gamma_at(*ONE) for load in old.transfer.standards.values()])
    image = mirrored(nearest_junction(point.matrix), ideals).matrix()
    for matrix, found in ((point.matrix * [[1], [1.1], [0.8], [1]], None), (image, *ONE)):
        new = replace(old, points={ONE[0]: replace(point, matrix=matrix)})
        assert mirrored_at(old, new, old.transfer) == found


def test_a_switch_that_lacks_one_standard_has_them_all_connected_by_hand():
    ring = {f"ring{k + 1}": (cmath.rect(0.5, -1.256 * k), 0) for k in range(5)}
    board = switched_board(ring | {"short": (-1, 0), "match": (0, 0)}, law="square")
    with station(board, ONE, detectors=SQUARE) as site:
        site.ok("recalibrate")
        assert site.asked_for == ["open", "short", "match", "dut"]
        assert site.watch(20).rms < 0.01


def test_a_frequency_that_failed_by_hand_does_not_stop_recalibrations():
    board, band = module_board(1), (*ONE, 1_900_000_000)
    board.measure = lambda freq_hz, *load, **more: replace(
        Board.measure(board, freq_hz, *load, **more), flags=UNLOCKED * (freq_hz == band[1])
    )
    with station(board, band, detectors=AD8318) as site:
        failures = site.ok("recalibrate", manual=True)["failures"]
        assert list(failures) == [str(band[1])]
        assert site.ok("recalibrate", unattended=True)["failures"] == failures


@pytest.mark.parametrize("thermometer", [True, False])
def test_a_plain_recalibration_sweeps_diodes_whose_curves_may_be_stale(thermometer):
    board = plant_board(0, has_step=False, thermometer=thermometer, path={})
    with station(board, ONE, measure={"interval_s": 1000}) as site:

        def sweeps():
            with patch.object(board, "measure", wraps=board.measure) as measure:
                site.ok("recalibrate")
            return len({call.kwargs.get("level") for call in measure.call_args_list}) > 2

        assert sweeps()
        site.restart()
        site.jump_to(29)
        assert sweeps() != thermometer
        site.jump_to(33)  # as near to the last calibration, but twice as far from the sweep
        assert sweeps()


def test_stale_curves_stand_if_the_board_can_no_longer_sweep():
    with station(board := Board(BoardConfig(path={})), ONE) as site:
        site.ok("recalibrate")
        site.jump_to(35)
        board.measure = lambda *load, step=False, **more: Board.measure(board, *load, **more)
        assert "step" in site.ask("recalibrate", linearize=True)["error"]
        assert "the level sweep was not used" in site.ok("recalibrate")["warnings"][-1]
        board.config = board.config.model_copy(update={"levels": 3})
        site.restart()
        assert "the stored curves may have moved" in site.ok("recalibrate")["warnings"][-1]


def with_levels(board, made_of):
    """The board then makes `made_of(level)` when it is asked for a level."""
    board.measure = lambda *load, level=None, **more: Board.measure(
        board, *load, level=made_of(board.identity.level if level is None else level), **more
    )


def test_measured_curves_outlast_a_dead_attenuator():
    with station(board := Board(BoardConfig(**modules(), path={})), ONE, detectors=AD8318) as site:
        site.ok("recalibrate")
        with_levels(board, lambda level: 2)
        assert "check the attenuator" in site.ask("recalibrate", linearize=True)["error"]
        (warning,) = site.ok("recalibrate", unattended=True)["warnings"]
        assert "check the attenuator" in warning and warning.endswith("The stored curves were kept")
        instrument = site.plant._service._wired.instrument
        assert not instrument.calibration.linearization.declared
        site.ok("recalibrate", linearize=True, force=True)
        assert instrument.calibration.linearization.declared


def test_measured_curves_outlast_a_sweep_that_the_solver_refuses():
    def spoilt(*load, level=None, **more):
        board.gains = [1.5 if level == 7 else 1, 1, 1, 1]
        return Board.measure(board, *load, level=level, **more)

    with station(board := Board(BoardConfig(**modules(), path={})), ONE, detectors=AD8318) as site:
        site.ok("recalibrate")
        board.measure = spoilt
        (warning,) = site.ok("recalibrate")["warnings"]
        assert "smooth curve" in warning and warning.endswith("The stored curves were kept")


def test_with_a_failed_attenuator_and_no_curves_only_a_declared_law_calibrates():
    with_levels(board := Board(BoardConfig(**modules(), path={})), lambda level: level & 2)
    with station(board, ONE, detectors=AD8318) as site:
        assert "check the attenuator" in site.ok("recalibrate")["warnings"][-1]
    with_levels(board := Board(BoardConfig(path={})), lambda level: 2)
    with station(board, ONE) as site:
        assert "check the attenuator" in site.ask("recalibrate")["error"]


def test_an_address_line_that_sticks_high_is_found_before_the_next_usual_round():
    board = Board(BoardConfig(law="square", loads="eight_way", path={}))
    ports = [load for load in board.identity.loads if load != "dark"]
    with station(board, ONE, detectors=SQUARE, tracking={"interval_s": 20}) as site:
        site.plant.use.gamma = lambda *_: 0.1j
        site.ok("recalibrate", manual=True)
        site.wait(90)
        board.stuck = {load: ports[address | 4] for address, load in enumerate(ports)}
        day = site.watch(30)
        assert len(day.quality) > 20 and np.count_nonzero(day.quality == 0) <= 2


@pytest.mark.parametrize("levels", [1, 3])
def test_log_detectors_with_too_few_levels_run_on_the_declared_law(levels):
    with station(Board(BoardConfig(**modules(), levels=levels, path={})), ONE, detectors=AD8318) as site:
        assert "the declared law was used" in site.ok("recalibrate", linearize=True)["warnings"][-1]
