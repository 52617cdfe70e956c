"""The settings that describe a cable or fixture in front of the device."""

import zlib
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from calib.formats.touchstone import read_two_port
from calib.formats.units import IN_HERTZ
from calib.measure.fixture import Fixture


class FixtureSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    delay_ps: float = Field(0, ge=-1e9, le=1e9)
    loss_db: float = Field(0, ge=-30, le=30)
    loss_at_hz: Annotated[float, IN_HERTZ] | None = Field(None, ge=1e3)
    touchstone: Path | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        """Refuses a Touchstone file that is given together with a delay or a loss."""
        if self.touchstone and (self.delay_ps or self.loss_db):
            raise ValueError("give either touchstone, or delay_ps and loss_db")
        return self

    def __str__(self) -> str:
        if self.touchstone:
            return self.touchstone.name
        at = f" at {self.loss_at_hz / 1e9:g} GHz" if self.loss_at_hz else ""
        return f"{self.delay_ps:g} ps, {self.loss_db:g} dB{at}" if self.delay_ps or self.loss_db else ""

    def fingerprint(self) -> str:
        """Returns a text that changes whenever the fixture does: its file's CRC, or its delay and loss."""
        return f"{zlib.crc32(self.touchstone.read_bytes()):08x}" if self.touchstone else str(self)

    def fixture(self, z0: float) -> Fixture | None:
        """Builds the fixture, reading its Touchstone file if it has one. Returns None if none is set."""
        if self.touchstone:
            return Fixture.two_port(*read_two_port(self.touchstone), z0)
        if self.delay_ps or self.loss_db:
            return Fixture.extension(
                delay_s=self.delay_ps * 1e-12, loss_db=self.loss_db, loss_at_hz=self.loss_at_hz
            )
        return None
