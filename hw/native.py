"""The driver for boards that speak the serial protocol."""

import logging
import re
import time
from collections import deque
from functools import partial

from hw import protocol
from hw.driver import Counters, Driver, LinkError, Refused
from hw.exchange import Exchange
from hw.link import Link
from hw.protocol import MOST_WINDOW, NO_TEMPERATURE, Identity, Measure, ProtocolError, Sample
from hw.settling import MOST_REPEATS, Settling
from hw.thermometer import Thermometer
from hw.wiring import part_fault

log = logging.getLogger(__name__)

_LOAD_NAME = re.compile(r"[!-~]{1,200}")
_PART_FAULT = b"ERR part "
# A board that holds fewer requests than it states loses a steady share of them, and a usable wire loses far
# fewer. So the window is narrowed if the latest answers show more losses than this.
_ANSWERS_COUNTED, _MOST_LOST = 100, 20
_LOSSES_IN_A_SILENCE = 5  # what a timeout counts as, however many were in flight, since it costs much time
_NARROWED_FOR = 10_000  # requests. It then widens again, since a burst of noise looks the same
# An adapter or a serial server stays up while the board behind it is changed. That takes a person a pause, or
# costs a reply; for a change that shows neither, the board is also asked for its ID at intervals.
_PAUSE_S, _IDENTIFY_EVERY_S = 2.0, 5.0


