"""The thread that owns the serial port: it polls the device and serves calibration jobs in between."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from daemon.clock import Clock
from daemon.measuring.loads import DEVICE, LoadRequest, shield_for
from daemon.measuring.rounds import Rounds, RoundTaken
from daemon.pacing import Backoff, next_slot
from daemon.settings import MeasureSettings
from hw import BoardError, Driver, Identity, LinkError, Refused, Sample

log = logging.getLogger(__name__)

_LONGEST_WAIT_S = 0.5  # so that the watchdog sees progress even when nothing is due
_LONGEST_HOLD_S = 0.25  # of the device by a round, unless it is polled seldom


@dataclass(frozen=True, eq=False)
class Pass:
    """One unbroken run through the frequencies. Its readings make a sweep."""

    frequencies_hz: tuple[int, ...]


class Acquired(NamedTuple):
    """One raw reading of the device. Readings of any other load never take this form."""

    time: float
    time_synced: bool
    board_serial: str | None
    freq_hz: int
    sample: Sample
    steady_s: float = 0.0  # on the monotonic clock
    of_pass: Pass = Pass(())
    unchanged: tuple[int, ...] = ()  # the detectors that still give exactly what they gave for another load


class Poller:
    def __init__(
        self,
        open_board: Callable[[], Driver],
        plan: MeasureSettings,
        clock: Clock,
        wake: Callable[[], None],
        *,
        on_device: Callable[[], bool],
        rounds: Rounds | None = None,
        discards: Mapping[str, int] | None = None,
    ) -> None:
        self.acquired: deque[Acquired | RoundTaken] = deque()
        self.plan = plan
        self.driver: Driver | None = None
        self.last_identity: Identity | None = None  # outlasts the link, as its queued readings do
        self.problem: str | None = None
        self.refusals: dict[int, str] = {}
        self.link_losses = 0
        self.turns = 0
        self.discards = dict(discards or {})  # by serial, for the boards that answer too soon
        self.switch_throws = 0
        self._position = DEVICE
        self._of_another_load: dict[int, float] = {}  # by detector, until its value changes
        self._rounds = rounds or Rounds(math.inf)
        self._open_board = open_board
        self._on_device = on_device
        self._clock = clock
        self._wake_consumer = wake
        self._requests: deque[tuple[LoadRequest, str | None, Future[list[Sample]]]] = deque()
        self._nudge = threading.Event()
        self._stopping = threading.Event()
        self._tried = threading.Event()
        self._backoff = Backoff(0.1, 5.0)
        self._sweep: deque[int] = deque()
        self._swept_plan = plan
        self._begin_pass()
        self._due = clock.monotonic()
        self.thread = threading.Thread(target=self._run, name="poller", daemon=True)

    @property
    def identity(self) -> Identity | None:
        driver = self.driver
        return driver.identity if driver else None

    @property
    def progress(self) -> int:
        """Moves for as long as the thread is not stuck."""
        driver = self.driver
        return self.turns + (driver.progress if driver else 0)

    def replan(self, plan: MeasureSettings) -> None:
        self.plan = plan
        self._nudge.set()

    def await_board(self) -> Identity:
        """Waits out the first attempt to open the port, and no later one."""
        self._clock.wait(self._tried)
        if identity := self.identity:
            return identity
        raise LinkError(f"the board is down: {self.problem}")

    def submit(self, probe: LoadRequest, board_serial: str | None) -> Future[list[Sample]]:
        """Runs the request once the link is up, provided that the board is still the one named."""
        future: Future[list[Sample]] = Future()
        self._requests.append((probe, board_serial, future))
        self._nudge.set()
        return future

    def stop(self, timeout_s: float) -> None:
        self._stopping.set()
        self._nudge.set()
        self._clock.join(self.thread, timeout_s)

    def _run(self) -> None:
        while not self._stopping.is_set():
            self.turns += 1
            try:
                self._turn(self.driver or self._connect())
            except BoardError as error:
                self._disconnect(str(error))
                self._clock.wait(self._stopping, self._backoff.next_delay())
        if self.driver:
            self.driver.close()

    def _connect(self) -> Driver:
        self.driver = driver = self._open_board()
        self.problem, self.refusals, self.last_identity = None, {}, driver.identity
        driver.discards = self.discards.get(driver.identity.serial or "", 0)
        self._due = self._clock.monotonic()
        self._begin_pass()
        self._rounds.board_is(driver.identity)
        self._tried.set()
        log.info(
            "board %s is up, firmware %s",
            driver.identity.serial or "with no serial",
            driver.identity.firmware or "unknown",
        )
        self._wake_consumer()
        return driver

    def _disconnect(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("board is down: %s", problem)
        self.problem, driver, self.driver = problem, self.driver, None
        self._tried.set()
        if driver:
            self.link_losses += 1
            self._rounds.link_lost(self._clock.monotonic())
            driver.close()
        self._wake_consumer()

    def _turn(self, driver: Driver) -> None:
        """Part of a round, one reading and one request at most, so that none can starve the others."""
        self._nudge.clear()
        self._start_sweep_if_due()
        if self._sweep and self._on_device():
            self._rounds.begin_if_due(driver.identity, self.plan.frequencies_hz, self._clock.monotonic())
        if self._rounds.underway:
            self._serve_round(driver)
        if self._sweep and not self._rounds.urgent:
            self._read_device(driver, self._sweep.popleft())
        if self._requests:
            self._serve_request(driver)
        elif (
            not (self._sweep or self._rounds.underway) and (idle_s := self._due - self._clock.monotonic()) > 0
        ):
            self._clock.wait(self._nudge, min(idle_s, _LONGEST_WAIT_S))
            driver.idle()
            self._rounds.link_served_others(idle_s=idle_s - (self._due - self._clock.monotonic()))

    def _start_sweep_if_due(self) -> None:
        now, plan = self._clock.monotonic(), self.plan
        if plan is not self._swept_plan:
            self._swept_plan, self._due, self.refusals = plan, now, {}
            self._sweep.clear()
        if not self._sweep and now >= self._due:
            self._sweep.extend(plan.frequencies_hz)
            self._begin_pass()
            self._due = next_slot(self._due, now, plan.interval_s)

    def _begin_pass(self) -> None:
        """Also after a break, since readings from either side of one are no sweep of one thing."""
        self._pass = Pass(self._swept_plan.frequencies_hz)

    def _measure(
        self, driver: Driver, freq_hz: int, load: str, level: int | None = None, step: bool = False
    ) -> Sample:
        if self._position == DEVICE != load and (shield := shield_for(driver.identity, load)):
            self._measure(driver, freq_hz, shield)
        self.switch_throws += load != self._position
        self._position = load
        self.turns += 1
        sample = driver.measure(freq_hz, load, level=level, step=step, average=self.plan.average)
        if load != DEVICE:
            self._of_another_load = dict(enumerate(sample.volts))
            self._keep_discards(driver)
        elif self._of_another_load:
            self._of_another_load = dict(self._of_another_load.items() & enumerate(sample.volts))
        return sample

    def _keep_discards(self, driver: Driver) -> None:
        """Only internal loads show the need, and with tracking off they are seldom read."""
        if driver.discards != self.discards.get(serial := driver.identity.serial or "", 0):
            self.discards = self.discards | {serial: driver.discards}

    def _serve_round(self, driver: Driver) -> None:
        """Gives way only between loads, since each return to the device is one more throw of the switch."""
        give_way = self._clock.monotonic() + max(_LONGEST_HOLD_S, self.plan.interval_s / 4)
        while (request := self._rounds.next) and not self._stopping.is_set():
            began, sample = self._clock.monotonic(), None
            if began > give_way and request.load != self._position:
                return
            with suppress(Refused):
                sample = self._measure(driver, request.freq_hz, request.load)
            if taken := self._rounds.record(sample, began, self._clock.monotonic()):
                self.acquired.append(taken)
                self._wake_consumer()

    def _read_device(self, driver: Driver, freq_hz: int) -> None:
        on_device = self._on_device()
        self._rounds.link_served_others(1)
        try:
            sample = self._measure(driver, freq_hz, DEVICE)
        except Refused as refusal:
            self.refusals = {**self.refusals, freq_hz: str(refusal)}
            return
        if freq_hz in self.refusals:
            self.refusals = {other: why for other, why in self.refusals.items() if other != freq_hz}
        self._backoff.reset()
        now = self._clock.monotonic()
        # Asked on both sides of the measurement, since a load may be changed during it.
        if not (on_device and self._on_device()):
            self._begin_pass()
            return
        stamp = (self._clock.wall(), self._clock.synchronized())
        self.acquired.append(
            Acquired(
                *stamp, driver.identity.serial, freq_hz, sample, now, self._pass, tuple(self._of_another_load)
            )
        )
        self._wake_consumer()

    def _serve_request(self, driver: Driver) -> None:
        request, board_serial, future = self._requests.popleft()
        self._rounds.link_served_others(request.repeats)
        if not future.set_running_or_notify_cancel():
            return
        try:
            if driver.identity.serial != board_serial:
                raise Refused(f"board {board_serial} was replaced by {driver.identity.serial}")
            samples = [
                self._measure(driver, request.freq_hz, request.load, request.level, request.step)
                for _ in range(request.repeats)
            ]
        except BoardError as error:
            future.set_exception(error)
            if isinstance(error, LinkError):
                raise
        else:
            future.set_result(samples)
