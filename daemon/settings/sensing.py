"""The tables on what is made of the readings: results, the user's own quantities, and alarms."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from calib.formats.units import hertz
from calib.sensing.kinds import ANALYSES
from calib.sensing.lookup import Lookup
from daemon.settings.values import Frequencies, Section

MOST_QUANTITIES = 32
_MOST_ROWS = 1000


def _number_or_frequency(value: Any) -> Any:
    """Converts a text that ends in "Hz" to a number of hertz, and passes any other value on."""
    return hertz(value) if isinstance(value, str) and value.strip().lower().endswith("hz") else value


def _one_line(text: str) -> str:
    """Collapses a text's white space, including line breaks, and refuses an empty text."""
    if not (line := " ".join(text.split())):
        raise ValueError("cannot be empty")
    return line


_Value = Annotated[float, BeforeValidator(_number_or_frequency)]


class SweepSettings(Section):
    """The table's presence is its whole content."""


class QuantitySettings(Section):
    of: str
    unit: str = Field("", max_length=32)
    table: tuple[tuple[_Value, float], ...] = Field(max_length=_MOST_ROWS)
    u95: float | None = Field(None, ge=0)  # of the table's rows, in the quantity's unit

    @model_validator(mode="after")
    def _usable(self) -> Self:
        """Refuses an `of` that is no figure of an analysis, and a table that `Lookup` does not accept."""
        known = [f"{kind}.{figure.field}" for kind, one in ANALYSES.items() for figure in one.figures]
        if self.of not in known:
            raise ValueError(f"of must be one of {', '.join(known)}")
        Lookup(self.table)
        return self


class ThresholdSettings(Section):
    quantity: str
    above: _Value | None = None
    below: _Value | None = None
    hysteresis: _Value = Field(0, ge=0)
    hold_s: float = Field(0, ge=0)
    frequencies_hz: Frequencies | None = None
    blind_after_s: float = Field(15, gt=0)
    label: Annotated[str, Field(max_length=80), AfterValidator(_one_line)] | None = None
    remedy: Annotated[str, Field(max_length=500), AfterValidator(_one_line)] | None = None

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        """Requires exactly one of `above` and `below`."""
        if (self.above is None) == (self.below is None):
            raise ValueError("give exactly one of above and below")
        return self

    @property
    def limit(self) -> float:
        """The value of `above` or `below`, whichever is set."""
        return self.above if self.above is not None else self.below or 0.0
