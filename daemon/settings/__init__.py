"""The configuration file, and the environment variables that override it."""

import logging
import os
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

from pydantic import BaseModel, Field, ValidationError, create_model, model_validator
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict, SettingsError

from calib.errors import InputError
from calib.formats.detectors import DetectorSettings
from calib.formats.fixture import FixtureSettings
from calib.formats.nearest import ANY_NAME, closest, is_at, keys_of
from calib.formats.toml import explain, read_toml
from calib.sensing.analysis import Options
from calib.sensing.cable import CableSettings
from calib.sensing.kinds import ANALYSES
from calib.sensing.permittivity import PermittivitySettings
from calib.sensing.resonance import ResonanceSettings
from daemon.figures import OF_READINGS, Figure, of_quantity
from daemon.settings.measuring import (
    CalibrationSettings,
    ClockSettings,
    InterferenceSettings,
    MeasureSettings,
    PolicySettings,
    QualitySettings,
    SerialSettings,
    TrackingSettings,
)
from daemon.settings.outputs import (
    PASSWORD_CREDENTIAL,
    CarrySettings,
    CommandSettings,
    HistorySettings,
    HomeAssistantSettings,
    ModbusSettings,
    MqttSettings,
    SparkplugSettings,
    SpoolSettings,
    WebSettings,
)
from daemon.settings.sensing import (
    MOST_QUANTITIES,
    QuantitySettings,
    SweepSettings,
    ThresholdSettings,
)
from daemon.settings.values import MAX_FREQUENCIES, CommandName, Frequencies, Interval, Name, Section

__all__ = [
    "MAX_FREQUENCIES",
    "PASSWORD_CREDENTIAL",
    "CableSettings",
    "CalibrationSettings",
    "CarrySettings",
    "ClockSettings",
    "CommandName",
    "CommandSettings",
    "Frequencies",
    "HistorySettings",
    "HomeAssistantSettings",
    "InterferenceSettings",
    "Interval",
    "MeasureSettings",
    "ModbusSettings",
    "MqttSettings",
    "Name",
    "PermittivitySettings",
    "PolicySettings",
    "QualitySettings",
    "QuantitySettings",
    "ResonanceSettings",
    "Section",
    "SerialSettings",
    "Settings",
    "SparkplugSettings",
    "SpoolSettings",
    "SweepSettings",
    "ThresholdSettings",
    "TrackingSettings",
    "WebSettings",
    "load_offline_settings",
    "load_settings",
]

_PREFIX = "SIXPORT_"
_OF_CTL = {"SIXPORT_USERNAME", "SIXPORT_PASSWORD_FILE"}  # options of ctl and watch, and no settings

if TYPE_CHECKING:
    _WithAnalyses = BaseSettings
else:
    # A table for each analysis, which is off unless it is in the file.
    _tables = {kind: (analysis.options | None, None) for kind, analysis in ANALYSES.items()}
    _WithAnalyses = create_model(
        "WithAnalyses", __base__=BaseSettings, __cls_kwargs__={"defer_build": True}, **_tables
    )


