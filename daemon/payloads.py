"""The shape of every payload, and its encoding. `sixport schema` is generated from the shapes."""

from typing import Any, Literal, NotRequired

from pydantic_core import to_json
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from calib.measure.plane import PlaneName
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


class ResonanceResult(Result):
    f0_hz: float | None
    f0_u95_hz: float | None
    q_loaded: float | None
    q_loaded_u95: float | None
    q_unloaded: float | None
    q_unloaded_u95: float | None
    coupling: float | None
    coupling_u95: float | None
    depth_db: float | None
    depth_u95_db: float | None
    delay_s: float | None
    misfit: float | None


class PermittivityResult(Result):
    spot_hz: float | None
    spot_real: float | None
    spot_loss: float | None
    spot_u95: float | None
    freq_hz: list[int] | None
    eps_real: list[float] | None
    eps_loss: list[float] | None
    eps_u95: list[float] | None


class Reflection(TypedDict):
    distance_m: float
    distance_u95_m: float
    magnitude: float
    magnitude_u95: float


class CableResult(Result):
    magnitude: float | None
    magnitude_u95: float | None
    distance_m: float | None
    distance_u95_m: float | None
    change_magnitude: float | None
    change_magnitude_u95: float | None
    change_distance_m: float | None
    change_distance_u95_m: float | None
    reflections: list[Reflection] | None
    echoes: list[Reflection] | None
    changes: list[Reflection] | None
    stretch: float | None
    resolution_m: float | None
    range_m: float | None
    floor: float | None
    profile: list[float] | None


class QuantityResult(Result):
    value: float | None
    u95: float | None
    unit: str


RESULTS: dict[str, Any] = {
    "resonance": ResonanceResult,
    "permittivity": PermittivityResult,
    "cable": CableResult,
    "quantity": QuantityResult,
}


class Status(TypedDict):
    state: Literal["online", "offline"]


class Alarm(TypedDict):
    active: bool
    cause: str | None
    time: str
    frequencies_hz: NotRequired[list[int]]
    unknown: NotRequired[bool]
    remedy: NotRequired[str]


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
}


def encode(payload: object) -> bytes:
    return to_json(payload, inf_nan_mode="null")
