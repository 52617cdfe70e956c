"""The thread that owns the serial port: it polls the device and serves calibration jobs in between.

Each turn of its loop gives the link to three users in order: a tracking round, the sweep of the device, and a
job's requests. All ask through a `Window`, which may call back with an answer only during a later call.
Readings of the device and finished rounds go into `acquired`, for the main loop; a job's readings go to its
future. After a `BoardError` the port is opened again, with a back-off.
"""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from daemon.measuring.loads import DEVICE, LoadRequest, lit_loads, shield_for
from daemon.measuring.rounds import Rounds, RoundTaken, Step
from daemon.measuring.switch_check import SwitchCheck
from daemon.measuring.window import Window
from daemon.runtime.clock import Clock
from daemon.runtime.pacing import Backoff, next_slot
from daemon.settings import MeasureSettings
from hw import BoardError, Driver, Identity, LinkError, PartFault, Refused, Sample
from hw.protocol import Measure

log = logging.getLogger(__name__)

_LONGEST_WAIT_S = 0.5  # so that the watchdog sees progress even when nothing is due
_LONGEST_HOLD_S = 0.25  # of the device by a round, unless it is polled seldom


@dataclass(frozen=True, eq=False)
class Pass:
    """One unbroken run through the polled frequencies, whose readings make a sweep."""

    frequencies_hz: tuple[int, ...]
    number: int = 0


class Acquired(NamedTuple):
    """A raw reading of the device. Readings of any other load never take this form."""

    time: float
    time_synced: bool
    board_serial: str | None
    freq_hz: int
    sample: Sample
    steady_s: float = 0.0  # on the monotonic clock
    of_pass: Pass = Pass(())
    unchanged: tuple[int, ...] = ()  # the detectors that still give exactly what they gave for another load
    pass_goes_on: bool = False  # another reading of its pass is still on the wire


@dataclass
class _Visit:
    """A job's request, and the answers so far."""

    request: LoadRequest
    board_serial: str | None
    future: Future[list[Sample]] = field(default_factory=Future)
    samples: list[Sample] = field(default_factory=list)

    def take(self, answer: Sample | BoardError) -> None:
        """Adds an answer, and completes the future once all repeats are in or at the first error."""
        if self.future.done():
            return
        if isinstance(answer, BoardError):
            self.future.set_exception(answer)
            return
        self.samples.append(answer)
        if len(self.samples) == self.request.repeats:
            self.future.set_result(self.samples)


