"""The settings that declare a detector law, and the table of volts against dBm."""

from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from calib.detectors.declared import TOLERANCE, logarithmic, square_law, tabulated
from calib.detectors.linearization import Linearization
from calib.errors import InputError
from calib.formats.table import VOLTS, Table

_MAX_BYTES = 1024**2
_KEYS = {"swept": set(), "square": set(), "log": {"slope_v_per_db", "intercept_dbm"}, "table": {"table"}}
_OneOrEach = float | Annotated[tuple[float, ...], Field(min_length=3, max_length=4)]


def read_detector_table(path: Path | str, tolerance: float = TOLERANCE) -> Linearization:
    """Reads a CSV table of volts against dBm as a detector law. Raises InputError if it is unusable."""
    table = Table(path, _MAX_BYTES, key="dbm")
    columns = (
        tuple(name for name in VOLTS if name in table) if all(name in table for name in VOLTS[:3]) else ("v",)
    )
    if columns[0] not in table:
        raise table.error("the header needs dbm and either v, or v1, v2, v3, v4")
    rows = []
    for row in table:
        rows.append([table.number(row, name) for name in ("dbm", *columns)])
        if np.isnan(rows[-1]).all():  # as in a row of units that only has dashes
            rows.pop()
        elif not np.isfinite(rows[-1]).all():
            raise table.error("a value is missing or not finite")
    if not rows:
        raise InputError(f"{path}: there are no rows below the header")
    try:
        return tabulated([row[1:] for row in rows], [row[0] for row in rows], tolerance)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class DetectorSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    law: Literal["swept", "square", "log", "table"] = "swept"
    slope_v_per_db: _OneOrEach = 0.0
    intercept_dbm: _OneOrEach = 0.0
    table: Path | None = None
    tolerance: float = Field(TOLERANCE, ge=0, le=0.2)

    @model_validator(mode="after")
    def _keys_of_the_law(self) -> Self:
        """Refuses settings that lack a key which the chosen law needs, or have one that it does not take."""
        optional = {"law"} if self.law == "swept" else {"law", "tolerance"}
        if self.model_fields_set - optional != _KEYS[self.law]:
            raise ValueError(
                f'law = "{self.law}" takes {" and ".join(sorted(_KEYS[self.law])) or "no other key"}'
            )
        return self

    @property
    def has_offsets(self) -> bool:
        """Whether the detectors are diodes, whose offsets come from dark readings."""
        return self.law in ("swept", "square")

    def linearization(self) -> Linearization | None:
        """Builds the declared law, reading its table if it has one. Returns None for a swept law."""
        if self.table:
            return read_detector_table(self.table, self.tolerance)
        if self.law == "log":
            return logarithmic(self.slope_v_per_db, self.intercept_dbm, self.tolerance)
        return square_law(self.tolerance) if self.law == "square" else None