class Settings(_WithAnalyses):
    model_config = SettingsConfigDict(
        env_prefix=_PREFIX, env_nested_delimiter="__", extra="forbid", hide_input_in_errors=True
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
    alarms: dict[Name, ThresholdSettings] = Field({})
    sparkplug: SparkplugSettings | None = None
    homeassistant: HomeAssistantSettings | None = None
    web: WebSettings | None = None
    tracking: TrackingSettings = TrackingSettings()
    quality: QualitySettings = QualitySettings()
    sweep: SweepSettings | None = None
    quantities: dict[Name, QuantitySettings] = Field({}, max_length=MOST_QUANTITIES)
    modbus: ModbusSettings | None = None
    interference: InterferenceSettings | None = None
    history: HistorySettings | None = None

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        """Takes settings from the environment and the file alone, and lets the environment win."""
        return env_settings, init_settings

    @model_validator(mode="after")
    def _one_frequency_for_lines(self) -> Self:
        if self.serial.protocol == "lines" and len(self.measure.frequencies_hz) > 1:
            raise ValueError("measure.frequencies_hz: a lines board has one fixed frequency")
        return self

    @model_validator(mode="after")
    def _results_exist(self) -> Self:
        """Checks the quantities' names, and that each quantity and alarm refers to a configured figure."""
        for name, quantity in self.quantities.items():
            # A user's quantity may be older than an analysis or foreign_db, and then keeps that name.
            taken = {*self.analyses, *OF_READINGS, "temp_c", "phase_deg"} - {"foreign_db"}
            if name in taken or "." in name or name[0].isdigit():
                raise ValueError(
                    f"quantities.{name}: choose another name, with no full stop and no digit in front"
                )
            if (kind := quantity.of.partition(".")[0]) not in self.analyses:
                raise ValueError(f"quantities.{name}.of needs the table [{kind}]")
        for name, alarm in self.alarms.items():
            if alarm.quantity in OF_READINGS.keys() - self.quantities.keys():
                continue
            if (kind := alarm.quantity.partition(".")[0]) in ANALYSES and kind not in self.figures:
                raise ValueError(f"alarms.{name}.quantity needs the table [{kind}]")
            if alarm.quantity not in self.named_figures:
                raise ValueError(
                    f"alarms.{name}.quantity: must be one of {', '.join([*OF_READINGS, *self.named_figures])}"
                )
            if alarm.frequencies_hz:
                raise ValueError(f"alarms.{name}.frequencies_hz: a result is of the whole sweep")
        return self

    @model_validator(mode="after")
    def _outputs_carry_something(self) -> Self:
        """Refuses an output that carries no readings when there is no analysis to give it results."""
        for name, output in self.carriers.items():
            if "readings" not in output.carry and not self.analyses:
                tables = ", ".join(f"[{kind}]" for kind in ANALYSES)
                raise ValueError(f"{name}.carry leaves nothing: results need one of the tables {tables}")
        return self

    @property
    def carriers(self) -> dict[str, CarrySettings]:
        """The configured outputs that can be told what to carry, by their table's name."""
        tables = {"sparkplug": self.sparkplug, "homeassistant": self.homeassistant}
        return {name: table for name, table in tables.items() if table}

    @property
    def analyses(self) -> dict[str, Options]:
        """The table of each analysis that is configured, by the analysis's name."""
        return {kind: table for kind in ANALYSES if (table := getattr(self, kind))}

    @property
    def figures(self) -> dict[str, tuple[Figure, ...]]:
        """The figures of each configured analysis and quantity, by the name of its result's topic."""
        own = {name: of_quantity(name, one.unit) for name, one in self.quantities.items()}
        return {kind: ANALYSES[kind].figures for kind in self.analyses} | own

    @property
    def named_figures(self) -> dict[str, tuple[str, Figure]]:
        """Maps what an alarm calls each figure of a result to the result's name and that figure."""
        return {
            name if name in self.quantities else f"{name}.{figure.field}": (name, figure)
            for name, figures in self.figures.items()
            for figure in figures
        }

    @property
    def client_id(self) -> str:
        """The MQTT client id: the configured one, or else the topic root with hyphens for slashes."""
        return self.mqtt.client_id or self.topic_root.replace("/", "-")

    @property
    def topic_root(self) -> str:
        return f"{self.mqtt.prefix}/{self.id}"


Model = TypeVar("Model", bound=BaseModel)


def _anchored(model: Model, folder: Path) -> Model:
    """Returns a copy of the settings in which every relative path starts from `folder`."""
    changes: dict[str, Any] = {}
    for key, value in model:
        if isinstance(value, Path):
            changes[key] = folder / value
        elif isinstance(value, BaseModel):
            changes[key] = _anchored(value, folder)
    return model.model_copy(update=changes)


def load_offline_settings(path: Path) -> Settings:
    """Loads settings as `load_settings` does, but with stand-ins for a missing `id` or `[serial]`.

    It is for commands that touch no board or broker.
    """
    return _validated({"id": "offline", "serial": {"port": "none"}} | read_toml(path), path)


def load_settings(path: Path) -> Settings:
    """Reads a configuration file and the SIXPORT_ variables. Raises InputError if either is wrong.

    Relative paths start from the file's folder.
    """
    return _validated(read_toml(path), path)


def _key_of(variable: str) -> tuple[str, ...]:
    """Turns a variable's name, such as SIXPORT_MQTT__HOST, into its key, such as ("mqtt", "host")."""
    return tuple(variable[len(_PREFIX) :].lower().split("__"))


def _misspelt(variable: str) -> str | None:
    """Returns a complaint if the variable names no setting but is near one that does, and otherwise None."""
    written, known = _key_of(variable), list(keys_of(Settings))
    if variable in _OF_CTL or any(is_at(key, written) for key in known):
        return None
    own_name = written[1] if len(written) > 1 else ANY_NAME
    names = {"__".join(key).replace(ANY_NAME, own_name): key[-1] for key in known}
    meant = [name for name, last in names.items() if last == written[-1]]  # in every table that has it
    if nearest := closest("__".join(written), names if len(written) > 1 or not meant else ()):
        meant = [nearest]
    choice = " or ".join(f"{_PREFIX}{name.upper()}" for name in meant)
    return f"the variable {variable} names no setting (did you mean {choice}?)" if meant else None


@cache  # once is enough
def _warn_if_misspelt(variable: str) -> None:
    """Logs a warning if the variable names no table, but looks like a misspelt setting.

    Such a variable may be another program's, so it is ignored and is no error.
    """
    if _key_of(variable)[0] not in Settings.model_fields and (complaint := _misspelt(variable)):
        logging.getLogger(__name__).warning("%s; it is ignored", complaint)


def _validated(document: dict[str, Any], path: Path) -> Settings:
    """Builds the settings from the parsed file at `path` and the environment, or raises InputError."""
    # BaseSettings would take these as options of its own, not as unknown keys.
    if reserved := [key for key in document if key.startswith("_")]:
        raise InputError(f"{path}: unknown key {reserved[0]}")
    variables = sorted(name for name in os.environ if name.upper().startswith(_PREFIX))
    try:
        settings = Settings(**document)
    except ValidationError as error:
        unknown = {problem["loc"] for problem in error.errors() if problem["type"] == "extra_forbidden"}
        for name in variables:
            if any(_key_of(name)[: len(key)] == key for key in unknown):
                raise InputError(_misspelt(name) or f"the variable {name} names no setting") from None
        raise InputError(explain(error, str(path), Settings)) from None
    except SettingsError as error:
        raise InputError(f"a SIXPORT_ environment variable cannot be read: {error}") from None
    for name in variables:
        _warn_if_misspelt(name)
    return _anchored(settings, path.resolve().parent)
