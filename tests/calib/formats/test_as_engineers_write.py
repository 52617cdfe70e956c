"""Units and spellings, torn and damaged files, and what analysers and field solvers export."""

import numpy as np
import pytest
import skrf
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.days import capture_by_plan
from calib import InputError, calibrate
from calib.detectors.declared import logarithmic
from calib.formats.detectors import read_detector_table
from calib.formats.kit import read_kit
from calib.formats.readings import Readings
from calib.formats.touchstone import read_touchstone, read_two_port
from sim import Board, BoardConfig

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def saved(name, content):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return folder / name

    return saved


def rows_of(readings):
    return [
        [freq, *values]
        for block in readings
        for freq, values in zip(block.freq_hz, block.values, strict=True)
    ]


@pytest.mark.parametrize(
    "content",
    [
        "freq_ghz,v1,v2,v3,v4\n1.8,0.1,0.01,1,0.001\n",
        "Frequency (MHz);V1 [mV];V2 [mV];V3 [V];V4 [µV]\n1800;100;10;1;1000\n",
        "Frequency,V1,V2,V3,V4\nGHz,mV,mV,mV,mV\n1.8,100,10,1000,1\n",
        "f/MHz,P1 (dBm),P2 (dBm),P3 (mW),P4 (uW)\n1800,-10,-20,1,1\n",
        "Frequency sweep\n# Freq [MHz] V1 [mV] V2 [mV] V3 [mV]  V4 [mV]\n  1800   100  10   1000 1 \n",
        "Frequency (MHz),freq_hz,v1,v2,v3,v4\n1,1.8e9,0.1,0.01,1,0.001\n",
    ],
)
def test_headings_give_their_units(saved, content):
    assert rows_of(Readings(saved("r.csv", content))) == [pytest.approx([1.8e9, 0.1, 0.01, 1, 0.001])]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("freq_hz,v1,v2,v3,v4\n1800,1,1,1,1\n", "line 2: .* head the column freq_mhz"),
        ("freq_hz,v1,v2,v3,v4\nHz,V,V,kg,V\n1e9,1,1,1,1\n", "line 2: 'kg' is not a unit of v3"),
        ("freq_hz,v1,v2,v3,v4\nGHz,V,V,V,V\n1,1,1,1,1\n", "line 2: .*GHz"),
        ("freq_hz,v1,v2,v3,v4 (dB)\n1e9,1,1,1,1\n", "line 1: the header needs v4"),
        ("freq_hz,v1,v2,v3\n1e9,1,1,1\nfreq_hz,v1 [mV],v2,v3\n1e9,1,1,1\n", "line 3: .* other units"),
        ("freq_hz,v1,v2,v3,v4\n#REF!,1,1,1,1\n", "line 2: freq_hz"),
        (b"PK\x03\x04\x14\0\x06\0", "save the sheet as CSV"),
    ],
)
def test_what_cannot_be_meant_is_refused(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        rows_of(Readings(saved("r.csv", content)))


def test_a_detector_table_as_a_data_sheet_heads_it(saved):
    law = read_detector_table(saved("t.csv", "Power (dBm),Voltage (mV)\n-40,1500\n-20,1000\n0,500\n"))
    assert law.apply(np.full((1, 4), 0.75)).powers == pytest.approx(np.full((1, 4), 0.1))


@pytest.mark.parametrize(
    "end", ["1e9,0.1", "1e9,0.125,0.125,0.125,0.1", "1e9,0.125,0.125,0.125,0.12\0\0", "\0" * 99]
)
def test_a_torn_log_gives_its_whole_rows(saved, end):
    readings = Readings(saved("r.csv", "freq_hz,v1,v2,v3,v4\n" + "1e9,0.125,0.125,0.125,0.125\n" * 3 + end))
    assert rows_of(readings) == [[1e9, *[0.125] * 4]] * 3
    assert "line " in str(readings.torn)


@st.composite
def damaged(draw, header, width, separator):
    """Five rows, of which one has a number dropped, doubled or cut in two; or the file is cut short.

    Returns the text, and the true values of each row that it holds in whole or in part.
    """
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    truth = np.column_stack([1e9 * np.arange(1, 6), rng.uniform(0.1, 0.9, (5, width - 1)).round(4)])
    form = draw(st.sampled_from(["{:.4f}", "{:.6e}"]))
    rows = [[form.format(value) for value in row] for row in truth]
    row, column = rows[draw(st.integers(0, 4))], draw(st.integers(0, width - 1))
    word, how = row[column], draw(st.sampled_from(["dropped", "doubled", "split", "torn"]))
    row[column : column + 1] = {
        "dropped": [],
        "doubled": [word] * 2,
        "split": [word[:3], word[3:]],
        "torn": [word],
    }[how]
    text = header + "".join(separator.join(row) + "\n" for row in rows)
    if how == "torn":
        text = text[: -draw(st.integers(1, 2 * len(text) // 7))]
    return text, truth[: len(text.splitlines()) - 1]


def right_or_refused_by_line(read, truth):
    """`read` gives the rows, and why it left out the last one, if it did. No other may be missing."""
    try:
        found, torn = read()
    except InputError as error:
        assert ", line " in str(error)
        return
    if torn:
        assert f", line {len(truth) + 1}:" in str(torn)
    assert np.array(found) == pytest.approx(truth[:-1] if torn else truth)


@seeded
@given(
    st.sampled_from([",", " "]).flatmap(
        lambda s: damaged(s.join(["freq_hz", "v1", "v2", "v3", "v4\n"]), 5, s)
    )
)
def test_a_damaged_table_is_never_misread(saved, case):
    def read():
        readings = Readings(saved("r.csv", case[0]))
        return rows_of(readings), readings.torn

    right_or_refused_by_line(read, case[1])


@seeded
@given(st.sampled_from([3, 9]).flatmap(lambda width: damaged("# Hz S RI R 50\n", width, " ")))
def test_a_damaged_touchstone_file_is_never_misread(saved, case):
    def read():
        one_port = case[1].shape[1] == 3
        path = saved("d.s1p" if one_port else "d.s2p", case[0])
        parameters = [read_touchstone(path)] if one_port else read_two_port(path)[0]
        values = np.column_stack([parameter.gamma for parameter in parameters])
        return np.column_stack([parameters[0].freq_hz, values.view(float)]), None

    right_or_refused_by_line(read, case[1])


def test_port_impedance_comments_are_the_reference(saved):
    s, ports = np.array([[0.1 + 0.2j, 0.7j], [0.7j, -0.3]]), [45, 62]
    numbers = " ".join(f"{value.real} {value.imag}" for value in s.flat)
    lines = "".join(f"{f} {numbers}\n! Gamma 0 1 0 1\n! Port Impedance45 0 62 0\n" for f in (1, 2))
    (s11, s21, s12, s22), references = read_two_port(saved("h.s2p", f"# GHZ S RI\n{lines}"))
    expected = skrf.network.renormalize_s(s[None], np.array([ports]), 50)[0]
    assert (s11.gamma[0], s22.gamma[0], references) == (
        pytest.approx(expected[0, 0]),
        pytest.approx(expected[1, 1]),
        (50, 50),
    )
    assert s21.gamma[0] * s12.gamma[0] == pytest.approx(expected[0, 1] * expected[1, 0])
    assert read_touchstone(saved("h.s1p", "# GHZ S RI\n1 0 0\n! Port Impedance 30 40\n")).gamma[
        0
    ] == pytest.approx(0.5j)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[Version] 2.0\n# GHz S RI\n[Mixed-Mode Order] D1,2 C1,2\n", "line 3: .Mixed-Mode Order"),
        ("# GHz S RI R 50\n1 0 0\n! Port Impedance 45 0\n", "line 3: Port Impedance contradicts"),
        ("# GHz S RI\n1 0 0\n1 0.5 0\n", "line 3: .* twice"),
    ],
)
def test_touchstone_that_would_mislead_is_refused(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_touchstone(saved("m.s1p", content))


def test_segments_that_meet_are_joined(saved):
    joined = read_touchstone(saved("s.s1p", "# GHz S RI\n1 0.1 0\n2 0.20 0\n2 0.21 0\n3 0.3 0\n"))
    assert joined.gamma == pytest.approx([0.1, 0.205, 0.3])


def test_a_load_has_a_capacitance_across_it(saved):
    kit = (
        "[standards.open]\nc0 = 1\n[standards.short]\nl0 = 1\n[standards.match]\nr = 49\nl0 = 100\nc0 = 200\n"
    )
    omega = 2 * np.pi * 3e9
    impedance = 1 / (1 / (49 + 1j * omega * 100e-12) + 1j * omega * 200e-15)
    match = read_kit(saved("kit.toml", kit)).standards["match"]
    assert match.gamma_at(3e9) == pytest.approx((impedance - 50) / (impedance + 50))


def test_a_slope_in_millivolts_is_called_a_mistake_of_unit():
    capture = capture_by_plan(Board(BoardConfig(law="log")), [2_000_000_000])
    with pytest.raises(InputError, match="slope_v_per_db is in volts"):
        calibrate(capture, linearization=logarithmic(-25, 20))
