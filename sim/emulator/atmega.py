"""An ATmega328P at 16 MHz, as on an Uno: its clock, its pins by their Arduino numbers, its SPI and its UART.

simavr runs the instructions, the timers and the UART. Its SPI and I²C do not keep the bit rates that the
program sets, so those registers are served here and in `twi`. Registers have their data sheet's names.
"""

import ctypes
import heapq
import itertools
from collections.abc import Callable
from functools import partial

from sim.emulator.building import Program

HERTZ = 16_000_000
SCK, MOSI = 13, 11
_RAM_START, _RAM_END, _UNUSED_RAM = 0x100, 0x900, 0xA5
_CRASHED, _UART_SENT = -1, 0x100
# Each port's pins, by the address of its PINx. DDRx and PORTx have the next two addresses.
_PORTS = {0x29: range(8), 0x23: range(8, 14), 0x26: range(14, 20)}
_SPCR, _SPSR, _SPDR = 0x4C, 0x4D, 0x4E
_SPI_FORMAT, _SPI_MASTER_MODE_0, _SPIF = 0x7C, 0x50, 0x80  # SPE and MSTR set; DORD, CPOL and CPHA clear


class _Core(ctypes.Structure):
    _fields_ = (
        ("cycle", ctypes.c_uint64),
        ("data", ctypes.POINTER(ctypes.c_uint8)),
        ("written", ctypes.c_uint8),
    )


class Atmega:
    """An emulated ATmega328P that runs one program. Set its `on_` attributes to what is wired to it."""

    def __init__(self, program: Program) -> None:
        self.on_pin: Callable[[int, bool | None], None] = lambda pin, level: None  # None: no longer driven
        self.on_spi: Callable[[int], None] = lambda byte: None
        self.on_uart: Callable[[int], None] = lambda byte: None
        self._library = library = ctypes.PyDLL(str(program.core))
        library.core_open.restype = ctypes.POINTER(_Core)
        library.core_run.argtypes = (ctypes.POINTER(_Core), ctypes.c_uint64)
        self._handle = library.core_open(program.flash, len(program.flash), HERTZ)
        self._core = self._handle.contents
        self.data = self._core.data
        self._stack_from = _RAM_START + program.variables
        self._timers: list[tuple[int, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._handlers: dict[int, Callable[[int], None]] = {_UART_SENT: lambda byte: self.on_uart(byte)}
        self._outputs: dict[int, bool | None] = dict.fromkeys(range(20))
        self._inputs = dict.fromkeys(_PORTS, 0)
        for pins in _PORTS:
            self.take_over(pins)
            for register in (pins + 1, pins + 2):
                self.take_over(register, partial(self._write_port, pins, register))
        self.take_over(_SPSR)
        self.take_over(_SPDR, self._start_spi)
        self.reset()

    @property
    def seconds(self) -> float:
        """The emulated time, from the count of clock cycles."""
        return int(self._core.cycle) / HERTZ

    @property
    def spare_ram(self) -> int:
        """The bytes above the variables that the stack has never reached."""
        return len(list(itertools.takewhile(_UNUSED_RAM.__eq__, self.data[self._stack_from : _RAM_END])))

    def close(self) -> None:
        self._library.core_close(self._handle)

    def reset(self) -> None:
        """Starts the program again, with no pin driven."""
        self._library.core_reset(self._handle)
        for address in range(self._stack_from, _RAM_END):
            self.data[address] = _UNUSED_RAM
        for pins in _PORTS:
            self._write_port(pins, pins + 1, 0)

    def take_over(self, address: int, on_write: Callable[[int], None] | None = None) -> None:
        """Makes a register plain memory. With `on_write`, what the program writes goes there instead."""
        self._library.core_take_over(self._handle, address, on_write is not None)
        if on_write:
            self._handlers[address] = on_write

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        """Schedules `action` for this much emulated time from now. `run` calls it."""
        heapq.heappush(self._timers, (self._core.cycle + round(seconds * HERTZ), next(self._order), action))

    def interrupt(self, number: int) -> None:
        """Raises the interrupt with this vector number."""
        self._library.core_interrupt(self._handle, number)

    def receive(self, byte: int) -> None:
        """Hands one byte to the UART's receiver."""
        self._library.core_receive(self._handle, byte)

    def output(self, pin: int) -> bool | None:
        """Returns the level to which the program drives this pin, or None if the pin is an input."""
        return self._outputs[pin]

    def drive(self, pin: int, high: bool) -> None:
        """Sets the level that an input reads."""
        for address, pins in _PORTS.items():
            if pin in pins:
                mask = 1 << pins.index(pin)
                self._inputs[address] = self._inputs[address] & ~mask | mask * high
                self._update_pin_register(address)

    def run(self, seconds: float) -> None:
        """Runs the program and its callbacks for this emulated time. Raises RuntimeError on a crash."""
        core, timers, run = self._core, self._timers, self._library.core_run
        end = core.cycle + round(seconds * HERTZ)
        while core.cycle < end:
            event = run(self._handle, min(end, timers[0][0]) if timers else end)
            if event == _CRASHED:
                raise RuntimeError(f"the emulated program crashed after {self.seconds:.6f} s")
            if event:
                self._handlers[event](core.written)
            while timers and timers[0][0] <= core.cycle:
                heapq.heappop(timers)[2]()

    def _update_pin_register(self, address: int) -> None:
        """Sets the PINx at `address` to the levels of its port's outputs and inputs."""
        driven = self.data[address + 1]
        self.data[address] = self.data[address + 2] & driven | self._inputs[address] & ~driven

    def _write_port(self, address: int, register: int, value: int) -> None:
        """Stores a write to a port's DDRx or PORTx, and calls `on_pin` for each pin that changes."""
        self.data[register] = value
        self._update_pin_register(address)
        driven, high = self.data[address + 1], self.data[address + 2]
        for bit, pin in enumerate(_PORTS[address]):
            level = bool(high >> bit & 1) if driven >> bit & 1 else None
            if level != self._outputs[pin]:
                self._outputs[pin] = level
                self.on_pin(pin, level)

    def _start_spi(self, byte: int) -> None:
        """Begins to send a byte at the programmed bit rate. Raises RuntimeError if SPI is set up wrongly."""
        control = self.data[_SPCR]
        if control & _SPI_FORMAT != _SPI_MASTER_MODE_0 or None in (self.output(SCK), self.output(MOSI)):
            raise RuntimeError(
                "the parts need SPI in mode 0, highest bit first, with SCK and MOSI as outputs"
            )
        self.data[_SPSR] &= ~_SPIF
        cycles_per_bit = (4, 16, 64, 128)[control & 3] >> (self.data[_SPSR] & 1)
        self.after(8 * cycles_per_bit / HERTZ, partial(self._end_spi, byte))

    def _end_spi(self, byte: int) -> None:
        """Flags the transfer as complete, and hands its byte to `on_spi`."""
        self.data[_SPSR] |= _SPIF
        self.on_spi(byte)
