"""The configuration file, and the environment variables that override it."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationError,
    model_validator,
)
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict, SettingsError

from calib.errors import InputError
from calib.formats.detectors import DetectorSettings
from calib.formats.fixture import FixtureSettings
from calib.formats.text import read_text
from calib.formats.toml import explain, read_toml
from calib.formats.units import frequency_list, hertz
from calib.measure.result import U95_LIMIT
from calib.measure.tracking.tracker import LOAD_U95
from hw import Driver, open_lines, open_native
from hw.lines import DETECTORS, check_columns

MAX_FREQUENCIES = 1000
PASSWORD_CREDENTIAL = "mqtt-password"


def _distinct(frequencies: tuple[int, ...]) -> tuple[int, ...]:
    if len(set(frequencies)) < len(frequencies):
        raise ValueError("a frequency is listed twice")
    return frequencies


def _in_hertz(value: Any) -> Any:
    value = hertz(value)
    if type(value) in (int, float) and 0 < value < 1000:
        raise ValueError(
            f'this is in Hz: write "{value:g} {"GHz" if value < 200 else "MHz"}" if that is meant'
        )
    return value


# Names become topic levels, where "/", "+" and "#" have a meaning.
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]
Frequencies = Annotated[
    tuple[Annotated[int, Field(ge=1000, le=10**12), BeforeValidator(_in_hertz)], ...],
    Field(min_length=1, max_length=MAX_FREQUENCIES),
    BeforeValidator(frequency_list),
    AfterValidator(_distinct),
]
Interval = Annotated[float, Field(ge=0, le=86400)]
CommandName = Literal[
    "recalibrate",
    "continue",
    "cancel",
    "verify",
    "calibrations",
    "rollback",
    "export",
    "configure",
    "baseline",
    "raw",
    "import",
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)


class SerialSettings(Section):
    port: str = Field(min_length=1)
    baud: int = Field(115200, gt=0)
    protocol: Literal["native", "lines"] = "native"
    timeout_s: float = Field(1.0, gt=0, le=20)
    boot_s: float = Field(5.0, gt=0, le=30)
    columns: tuple[str, ...] = DETECTORS
    scale: float = 1.0
    query: str | None = Field(None, min_length=1, max_length=64)
    clip: tuple[float, float] | None = None

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        misplaced = sorted(self.model_fields_set & {"columns", "scale", "query", "clip"})
        if misplaced and self.protocol != "lines":
            raise ValueError(f'{misplaced[0]} needs protocol = "lines"')
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        if self.clip and self.clip[0] >= self.clip[1]:
            raise ValueError("clip is [low, high]")
        check_columns(self.columns)
        return self

    def open(self) -> Driver:
        if self.protocol == "native":
            return open_native(self.port, self.baud, timeout_s=self.timeout_s, boot_s=self.boot_s)
        return open_lines(self.port, self.baud, **self.model_dump(exclude={"port", "baud", "protocol"}))


class MeasureSettings(Section):
    frequencies_hz: Frequencies = (2_400_000_000,)
    interval_s: Interval = 1.0
    average: int = Field(16, ge=1, le=4096)


class CalibrationSettings(Section):
    kit: Path | None = None
    file: Path | None = None
    on_first_start: bool = True
    repeats: int = Field(4, ge=2, le=64)
    keep: int = Field(10, ge=2, le=1000)
    manual_timeout_s: float = Field(900, gt=0)
    solver_timeout_s: float = Field(600, gt=0, le=86400)


class TrackingSettings(Section):
    enabled: bool = True
    interval_s: float = Field(60, ge=0, le=86400)
    load_u95: float = Field(LOAD_U95, ge=0, le=0.05)


class QualitySettings(Section):
    u95_limit: float = Field(U95_LIMIT, gt=0)


class MqttSettings(Section):
    host: str = Field("localhost", min_length=1)
    port: int = Field(1883, ge=1, le=65535)
    prefix: str = Field("sixport", pattern=r"^[\w.-]+(/[\w.-]+)*$", max_length=200)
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
        if self.password:
            return self.password.get_secret_value()
        path = self.password_file
        if path is None and (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
            credential = Path(folder, PASSWORD_CREDENTIAL)
            path = credential if credential.exists() else None
        return (read_text(path).rstrip("\r\n") or None) if path else None


class SpoolSettings(Section):
    max_mb: float = Field(200, ge=0.1)


class ClockSettings(Section):
    require_sync: bool = False
    synced_file: Path | None = None


class CommandSettings(Section):
    allow: frozenset[CommandName] | None = None


class PolicySettings(Section):
    action: Literal["off", "verify", "recalibrate"] = "off"
    on_drift: bool = True
    temp_change_c: float | None = Field(None, gt=0)
    max_age_s: float | None = Field(None, gt=0)
    hold_s: float = Field(10, ge=0)
    min_interval_s: float = Field(600, gt=0)


class ThresholdSettings(Section):
    quantity: Literal["return_loss_db", "vswr", "baseline_distance"]
    above: float | None = None
    below: float | None = None
    hysteresis: float = Field(0, ge=0)
    hold_s: float = Field(0, ge=0)
    frequencies_hz: Frequencies | None = None

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        if (self.above is None) == (self.below is None):
            raise ValueError("give exactly one of above and below")
        return self


class SparkplugSettings(Section):
    group: Name
    node: Name | None = None
    primary_host: Name | None = None


class HomeAssistantSettings(Section):
    prefix: Name = "homeassistant"


class WebSettings(Section):
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(8066, ge=1, le=65535)


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="SIXPORT_", env_nested_delimiter="__", extra="forbid", hide_input_in_errors=True
    )

    version: Literal[1] = 1
    id: Name
    state_dir: Path = Path("/var/lib/sixport")
    serial: SerialSettings
    measure: MeasureSettings = MeasureSettings()
    detectors: DetectorSettings = DetectorSettings()
    fixture: FixtureSettings = FixtureSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    mqtt: MqttSettings = MqttSettings()
    spool: SpoolSettings = SpoolSettings()
    clock: ClockSettings = ClockSettings()
    commands: CommandSettings = CommandSettings()
    policy: PolicySettings = PolicySettings()
    alarms: dict[Name, ThresholdSettings] = {}
    sparkplug: SparkplugSettings | None = None
    homeassistant: HomeAssistantSettings | None = None
    web: WebSettings | None = None
    tracking: TrackingSettings = TrackingSettings()
    quality: QualitySettings = QualitySettings()

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return env_settings, init_settings

    @model_validator(mode="after")
    def _one_frequency_for_lines(self) -> Self:
        if self.serial.protocol == "lines" and len(self.measure.frequencies_hz) > 1:
            raise ValueError("measure.frequencies_hz: a lines board has one fixed frequency")
        return self

    @property
    def client_id(self) -> str:
        return self.mqtt.client_id or self.topic_root.replace("/", "-")

    @property
    def topic_root(self) -> str:
        return f"{self.mqtt.prefix}/{self.id}"


Model = TypeVar("Model", bound=BaseModel)


def _anchored(model: Model, folder: Path) -> Model:
    """A copy in which every relative path starts from `folder`."""
    changes: dict[str, Any] = {}
    for key, value in model:
        if isinstance(value, Path):
            changes[key] = folder / value
        elif isinstance(value, BaseModel):
            changes[key] = _anchored(value, folder)
    return model.model_copy(update=changes)


def load_offline_settings(path: Path) -> Settings:
    """For commands that touch no board or broker, and so need no `id` or `[serial]`."""
    return _validated({"id": "offline", "serial": {"port": "none"}} | read_toml(path), path)


def load_settings(path: Path) -> Settings:
    return _validated(read_toml(path), path)


def _validated(document: dict[str, Any], path: Path) -> Settings:
    # BaseSettings would take these as options of its own, not as unknown keys.
    if reserved := [key for key in document if key.startswith("_")]:
        raise InputError(f"{path}: unknown key {reserved[0]}")
    try:
        return _anchored(Settings(**document), path.resolve().parent)
    except ValidationError as error:
        raise InputError(explain(error, str(path))) from None
    except SettingsError as error:
        raise InputError(f"a SIXPORT_ environment variable cannot be read: {error}") from None
