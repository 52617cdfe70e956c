"""What a backup must not hold."""

import os
from typing import Any

from hw.link import without_login

_FILES = ("password_file", "key_file", "cert_file", "ca_file")  # a certificate's file may hold its key too


def without_logins(value: Any) -> Any:
    """Returns a copy of parsed JSON with the login taken out of every URL in it.

    Events and causes quote the board's URL, which may once have had a login.
    """
    if isinstance(value, dict):
        return {key: without_logins(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(without_logins, value))
    return without_login(value) if isinstance(value, str) else value


def remove_secrets(document: dict[str, Any]) -> list[str]:
    """Removes passwords, logins and tokens from a parsed configuration, in place.

    Returns notes on what a person must put back, which quote no secret. They include files of keys and
    SIXPORT_ variables, which no backup holds.
    """
    mqtt, left_out = document.get("mqtt", {}), []
    if mqtt.pop("password", None) is not None:
        left_out.append("mqtt.password")
    elif "username" in mqtt and "password_file" not in mqtt:
        left_out.append("the broker's password, which the service reads from /etc/sixport/mqtt-password")
    if mqtt.pop("path", "/mqtt") != "/mqtt":
        left_out.append("mqtt.path, which may hold a token")
    left_out += [f"the file that mqtt.{key} names" for key in _FILES if key in mqtt]
    for table, key in (("serial", "port"), ("mqtt", "host")):
        if (url := document.get(table, {}).get(key)) != without_logins(url):
            document[table][key] = without_logins(url)
            left_out.append(f"the login in {table}.{key}")
    overrides = sorted(name for name in os.environ if name.upper().startswith("SIXPORT_"))
    return left_out + [f"the environment variable {name}" for name in overrides]
