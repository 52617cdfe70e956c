"""Passwords, the example ACL and TLS, against Mosquitto."""

import json
import subprocess
from pathlib import Path

import pytest

from tests.support.plant import ROOT, wait_for
from tests.support.tools import require

ACL = Path(__file__).parents[2] / "systemd/mosquitto.acl"
PASSWORD = "correct horse"


def login(user):
    return lambda client: client.username_pw_set(user, PASSWORD)


def restart_broker(rig, *config):
    rig.mqtt.close()
    rig.broker.stop()
    rig.broker.start(*config)


@pytest.fixture
def guarded(rig):
    users = rig.folder / "users"
    users.write_text("".join(f"{user}:{PASSWORD}\n" for user in ("probe1", "reader", "operator")))
    subprocess.run([require("mosquitto_passwd"), "-U", users], check=True)
    restart_broker(rig, f"password_file {users}", f"acl_file {ACL}")
    rig.listen(login("operator"))
    return rig


def test_readers_read_operators_command_and_neither_forges(guarded):
    (guarded.folder / "mqtt-password").write_text(PASSWORD + "\n")
    operator = guarded.start(mqtt={"username": "probe1"}, env={"CREDENTIALS_DIRECTORY": str(guarded.folder)})
    reader = guarded.listen(login("reader"))
    reader.fresh(1)
    reader.send("calibrations", {"id": "by-reader"}).wait_for_publish()
    operator.client.publish(f"{ROOT}/alarm/forged", "{}", qos=1).wait_for_publish()
    assert operator.ok("calibrations")["active"]
    assert operator.replies("calibrations", "by-reader") == []
    assert "alarm/forged" not in operator.latest
    assert PASSWORD not in guarded.daemon.log + json.dumps(operator.heard[:])


def test_a_refused_password_is_named_and_readings_wait(guarded):
    (guarded.folder / "secret").write_text("wrong-password")
    guarded.daemon.start(mqtt={"username": "probe1", "password_file": "secret"})
    wait_for(lambda: "Not authorized" in guarded.daemon.log)
    wait_for(guarded.polls(50))
    restart_broker(guarded)
    guarded.listen().fresh(1)
    assert guarded.daemon.log.count("Not authorized") == 1
    assert "wrong-password" not in guarded.daemon.log


def certificate(folder, name, *signed):
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
    command = [
        require("openssl"),
        "req",
        "-x509",
        *key,
        "-subj",
        f"/CN={name}",
        "-out",
        f"{name}.crt",
        *signed,
    ]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


@pytest.fixture
def encrypted(rig):
    certificate(rig.folder, "ca", "-addext", "keyUsage=keyCertSign")
    certificate(rig.folder, "stranger")
    for name in ("server", "client"):
        extensions = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
        certificate(rig.folder, name, "-CA", "ca.crt", "-CAkey", "ca.key", *extensions)
    files = {"cafile": "ca.crt", "certfile": "server.crt", "keyfile": "server.key"}
    options = [f"{option} {rig.folder / name}" for option, name in files.items()]
    restart_broker(rig, *options, "require_certificate true", "use_identity_as_username true")
    rig.daemon.configure(
        mqtt={"tls": True, "ca_file": "ca.crt", "cert_file": "client.crt", "key_file": "client.key"}
    )
    return rig


def test_tls_with_a_client_certificate(encrypted):
    files = [str(encrypted.folder / name) for name in ("ca.crt", "client.crt", "client.key")]
    encrypted.listen(lambda client: client.tls_set(*files))
    assert encrypted.start().fresh(1)[0]["quality"] == 0


@pytest.mark.parametrize("change", [{"ca_file": "stranger.crt"}, {"host": "localhost"}])
def test_a_broker_that_cannot_prove_its_name_is_not_used(encrypted, change):
    encrypted.daemon.start(mqtt=change)
    wait_for(lambda: "certificate verify failed" in encrypted.daemon.log)
    assert ": connected" not in encrypted.daemon.log
