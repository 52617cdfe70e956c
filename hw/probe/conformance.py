"""Whether a board follows the serial protocol in the cases that ordinary polling never meets."""

import time
from collections.abc import Iterator
from dataclasses import replace

from hw.link import Link
from hw.probe.finding import Finding, Status
from hw.protocol import (
    BITS_PER_BYTE,
    MAX_LINE,
    SEQUENCES,
    Identity,
    LineBuffer,
    Measure,
    encode_measure,
    frame,
    unframe,
)

_QUIET_S = 0.3


class _Tester:
    """Sends raw lines to a board, and looks at what it replies."""

    def __init__(self, link: Link, timeout_s: float) -> None:
        self._link = link
        self._timeout_s = timeout_s

    def reply(self, data: bytes, seq: int, extra_s: float = 0) -> bytes:
        """Sends the bytes, and returns the OK or ERR that comes back under `seq`. A timeout gives b''."""
        deadline = time.monotonic() + self._timeout_s + extra_s
        self._link.write(data, deadline)
        buffer = LineBuffer()
        while time.monotonic() < deadline:
            for line in buffer.feed(self._link.read(deadline)):
                if (reply := unframe(line)) and reply[0] == seq and reply[1].startswith((b"OK", b"ERR")):
                    return reply[1]
        return b""

    def accepts(self, data: bytes, seq: int, extra_s: float = 0) -> bool:
        """Sends the bytes, and returns whether the board answers OK under `seq`."""
        return self.reply(data, seq, extra_s).startswith(b"OK")

    def refuses(self, message: bytes, seq: int) -> bool:
        """Frames and sends the message, and returns whether the board answers ERR."""
        return self.reply(frame(seq, message), seq).startswith(b"ERR ")


def _rules(link: Link, identity: Identity, timeout_s: float) -> Iterator[tuple[str, Status, bool]]:
    """Tries each rule of the protocol on the board, and yields (rule, status of a breach, whether kept)."""
    board = _Tester(link, timeout_s)
    yield "speak only when asked", "warn", not link.read(time.monotonic() + _QUIET_S).strip()
    ends = (0, SEQUENCES - 1)
    yield "repeat sequence numbers 0 and 65535", "FAIL", all(board.accepts(frame(n, b"ID"), n) for n in ends)
    yield "allow a CR before the LF", "warn", board.accepts(frame(1, b"ID")[:-1] + b"\r\n", 1)
    yield "ignore a line with a bad CRC", "FAIL", not board.reply(b"2" + frame(3, b"ID")[1:], 2)
    overlong = b"x" * (MAX_LINE + 100) + b"\n"
    wire_s = len(overlong) * BITS_PER_BYTE / link.baud
    yield "recover from an overlong line", "FAIL", board.accepts(overlong + frame(4, b"ID"), 4, wire_s)
    yield "refuse an unknown command", "warn", board.refuses(b"NOTHING", 5)
    sound = Measure(identity.fmin_hz, "dut", identity.level, False, 1)
    impossible: list[tuple[str, Status, Measure]] = [
        ("an unknown load", "FAIL", replace(sound, load="no_such_load")),
        ("a frequency above fmax", "warn", replace(sound, freq_hz=identity.fmax_hz + 1)),
        ("a level that it lacks", "warn", replace(sound, level=identity.levels)),
    ]
    for seq, (what, gravity, request) in enumerate(impossible, 6):
        yield f"refuse {what}", gravity, board.refuses(encode_measure(request), seq)


def check_protocol(link: Link, identity: Identity, timeout_s: float) -> list[Finding]:
    """Tries the protocol's rules on the board. Returns a finding for each breach, or one that all is well."""
    rules = list(_rules(link, identity, timeout_s))
    breaches = [Finding(gravity, "protocol", f"does not {rule}") for rule, gravity, kept in rules if not kept]
    return breaches or [Finding("ok", "protocol", f"keeps all {len(rules)} rules tried")]