class Poller:
    """Polls the board on its own `thread`, which the caller starts.

    `on_device` says whether the device is on the connector; while it is not, its readings are dropped. `wake`
    tells the main loop that there is news. `problem` is why the link is down, and `refusals` has the board's
    reason for each frequency that it refuses.
    """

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
        switch_stuck: bool = False,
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
        self.switch = SwitchCheck(stuck=switch_stuck)
        self._held_back: list[tuple[int, Pass]] = []  # readings to make again after the switch's test
        self._lit_loads: list[str] = []
        self._position = DEVICE  # the load that was last asked for
        self._of_another_load: dict[int, float] = {}  # its volts by detector, until the device's differ
        self._rounds = rounds or Rounds(math.inf)
        self._open_board = open_board
        self._on_device = on_device
        self._clock = clock
        self._wake_consumer = wake
        self._window: Window | None = None
        self._answered_s = -math.inf
        self._requests: deque[_Visit] = deque()
        self._visits: list[_Visit] = []  # those that have gone to the board
        self._nudge = threading.Event()
        self._stopping = threading.Event()
        self._tried = threading.Event()
        self._backoff = Backoff(0.1, 5.0)
        self._sweep: deque[int] = deque()  # the frequencies that are left of this pass
        self._sweep_wanted = False
        self._swept_plan = plan
        self._pass = self._published_pass = Pass(plan.frequencies_hz)
        self._due = clock.monotonic()
        self.thread = threading.Thread(target=self._run, name="poller", daemon=True)

    @property
    def identity(self) -> Identity | None:
        """What the board says of itself, or None while the link is down."""
        driver = self.driver
        return driver.identity if driver else None

    @property
    def progress(self) -> int:
        """A count for the watchdog, which keeps changing for as long as the thread is not stuck."""
        driver = self.driver
        return self.turns + (driver.progress if driver else 0)

    @property
    def window(self) -> int:
        """How many requests may be in flight."""
        window = self._window
        return window.limit if window else 1

    def replan(self, plan: MeasureSettings) -> None:
        """Changes the frequencies, interval or averaging. The poller drops its sweep and starts a new one."""
        self.plan = plan
        self._nudge.set()

    def sweep_now(self) -> None:
        """Has the poller drop the sweep in hand and start a new one, without waiting for the interval."""
        self._sweep_wanted = True
        self._nudge.set()

    def test_switch(self) -> None:
        """Has the switch tested before the next request that is submitted is served."""
        self.switch.due = True

    def await_board(self) -> Identity:
        """Returns the board's identity, or raises LinkError if the link is down.

        It waits for the first attempt to open the port, but for no later one.
        """
        self._clock.wait(self._tried)
        if identity := self.identity:
            return identity
        raise LinkError(f"the board is down: {self.problem}")

    def submit(self, probe: LoadRequest, board_serial: str | None) -> Future[list[Sample]]:
        """Queues a job's request for readings of one load, and returns a future of its samples.

        The request waits until the link is up. The future gets a `BoardError` if the board refuses, the link
        fails, or the board no longer has `board_serial`.
        """
        self._requests.append(visit := _Visit(probe, board_serial))
        self._nudge.set()
        return visit.future

    def stop(self, timeout_s: float) -> None:
        self._stopping.set()
        self._nudge.set()
        self._clock.join(self.thread, timeout_s)

    def _run(self) -> None:
        """Polls until stopped. A BoardError drops the link, which is opened again after a backoff."""
        while not self._stopping.is_set():
            self.turns += 1
            try:
                if self._window is None:
                    self._window = Window(self.driver or self._connect(), self._clock, self._count_throw)
                    self._lit_loads = lit_loads(self._window.driver.identity)
                self._turn(self._window)
            except BoardError as error:
                self._disconnect(str(error))
                while self._visits:
                    self._visits.pop().take(error)
                self._clock.wait(self._stopping, self._backoff.next_delay())
        if self.driver:
            self.driver.close()

    def _connect(self) -> Driver:
        """Opens the board, starts a new pass, and wakes the main loop."""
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
        """Closes the link, keeps `problem` as the cause, and forgets what was known of the switch."""
        if problem != self.problem:
            log.warning("board is down: %s", problem)
        self.problem, driver, self.driver, self._window = problem, self.driver, None, None
        self._tried.set()
        self._held_back.clear()
        self.switch.forget()
        if driver:
            self.link_losses += 1
            self._rounds.link_lost(self._clock.monotonic())
            driver.close()
        self._wake_consumer()

    def _turn(self, window: Window) -> None:
        """Serves part of a round, a window of the device's readings and a window of a job's requests.

        Each gets only a share, so that none starves the others. With nothing to do, it waits.
        """
        self._nudge.clear()
        if self._sweep_wanted:  # here, so that a round that is due goes ahead of the sweep
            self._sweep_wanted, self._due = False, self._clock.monotonic()
            self._sweep.clear()
        self._start_sweep_if_due()
        if self._sweep and self._on_device():
            board = window.driver.identity
            self._rounds.begin_if_due(board, self.plan.frequencies_hz, self._clock.monotonic())
        if self._rounds.underway:
            self._serve_round(window)
        for _ in range(window.size):
            if self._sweep and not self._rounds.urgent:
                self._read_device(window, self._sweep.popleft(), self._pass)
                self._test_switch_if_due(window)
                self._start_sweep_if_due()
        if self._requests:
            self._serve_requests(window)
        elif not (self._sweep or self._rounds.underway) and self._due > self._clock.monotonic():
            window.drain()
            self._test_switch_if_due(window)
            self._idle(window.driver)

    def _idle(self, driver: Driver) -> None:
        """Waits briefly for the next sweep or a nudge, and counts that time towards the next round."""
        if (idle_s := self._due - self._clock.monotonic()) > 0:
            self._clock.wait(self._nudge, min(idle_s, _LONGEST_WAIT_S))
            driver.idle()
            self._rounds.link_served_others(idle_s=idle_s - (self._due - self._clock.monotonic()))

    def _start_sweep_if_due(self) -> None:
        """Queues the frequencies of a new sweep, if the last has ended and it is time, or the plan is new."""
        now, plan = self._clock.monotonic(), self.plan
        if plan is not self._swept_plan:
            self._swept_plan, self._due, self.refusals = plan, now, {}
            self._sweep.clear()
        if not self._sweep and now >= self._due:
            self._sweep.extend(plan.frequencies_hz)
            self._begin_pass()
            self._due = next_slot(self._due, now, plan.interval_s)

    def _begin_pass(self) -> None:
        """Starts a new pass, for a new sweep or after a break: readings across a break make no sweep."""
        self._pass = Pass(self._swept_plan.frequencies_hz, self._pass.number + 1)

    def _ask(
        self,
        window: Window,
        wanted: LoadRequest,
        then: Callable[[Sample | Refused], None],
        purpose: object = None,
    ) -> None:
        """Asks the board for one reading. `then` gets the answer, perhaps only during a later call.

        On the way from the device to the dark, it first selects an internal load. `purpose` tags the request
        for `Window.awaits`.
        """
        board, load = window.driver.identity, wanted.load
        if self._position == DEVICE != load and (shield := shield_for(board, load)):
            shielded = self._read_at_once(window, wanted.freq_hz, shield)
            if isinstance(shielded, Refused):
                then(shielded)
                return

        def answered(answer: Sample | Refused) -> None:
            self.turns += 1
            if isinstance(answer, Sample):
                self._note_volts(window.driver, load, answer)
                if load in self._lit_loads:
                    self.switch.saw_load(load, wanted.freq_hz, answer.volts if wanted.level is None else None)
            elif isinstance(answer, PartFault) and load in self._lit_loads:
                self.switch.saw_load(load, wanted.freq_hz, None)  # the switch has moved all the same
            then(answer)
            self._answered_s = self._clock.monotonic()

        level = board.level if wanted.level is None else wanted.level
        window.ask(Measure(wanted.freq_hz, load, level, wanted.step, self.plan.average), answered, purpose)

    def _read_at_once(self, window: Window, freq_hz: int, load: str) -> Sample | Refused:
        """Reads one load, and waits for the answer and for all others that are in flight."""
        answers: list[Sample | Refused] = []
        self._ask(window, LoadRequest(freq_hz, load, 1), answers.append)
        window.drain()
        return answers[0]

    def _test_switch_if_due(self, window: Window) -> None:
        """Tests the switch if that is due, and then repeats the readings that were held back for the test."""
        if not self.switch.due:
            return
        window.drain()
        held_back, self._held_back = self._held_back, []
        freq_hz = held_back[0][0] if held_back else self.plan.frequencies_hz[0]

        def read(load: str) -> Sample | None:
            answer = self._read_at_once(window, freq_hz, load)
            return answer if isinstance(answer, Sample) else None

        self.switch.test(self._lit_loads, read, self._clock.monotonic())
        self._wake_consumer()
        for freq_hz, of_pass in held_back:
            self._read_device(window, freq_hz, of_pass)

    def _count_throw(self, request: Measure) -> None:
        """Follows the switch's position as a request is sent, and counts a throw if that moves it."""
        self.switch_throws += request.load != self._position
        self._position = request.load

    def _note_volts(self, driver: Driver, load: str, sample: Sample) -> None:
        """Notes which detectors give for the device exactly what they last gave for another load.

        After another load, it also keeps the driver's count of discards.
        """
        if load != DEVICE:
            self._of_another_load = dict(enumerate(sample.volts))
            self._keep_discards(driver)
        elif self._of_another_load:
            self._of_another_load = dict(self._of_another_load.items() & enumerate(sample.volts))

    def _keep_discards(self, driver: Driver) -> None:
        """Remembers how many readings the driver has found that this board needs to settle after a change.

        Only internal loads show the need, and with tracking off they are seldom read.
        """
        if driver.discards != self.discards.get(serial := driver.identity.serial or "", 0):
            self.discards = self.discards | {serial: driver.discards}

    def _serve_round(self, window: Window) -> None:
        """Makes the round's next readings, until the round ends or the device has waited long enough.

        It gives way only between loads, since each return to the device is one more throw of the switch.
        """
        give_way = self._clock.monotonic() + max(_LONGEST_HOLD_S, self.plan.interval_s / 4)
        while (request := self._rounds.next) and not self._stopping.is_set():
            began = self._clock.monotonic()
            if began > give_way and request.load != self._position:
                break
            self._ask(window, request, partial(self._take_for_round, self._rounds.ask(), began))
        window.drain()

    def _take_for_round(self, step: Step, asked_s: float, answer: Sample | Refused) -> None:
        """Gives an answer to the round in progress, and queues a complete round for the main loop."""
        # Time spent waiting behind earlier requests is no part of this reading's cost.
        began, sample = max(asked_s, self._answered_s), answer if isinstance(answer, Sample) else None
        if taken := self._rounds.record(sample, began, self._clock.monotonic(), step):
            self.acquired.append(taken)
            self._wake_consumer()

    def _read_device(self, window: Window, freq_hz: int, of_pass: Pass) -> None:
        """Asks for one reading of the device. The resting load is read first if the switch check asks."""
        self._rounds.link_served_others(1)
        if self._position != DEVICE:
            window.drain()
            if resting := self.switch.load_to_read_before(freq_hz):
                self._read_at_once(window, freq_hz, resting)
        then = partial(self._take_of_device, window, freq_hz, of_pass, self._on_device())
        self._ask(window, LoadRequest(freq_hz, DEVICE, 1), then, of_pass)

    def _take_of_device(
        self, window: Window, freq_hz: int, of_pass: Pass, was_on_device: bool, answer: Sample | Refused
    ) -> None:
        """Queues an answer from the device for the main loop, or notes that the board refused the frequency.

        The reading is dropped if the device was away, the switch is stuck, or a later pass has overtaken it.
        If the switch is due for a test, it is made again after that.
        """
        if isinstance(answer, Refused):
            if freq_hz in self._swept_plan.frequencies_hz:
                self.refusals = {**self.refusals, freq_hz: str(answer)}
            return
        if freq_hz in self.refusals:
            self.refusals = {other: why for other, why in self.refusals.items() if other != freq_hz}
        self._backoff.reset()
        now = self._clock.monotonic()
        # Asked on both sides of the measurement, since a load may be changed during it.
        if not (was_on_device and self._on_device()):
            self._begin_pass()
            return
        self.switch.saw_device(freq_hz, answer.volts, now)
        if self.switch.due:
            self._held_back.append((freq_hz, of_pass))
        if self.switch.due or self.switch.stuck:
            return
        self._rounds.saw_device(freq_hz, answer.volts)
        if of_pass.number < self._published_pass.number:
            return  # it was lost and asked for again, and the next pass has overtaken it
        self._published_pass = of_pass
        self.acquired.append(
            Acquired(
                self._clock.wall(),
                self._clock.synchronized(),
                window.driver.identity.serial,
                freq_hz,
                answer,
                now,
                of_pass,
                unchanged=tuple(self._of_another_load),
                pass_goes_on=window.awaits(of_pass),
            )
        )
        self._wake_consumer()

    def _serve_requests(self, window: Window) -> None:
        """Sends jobs' waiting requests to the board, until they add up to a window of readings."""
        readings = 0
        while self._requests and readings < window.size:
            self._test_switch_if_due(window)  # first, since a request in hand would go with a lost link
            visit = self._requests.popleft()
            self._serve_request(window, visit)
            readings += visit.request.repeats

    def _serve_request(self, window: Window, visit: _Visit) -> None:
        """Asks for all the repeats of one request, unless it was cancelled or the board has been replaced."""
        self._rounds.link_served_others(visit.request.repeats)
        if not visit.future.set_running_or_notify_cancel():
            return
        if (serial := window.driver.identity.serial) != visit.board_serial:
            visit.take(Refused(f"board {visit.board_serial} was replaced by {serial}"))
        self._visits = [*(other for other in self._visits if not other.future.done()), visit]
        for _ in range(visit.request.repeats):
            if not visit.future.done():
                self._ask(window, visit.request, visit.take)
