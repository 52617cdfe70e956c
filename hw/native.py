"""The driver for boards that speak the serial protocol."""

import os
import re
import time
from collections.abc import Iterator
from functools import partial

from hw import protocol
from hw.driver import Counters, Driver, LinkError, Refused
from hw.link import Link
from hw.protocol import Identity, LineBuffer, Measure, ProtocolError, Sample
from hw.settling import MOST_REPEATS, Settling
from hw.thermometer import Thermometer

_LOAD_NAME = re.compile(r"[!-~]{1,200}")


class NativeDriver:
    """Unless `patient`, it takes the board's word that it has settled."""

    def __init__(
        self, link: Link, *, timeout_s: float, boot_s: float, retries: int, patient: bool = False
    ) -> None:
        self.counters = Counters()
        self.progress = 0  # requests, of which a reading may take several
        self.thermometer = Thermometer()
        self._settling = Settling()
        self._patient = patient
        self._link = link
        self._timeout_s = timeout_s
        self._attempts = retries + 1
        # A reply meant for an earlier process may be on its way, so each starts at a number of its own.
        self._seq = int.from_bytes(os.urandom(2))
        self._in_step = False
        self._heard = False
        self.identity, self._lsb_nv = self._handshake(boot_s)
        self.counters = Counters()  # silence and banners are no trouble while a board boots

    @property
    def discards(self) -> int:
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
        if not _LOAD_NAME.fullmatch(load):
            raise Refused(f"{load!r} cannot be the name of a load on a board")
        request = Measure(freq_hz, load, self.identity.level if level is None else level, step, average)
        read = partial(self._read, request)
        sample = self._settling.settled(request, read) if self._patient else read()
        return Sample(sample.volts, self.thermometer.believed(sample.temp_c), sample.flags)

    def _read(self, request: Measure) -> Sample:
        self.progress += 1
        message = protocol.encode_measure(request)
        reply = self._transact(message)
        if reply.startswith(b"ERR"):
            raise Refused(f"the board refused {message.decode()}: {protocol.printable(reply[4:])}")
        try:
            return protocol.decode_sample(reply, self._lsb_nv, self.identity.detectors)
        except ProtocolError as error:
            raise self._unusable(error) from error

    def idle(self) -> None:
        """The board speaks only when asked, so nothing piles up."""

    def close(self) -> None:
        self._link.close()

    def _handshake(self, boot_s: float) -> tuple[Identity, float]:
        """Asks for ID until the board has had `boot_s` to start, and once more after that.

        A board answers in order, so no reply to an earlier process can follow the one accepted here.
        """
        booted = time.monotonic() + boot_s
        failure = None
        while True:
            last_try = time.monotonic() >= booted
            for reply in self._replies(b"ID"):
                if b"proto=" in reply:
                    try:
                        return protocol.decode_identity(reply)
                    except ProtocolError as error:
                        raise self._unusable(error) from error
                failure = self._unusable(f"it answers ID with {protocol.printable(reply[:80])!r}")
            if last_try:
                raise failure or self._silent("ID")

    def _transact(self, message: bytes) -> bytes:
        self._heard = False
        for attempt in range(self._attempts):
            self.counters.retries += attempt > 0
            for reply in self._replies(message):
                return reply
        raise self._silent(f"{self._attempts} requests of {self._timeout_s:g} s each")

    def _replies(self, message: bytes) -> Iterator[bytes]:
        """Sends the message under a new number, and yields what answers that number until time is up."""
        deadline = time.monotonic() + self._timeout_s
        self._seq = seq = (self._seq + 1) % protocol.SEQUENCES
        # After trouble the board may hold part of a line, which would spoil this one.
        self._link.write((b"" if self._in_step else b"\n") + protocol.frame(seq, message), deadline)
        self._in_step = False
        buffer = LineBuffer()
        while data := self._link.read(deadline):
            self._heard = True
            for line in buffer.feed(data):
                reply = protocol.unframe(line)
                if reply is None:
                    self.counters.bad_lines += bool(line.strip())
                elif reply[0] != seq:
                    self.counters.stale_replies += 1
                elif reply[1] != message:  # a half-duplex adapter echoes the request
                    self._in_step = True
                    yield reply[1]
            if time.monotonic() >= deadline:
                break
        self.counters.timeouts += 1

    def _silent(self, asked: str) -> LinkError:
        if self._heard:
            return LinkError(
                f"{self._link.name} sends data, but no valid reply to {asked}: check the baud rate "
                f"({self._link.baud}), the protocol and timeout_s"
            )
        return LinkError(
            f"{self._link.name} gave no reply to {asked}: check the board's power, the baud rate "
            f"({self._link.baud}), and that no other program reads the port"
        )

    def _unusable(self, cause: object) -> LinkError:
        return LinkError(f"the board on {self._link.name} cannot be used: {cause}; check its firmware")


def open_native(
    port: str, baud: int, *, timeout_s: float = 1.0, boot_s: float = 5.0, retries: int = 2
) -> Driver:
    """Opens a device or pyserial URL, and identifies the board within `boot_s + 2 * timeout_s`.

    A request then takes at most `(retries + 1) * timeout_s`. A reading is one request, or a few just after a
    change: see `hw.settling`.
    """
    link = Link(port, baud)
    with link.closed_on_error():
        return NativeDriver(link, timeout_s=timeout_s, boot_s=boot_s, retries=retries, patient=True)
