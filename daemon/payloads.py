"""The shape of every payload, and its encoding. `sixport schema` is generated from the shapes."""

from typing import Any, Literal, NotRequired

from pydantic_core import to_json
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

Mode = Literal[
    "measuring", "calibrating", "verifying", "uncalibrated", "waiting_for_device", "waiting_for_board"
]
TrackingState = Literal["tracking", "unchecked", "lost", "unavailable", "off"]


class Reading(TypedDict):
    time: str
    time_synced: bool
    run: str
    seq: int
    freq_hz: int
    re: float | None
    im: float | None
    mag: float | None
    phase_deg: float | None
    return_loss_db: float | None
    vswr: float | None
    r_ohm: float | None
    x_ohm: float | None
    u95: float | None
    residual: float | None
    temp_c: float | None
    quality: int
    cal: str


class Status(TypedDict):
    state: Literal["online", "offline"]


class Alarm(TypedDict):
    active: bool
    cause: str | None
    time: str


class BoardHealth(TypedDict):
    link: Literal["up", "down"]
    problem: str | None
    serial: str | None
    temp_c: float | None
    counters: dict[str, int] | None


class TrackingHealth(TypedDict):
    state: TrackingState
    problem: str | None
    rounds: int
    age_s: float | None
    miss: float | None
    expected_miss: float | None
    switch_scatter: float
    left_out: list[str]


class Health(TypedDict):
    time: str
    run: str
    uptime_s: int
    mode: Mode
    alarms: list[str]
    last_job: dict[str, Any] | None
    board: BoardHealth
    measure: dict[str, Any]
    counters: dict[str, int]
    spool: dict[str, int | None]
    clock: dict[str, bool]
    tracking: TrackingHealth | None
    fixture: str | None
    job: dict[str, Any] | None


class NoCalibration(TypedDict):
    id: None


class ActiveCalibration(TypedDict):
    """Figures of merit come as further keys."""

    id: str
    created: str
    age_s: int
    board_serial: str | None
    frequencies_hz: list[int]
    failures: dict[str, str]
    warnings: list[str]
    transfer_from: str | None


class Progress(TypedDict):
    id: str | int
    status: Literal["running", "waiting"]
    progress: float
    stage: str
    load: NotRequired[str]
    message: NotRequired[str]
    problem: NotRequired[str | None]
    optional: NotRequired[bool]
    part: NotRequired[int]
    text: NotRequired[str]


class Success(TypedDict):
    id: str | int
    status: Literal["ok"]
    data: dict[str, Any]
    parts: NotRequired[int]


class Failure(TypedDict):
    id: str | int | None
    status: Literal["error"]
    error: str
    job: NotRequired[dict[str, Any]]


PAYLOADS: dict[str, Any] = {
    "gamma": Reading,
    "status": Status,
    "health": Health,
    "calibration": ActiveCalibration | NoCalibration,
    "alarm": Alarm,
    "reply": Progress | Success | Failure,
}


def encode(payload: object) -> bytes:
    return to_json(payload, inf_nan_mode="null")
