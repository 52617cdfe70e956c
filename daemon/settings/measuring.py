"""The tables on the board, its calibration and its readings."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from calib.measure.plane import StatedPlane
from calib.measure.result import U95_LIMIT
from calib.measure.tracking.tracker import LOAD_U95
from calib.sensing.analysis import MOST_PPM
from daemon.settings.values import Frequencies, Interval, Section
from hw import Driver, open_lines, open_native
from hw.lines import DETECTORS, check_columns
from hw.protocol import MOST_WINDOW

_OF_NATIVE = {"timeout_s", "boot_s", "window"}
_OF_LINES = {"timeout_s", "boot_s", "columns", "scale", "query", "clip"}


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
    window: int = Field(MOST_WINDOW, ge=1, le=MOST_WINDOW)

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        """Refuses keys of the lines protocol with another protocol, and a bad scale, clip or columns."""
        misplaced = sorted(self.model_fields_set & (_OF_LINES - _OF_NATIVE))
        if misplaced and self.protocol != "lines":
            raise ValueError(f'{misplaced[0]} needs protocol = "lines"')
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        if self.clip and self.clip[0] >= self.clip[1]:
            raise ValueError("clip is [low, high]")
        check_columns(self.columns)
        return self

    def open(self) -> Driver:
        """Opens the serial port, and returns the driver for the configured protocol."""
        if self.protocol == "native":
            return open_native(self.port, self.baud, **self.model_dump(include=_OF_NATIVE))
        return open_lines(self.port, self.baud, **self.model_dump(include=_OF_LINES))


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
    plane: StatedPlane | None = None


class TrackingSettings(Section):
    enabled: bool = True
    interval_s: float = Field(60, ge=0, le=86400)
    load_u95: float = Field(LOAD_U95, ge=0, le=0.05)


class InterferenceSettings(Section):
    """The table's presence is its whole content."""


class QualitySettings(Section):
    u95_limit: float = Field(U95_LIMIT, gt=0)
    frequency_ppm: float | None = Field(None, ge=0, le=MOST_PPM)


class ClockSettings(Section):
    require_sync: bool = False
    synced_file: Path | None = None


class PolicySettings(Section):
    action: Literal["off", "verify", "recalibrate"] = "off"
    on_drift: bool = True
    temp_change_c: float | None = Field(None, gt=0)
    max_age_s: float | None = Field(None, gt=0)
    hold_s: float = Field(10, ge=0)
    min_interval_s: float = Field(600, gt=0)
