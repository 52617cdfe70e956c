"""What each command takes, and how a payload becomes a request or a refusal."""

import json
import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, AwareDatetime, Field, StrictBool, ValidationError, model_validator

from calib.errors import InputError
from calib.formats.names import load_name
from calib.formats.toml import explain
from calib.measure.plane import StatedPlane
from calib.sensing.permittivity import COLDEST_C, WARMEST_C
from daemon.history.tables import Query, Step, TableName
from daemon.settings import Frequencies, Interval, Name, Section
from daemon.storage.record import Span

MAX_BYTES = 32 * 1024
MAX_DEPTH = 8
MOST_PARTS = 1000
SMALLEST_PART = 4096
MAX_ID_LENGTH = 128

CommandId = str | int
LoadName = Annotated[str, Field(max_length=128), AfterValidator(load_name)]


class Request(Section):
    id: CommandId
    expires: AwareDatetime | None = None
    part_bytes: int | None = Field(None, ge=SMALLEST_PART)


class Recalibrate(Request):
    linearize: StrictBool = False
    partial: StrictBool = False
    manual: StrictBool = False
    unattended: StrictBool = False
    plane: StatedPlane | None = None
    force: StrictBool = False


class References(Request):
    temp_c: float | None = Field(None, ge=COLDEST_C, le=WARMEST_C, strict=True)
    undo: StrictBool = False

    @model_validator(mode="after")
    def _one_of_them(self) -> Self:
        """Requires either `temp_c` or `undo`, and not both."""
        if self.undo == (self.temp_c is not None):
            raise ValueError("give either temp_c, the water's temperature, or undo")
        return self


class Continue(Request):
    load: LoadName | None = None
    redo: LoadName | None = None
    skip: StrictBool = False
    force: StrictBool = False


class OfCalibration(Request):
    cal: Name | None = None


class Rollback(OfCalibration):
    force: StrictBool = False


class Configure(Request):
    frequencies_hz: Frequencies | None = None
    interval_s: Annotated[Interval, Field(strict=True)] | None = None
    reset: StrictBool = False


class Import(Request):
    """A calibration file's text, in `parts` commands. Those of one file share its `upload` name."""

    text: str
    upload: str = Field("", max_length=MAX_ID_LENGTH)
    part: int = Field(0, ge=0)
    parts: int = Field(1, ge=1, le=MOST_PARTS)
    partial: StrictBool = False


class TakeBaseline(Request):
    undo: StrictBool = False


class History(Request):
    table: TableName
    since: AwareDatetime | None = None
    until: AwareDatetime | None = None
    step: Step | None = None
    figures: tuple[Annotated[str, Field(max_length=128)], ...] = Field((), max_length=100)
    frequencies_hz: Frequencies | None = None
    after: int = Field(0, ge=0, lt=1 << 62)

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        """Refuses times in the wrong order, and the trend's arguments with any other table."""
        if self.since and self.until and self.since > self.until:
            raise ValueError("since is later than until")
        if self.table != "trend" and (self.step or self.figures or self.frequencies_hz):
            raise ValueError("a step, a figure and a frequency are only for the trend")
        return self

    def query(self) -> Query:
        """Converts the request to a query of the record, with its times in seconds since the epoch."""
        ends = {
            name: time.timestamp() for name, time in (("since", self.since), ("until", self.until)) if time
        }
        return Query(self.table, Span(**ends), self.step, self.figures, self.frequencies_hz or ())


REQUESTS: dict[str, type[Request]] = {
    "recalibrate": Recalibrate,
    "continue": Continue,
    "cancel": Request,
    "verify": Request,
    "calibrations": Request,
    "rollback": Rollback,
    "export": OfCalibration,
    "configure": Configure,
    "baseline": TakeBaseline,
    "raw": Request,
    "import": Import,
    "references": References,
    "history": History,
}

_LEADING_ID = re.compile(rb'\s*\{\s*"id"\s*:\s*"([ !#-\[\]-~]{1,%d})"' % MAX_ID_LENGTH)


def leading_id(payload: bytes) -> str | None:
    """Returns the id at the very start of a payload, if it is a plain string there, without parsing the rest.

    A caller can then recognise the refusal of a payload that cannot be parsed.
    """
    match = _LEADING_ID.match(payload)
    return match[1].decode() if match else None


def _depth(document: Any) -> int:
    """Returns how deeply the lists and objects of parsed JSON are nested, without recursion."""
    depth, level = 0, [document]
    while level := [node for node in level if isinstance(node, dict | list)]:
        depth += 1
        level = [child for node in level for child in (node.values() if isinstance(node, dict) else node)]
    return depth


def decode(payload: bytes) -> dict[str, Any]:
    """Parses a payload into a JSON object with a usable id.

    Raises InputError if it is not that, or too big.
    """
    if len(payload) > MAX_BYTES:
        raise InputError(f"the command is larger than {MAX_BYTES} bytes")
    too_deep = InputError(f"the command is nested deeper than {MAX_DEPTH} levels")
    try:
        document = json.loads(payload)
        json.dumps(document, ensure_ascii=False).encode()  # a lone surrogate could not be sent back
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"the command is not valid JSON: {error}") from None
    if _depth(document) > MAX_DEPTH:
        raise too_deep
    command_id = document.get("id") if isinstance(document, dict) else None
    if type(command_id) not in (str, int) or not 0 < len(str(command_id)) <= MAX_ID_LENGTH:
        raise InputError(f'a command is a JSON object with an "id" of 1 to {MAX_ID_LENGTH} characters')
    return dict(document)


def validate(name: str, document: dict[str, Any]) -> Request:
    """Builds the request of the command `name`.

    Raises InputError for an unknown command or a bad argument.
    """
    if name not in REQUESTS:
        raise InputError(f"unknown command; there are: {', '.join(REQUESTS)}")
    try:
        return REQUESTS[name].model_validate(document)
    except ValidationError as error:
        raise InputError(explain(error, name)) from None
