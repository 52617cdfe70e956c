"""The tables on the broker and the other ways out."""

import os
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, SecretStr, model_validator

from calib.formats.text import read_text
from daemon.settings.values import CommandName, Frequencies, HostName, Name, Section

PASSWORD_CREDENTIAL = "mqtt-password"
_TOPIC = r"^[\w.-]+(/[\w.-]+)*$"


class MqttSettings(Section):
    host: str = Field("localhost", min_length=1)
    port: int = Field(1883, ge=1, le=65535)
    prefix: str = Field("sixport", pattern=_TOPIC, max_length=200)
    client_id: str | None = Field(None, min_length=1, max_length=200)
    keepalive_s: int = Field(15, ge=1, le=3600)
    health_interval_s: float = Field(10, ge=0.1)
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    tls: bool = False
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    transport: Literal["tcp", "websockets"] = "tcp"
    path: str = Field("/mqtt", pattern=r"^/[!-~]*$", max_length=2000)
    retain: bool = True
    replay_per_s: float = Field(100, ge=1)
    resume_after_s: float = Field(10, ge=0, le=3600)
    ack_timeout_s: float = Field(5, ge=0.1, le=3600)

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        """Refuses a TLS or login key that lacks the key which it depends on, and two passwords."""
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("ca_file and cert_file need tls = true")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if (self.password or self.password_file) and not self.username:
            raise ValueError("a password needs a username")
        if self.password and self.password_file:
            raise ValueError("give password or password_file, not both")
        return self

    def read_password(self) -> str | None:
        """Returns the password from `password`, `password_file` or systemd's credential, or else None."""
        if self.password:
            return self.password.get_secret_value()
        path = self.password_file
        if path is None and (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
            credential = Path(folder, PASSWORD_CREDENTIAL)
            path = credential if credential.exists() else None
        return (read_text(path).rstrip("\r\n") or None) if path else None


class SpoolSettings(Section):
    max_mb: float = Field(200, ge=0.1)


class HistorySettings(Section):
    max_mb: float = Field(200, ge=1, le=1e6)
    before_s: float = Field(180, ge=0, le=3600)
    after_s: float = Field(180, ge=0, le=3600)


class CommandSettings(Section):
    allow: frozenset[CommandName] | None = None


class CarrySettings(Section):
    """What an output carries besides the daemon's health, which it always does."""

    carry: frozenset[Literal["readings", "results"]] = frozenset({"readings", "results"})
    frequencies_hz: Frequencies | None = None

    @model_validator(mode="after")
    def _carries_something(self) -> Self:
        """Refuses an empty `carry`, and `frequencies_hz` where no readings are carried."""
        if not self.carry:
            raise ValueError('carry leaves nothing: name "readings", "results" or both')
        if self.frequencies_hz and "readings" not in self.carry:
            raise ValueError('frequencies_hz chooses among the readings, so carry needs "readings"')
        return self

    @property
    def carries_results(self) -> bool:
        return "results" in self.carry

    def carries_reading(self, freq_hz: int) -> bool:
        return "readings" in self.carry and (self.frequencies_hz is None or freq_hz in self.frequencies_hz)


class SparkplugSettings(CarrySettings):
    group: Name
    node: Name | None = None
    primary_host: Name | None = None


class HomeAssistantSettings(CarrySettings):
    prefix: Name = "homeassistant"
    # In Home Assistant this is a setting of its own, which does not follow the prefix.
    birth_topic: str = Field("homeassistant/status", pattern=_TOPIC, max_length=200)


class WebSettings(Section):
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(8066, ge=1, le=65535)
    allow_names: tuple[HostName, ...] = Field((), max_length=100)


class ModbusSettings(Section):
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(502, ge=1, le=65535)
    max_masters: int = Field(8, ge=1, le=64)
    word_order: Literal["high_first", "low_first"] = "high_first"
