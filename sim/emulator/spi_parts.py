"""Models of the ADF4351 synthesizer and the PE4302 attenuator: shift registers with a latch each."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

from sim.emulator.atmega import Atmega


def _bits(word: int, highest: int, lowest: int) -> int:
    """Returns the field of `word` from bit `highest` down to bit `lowest`, both included."""
    return word >> lowest & (1 << highest - lowest + 1) - 1


class Tuning(NamedTuple):
    """What an ADF4351's registers ask of it."""

    freq_hz: Fraction
    band_choice_s: float


def tuning_of(registers: Sequence[int], reference_hz: int) -> Tuning:
    """Decodes R0 to R5. Raises ValueError, with the limit's name, if they break one of the data sheet's."""
    r0, r1, r2, r3, r4, r5 = registers
    whole, frac, mod = _bits(r0, 30, 15), _bits(r0, 14, 3), _bits(r1, 14, 3)
    r_counter, band_divider, divider = _bits(r2, 23, 14), _bits(r4, 19, 12), 2 ** _bits(r4, 22, 20)
    if mod < 2 or not r_counter or not band_divider:
        raise ValueError("a divider is not set")
    pfd_hz = Fraction(reference_hz * (1 + _bits(r2, 25, 25)), r_counter * (1 + _bits(r2, 24, 24)))
    vco_hz = pfd_hz * (whole + Fraction(frac, mod)) * (1 if _bits(r4, 23, 23) else divider)
    slack_hz, is_8_9 = pfd_hz / 4095, _bits(r1, 27, 27)
    limits = {
        "the registers' addresses": [word & 7 for word in registers] == list(range(6)),
        "FRAC": frac < mod,
        "INT": whole >= (75 if is_8_9 else 23),
        "the prescaler": is_8_9 or vco_hz <= 3_600_000_000,
        "the VCO's range": 2_200_000_000 - slack_hz <= vco_hz <= 4_400_000_000 + slack_hz,
        "the output's divider": divider <= 64,
        "the PFD's frequency": pfd_hz <= 32_000_000,
        "the band clock": pfd_hz / band_divider <= (500_000 if _bits(r3, 23, 23) else 125_000),
        "the loop's polarity, pump and counters": _bits(r2, 6, 6) and not _bits(r2, 4, 3),
        "R5's reserved bits": _bits(r5, 20, 19) == 3,
    }
    if broken := [name for name, kept in limits.items() if not kept]:
        raise ValueError(", ".join(broken))
    return Tuning(vco_hz / divider, float(10 * band_divider / pfd_hz))


class Tone(NamedTuple):
    freq_hz: float
    dbm: float


class Adf4351:
    """The ADF4351 synthesizer, which retunes when R0 is written.

    While it chooses its VCO's band, its lock detector shows the old state.
    """

    _MUTED_DBM = -40.0
    _DETUNED = 0.99  # assumed, of a loop that has not locked

    def __init__(self, chip: Atmega, reference_hz: int, muxout: Callable[[bool], None]) -> None:
        self.connected = True  # its three inputs; if not, it goes on as it was
        self.has_reference = True
        self.lock_s = 300e-6  # assumed: it depends on the module's loop filter
        self.reference_hz = reference_hz
        self._chip, self._muxout = chip, muxout
        self._enabled = False
        self.power_up()

    def power_up(self) -> None:
        """Clears the registers and the tuning, as a loss of power does."""
        self._shifted, self._registers = 0, [0] * 6
        self._tuning: Tuning | None = None
        self._lose_lock()

    @property
    def freq_hz(self) -> float:
        """The frequency to which it was last tuned, or 0 if it has no valid tuning."""
        return float(self._tuning.freq_hz) if self._tuning else 0.0

    @property
    def tone(self) -> Tone | None:
        """The frequency and power at the output, or None if the VCO is off."""
        if self._tuning is None or not self._is_running:
            return None
        r4 = self._registers[4]
        muted = not _bits(r4, 5, 5) or (_bits(r4, 10, 10) and not self._shows_lock)
        freq_hz = self.freq_hz * (1 if self._locked else self._DETUNED)
        return Tone(freq_hz, self._MUTED_DBM if muted else -4 + 3 * _bits(r4, 4, 3))

    @property
    def _is_powered(self) -> bool:
        return self._enabled and not _bits(self._registers[2], 5, 5)

    @property
    def _is_running(self) -> bool:
        return self._is_powered and not _bits(self._registers[4], 11, 11)

    def enable(self, high: bool) -> None:
        """Sets the level of the chip-enable pin, CE."""
        self._enabled = high
        self._update_lock_and_muxout()

    def shift(self, byte: int) -> None:
        """Clocks a byte into the 32-bit shift register."""
        if self.connected:
            self._shifted = (self._shifted << 8 | byte) & 0xFFFFFFFF

    def latch(self) -> None:
        """Stores the shifted word in the register that its lowest three bits name. R0 starts a retuning."""
        if not self.connected or (address := self._shifted & 7) > 5:
            return
        self._registers[address] = self._shifted
        if address == 0:
            self._retune()
        self._update_lock_and_muxout()

    def _retune(self) -> None:
        """Decodes the registers, and schedules the loss and return of lock. Invalid ones stop the output."""
        try:
            self._tuning = tuning = tuning_of(self._registers, self.reference_hz)
        except ValueError:
            self._tuning = None
            self._lose_lock()
            return
        self._locked = False
        self._attempt = this = object()

        def show(locked: bool) -> None:
            if self._attempt is this:
                self._locked = self._shows_lock = locked and self.has_reference
                self._drive_muxout()

        self._chip.after(tuning.band_choice_s, lambda: show(False))
        self._chip.after(tuning.band_choice_s + self.lock_s, lambda: show(True))

    def _lose_lock(self) -> None:
        self._locked = self._shows_lock = False
        self._attempt = object()
        self._drive_muxout()

    def _update_lock_and_muxout(self) -> None:
        if self._is_running:
            self._drive_muxout()
        else:
            self._lose_lock()

    def _drive_muxout(self) -> None:
        """Sets the MUXOUT pin as R2 selects. Undriven, it is taken to float high, the worse case."""
        levels = {1: True, 2: False, 6: self._shows_lock} if self._is_powered else {}
        self._muxout(levels.get(_bits(self._registers[2], 28, 26), True))


class Pe4302:
    """The PE4302 step attenuator, with six bits of 16 dB down to 0.5 dB. It powers up with none set."""

    _SHORTEST_PERIOD_S = 1 / 25e3

    def __init__(self, chip: Atmega) -> None:
        self.connected = True
        self._chip = chip
        self.power_up()

    def power_up(self) -> None:
        self.db, self._shifted, self._latched_s = 0.0, 0, -math.inf

    def shift(self, byte: int) -> None:
        self._shifted = byte & 0x3F

    def latch(self) -> None:
        """Applies the shifted attenuation. Raises RuntimeError if latched faster than the part allows."""
        if self._chip.seconds - self._latched_s < self._SHORTEST_PERIOD_S:
            raise RuntimeError("the PE4302 is switched faster than 25 kHz")
        if self.connected:
            self.db, self._latched_s = self._shifted / 2, self._chip.seconds
