"""The shape of every payload, and its encoding. `sixport schema` is generated from the shapes."""

from typing import Any, Literal, NotRequired, get_type_hints

from pydantic_core import to_json
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from calib.measure.plane import PlaneName
from calib.sensing.analysis import Analysis
from calib.sensing.kinds import ANALYSES
from daemon.conditions import DeviceStatus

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
    foreign_db: NotRequired[float | None]


class OfSweep(TypedDict):
    time: str
    time_synced: bool
    run: str
    seq: int
    cal: str
    quality: int


class SweepMessage(OfSweep):
    duration_s: float
    freq_hz: list[int]
    re: list[float | None]
    im: list[float | None]
    u95: list[float | None]
    u95_shared: list[float | None]
    flags: list[int]


class Result(OfSweep):
    cause: str | None
    left_out: int


class QuantityResult(Result):
    value: float | None
    u95: float | None
    unit: str
    u95_omits: NotRequired[list[str] | None]


def _result_of(analysis: Analysis[Any]) -> Any:
    """Builds the TypedDict of an analysis's payload. Each of its own fields is null if there is no result.

    A field that was added in a later release is not required, since a result may have waited in the spool
    over an upgrade. In the analysis's `shape`, such a field has a default or is itself not required.
    """
    shape, fields = analysis.shape, dict(Result.__annotations__)
    later = {"scale_u95": float, "u95_omits": list[str], "gaps_hz": list[list[float]], "z0": float}
    for name, kind in (get_type_hints(shape) | later).items():
        is_later = name in later or hasattr(shape, name) or name in getattr(shape, "__optional_keys__", ())
        fields[name] = NotRequired[kind | None] if is_later else kind | None
    return TypedDict(f"{analysis.name.title()}Result", fields)  # type: ignore[operator]


RESULTS = {kind: _result_of(analysis) for kind, analysis in ANALYSES.items()} | {"quantity": QuantityResult}


class Status(TypedDict):
    state: Literal["online", "offline"]


class Alarm(TypedDict):
    active: bool
    cause: str | None
    time: str
    frequencies_hz: NotRequired[list[int]]
    unknown: NotRequired[bool]
    remedy: NotRequired[str]
    label: NotRequired[str]


class Event(TypedDict):
    time: str
    time_synced: bool
    run: str
    seq: int
    name: str
    text: str
    active: NotRequired[bool]
    alarms: NotRequired[list[str]]


class BoardHealth(TypedDict):
    link: Literal["up", "down"]
    problem: str | None
    serial: str | None
    temp_c: float | None
    counters: dict[str, int] | None
    window: int


class TrackingHealth(TypedDict):
    state: TrackingState
    problem: str | None
    rounds: int
    age_s: float | None
    miss: float | None
    expected_miss: float | None
    switch_scatter: float
    left_out: list[str]


class BrokerHealth(TypedDict):
    link: Literal["up", "down"]
    problem: str | None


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
    broker: BrokerHealth
    status: DeviceStatus
    conditions: list[str]
    publishing: bool
    cannot_judge: list[str]
    version: str
    baseline_time: str | None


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
    z0: float
    plane: PlaneName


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
    left_s: NotRequired[int | None]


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
    "sweep": SweepMessage,
    **{f"result/{kind}": shape for kind, shape in RESULTS.items()},
    "event": Event,
}


def encode(payload: object) -> bytes:
    """Encodes a payload as JSON, with null for infinity and NaN."""
    return to_json(payload, inf_nan_mode="null")
