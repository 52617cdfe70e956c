"""Keeps as many requests on the wire as the board can hold, and asks again for those that get lost."""

import logging
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from calib.capture import DARK
from calib.formats.names import load_name
from daemon.measuring.loads import DEVICE
from daemon.runtime.clock import Clock
from hw import Driver, PartFault, Refused, Sample
from hw.driver import Overlapping
from hw.protocol import Measure

log = logging.getLogger(__name__)

_LOG_EVERY_S = 600.0  # a loose wire may spoil every other reading
_TRIES_AMONG_OTHERS = 2  # then it is made alone, where the driver's own retries decide whether the link is up
_LONGEST_QUEUE_S = 0.25  # what has been asked cannot be taken back, and all else waits behind it
_NEWEST_SHARE = 0.25  # of the mean time for an answer; replies may come in bunches


class _Kind(Enum):
    """The kind of load that a request is for. Only requests of one kind are on the wire together.

    However a board treats its queue, and whatever is lost or asked again, it then cannot be on a standard for
    the device, nor on the device for the dark.
    """

    DEVICE = auto()
    DARK = auto()
    INTERNAL = auto()

    @classmethod
    def of(cls, load: str) -> "_Kind":
        """Classes a load, by its name, as the device, the dark reading or an internal load."""
        if load == DEVICE:
            return cls.DEVICE
        return cls.DARK if load_name(load) == DARK else cls.INTERNAL


@dataclass(slots=True)
class _Asked:
    request: Measure
    then: Callable[[Sample | Refused], None]
    purpose: object
    losses: int = 0
    met_fault: bool = False


class Window:
    """The requests in flight to one board. `on_send` is called with each request as it goes out.

    Answers are handed on in the order in which the board measured. That is the order of asking, but for a
    request that was lost or met a failed part. With a board that holds one request, `ask` has handed on the
    answer by the time that it returns.
    """

    def __init__(self, driver: Driver, clock: Clock, on_send: Callable[[Measure], None]) -> None:
        self.driver = driver
        self._overlapping = driver if isinstance(driver, Overlapping) else None
        self._clock = clock
        self._on_send = on_send
        self._average = 0
        self._answer_s: dict[_Kind, float] = {}  # the mean time for one, at that average
        self._busy_since = 0.0  # the latest answer, or the request that followed a pause
        self._kind = _Kind.DEVICE
        self._logged_s = -math.inf
        self._unsent: deque[_Asked] = deque()
        self._unanswered: deque[_Asked] = deque()

    @property
    def limit(self) -> int:
        """The most requests that the board can hold at once."""
        return self._overlapping.window if self._overlapping else 1

    @property
    def size(self) -> int:
        """How many requests to keep in flight: below `limit` on a slow board, where more gain nothing."""
        answer_s = self._answer_s.get(self._kind, _LONGEST_QUEUE_S)
        return min(self.limit, math.ceil(_LONGEST_QUEUE_S / max(answer_s, 1e-6)))

    def awaits(self, purpose: object) -> bool:
        """Says whether a request that was tagged with this `purpose` is still unanswered."""
        return any(asked.purpose is purpose for asked in (*self._unsent, *self._unanswered))

    def ask(self, request: Measure, then: Callable[[Sample | Refused], None], purpose: object = None) -> None:
        """Sends a request, and returns once there is room for another.

        Earlier answers are handed on meanwhile. `then` gets the answer, during this call or a later one.
        `purpose` tags the request for `awaits`.
        """
        if (kind := _Kind.of(request.load)) is not self._kind:
            self.drain()
            self._kind = kind
        if request.average != self._average:
            self.drain()
            self._average, self._answer_s = request.average, {}
        self._unsent.append(_Asked(request, then, purpose))
        self._work(leave=self.size - 1)

    def drain(self) -> None:
        """Waits until every request has been answered, and its answer handed on."""
        self._work(leave=0)

    def _work(self, leave: int) -> None:
        """Sends requests and collects answers, until all are sent and at most `leave` are unanswered."""
        driver = self._overlapping
        while self._unsent or len(self._unanswered) > leave:
            if driver and self._unsent and self._may_join(driver, self._unsent[0]):
                self._send(driver, self._unsent.popleft())
            elif driver and self._unanswered:
                self._collect(driver)
            else:
                self._measure_alone(self._unsent.popleft())

    def _may_join(self, driver: Overlapping, asked: _Asked) -> bool:
        """Says whether a request may be sent now without waiting for its answer, or for those in flight."""
        return (
            len(self._unanswered) < driver.window
            and asked.losses < _TRIES_AMONG_OTHERS
            and driver.overlaps(asked.request)
        )

    def _send(self, driver: Overlapping, asked: _Asked) -> None:
        """Tells `on_send`, sends the request, and counts it as unanswered."""
        self._on_send(asked.request)
        if not self._unanswered:
            self._busy_since = self._clock.monotonic()
        driver.ask(asked.request)
        self._unanswered.append(asked)

    def _collect(self, driver: Overlapping) -> None:
        """Waits for the oldest request's answer and hands it on. A lost request is queued again."""
        answer, asked = driver.answer(), self._unanswered.popleft()
        if answer is None:
            asked.losses += 1
            self._unsent.append(asked)
        else:
            self._time_answer()
            self._hand_on(asked, answer)

    def _hand_on(self, asked: _Asked, answer: Sample | Refused) -> None:
        """Gives an answer to its callback, or asks once more if it is the request's first `PartFault`.

        The board has by then set the failed part up afresh.
        """
        if asked.met_fault or not isinstance(answer, PartFault):
            asked.then(answer)
            return
        asked.met_fault = True
        self._unsent.append(asked)
        if (now := self._clock.monotonic()) - self._logged_s >= _LOG_EVERY_S:
            self._logged_s = now
            log.warning("the board is asked again for a reading, since %s", answer)

    def _time_answer(self) -> None:
        """Updates the running mean of the time that an answer takes, from which `size` follows."""
        now = self._clock.monotonic()
        took_s, self._busy_since = now - self._busy_since, now
        mean_s = self._answer_s.get(self._kind, took_s)
        self._answer_s[self._kind] = mean_s + _NEWEST_SHARE * (took_s - mean_s)

    def _measure_alone(self, asked: _Asked) -> None:
        """Makes one request with nothing else in flight, under the driver's own retries, and hands it on."""
        request = asked.request
        self._on_send(request)
        answer: Sample | Refused
        try:
            answer = self.driver.measure(
                request.freq_hz, request.load, level=request.level, step=request.step, average=request.average
            )
        except Refused as refusal:
            answer = refusal
        self._hand_on(asked, answer)
