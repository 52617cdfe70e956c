"""The ATmega's I²C master and the bus behind it. Registers and status codes are those of its data sheet."""

from collections.abc import Callable, Sequence

from sim.emulator.atmega import HERTZ, Atmega
from sim.emulator.i2c_parts import I2cPart

SDA, SCL = 18, 19
_TWBR, _TWSR, _TWDR, _TWCR, _VECTOR = 0xB8, 0xB9, 0xBB, 0xBC, 24
_TWINT, _TWEA, _TWSTA, _TWSTO, _TWEN = 0x80, 0x40, 0x20, 0x10, 0x04
_STARTED, _RESTARTED, _ARBITRATION_LOST = 0x08, 0x10, 0x38
_WRITE_ADDRESSED, _WRITTEN, _READ_ADDRESSED, _READ = 0x18, 0x28, 0x40, 0x50
_NOT_ACKNOWLEDGED = 8  # added to any of those four
_FASTEST_HZ = 400_000


class Twi:
    """The ATmega's I²C master. It serves the TWI registers, and moves bytes to and from the `parts`."""

    def __init__(self, chip: Atmega, parts: Sequence[I2cPart]) -> None:
        self._chip, self._parts = chip, parts
        self._held_for = 0.0
        self._steps = 0  # so that one which was given up does not end later
        self._next: Callable[[int], int] | None = None  # takes TWCR, moves a byte, and gives the status
        self._addressed: list[I2cPart] = []
        for register in (_TWBR, _TWSR, _TWDR):
            chip.take_over(register)
        chip.take_over(_TWCR, self._control)
        self.hold_sda(0)
        chip.drive(SCL, True)

    def hold_sda(self, pulses: float) -> None:
        """Has a part hold SDA low, as if in the middle of a byte, for this many pulses of SCL."""
        self._held_for = pulses
        self._chip.drive(SDA, not pulses)

    def scl_pulsed(self) -> None:
        """Counts a pulse that the program has made on the SCL pin itself, towards freeing a held SDA."""
        self.hold_sda(max(self._held_for - 1, 0))

    def _after_bits(self, bits: int, action: Callable[[], None]) -> None:
        """Schedules `action` after this many bit times. It is dropped if the TWI is disabled meanwhile.

        Raises RuntimeError if the bit rate is too fast for the parts.
        """
        data, step = self._chip.data, self._steps
        bit_hz = HERTZ / (16 + 2 * data[_TWBR] * 4 ** (data[_TWSR] & 3))
        if bit_hz > _FASTEST_HZ:
            raise RuntimeError(f"I²C runs at {bit_hz:.0f} Hz, which is too fast for the parts")
        self._chip.after(bits / bit_hz, lambda: action() if step == self._steps else None)

    def _control(self, value: int) -> None:
        """Handles a write to TWCR, which may disable the TWI or begin a stop, a start or the next byte."""
        data = self._chip.data
        goes_on = value & _TWINT  # writing a one clears the flag
        data[_TWCR] = value & ~_TWINT | (0 if goes_on else data[_TWCR] & _TWINT)
        move = self._next
        if not value & _TWEN:
            self._steps += 1
            data[_TWCR], self._next = value & ~_TWINT, None
        elif not goes_on:
            return
        elif value & _TWSTO:
            self._after_bits(1, self._stop)
        elif value & _TWSTA:
            if not self._held_for:  # or it waits for a free bus
                self._after_bits(1, self._start)
        elif move:
            self._after_bits(
                9, lambda: self._report(self._lose_arbitration() if self._held_for else move(value))
            )

    def _report(self, status: int) -> None:
        """Ends a step: puts `status` in TWSR, sets the flag TWINT and raises the interrupt."""
        data = self._chip.data
        data[_TWSR] = status | data[_TWSR] & 3
        data[_TWCR] |= _TWINT
        self._chip.interrupt(_VECTOR)

    def _start(self) -> None:
        status, self._next = _RESTARTED if self._next else _STARTED, self._address
        self._report(status)

    def _stop(self) -> None:
        self._next = None
        self._chip.data[_TWCR] &= ~_TWSTO

    def _lose_arbitration(self) -> int:
        self._next = None
        return _ARBITRATION_LOST

    def _address(self, _control: int) -> int:
        """Sends the address in TWDR to all parts, notes those that answer, and returns the status code."""
        address, reads = divmod(self._chip.data[_TWDR], 2)
        self._addressed = [part for part in self._parts if part.acknowledges(address)]
        self._next = self._read if reads else self._write
        return (_READ_ADDRESSED if reads else _WRITE_ADDRESSED) + _NOT_ACKNOWLEDGED * (not self._addressed)

    def _write(self, _control: int) -> int:
        """Sends the byte in TWDR to the addressed parts, and returns the status code."""
        acknowledged = [part.take(self._chip.data[_TWDR]) for part in self._addressed]
        return _WRITTEN + _NOT_ACKNOWLEDGED * (not any(acknowledged))

    def _read(self, control: int) -> int:
        """Puts the addressed part's next byte in TWDR, and returns the status code."""
        self._chip.data[_TWDR] = self._addressed[0].give() if self._addressed else 0xFF
        return _READ + _NOT_ACKNOWLEDGED * (not control & _TWEA)
