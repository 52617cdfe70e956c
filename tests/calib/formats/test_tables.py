import re
from pathlib import Path

import numpy as np
import pytest

from calib import Capture
from calib.errors import InputError
from calib.formats.atomic import replacing
from calib.formats.capture import read_capture, write_capture
from calib.formats.text import MAX_BYTES

CLEAN = "freq_hz,load,v1,v2,v3,v4\n2400000000,ring1,0.5,-1.25,0.001,2\n2400000000,open,0.25,1.5,3e-5,4\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "c.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_capture(tmp_path / "c.csv")

    return read


SAVED_AS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "latin-1 title": ("Prüfstand 3, 25 °C\n\n" + CLEAN).encode("latin-1"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "blank rows": CLEAN.replace("\n", "\n,,,,,\n\n"),
    "case and spaces": CLEAN.upper().replace(",", " , ").replace("RING1", "Ring 1").replace("_", " "),
    "exponent": CLEAN.replace("2400000000", "2.4e9"),
    "point zero": CLEAN.replace("2400000000", "2400000000.0"),
    "grouped": EUROPEAN.replace("2400000000", "2.400.000.000"),
    "column order": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_however_it_was_saved_it_reads_the_same(read, form):
    capture = read(SAVED_AS[form])
    assert list(capture.freq_hz) == [2.4e9, 2.4e9]
    assert list(capture.load) == ["ring1", "open"]
    assert capture.values.tolist() == [[0.5, -1.25, 0.001, 2], [0.25, 1.5, 3e-5, 4]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no CSV header"),
        (CLEAN.splitlines()[0], "no rows"),
        (CLEAN.replace("v4", "v3"), "line 1: the column v3 appears twice"),
        (CLEAN.replace("v4", "p4"), "line 1: the header needs"),
        (CLEAN.replace("load", "name"), "no load column"),
        (CLEAN.replace("1.5", "1,5"), "line 3: 7 fields"),
        (CLEAN.replace("1.5", "1.5V"), "line 3: v2 is '1.5V'"),
        (CLEAN.replace("1.5", "1_5"), "line 3: v2"),
        (CLEAN.replace("1.5", ""), "line 3: a detector's value is missing"),
        (CLEAN.replace("0.5", '"1,500"'), "line 2: .* ambiguous"),
        (EUROPEAN.replace("1,5", "1.500"), "line 3: .* decimal mark"),
        (CLEAN.replace("2400000000", "2.4"), "line 2: .* in Hz"),
        (CLEAN + "x" * 70_000, "line 4: longer than"),
        ("freq_hz,load,v1,v2,v3,v4,format\n1e9,a,1,1,1,1,2", "newer release"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_wrong_or_ambiguous_is_named_with_its_line(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "c.csv").open("wb") as sparse:
        sparse.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="larger than"):
        read_capture(tmp_path / "c.csv")


def test_a_written_capture_reads_back_exactly_and_holds_no_formula(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 4))
    extras = {"level": [0, 3], "step": [False, True], "temp_c": [np.nan, 21.5], "flags": [0, 17]}
    capture = Capture(np.array([1e9, 2e9]), np.array(["=1+1", "open"]), values, **extras)
    write_capture(capture, tmp_path / "c.csv")
    assert ",'=1+1," in (tmp_path / "c.csv").read_text()
    again = read_capture(tmp_path / "c.csv")
    for name in ("freq_hz", "load", "values", *extras):
        np.testing.assert_array_equal(getattr(again, name), getattr(capture, name))


def test_the_version_1_sample_opens():
    capture = read_capture(Path(__file__).parents[2] / "samples/capture-v1.csv")
    assert (list(capture.load), list(capture.flags)) == (["dark", "open"], [0, 16])
    assert capture.values[1].tolist() == [0.21, 0.034, 0.118, 0.09]


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyError), replacing(tmp_path / "out") as stream:
        stream.write(b"new")
        raise KeyError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
