"""The kinds of value that tables of settings and commands share."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from calib.formats.units import frequency_list
from calib.values import Frequency, Section

__all__ = ["MAX_FREQUENCIES", "CommandName", "Frequencies", "Frequency", "Interval", "Name", "Section"]

MAX_FREQUENCIES = 1000


def _distinct(frequencies: tuple[int, ...]) -> tuple[int, ...]:
    if len(set(frequencies)) < len(frequencies):
        raise ValueError("a frequency is listed twice")
    return frequencies


# Names become topic levels, where "/", "+" and "#" have a meaning.
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]
Frequencies = Annotated[
    tuple[Frequency, ...],
    Field(min_length=1, max_length=MAX_FREQUENCIES),
    BeforeValidator(frequency_list),
    AfterValidator(_distinct),
]
HostName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]{1,253}$")]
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
    "references",
    "history",
]
