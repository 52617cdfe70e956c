import numpy as np
import pytest
import skrf
from skrf.media import DefinedGammaZ0

from calib import InputError, Measurement, Quality
from calib.formats.fixture import FixtureSettings

FREQUENCY = skrf.Frequency(1, 3, 5, "GHz")
DEVICE = np.array([0.3 - 0.4j, 0.9j, 0, -0.7, 0.1])


def measured(gamma):
    return Measurement(gamma, np.full(5, 1e-3), np.zeros(5), np.zeros(5, dtype=int))


def through(two_port):
    return (two_port ** skrf.Network(frequency=FREQUENCY, s=DEVICE, z0=50)).s[:, 0, 0]


@pytest.mark.parametrize("file_z0", [50, 75])
def test_de_embedding_undoes_scikit_rfs_cascade(tmp_path, file_z0):
    noise = np.random.default_rng(3).normal(scale=0.15, size=(5, 2, 2, 2)) @ [1, 1j]
    two_port = skrf.Network(frequency=FREQUENCY, s=noise + np.array([[0, 0.6], [0.6, 0]]), z0=50)
    near = through(two_port)
    two_port.renormalize(file_z0)
    two_port.write_touchstone(tmp_path / "f")
    fixture = FixtureSettings(touchstone=tmp_path / "f.s2p").fixture(50)
    far = fixture.deembed(FREQUENCY.f, measured(near))
    np.testing.assert_allclose(far.gamma, DEVICE, atol=1e-9)
    nudged = fixture.deembed(FREQUENCY.f, measured(near + 1e-3))
    np.testing.assert_allclose(far.u95, abs(nudged.gamma - far.gamma), rtol=0.01)
    beyond = fixture.deembed(FREQUENCY.f + 1e9, measured(near))
    assert np.isnan(beyond.gamma[-1])
    assert beyond.quality[-1] == Quality.UNCALIBRATED


def test_a_port_extension_undoes_scikit_rfs_line():
    nepers = 0.7 * np.sqrt(FREQUENCY.f / 1e9) * np.log(10) / 20
    line = DefinedGammaZ0(FREQUENCY, z0=50, gamma=nepers + 2j * np.pi * FREQUENCY.f * 420e-12).line(1, "m")
    fixture = FixtureSettings(delay_ps=420, loss_db=0.7, loss_at_hz=1e9).fixture(50)
    np.testing.assert_allclose(fixture.deembed(FREQUENCY.f, measured(through(line))).gamma, DEVICE, atol=1e-9)


def test_too_much_declared_loss_shows_as_not_passive():
    far = FixtureSettings(loss_db=2).fixture(50).deembed(FREQUENCY.f, measured(DEVICE))
    assert list(far.quality) == [0, Quality.NOT_PASSIVE, 0, Quality.NOT_PASSIVE, 0]


def test_a_one_port_file_is_no_fixture(tmp_path):
    (tmp_path / "f.s1p").write_text("1 0.5 0")
    with pytest.raises(InputError, match="not a two-port"):
        FixtureSettings(touchstone=tmp_path / "f.s1p").fixture(50)
