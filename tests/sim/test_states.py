"""A device that moves between named states."""

import pytest
from click.testing import CliRunner

from daemon.cli import sixport
from sim import Board, BoardConfig

F = 2_400_000_000


def test_numbers_move_in_a_straight_line_and_turn_back_from_where_they_are():
    board = Board(BoardConfig(dut={"gamma": (0, 0)}, states={"wet": {"gamma": (0.8, -0.4)}}, change_s=10))
    seen = []
    for now, name in [(100, "wet"), (102.5, "wet"), (105, "dut"), (110, "dut"), (200, "open"), (200, "dut")]:
        board.seconds = lambda now=now: now
        board.connect(name)
        seen.append(board.true_gamma("dut", F))
    assert seen == pytest.approx([0, 0.2 - 0.1j, 0.4 - 0.2j, 0.2 - 0.1j, board.true_gamma("open", F), 0])


def test_a_state_keeps_what_it_does_not_name_and_a_new_fault_or_kind_comes_at_once():
    cable = {"reflections": [(20, 0.2)], "velocity_factor": 0.85}
    states = {"wet": {"cable": {"shunt_ohms": [(12, 300)]}}, "cut": {"gamma": (1, 0)}}
    board = Board(BoardConfig(dut={"cable": cable}, states=states, change_s=1e9))
    wet = Board(BoardConfig(dut={"cable": cable | states["wet"]["cable"]}))
    board.connect("wet")
    assert board.true_gamma("dut", F) == wet.true_gamma("dut", F)
    board.connect("cut")
    assert board.true_gamma("dut", F) == 1


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[states.water]\ngamma = [0, 0]", "water is the name of a load"),
        ("[states.'Very wet']\ngamma = [0, 0]", "small letters and digits"),
        ("[states.wet]\ntouchstone = 'absent.s1p'", "absent.s1p"),
        ("[states.wet.resonator]\nfreq = 2e9", "resonator.freq: unknown key (did you mean freq_hz?)"),
        ("[states.wet.resonater]", "(did you mean [states.wet.resonator]?)"),
        ("[cable]", "cable: unknown table (did you mean [dut.cable]"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, said):
    (tmp_path / "board.toml").write_text(text)
    result = CliRunner().invoke(sixport, ["sim", "--config", str(tmp_path / "board.toml")])
    assert (result.exit_code, said in result.stderr) == (2, True), result.stderr
