import subprocess
from contextlib import closing

import psutil
import pytest
from paho.mqtt import MQTTException, publish

from daemon.mqtt.embedded_broker import HOST, free_port
from daemon.settings import load_settings
from tests.support.installing import install
from tests.support.plant import ROOT, Listener, listening, wait_for
from tests.support.tools import require

OURS = "etc/mosquitto/conf.d/00-sixport.conf"


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def test_it_serves_this_machine_alone_and_opens_no_listener_that_is_added_later(tmp_path):
    ours, main = tmp_path / OURS, tmp_path / "etc/mosquitto/mosquitto.conf"
    write(main, f"user root\n#listener 1883\ninclude_dir {ours.parent}\n")
    assert install(tmp_path, "--with-broker").returncode == 0
    usual, port, added = (
        load_settings(tmp_path / "etc/sixport/sixport.toml").mqtt.port,
        free_port(),
        free_port(),
    )
    assert f"listener {usual} " in ours.read_text()
    ours.write_text(ours.read_text().replace(f"listener {usual} ", f"listener {port} "))
    write(ours.with_name("plant.conf"), f"listener {added} {HOST}\n")
    with subprocess.Popen([require("mosquitto"), "-c", main], stderr=subprocess.DEVNULL) as broker:
        try:
            wait_for(lambda: listening(port) and listening(added))
            sockets = psutil.Process(broker.pid).net_connections()
            assert {one.laddr for one in sockets if one.status == "LISTEN"} == {(HOST, port), (HOST, added)}
            with closing(Listener(port)) as mqtt:
                mqtt.client.publish(f"{ROOT}/status", '{"state": "online"}')
                mqtt.state("status")
            with pytest.raises(MQTTException, match="Not authorized"):
                publish.single("anything", hostname=HOST, port=added)
        finally:
            broker.kill()


def test_only_on_request_and_once(tmp_path):
    assert install(tmp_path, "--with-brokers").returncode == 2
    assert not (tmp_path / "etc").exists()
    assert install(tmp_path).returncode == 0
    assert not (tmp_path / "etc/mosquitto").exists()
    assert install(tmp_path, "--with-broker").returncode == 0
    (tmp_path / OURS).write_text("listener 1884\n")
    again = install(tmp_path, "--with-broker")
    assert (again.returncode, again.stderr, (tmp_path / OURS).read_text()) == (0, "", "listener 1884\n")


@pytest.mark.parametrize(
    ("name", "text"),
    [("mosquitto.conf", "listener 8883"), ("conf.d/plant.conf", "  password_file /etc/users")],
)
def test_a_users_own_broker_is_left_as_it_is(tmp_path, name, text):
    write(theirs := tmp_path / "etc/mosquitto" / name, text)
    done = install(tmp_path, "--with-broker")
    assert (done.returncode, theirs.read_text(), (tmp_path / OURS).exists()) == (0, text, False)
    assert str(theirs) in done.stderr
