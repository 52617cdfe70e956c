"""Wires the emulated ATmega to its parts as docs/board/build.md does, and the parts to a simulated board."""

from collections import deque
from collections.abc import Sequence

from hw.protocol import BITS_PER_BYTE, SEQUENCES, LineBuffer, frame, unframe
from sim.board import Board
from sim.emulator.atmega import Atmega
from sim.emulator.building import SWITCH_PINS, Program
from sim.emulator.i2c_parts import Ads1115, Mcp9808
from sim.emulator.spi_parts import Adf4351, Pe4302
from sim.emulator.twi import SCL, Twi

_ATTENUATOR_LE, _MUXOUT, _SOURCE_CE, _SOURCE_LE = 7, 8, 9, 10
_REFERENCE_HZ = 25_000_000
_STRONGEST_DBM = 5  # from the ADF4351; with no attenuation, that is the simulated board's level 0
_BYTE_S = BITS_PER_BYTE / 115200
_BOOT_S = 0.45
_SLICE_S = 0.0005
_SILENT_S = 2.0  # with no use of the ADC or the UART; a request that is still unanswered then was lost


class Assembly:
    """An emulated microcontroller, wired to its parts and through those to a simulated board.

    Time passes only in `run`, and faults are made by setting the parts' attributes.
    """

    def __init__(self, program: Program, board: Board) -> None:
        self.board = board
        self.chip = chip = Atmega(program)
        self.source = Adf4351(chip, _REFERENCE_HZ, lambda high: chip.drive(_MUXOUT, high))
        self.attenuator = Pe4302(chip)
        self.adc = Ads1115(chip, 0x48, self._detector_volts)
        self.thermometer = Mcp9808(chip, 0x18, lambda: board.temp_c)
        self.i2c = Twi(chip, [self.adc, self.thermometer])
        self._ports = [load for load in board.identity.loads if load != "dark"]
        self._to_board: deque[int] = deque()
        self._request_lines, self._to_host = LineBuffer(), bytearray()
        self._unanswered, self._active_s = 0, 0.0
        chip.on_pin, chip.on_spi, chip.on_uart = self._pin_changed, self._shift, self._on_uart_byte
        chip.run(_BOOT_S)

    @property
    def is_busy(self) -> bool:
        """Whether bytes are on their way to the board, or it owes a reply."""
        return bool(self._to_board) or (
            self._unanswered > 0 and self.chip.seconds < self._active_s + _SILENT_S
        )

    @property
    def load(self) -> str:
        """The load that the switch's pins select."""
        address = sum(bool(self.chip.output(pin)) << bit for bit, pin in enumerate(SWITCH_PINS))
        return self._ports[address]

    def close(self) -> None:
        self.chip.close()

    def reset(self) -> None:
        """Resets the microcontroller alone, and lets it start."""
        self.chip.reset()
        self._unanswered = 0
        self.chip.run(_BOOT_S)

    def send(self, data: bytes) -> None:
        """Puts the host's bytes on the wire, which delivers them at 115200 baud."""
        if not self.is_busy:
            self._unanswered = 0
        if data and not self._to_board:
            self.chip.after(_BYTE_S, self._deliver)
        self._to_board.extend(data)
        self._unanswered += sum(unframe(line) is not None for line in self._request_lines.feed(data))

    def run(self) -> bytes:
        """Lets half a millisecond pass, and returns the lines that the board has ended in it."""
        self.chip.run(_SLICE_S)
        end = self._to_host.rfind(b"\n") + 1
        lines, self._to_host = bytes(self._to_host[:end]), self._to_host[end:]
        return lines

    def exchange(self, messages: Sequence[bytes], window: int = 1) -> list[bytes]:
        """Sends these messages with `window` of them in flight, and returns the replies, unframed.

        The host has no delay. Raises RuntimeError if a reply is missing or out of order.
        """
        replies: list[bytes] = []
        sent = 0
        while len(replies) < len(messages):
            while sent < min(len(replies) + window, len(messages)):
                self.send(frame(sent % SEQUENCES, messages[sent]))
                sent += 1
            if not self.is_busy:
                raise RuntimeError(f"the board does not answer {messages[len(replies)]!r}")
            for line in self.run().splitlines():
                seq, reply = unframe(line) or (None, line)
                if seq != len(replies) % SEQUENCES:
                    raise RuntimeError(f"the reply to request {len(replies)} is lost, and {line!r} came")
                replies.append(reply)
        return replies

    def _deliver(self) -> None:
        """Hands the host's next byte to the UART, and schedules the one after it."""
        self._active_s = self.chip.seconds
        self.chip.receive(self._to_board.popleft())
        if self._to_board:
            self.chip.after(_BYTE_S, self._deliver)

    def _on_uart_byte(self, byte: int) -> None:
        """Queues a byte that the program has sent. The end of a line counts as an answer."""
        self._active_s = self.chip.seconds
        self._to_host.append(byte)
        if byte == ord("\n"):
            self._unanswered -= 1

    def _shift(self, byte: int) -> None:
        """Clocks a byte of SPI into the source and the attenuator. Raises RuntimeError if a latch is open."""
        if self.chip.output(_SOURCE_LE) or self.chip.output(_ATTENUATOR_LE):
            raise RuntimeError("a latch is open while the shared SPI bus is clocked")
        self.source.shift(byte)
        self.attenuator.shift(byte)

    def _pin_changed(self, pin: int, level: bool | None) -> None:
        """Passes a change of one of the program's output pins to the part that is wired to it."""
        if pin == _SOURCE_LE and level:
            self.source.latch()
        elif pin == _ATTENUATOR_LE and level:
            self.attenuator.latch()
        elif pin == _SOURCE_CE:
            self.source.enable(bool(level))  # it has a pull-down
        elif pin == SCL and level is False:
            self.i2c.scl_pulsed()

    def _detector_volts(self) -> Sequence[float]:
        """Returns the volts at the ADC's inputs, as the source, the attenuator and the switch are set now.

        The board is read afresh for each conversion, so no noise is common to the four of a reading.
        """
        self._active_s = self.chip.seconds
        board, tone, (low_hz, high_hz) = self.board, self.source.tone, self.board.band_hz
        down_db = _STRONGEST_DBM - tone.dbm + self.attenuator.db if tone else 0.0
        # The board has only its own levels, each with its error. The nearest is scaled by what is left over.
        level = min(round(down_db / board.config.level_db), board.config.levels - 1)
        share = 10 ** ((level * board.config.level_db - down_db) / 10) if tone else 0.0
        freq_hz = min(max((tone or self.source).freq_hz, low_hz), high_hz)
        gains, board.gains = board.gains, [gain * share for gain in board.gains]
        try:
            return (*board.measure(freq_hz, self.load, level=level, average=1).volts, 0.0)
        finally:
            board.gains = gains
