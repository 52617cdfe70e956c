"""What the simulated board says, in either protocol: bytes in, lines out, and no I/O."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from hw import protocol
from hw.protocol import LineBuffer, Measure, ProtocolError
from sim.board import Board, Unsupported

_LABELS: dict[bool | str, str] = {False: "", True: "A{pin}:", "numbers": "{pin}: "}


class Reply(NamedTuple):
    line: bytes
    busy_s: float  # spent settling and converting before the line can be sent


class NativeFirmware:
    """Firmware that answers the native protocol's ID and MEAS. It calls `announce` before each reading."""

    period_s = None  # it speaks only when asked

    def __init__(self, board: Board, announce: Callable[[Measure], None]) -> None:
        self._board = board
        self._announce = announce
        self._buffer = LineBuffer()
        self._setting: tuple[int, str, int, bool] | None = None

    def feed(self, data: bytes) -> Iterator[Reply]:
        """Takes the host's bytes, and yields a reply to each whole request. A damaged frame gets none."""
        for line in self._buffer.feed(data):
            if request := protocol.unframe(line):
                seq, message = request
                answer, busy_s = self._answer(message)
                yield Reply(protocol.frame(seq, answer), busy_s)

    def _answer(self, message: bytes) -> tuple[bytes, float]:
        """Returns the unframed answer to a request, which may be an ERR, and the seconds that it takes."""
        if message == b"ID":
            return protocol.encode_identity(self._board.identity, self._board.config.lsb_nv), 0
        if message.partition(b" ")[0] != b"MEAS":
            return b"ERR command expected ID or MEAS", 0
        try:
            return self._measure(protocol.decode_measure(message))
        except ProtocolError as error:
            return f"ERR syntax {error}".encode(), 0
        except Unsupported as error:
            return f"ERR {error.word} {error}".encode(), 0

    def _measure(self, request: Measure) -> tuple[bytes, float]:
        """Takes a reading. Returns it encoded, and the seconds spent in settling and converting."""
        self._announce(request)
        config = self._board.config
        sample = self._board.measure(
            request.freq_hz, request.load, level=request.level, step=request.step, average=request.average
        )
        before, self._setting = self._setting, (request.freq_hz, request.load, request.level, request.step)
        busy_s = config.settle_s * (self._setting != before) + config.conversion_s * request.average
        return protocol.encode_sample(sample, config.lsb_nv), busy_s


class LinesFirmware:
    """Firmware that only prints readings of the device as lines: every `period_s`, or on a query."""

    def __init__(self, board: Board, announce: Callable[[Measure], None]) -> None:
        self._board = board
        self._announce = announce
        self._style = board.config.lines
        self._partial_query = b""
        self.period_s = None if self._style.query else self._style.period_s

    def feed(self, data: bytes) -> Iterator[Reply]:
        """Takes the host's bytes, and yields a line for each query in them, if a query is set."""
        if self._style.query:
            query = self._style.query.encode()
            *asked, rest = (self._partial_query + data).split(query)
            self._partial_query = rest[-len(query) :]
            for _ in asked:
                yield self.print_line()

    def print_line(self) -> Reply:
        """Reads the device, and returns its counts as a line in the configured style."""
        board, style = self._board, self._style
        self._announce(Measure(style.freq_hz, "dut", board.identity.level, False, style.average))
        volts = board.measure(style.freq_hz, average=style.average).volts
        counts = [
            round(volts[int(name[1]) - 1] * 1e9 / board.config.lsb_nv)
            for name in style.columns
            if int(name[1]) <= len(volts)
        ]
        fields = [_LABELS[style.labels].format(pin=pin) + str(count) for pin, count in enumerate(counts)]
        return Reply(
            f"{style.separator.join(fields)}\r\n".encode(), board.config.conversion_s * style.average
        )
