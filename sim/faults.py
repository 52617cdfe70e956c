"""What can go wrong on the wire."""

import random
from dataclasses import dataclass

BANNER = b"\x00\xff\r\nsixport simulator, build 1\r\nready\r\n"
_MODEM_PROBE = b"AT+GCAP\r~\x00x\xf0~"
_ENDLESS = b"0123456789 ,*OK-" * 256


@dataclass(slots=True)
class Faults:
    """The faults of a simulated link, any of which may be changed at any time.

    Those from `bit_flip` to `modem_probe`, and the two losses, are probabilities for each line.
    """

    seed: int = 0
    bit_flip: float = 0.0
    half_line: float = 0.0
    endless_line: float = 0.0
    late_reply: float = 0.0
    banner: float = 0.0
    modem_probe: float = 0.0
    silent: bool = False
    reset_on_open: bool = False
    boot_s: float = 0.3
    lost_request: float = 0.0
    lost_reply: float = 0.0
    holds: int | None = None  # the requests that the board can really hold unanswered; by default, any number


class Wire:
    """A link that damages, delays and loses its traffic at random, as the `Faults` say."""

    def __init__(self) -> None:
        self._seed = 0
        self._rng = random.Random(self._seed)
        self._held = b""

    def to_board(self, data: bytes, faults: Faults) -> bytes:
        """Returns what reaches the board of a request: all of it, nothing, or a modem's probe and then it."""
        if self._strikes(faults.lost_request, faults):
            return b""
        return _MODEM_PROBE + data if self._strikes(faults.modem_probe, faults) else data

    def to_host(self, line: bytes, faults: Faults) -> bytes:
        """Returns what reaches the host now: any reply that was held back, then what is left of this line.

        The `faults` may damage or lose the line, or hold it back until the next call.
        """
        if self._strikes(faults.bit_flip, faults):
            damaged = bytearray(line)
            damaged[self._rng.randrange(len(line))] ^= 1 << self._rng.randrange(8)
            line = bytes(damaged)
        if self._strikes(faults.half_line, faults):
            line = line[: self._rng.randrange(1, len(line) - 1)]
        if self._strikes(faults.endless_line, faults):
            line = _ENDLESS
        if self._strikes(faults.banner, faults):
            line = BANNER + line
        if self._strikes(faults.lost_reply, faults):
            line = b""
        # A late reply comes at the worst moment: just when the host awaits the next one.
        overdue, self._held = self._held, b""
        if self._strikes(faults.late_reply, faults):
            self._held, line = line, b""
        return overdue + line

    def _strikes(self, probability: float, faults: Faults) -> bool:
        """Draws whether a fault of this probability happens. A change of `faults.seed` reseeds the draws."""
        if faults.seed != self._seed:
            self._seed = faults.seed
            self._rng.seed(faults.seed)
        return probability > 0 and self._rng.random() < probability
