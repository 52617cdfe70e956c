"""`sixport design`: its verdicts, its causes, its proposals and its page."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from calib.kit.ring import turns_clockwise, widest_gap
from daemon.cli import sixport
from daemon.cli.board_file import load_board
from daemon.design.frequencies import frequencies_of
from daemon.design.limits import Limit
from daemon.design.loads import propose
from daemon.design.prediction import predict
from daemon.design.rehearsal import BoardRehearsal, JunctionRehearsal
from daemon.report import q_points
from sim.config import SwitchConfig
from tests.support.junction_files import junction_file

GOOD = np.array([1.6, 1.6 * np.exp(2.1j), 1.6 * np.exp(4.2j), 20])
IN_A_LINE = np.array([1.5, -1.5, 3, 20]) + 0j
FREQ = 900_000_000
PAGE = Path(__file__).parents[3] / "docs/board/design.md"


def design(*arguments):
    return CliRunner().invoke(sixport, ["design", *map(str, arguments)], catch_exceptions=False)


def of_board(tmp_path, average=16, **settings):
    board = load_board(None, junction=junction_file(tmp_path, {FREQ: GOOD}), **{"law": "square"} | settings)
    prediction = predict(BoardRehearsal(board, average), [FREQ])
    return prediction.points[0], {finding.subject: finding for finding in prediction.findings}


def test_the_verdict_gives_the_band_its_limit_and_the_remedy(tmp_path):
    file = junction_file(tmp_path, {10**9: GOOD, 11 * 10**8: GOOD, 12 * 10**8: IN_A_LINE}, "<b>")
    done = design(file, "-o", tmp_path / "page.html")
    assert done.exit_code == 3
    assert done.stdout.startswith("Usable from 1000 to 1100 MHz.\n")
    assert re.search("At 1200 MHz, the q-points lie on a circle.*Remedy: Move", done.stdout, re.DOTALL)
    page = (tmp_path / "page.html").read_text()
    assert "Design of &lt;b&gt;.s6p" in page
    assert all(caption in page for caption in ("Paths", "RMS error against MHz", "RMS error over the chart"))
    assert not re.search(r"<script|src=|href=|nan", page)

    first, _, last = json.loads(design(file, "--json").stdout)["frequencies"]
    assert np.array(first["q"]) @ [1, 1j] == pytest.approx(GOOD, rel=1e-5)
    assert (first["problem"], last["limit"]) == (None, "mirror")
    assert 0.001 < first["rms_error"] < first["u95"] < 0.004


@pytest.mark.parametrize(
    ("q", "limit"),
    [
        (GOOD[:3], None),
        (1.6 * 1j ** np.arange(4), None),
        (np.array([1.5, -1.5, 3j, 1e12]), None),
        (0.6 * 1j ** np.arange(4), Limit.MIRROR),
        (np.array([2, 2.2, 2.1 + 0.1j, 20]), Limit.CROWDED),
        (np.full(4, 2), Limit.CROWDED),
        (15 * GOOD, Limit.FAR),
    ],
)
def test_a_junctions_limit_is_named(tmp_path, q, limit):
    board = load_board(None, junction=junction_file(tmp_path, {FREQ: q}))
    (point,) = predict(JunctionRehearsal(board), [FREQ]).points
    assert (point.problem and point.problem.limit) == limit


def test_a_mirror_between_two_good_frequencies_is_found(tmp_path):
    ends = {10**9: [1.5, -1.5, 2 * np.exp(0.4j), 1e3], 2 * 10**9: [1.5, -1.5, 2 * np.exp(-0.4j), 1e3]}
    board = load_board(None, junction=junction_file(tmp_path, ends))
    assert frequencies_of(board) == [10**9, 1_500_000_000, 2 * 10**9]


def test_a_reference_that_is_not_last_is_named_and_the_remedy_helps(tmp_path):
    file = junction_file(tmp_path, {FREQ: [1e9, *GOOD[:3]]}, source_match=0)
    assert json.loads(design(file, "--json").stdout)["limits"][0]["limit"] == "order"
    assert design(file, "--ports", "1,2,4,5,6,3").exit_code == 0


def test_the_plot_of_radii_does_not_magnify_their_rounding():
    page = q_points.paths([FREQ, 2 * FREQ], np.array([GOOD, GOOD * (1 + 1e-9)]))
    assert re.findall(r'text-anchor="end">([\d.]+)<', page.split("Radius")[0]) == ["0", "1", "2"]


def test_fewer_points_do_not_skip_a_bad_part_of_the_file(tmp_path):
    band = {FREQ + k: GOOD for k in range(5)} | {FREQ + 1: 15 * GOOD}
    board = load_board(None, junction=junction_file(tmp_path, band))
    assert frequencies_of(board, 2) == [FREQ, FREQ + 1, FREQ + 4]


@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({}, Limit.UNEVEN),
        ({"ring_spread": 0}, None),
        ({"loads": "ringless"}, None),
        ({"ring_spread": 0, "path": {}}, Limit.UNEVEN),
        ({"ring_spread": 0, "path": {"mismatch": 0}}, None),
    ],
)
def test_a_five_ports_uneven_ring_is_named_and_its_remedies_help(tmp_path, settings, limit):
    file = junction_file(tmp_path, {FREQ: GOOD[:3]})
    board = load_board(None, junction=file, law="square", **{"ring_spread": 0.05} | settings)
    (point,) = predict(BoardRehearsal(board, 16), [FREQ]).points
    assert (point.problem and point.problem.limit) == limit


def test_the_noise_of_a_switch_is_told_from_that_which_averaging_lessens(tmp_path):
    assert "the switch's" in of_board(tmp_path, switch_scatter=0.02)[0].problem.detail


def test_a_board_that_prints_lines_is_not_offered_a_switch(tmp_path):
    findings = of_board(tmp_path, protocol="lines", lines={"freq_hz": FREQ})[1]
    assert "cannot be told to switch" in findings["track"].text


@pytest.mark.parametrize("switch", [SwitchConfig(loss_db=0), SwitchConfig(mismatch=0.1, delay_ps=30)])
def test_the_printed_settings_are_those_that_were_judged(tmp_path, switch):
    proposal = propose((FREQ, FREQ), 8, switch)
    (file := tmp_path / "board.toml").write_text(proposal.toml())
    config = load_board(file).config
    assert (config.switch, config.ports) == (switch, proposal.loads)


def test_a_band_too_wide_for_one_set_of_loads_is_said_to_be():
    assert "bunch below 2000 MHz" in propose((10**8, 6 * 10**9), 8, SwitchConfig()).note
    assert "bunch" not in propose((2 * 10**9, 6 * 10**9), 8, SwitchConfig()).note


def test_the_good_band_survives_a_fault_that_has_the_solver_refuse_the_whole(tmp_path):
    band = {FREQ + k: GOOD for k in range(3)}
    rehearsal = JunctionRehearsal(board := load_board(None, junction=junction_file(tmp_path, band)))
    usual = board.junction.powers
    board.junction.powers = lambda hz, gamma: np.array(usual(hz, gamma)) * [1, hz == FREQ, 1, 1]
    limits = [point.problem and point.problem.limit for point in predict(rehearsal, list(band)).points]
    assert limits == [None, Limit.DEAD, Limit.DEAD]


BUNCHED = {f"ring{k + 1}": {"pad_db": 3, "length_mm": 5 * k, "end": "short"} for k in range(5)}


@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({"source_dbm": 30}, Limit.CLIPPED),
        ({"source_dbm": -15}, Limit.STARVED),
        ({"noise": 0.01}, Limit.NOISE),
        ({"carry_over": 0.1}, Limit.REFUSED),
        ({"loads": "built", "ports": BUNCHED}, Limit.RING),
        ({"law": "diode", "levels": 1}, Limit.REFUSED),
    ],
)
def test_a_boards_limit_is_named(tmp_path, settings, limit):
    point, findings = of_board(tmp_path, **settings)
    assert point.problem.limit is limit
    assert findings["converter"].good == (limit is not Limit.CLIPPED)
    assert findings["detectors"].good == (limit is not Limit.STARVED)


def test_averaging_lifts_the_limit_of_noise(tmp_path):
    assert of_board(tmp_path, 1024, noise=0.01)[0].problem is None


def test_a_board_with_no_loads_measures_but_neither_tracks_nor_recalibrates(tmp_path):
    point, findings = of_board(tmp_path, loads="bare")
    assert point.problem is None
    assert [subject for subject, finding in findings.items() if not finding.good] == ["track", "recalibrate"]


def test_the_manuals_board_does_everything_with_the_proposed_loads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    junction_file(tmp_path, {FREQ: GOOD})
    Path("board.toml").write_text(re.search("```toml\n(.*?)```", PAGE.read_text(), re.DOTALL)[1])
    command = re.search("sixport design (board.toml.*)", PAGE.read_text())[1]
    done = design(*shlex.split(command), "--json")
    said = json.loads(done.stdout)
    assert done.exit_code == 0
    assert [one["good"] for one in said["board"].values()] == [True] * 5, said["board"]
    assert len(said["loads"]) == 7


@pytest.mark.parametrize(("low", "high"), [(2200, 2700), (433, 433), (1000, 3000)])
@pytest.mark.parametrize("ports", [8, 12, 16])
def test_a_proposed_ring_is_spread_across_its_band_in_the_simulator(tmp_path, low, high, ports):
    (file := tmp_path / "board.toml").write_text(
        design("--band", f"{low}MHz", f"{high}e6", "--switch-ports", ports).stdout
    )
    board = load_board(file)
    assert len(board.identity.loads) == ports + 1  # with the dark
    for freq_hz in np.linspace(low, high, 9) * 1e6:
        ring = np.array([board.true_gamma(name, freq_hz) for name in board.identity.loads if "ring" in name])
        assert turns_clockwise(ring)
        assert np.degrees(widest_gap(ring)) < 140


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "give a FILE"),
        ("junction.s6p --band 2.2 2.7", 'write "2.2 GHz"'),
        ("junction.s6p --band 1GHz 2GHz", "within the junction's"),
        ("junction.s6p --ports 1,1,2,3,4,5", "must be different ports"),
        ("junction.s6p --ports source", "with commas between"),
        ("junction.s6p --limit nan", "must be a number"),
        ("--band 1GHz 2GHz --switch-ports 8 --velocity-factor nan", "must be a number"),
        ("--band 1MHz 1MHz --switch-ports 16 --velocity-factor 1", "from 1.5 MHz up"),
        ("junction.s6p --average 4", "needs a simulator's configuration"),
        ("junction.s6p -o junction.s6p", "does not write .s6p"),
    ],
)
def test_a_mistake_is_refused_by_its_cause(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    junction_file(tmp_path, {FREQ: GOOD})
    done = design(*arguments.split())
    assert (done.exit_code, cause in done.stderr) == (2, True), done.stderr


def test_a_calibration_gives_the_q_points_of_its_design(tmp_path):
    board = load_board(None, junction=junction_file(tmp_path, {FREQ: GOOD}))
    assert 1 / JunctionRehearsal(board).calibrate([FREQ]).q_points()[0] == pytest.approx(1 / GOOD, abs=0.005)


def test_the_manual_names_every_limit():
    listed = re.findall(r"^\| `(\w+)` \|", PAGE.read_text().split("## A whole board")[0], re.MULTILINE)
    assert sorted(listed) == sorted(limit.name.lower() for limit in Limit)
