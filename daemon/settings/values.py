"""The kinds of value that tables of settings and commands share."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from calib.formats.units import frequency_list, hertz

MAX_FREQUENCIES = 1000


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
Frequency = Annotated[int, Field(ge=1000, le=10**12), BeforeValidator(_in_hertz)]
Frequencies = Annotated[
    tuple[Frequency, ...],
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
    "references",
]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True, defer_build=True
    )
