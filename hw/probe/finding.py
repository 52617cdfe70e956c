"""The outcome of one check."""

from typing import Literal, NamedTuple

Status = Literal["ok", "skip", "warn", "FAIL"]


class Finding(NamedTuple):
    status: Status
    check: str
    detail: str
