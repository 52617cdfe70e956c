"""`sixport calibrate` and `sixport apply`, on files from the simulated board."""

import csv

import pytest
from skrf.io import Touchstone

from calib.formats import calibration as calibration_file
from sim import Board
from tests.support.plant import sixport

FREQUENCIES = (1_500_000_000, 2_500_000_000)
DEVICE = -0.2 + 0.6j


def write(path, header, rows):
    path.write_text("\n".join(",".join(map(str, row)) for row in [header.split(), *rows]))
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, board = tmp_path_factory.mktemp("offline"), Board()
    board.dut = DEVICE
    board.write_kit(folder)
    loads = board.identity.loads[2:]
    states = [(FREQUENCIES[0], "dark", 2, 0)] * 16
    states += [
        (FREQUENCIES[0], load, level, step) for load in loads[:7] for level in range(14) for step in (0, 1)
    ]
    states += [(freq_hz, load, 2, 0) for freq_hz in FREQUENCIES for load in loads] * 4
    states += [(2_000_000_000, "open", 2, 0)]
    rows = [(*state, *board.measure(*state[:2], level=state[2], step=state[3]).volts) for state in states]
    write(folder / "capture.csv", "freq_hz load level step v1 v2 v3 v4", rows)
    write(folder / "readings.csv", "freq_hz v1 v2 v3 v4", [(f, *board.measure(f).volts) for f in FREQUENCIES])
    done = sixport(
        "calibrate", folder / "capture.csv", "--kit", folder / "kit.toml", "-o", folder / "cal.json"
    )
    assert done.returncode == 3, done.stderr
    assert "2000000000 Hz failed" in done.stderr
    return folder


def test_apply_keeps_every_row_and_leaves_those_with_no_result_empty(folder, tmp_path):
    extra = "\n2000000000,0.1,0.1,0.1,0.1\n1500000000,0.1,,0.1,0.1"
    (tmp_path / "in.csv").write_text((folder / "readings.csv").read_text() + extra)
    done = sixport("apply", folder / "cal.json", tmp_path / "in.csv")
    rows = list(csv.DictReader(done.stdout.splitlines()))
    assert done.returncode == 3
    assert [row["quality"] == "0" for row in rows] == [True, True, False, False]
    assert all(abs(complex(float(row["re"]), float(row["im"])) - DEVICE) < 0.01 for row in rows[:2])
    assert all(row["re"] == row["im"] == row["u95"] == "" for row in rows[2:])


def test_scikit_rf_reads_the_touchstone_output(folder, tmp_path):
    assert (
        sixport("apply", folder / "cal.json", folder / "readings.csv", "-o", tmp_path / "o.s1p").returncode
        == 0
    )
    frequencies, values = Touchstone(tmp_path / "o.s1p").get_sparameter_arrays()
    assert tuple(frequencies) == FREQUENCIES
    assert values[:, 0, 0] == pytest.approx([DEVICE] * 2, abs=0.01)


def test_bad_input_exits_2_and_overwrites_nothing(folder, tmp_path):
    bad = write(tmp_path / "bad.csv", "freq_hz v1 v2 v3 v4", [(1.5e9, 1, "x", 1, 1)])
    (tmp_path / "out.csv").write_text("earlier")
    done = sixport("apply", folder / "cal.json", bad, "-o", tmp_path / "out.csv")
    assert (done.returncode, done.stderr) == (2, f"Error: {bad}, line 2: v2 is 'x', which is not a number\n")
    assert (tmp_path / "out.csv").read_text() == "earlier"
    assert "one of the inputs" in sixport("apply", folder / "cal.json", bad, "-o", bad).stderr


def test_apply_carries_the_users_columns_as_text_and_says_when_a_log_is_torn(folder, tmp_path):
    row = (folder / "readings.csv").read_text().splitlines()[1]
    text = f'sample,freq_hz,v1,v2,v3,v4,Note,re\n#007,{row},"a, b",-1.5\n# a comment\n'
    text += f"8,{row},=1+1,\n9,{row[:20]}"
    (tmp_path / "in.csv").write_text(text)
    (tmp_path / "c.toml").write_text("[fixture]\ndelay_ps = 1\n")
    done = sixport("apply", folder / "cal.json", tmp_path / "in.csv", "--config", tmp_path / "c.toml")
    rows = [cells[6:] for cells in csv.reader(done.stdout.splitlines())]
    assert rows == [["sample", "Note", "re_in"], ["#007", "a, b", "-1.5"], ["8", "'=1+1", ""]]
    assert (done.returncode, "line 5" in done.stderr) == (3, True)
    refused = sixport("apply", folder / "cal.json", tmp_path / "in.csv", "-o", tmp_path / "x.xlsx")
    assert (refused.returncode, (tmp_path / "x.xlsx").exists()) == (2, False)


def test_a_calibration_is_at_the_connector_only_if_it_is_said_to_be(folder, tmp_path):
    arguments = (
        folder / "capture.csv",
        "--kit",
        folder / "kit.toml",
        "--by-hand",
        "-o",
        tmp_path / "cal.json",
    )
    sixport("calibrate", *arguments)
    planes = [calibration_file.load(place / "cal.json").plane.name for place in (folder, tmp_path)]
    assert planes == ["unstated", "connector"]
