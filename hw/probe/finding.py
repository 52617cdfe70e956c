"""The outcome of one check."""

from typing import Literal, NamedTuple

Status = Literal["ok", "skip", "warn", "FAIL"]


class Finding(NamedTuple):
    """The outcome of one check: its status, the check's name, and the detail in words."""

    status: Status
    check: str
    detail: str
