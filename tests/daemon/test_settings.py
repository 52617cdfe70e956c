import pytest

from calib.errors import InputError
from daemon.settings import load_settings
from tests.support.plant import sixport

MINIMAL = 'id = "p"\nstate_dir = "state"\n[serial]\nport = "no-board"\n'


@pytest.fixture
def config(tmp_path):
    (tmp_path / "c.toml").write_text(MINIMAL)
    return tmp_path / "c.toml"


def test_the_environment_overrides_the_file_and_paths_start_at_the_file(config, monkeypatch):
    config.write_text(MINIMAL + '[mqtt]\nhost = "a"\nport = 7\n[calibration]\nkit = "k/kit.toml"')
    monkeypatch.setenv("SIXPORT_MQTT__HOST", "b")
    settings = load_settings(config)
    assert (settings.mqtt.host, settings.mqtt.port) == ("b", 7)
    assert settings.calibration.kit == config.parent / "k/kit.toml"


@pytest.mark.parametrize(
    ("addition", "named"),
    [
        ("bauds = 3", "serial.bauds"),
        ("[measure]\ninterval_s = nan", "measure.interval_s"),
        ("[measure]\nfrequencies_hz = [2.4]", "measure.frequencies_hz"),
        ("[measure]\nfrequencies_hz = [2e9, 2e9]", "twice"),
        ('[mqtt]\nprefix = "a/#"', "mqtt.prefix"),
        ('[mqtt]\npassword = "hunter2"', "username"),
        ('[mqtt]\npasword = "hunter2"', "mqtt.pasword"),
        ('[alarms.a]\nquantity = "vswr"', "above"),
        ("[_cli_parse_args]", "_cli_parse_args"),
        ("oops", "line 5"),
    ],
)
def test_a_bad_config_names_the_key_and_never_the_password(config, addition, named):
    config.write_text(MINIMAL + addition + "\n")
    with pytest.raises(InputError, match=named) as raised:
        load_settings(config)
    assert "hunter2" not in str(raised.value)


def test_run_exits_2_with_one_message(config):
    config.write_text(MINIMAL + '[calibration]\nkit = "absent.toml"')
    done = sixport("run", "--config", config)
    assert done.returncode == 2
    assert "absent.toml" in done.stderr
    assert len(done.stderr.splitlines()) == 1
