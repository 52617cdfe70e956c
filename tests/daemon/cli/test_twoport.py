"""`sixport twoport`, on the files of the manual's example."""

import csv
import re
import shlex
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from skrf.io import Touchstone

from calib import InputError
from calib.formats.pair import read_pair
from daemon.cli import sixport

PAGE = Path(__file__).resolve().parents[3] / "docs/uses/two-port.md"
FREQUENCIES = np.arange(20, 31) * 1e8
S21 = 10 ** (-10 / 20) * np.exp(-2j * np.pi * FREQUENCIES * 400e-12)
TRUE = {"s11": 0.1j, "s21": S21, "s22": -0.08}


def run(folder, line):
    with chdir(folder):
        return CliRunner().invoke(sixport, shlex.split(line), catch_exceptions=False)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    script = re.search(r"```sh\n(.*?)```", PAGE.read_text(), re.DOTALL)[1]
    for line in script.replace("\\\n", "").splitlines():
        done = run(folder, line.removeprefix("sixport"))
        assert done.exit_code == 0, done.output
        assert "Warning" not in done.output
    return folder


def test_the_manuals_example_gives_the_device_that_it_describes(example):
    freq_hz, s = Touchstone(example / "device.s2p").get_sparameter_arrays()
    assert freq_hz.tolist() == FREQUENCIES.tolist()
    assert np.abs(s - [[[0.1j, s21], [s21, -0.08]] for s21 in S21]).max() < 0.003
    table = np.genfromtxt(example / "device.csv", delimiter=",", names=True)
    assert not table["quality"].any()
    for name, true in TRUE.items():
        error, u95 = np.abs(table[f"{name}_re"] + 1j * table[f"{name}_im"] - true), table[f"{name}_u95"]
        assert (error < 2 * u95).all()
        assert u95.max() < 0.005


def test_no_touchstone_reader_sees_a_flagged_row(example):
    header, *rows = (example / "pair/device.csv").read_text().splitlines()
    stuck, uncalibrated = rows[:4], [row.replace("3000000000", "3100000000") for row in rows[-16:]]
    (example / "faulty.csv").write_text("\n".join([header, *uncalibrated, *stuck, *rows[16:]]))
    done = run(example, "twoport cal1.json cal2.json faulty.csv --delay-ps 380 -o faulty.s2p")
    assert done.exit_code == 3
    assert "At 2000000000 Hz: device: the transmission is lost" in done.stderr
    assert "10 of 12 frequencies are good" in done.stderr
    assert Touchstone(example / "faulty.s2p").f.tolist() == FREQUENCIES[1:].tolist()
    done = run(example, "twoport cal1.json cal2.json faulty.csv --delay-ps 380")
    first, *_, last = csv.DictReader(done.stdout.splitlines())
    assert (first["quality"], last["quality"], last["s21_re"]) == ("4", "8256", "")
    assert last["cause"] == "the first calibration lacks this frequency"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("twoport cal2.json cal1.json pair/device.csv", "wrong order"),
        ("twoport cal1.json cal2.json pair/capture1.csv", "v1 to v8"),
        ("twoport cal1.json cal2.json pair/device.csv --thru pair/thru.csv", "needs all of"),
        ("twoport cal1.json cal2.json pair/device.csv --delay-ps nan", "finite"),
        ("twoport cal1.json cal2.json pair/device.csv -o pair/device.csv", "one of the inputs"),
        ("twoport cal1.json cal2.json pair/device.csv -o out.s1p", "does not write"),
        ("sim --write-pair pair --tcp 0", "goes only with"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(example, line, cause):
    done = run(example, line)
    assert done.exit_code == 2
    assert cause in done.stderr


def test_each_six_port_has_its_own_kind_of_column_and_units(tmp_path):
    path = tmp_path / "pair.csv"
    path.write_text("f (GHz);V1 (mV);v2;v3;v4;P5 (dBm);p6 [uW];p7;p8\n2,4;1,5;2;3;4;10;6000;7;8\n")
    readings = read_pair(path)
    assert (readings.freq_hz.tolist(), readings.linear) == ([2_400_000_000], (False, True))
    assert readings.values[0] == pytest.approx([0.0015, 2, 3, 4, 10, 6, 7, 8])


@pytest.mark.parametrize(
    "columns", ["v1,v2,v3,v5,v6,v7", "v1,v2,v3,v4,v5,v6,v7,v8,v8", "v1,v2,v3,v5,v6,v7,v8"]
)
def test_a_header_without_eight_detectors_is_refused(tmp_path, columns):
    (path := tmp_path / "pair.csv").write_text(f"freq_hz,{columns}\n")
    with pytest.raises(InputError, match="once each"):
        read_pair(path)
