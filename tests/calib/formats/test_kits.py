import cmath

import numpy as np
import pytest
import skrf
from skrf.media import DefinedGammaZ0

from calib.errors import InputError
from calib.formats.kit import read_kit
from calib.formats.touchstone import read_touchstone

TWO_STANDARDS = "[standards.a]\ngamma = [1, 0]\n[standards.b]\ngamma = [-1, 0]\n"


@pytest.fixture
def saved(tmp_path):
    def saved(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return saved


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.s1p", "# Hz S RI R 50\n1e9 0 0.5\n2e9 0.5 0"),
        ("a.s1p", "! no option line\n1 0.5 90\n2 0.5 0"),
        ("a.S1P", "   #  mhz  db\n1000\t-6.0205999\t90 ! note\n\n2000 -6.0205999 0"),
        ("a.s1p", "# kHz S MA R 50\n1000000,0 0,5 90,0 1,5E-4 3\n2000000,0 0,5 0 1E-4 4"),
        ("a.s2p", "# GHz S RI\n1 0 0.5 1 1 1 1 1 1\n2 0.5 0 1 1\n1 1 1 1\n1 2 0.1 10 0.3"),
        (
            "a.ts",
            "[Version] 2.0\n# GHz S RI R 75\n[Number of Ports] 1\n[Reference]\n50\n"
            "[Number of Frequencies] 2\n[Network Data]\n1 0 0.5\n2 0.5 0\n[End]",
        ),
    ],
)
def test_every_form_of_touchstone_gives_the_same_standard(saved, name, text):
    standard = read_touchstone(saved(name, text))
    assert standard.gamma_at(1e9) == pytest.approx(0.5j, abs=1e-7)
    assert standard.gamma_at(1.5e9) == pytest.approx(cmath.rect(0.5, cmath.pi / 4), abs=1e-7)
    with pytest.raises(InputError, match=f"{name} covers"):
        standard.gamma_at(2.001e9)


def test_another_reference_impedance_is_renormalized(saved):
    assert read_touchstone(saved("a.s1p", "# GHz S RI R 75\n1 0 0")).gamma_at(1e9) == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# GHz Z RI\n1 0 0", "line 1: the option 'z'"),
        ("1 0.5 0\n2 0.5", "line 2: 2 numbers"),
        ("2 0.5 0\n1 0.5 0", "line 2: the frequencies must rise"),
        ("1 nan 0", "line 1: 'nan' is not a number"),
        ("1 -20 0", "negative magnitude"),
        ("[Number of Frequencies] 2\n[Network Data]\n1 0.5 0", "cut short"),
        ("1 1 0\n2 1 179", "too coarse"),
    ],
)
def test_a_bad_touchstone_file_is_named(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_touchstone(saved("a.s1p", text)).gamma_at(1.5e9)


@pytest.mark.parametrize(
    ("name", "keys", "impedance"),
    [
        ("open", "c0 = 49\nc1 = -310\nc2 = 23\nc3 = -0.16", lambda f: 1 / (2j * np.pi * f * _farads(f))),
        ("short", "l0 = 2\nl1 = -108\nl2 = 2.2\nl3 = -0.01", lambda f: 2j * np.pi * f * _henries(f)),
        ("match", "r = 51", lambda f: 51 + 0 * f),
        ("open", "", lambda f: 1e15 + 0 * f),
    ],
)
def test_the_coefficient_model_agrees_with_scikit_rf(saved, name, keys, impedance):
    text = f"{TWO_STANDARDS}[standards.{name}]\ndelay_ps = 30\nloss_gohm_s = 2.2\noffset_z0 = 49\n{keys}"
    standard = read_kit(saved("kit.toml", text)).standards[name]
    frequency = skrf.Frequency(1, 9, 5, "GHz")
    f = frequency.f
    # The offset as a line of unit length, from its distributed R, L and C.
    resistance = 2.2e9 * 30e-12 * np.sqrt(f / 1e9)
    series, shunt = resistance * (1 + 1j) + 2j * np.pi * f * 30e-12 * 49, 2j * np.pi * f * 30e-12 / 49
    medium = DefinedGammaZ0(frequency, z0_port=50, z0=np.sqrt(series / shunt), gamma=np.sqrt(series * shunt))
    end = DefinedGammaZ0(frequency, z0=50).load((impedance(f) - 50) / (impedance(f) + 50))
    expected = (medium.line(1, "m") ** end).s[:, 0, 0]
    np.testing.assert_allclose([standard.gamma_at(freq_hz) for freq_hz in f], expected, atol=2e-5)


def _farads(f):
    return 49e-15 - 310e-27 * f + 23e-36 * f**2 - 0.16e-45 * f**3


def _henries(f):
    return 2e-12 - 108e-24 * f + 2.2e-33 * f**2 - 0.01e-42 * f**3


@pytest.mark.parametrize(
    ("third", "cause"),
    [
        ("", "standards: .* at least 3"),
        ("[standards.open]\ndelay = 30", r"standards.open.delay: unknown key \(did you mean delay_ps"),
        ("[standards.open]\nc0 = 49e-15", "c0 is in units of 1e-15"),
        ("[standards.open]\nl0 = 2", "has no l0"),
        ("[standards.odd]\ndelay_ps = 2", "odd needs type"),
        ("[standards.open]\ngamma = [1, 0]\nc0 = 1", "exactly one"),
        ("[standards.A]\ngamma = [0, 0]", "a is named twice"),
        ('[standards.c]\ntouchstone = "gone.s1p"', "gone.s1p: No such file"),
    ],
)
def test_a_bad_kit_is_named(saved, third, cause):
    with pytest.raises(InputError, match=cause):
        read_kit(saved("kit.toml", TWO_STANDARDS + third))


def test_the_digest_follows_the_files_that_the_kit_names(saved):
    kit = saved("kit.toml", TWO_STANDARDS + '[standards.c]\ntouchstone = "c.s1p"\nu95 = 0.01')
    digests = []
    for text in ("1 0.1 0", "! saved again\n1.0 0.10 0", "1 0.2 0"):
        saved("c.s1p", text)
        digests.append(read_kit(kit).digest)
    assert digests[0] == digests[1] != digests[2]
    assert read_kit(kit).standards["c"].u95_at(1e9) == 0.01
