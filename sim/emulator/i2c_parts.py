"""Models of the ADS1115 converter and the MCP9808 thermometer, as the I²C bus sees them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from sim.emulator.atmega import Atmega

_GENERAL_CALL = 0


class I2cPart(ABC):
    """A part with registers of 16 bits. A write's first byte points to one, and its next two fill it."""

    def __init__(self, chip: Atmega, address: int) -> None:
        self.connected = True
        self._chip, self._address = chip, address
        self.power_up()

    def power_up(self) -> None:
        """Forgets everything, including a transfer that is under way."""
        self._pointer = 0
        self._called: int | None = None
        self._taken: list[int] = []
        self._to_give: list[int] = []

    def acknowledges(self, address: int) -> bool:
        """Begins a transfer to `address`, and returns whether this part answers to it."""
        self._called, self._taken, self._to_give = address, [], []
        return self.connected and address == self._address

    def take(self, byte: int) -> bool:
        """Takes a byte that the master writes, and returns whether the part acknowledges it."""
        if self._called is None or not self.connected:
            return False
        self._taken.append(byte)
        match self._taken:
            case [pointer]:
                self._pointer = pointer
            case [pointer, high, low]:
                self._store(pointer, high << 8 | low)
        return True

    def give(self) -> int:
        """Returns the next byte of the selected register, high byte first, for the master to read."""
        if self._called is None or not self.connected:
            return 0xFF  # from the pull-up
        self._to_give = self._to_give or list(self._fetch(self._pointer).to_bytes(2))
        return self._to_give.pop(0)

    @abstractmethod
    def _store(self, pointer: int, value: int) -> None: ...

    @abstractmethod
    def _fetch(self, pointer: int) -> int: ...


class Ads1115(I2cPart):
    """The ADS1115 converter in single-shot mode. Until a conversion ends, it gives the previous result."""

    _RATES = (8, 16, 32, 64, 128, 250, 475, 860)
    _RANGES_V = (6.144, 4.096, 2.048, 1.024, 0.512, 0.256, 0.256, 0.256)
    _PAIRS = ((0, 1), (0, 3), (1, 3), (2, 3))
    _WAKING_S = 25e-6

    def __init__(self, chip: Atmega, address: int, inputs: Callable[[], Sequence[float]]) -> None:
        self.clock = 1.0  # of the nominal rate; the data sheet allows 0.9 to 1.1
        self._inputs = inputs
        super().__init__(chip, address)

    def power_up(self) -> None:
        super().power_up()
        self.hung = False  # no conversion ends
        self._registers = [0x0000, 0x0583, 0x8000, 0x7FFF]
        self._conversion: object | None = None

    def acknowledges(self, address: int) -> bool:
        return super().acknowledges(address) or (self.connected and address == _GENERAL_CALL)

    def take(self, byte: int) -> bool:
        """Takes a byte as any part does, but also acknowledges a general call, whose 0x06 resets it."""
        if self._called != _GENERAL_CALL:
            return super().take(byte)
        if byte == 0x06:
            self.power_up()
        return True

    def _fetch(self, pointer: int) -> int:
        return self._registers[pointer & 3] | (pointer & 3 == 1 and self._conversion is None) << 15

    def _store(self, pointer: int, value: int) -> None:
        """Writes a register. Setting the configuration's top bit starts a conversion, unless one is running.

        Raises NotImplementedError for the continuous mode.
        """
        if pointer & 3 > 1:
            self._registers[pointer & 3] = value
        elif pointer & 3 == 1:
            if not value >> 8 & 1:
                raise NotImplementedError("the ADS1115's continuous mode is not modelled")
            self._registers[1] = value & 0x7FFF
            if value >> 15 and self._conversion is None:
                self._convert(value)

    def _convert(self, config: int) -> None:
        """Starts a conversion with these settings, whose result is stored once its time has passed.

        The input is sampled at the start, which is the worst for a program that starts too soon.
        """
        inputs, choice = self._inputs(), config >> 12 & 7
        volts = (
            inputs[choice - 4]
            if choice >= 4
            else inputs[self._PAIRS[choice][0]] - inputs[self._PAIRS[choice][1]]
        )
        code = max(-32768, min(round(32768 * volts / self._RANGES_V[config >> 9 & 7]), 32767))
        self._conversion = this = object()

        def end() -> None:
            if self._conversion is this and not self.hung:
                self._registers[0], self._conversion = code & 0xFFFF, None

        self._chip.after(self._WAKING_S + 1 / (self.clock * self._RATES[config >> 5 & 7]), end)


class Mcp9808(I2cPart):
    """The MCP9808 thermometer. It converts all the time, and reads 0 °C until its first conversion ends."""

    _CONVERSION_S = 0.25

    def __init__(self, chip: Atmega, address: int, temp_c: Callable[[], float]) -> None:
        self._temp_c = temp_c
        super().__init__(chip, address)

    def power_up(self) -> None:
        super().power_up()
        self._registers = {1: 0x0000, 5: 0x0000, 6: 0x0054, 7: 0x0400}
        self._convert(self._registers)

    def _convert(self, registers: dict[int, int]) -> None:
        """Schedules the next conversion, which repeats until a power-up replaces these `registers`."""

        def end() -> None:
            if registers is not self._registers:  # it has been reset since
                return
            if not registers[1] & 0x0100:  # shut down
                sixteenths = round(16 * self._temp_c())
                # The three alerts compare it with limits that are all 0 °C after a reset.
                alerts = (sixteenths >= 0) << 15 | (sixteenths > 0) << 14 | (sixteenths < 0) << 13
                registers[5] = alerts | sixteenths & 0x1FFF
            self._convert(registers)

        self._chip.after(self._CONVERSION_S, end)

    def _fetch(self, pointer: int) -> int:
        return self._registers.get(pointer, 0)

    def _store(self, pointer: int, value: int) -> None:
        if pointer == 1:
            self._registers[1] = value & 0x07FF