class NativeDriver:
    """The driver for a board that speaks the serial protocol. Creating it identifies the board.

    If `patient`, it repeats readings after a change where the board needs that; otherwise it takes the
    board's word that it has settled. `window` caps the board's own.
    """

    def __init__(
        self,
        link: Link,
        *,
        timeout_s: float,
        boot_s: float,
        retries: int,
        patient: bool = False,
        window: int = MOST_WINDOW,
    ) -> None:
        self.progress = 0  # requests, of which a reading may take several
        self.thermometer = Thermometer()
        self._settling = Settling()
        self._patient = patient
        self._link = link
        self._exchange = Exchange(link, timeout_s)
        self._timeout_s = timeout_s
        self._attempts = retries + 1
        self._latest: Measure | None = None
        self._unanswered: deque[Measure] = deque()
        self._lost: deque[int] = deque(maxlen=_ANSWERS_COUNTED)
        self._narrowed, self._narrowed_until = 1, 0  # the window, until that `progress`
        self._has_just_waited = False
        self.identity, self._lsb_nv = self._handshake(boot_s)
        self._window = min(self.identity.window, window)
        # Silence and banners are no trouble while a board boots.
        self.counters = self._exchange.counters = Counters()
        self._identified_s = self._answered_s = time.monotonic()
        self._timeouts_when_identified = 0

    @property
    def window(self) -> int:
        """The number of requests that may be in flight at present.

        It is 1 for a board that answers before it has settled, and narrower for a while after many losses.
        """
        if self.discards:
            return 1
        return self._narrowed if self.progress < self._narrowed_until else self._window

    @property
    def discards(self) -> int:
        """The number of readings thrown away after a change. Setting it gives a floor until trials end."""
        return self._settling.discards

    @discards.setter
    def discards(self, count: int) -> None:
        self._settling.presumed = min(count, MOST_REPEATS)

    def measure(
        self,
        freq_hz: int,
        load: str = "dut",
        *,
        level: int | None = None,
        step: bool = False,
        average: int = 1,
    ) -> Sample:
        """Takes one reading, with retries, and with repeats if the board needs them to settle.

        Raises Refused if the board declines, and LinkError if it is silent, unusable or has been replaced.
        """
        if not _LOAD_NAME.fullmatch(load):
            raise Refused(f"{load!r} cannot be the name of a load on a board")
        request = Measure(freq_hz, load, self.identity.level if level is None else level, step, average)
        read = partial(self._read, request)
        return self._with_checked_temperature(
            self._settling.settled(request, read) if self._patient else read()
        )

    def overlaps(self, request: Measure) -> bool:
        """Says whether this request may go through `ask` now. If not, it is for `measure`."""
        return (
            self.window > 1
            and self._exchange.in_step
            and not self._may_be_another_board()
            and _LOAD_NAME.fullmatch(request.load) is not None
            and (not self._patient or self._settling.trusts(self._latest, request))
        )

    def ask(self, request: Measure) -> None:
        """Sends a request without waiting for its reply, which `answer` collects."""
        self.progress += 1
        self._latest = request
        self._exchange.send(protocol.encode_measure(request))
        self._unanswered.append(request)

    def answer(self) -> Sample | Refused | None:
        """Waits for the oldest request's reading or refusal. Returns None if request or reply was lost."""
        was_in_step = self._exchange.in_step
        request, reply = self._unanswered.popleft(), self._exchange.reply()
        if was_in_step:
            self._note_losses(int(reply is None) if self._exchange.in_step else _LOSSES_IN_A_SILENCE)
        if reply is None:
            self.counters.retries += 1
            self._has_just_waited = not self._exchange.in_step
            return None
        self._answered_s = time.monotonic()
        try:
            sample = self._decoded(request, reply)
        except Refused as refusal:
            return refusal
        self._settling.saw(request, sample)
        return self._with_checked_temperature(sample)

    def _note_losses(self, losses: int) -> None:
        """Records the losses of one answer, and halves the window for a while if there have been too many."""
        self._lost.append(losses)
        if losses and sum(self._lost) > _MOST_LOST and (window := self.window) > 1:
            self._narrowed, self._narrowed_until = window // 2, self.progress + _NARROWED_FOR
            self._lost.clear()
            log.warning(
                "many requests are lost with %d in flight, so the window is %d for a while: check the cable, "
                "and the board's window with `sixport probe`",
                window,
                self._narrowed,
            )

    def _read(self, request: Measure) -> Sample:
        """Makes one request and returns its reading, after checking the board's ID if that is due."""
        self.progress += 1
        self._latest = request
        reply = self._transact(protocol.encode_measure(request))
        if self._may_be_another_board():
            self._require_same_board()
        self._answered_s = time.monotonic()
        return self._decoded(request, reply)

    def _may_be_another_board(self) -> bool:
        """Says whether the board's ID is due to be checked: after a pause or a timeout, or at intervals."""
        now = time.monotonic()
        return (
            now - self._answered_s >= _PAUSE_S
            or now - self._identified_s >= _IDENTIFY_EVERY_S
            or self.counters.timeouts != self._timeouts_when_identified
        )

    def _require_same_board(self) -> None:
        """Asks for ID again. Raises LinkError for another board or firmware, so that all starts afresh."""
        self.progress += 1
        identity, lsb_nv = self._identity_in(self._transact(b"ID"))
        if (identity, lsb_nv) != (self.identity, self._lsb_nv):
            now = f"{identity.serial or 'one with no serial'}, with firmware {identity.firmware or 'unknown'}"
            raise LinkError(f"the board on {self._link.name} has changed: it is now {now}")
        self._identified_s, self._timeouts_when_identified = time.monotonic(), self.counters.timeouts

    def _identity_in(self, reply: bytes) -> tuple[Identity, float]:
        """Decodes a reply to ID as (identity, nanovolts of one count), or raises LinkError."""
        try:
            return protocol.decode_identity(reply)
        except ProtocolError as error:
            raise self._unusable(error) from error

    def _decoded(self, request: Measure, reply: bytes) -> Sample:
        """Decodes a reply to MEAS. Raises Refused or PartFault for ERR, and LinkError if it is malformed."""
        if reply.startswith(_PART_FAULT):
            raise part_fault(protocol.printable(reply.removeprefix(_PART_FAULT)))
        if reply.startswith(b"ERR"):
            asked = protocol.encode_measure(request).decode()
            raise Refused(f"the board refused {asked}: {protocol.printable(reply[4:])}")
        try:
            return protocol.decode_sample(reply, self._lsb_nv, self.identity.detectors)
        except ProtocolError as error:
            raise self._unusable(error) from error

    def _with_checked_temperature(self, sample: Sample) -> Sample:
        """Returns the sample with None for a thermometer's error value, and notes a failed thermometer."""
        if sample.temp_c is None and sample.flags & NO_TEMPERATURE:
            self.thermometer.note_failure()
        return Sample(sample.volts, self.thermometer.believed(sample.temp_c), sample.flags)

    def idle(self) -> None:
        """Does nothing: the board speaks only when asked, so nothing piles up."""

    def close(self) -> None:
        self._link.close()

    def _handshake(self, boot_s: float) -> tuple[Identity, float]:
        """Asks for ID until the board has had `boot_s` to start, and once more after that.

        Returns the identity and the nanovolts of one count, or raises LinkError.
        A board answers in order, so no reply to an earlier process can follow the one accepted here.
        """
        booted = time.monotonic() + boot_s
        failure = None
        while True:
            last_try = time.monotonic() >= booted
            for reply in self._exchange.replies_to(b"ID"):
                if b"proto=" in reply:
                    return self._identity_in(reply)
                failure = self._unusable(f"it answers ID with {protocol.printable(reply[:80])!r}")
            if last_try:
                raise failure or self._silent("ID")

    def _transact(self, message: bytes) -> bytes:
        """Sends a message and returns its reply, with retries. Raises LinkError if none comes.

        A silence that a whole window has just met counts as the first attempt.
        """
        attempts = max(self._attempts - self._has_just_waited, 1)
        self._exchange.heard = self._has_just_waited = False
        for attempt in range(attempts):
            self.counters.retries += attempt > 0
            self._exchange.send(message)
            if (reply := self._exchange.reply()) is not None:
                return reply
        raise self._silent(f"{self._attempts} requests of {self._timeout_s:g} s each")

    def _silent(self, asked: str) -> LinkError:
        """Returns the LinkError for a board that sent nothing, or nothing valid, in reply to `asked`."""
        if self._exchange.heard:
            return LinkError(
                f"{self._link.name} sends data, but no valid reply to {asked}: check the baud rate "
                f"({self._link.baud}), the protocol and timeout_s"
            )
        return LinkError(
            f"{self._link.name} gave no reply to {asked}: check the board's power, the baud rate "
            f"({self._link.baud}), and that no other program reads the port"
        )

    def _unusable(self, cause: object) -> LinkError:
        """Returns the LinkError for a board whose firmware breaks the protocol."""
        return LinkError(f"the board on {self._link.name} cannot be used: {cause}; check its firmware")


def open_native(
    port: str,
    baud: int,
    *,
    timeout_s: float = 1.0,
    boot_s: float = 5.0,
    retries: int = 2,
    window: int = MOST_WINDOW,
) -> Driver:
    """Opens a device or pyserial URL, and identifies the board within `boot_s + 2 * timeout_s`.

    A request then takes at most `(retries + 1) * timeout_s`. A reading is one request, or a few just after a
    change: see `hw.settling`.
    """
    link = Link(port, baud)
    with link.closed_on_error():
        return NativeDriver(
            link, timeout_s=timeout_s, boot_s=boot_s, retries=retries, patient=True, window=window
        )
