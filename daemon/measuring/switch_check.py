"""Tests the switch's own claim: that what it calls `dut` is the device.

A usual switch has two stages. One chooses an internal load, and the other chooses between that and the
connector. If the second sticks on the inside, every round is perfect, and `dut` reads whichever load was
chosen last: the resting load. A sound device may equal that load too, so likeness only calls for a test:
another load is selected, and the switch is stuck if `dut` follows it.

All is compared in volts, at one frequency and moments apart, so neither a calibration nor drift comes in.
"""

import math
from collections.abc import Callable, Sequence

from daemon.measuring.loads import DEVICE
from hw import Sample
from hw.protocol import UNLOCKED

Volts = tuple[float, ...]

_ALIKE = 0.04  # of the way to the furthest other load, or about 0.06 in Γ. A wider one only costs more tests
_FOLLOWS = 0.25  # of the way between the two loads of a test
# Two loads are fit for a test if they differ by this many times the noise, and by this share of their volts.
_NOISES_APART, _SHARE_APART = 10.0, 0.02
_MOST_TRIED = 3  # loads, since a source that is off or a frozen converter makes them all alike
# While it is stuck: the time between tests if the device reads otherwise again, and if it does not.
_RETEST_S, _RETEST_ANYWAY_S = 10.0, 60.0


def jumped_onto(before: Volts, now: Volts, loads: Sequence[Volts]) -> bool:
    """Says whether the device reads like one of these internal loads, and clearly did not the time before.

    That is how a switch with a binary address looks when one of its lines sticks.
    """
    nearest = min(loads, key=lambda load: math.dist(now, load))
    alike = _ALIKE * max(math.dist(nearest, other) for other in loads)
    return math.dist(now, nearest) <= alike and math.dist(before, nearest) > 2 * alike


class SwitchCheck:
    """Watches the readings of internal loads and of the device, and says when a test is `due`."""

    def __init__(self, *, stuck: bool = False) -> None:
        self.stuck = stuck
        self.due = False
        self._tested_s = -math.inf
        self.forget()

    def forget(self) -> None:
        """Drops all that is known of the loads, as when the board may have been reset or replaced."""
        self._resting: str | None = None
        self._resting_volts: dict[int, Volts] = {}  # by frequency
        self._latest: dict[str, Volts] = {}  # by load
        self._reach = math.inf  # from the resting load to the furthest other
        self._was_inside = False

    def saw_load(self, load: str, freq_hz: int, volts: Volts | None) -> None:
        """Notes that an internal load was selected. `volts` are None if they are of another level."""
        if load != self._resting:
            self._resting, self._resting_volts = load, {}
        self._was_inside = True
        if volts is not None:
            self._resting_volts[freq_hz] = self._latest[load] = volts
            others = (math.dist(volts, other) for name, other in self._latest.items() if name != load)
            self._reach = max(others, default=math.inf)

    def load_to_read_before(self, freq_hz: int) -> str | None:
        """Names the resting load if it must be read at this frequency before the device is.

        The device's first reading could not otherwise be compared with it. Returns None if there is no need.
        """
        return self._resting if self._was_inside and freq_hz not in self._resting_volts else None

    def saw_device(self, freq_hz: int, volts: Volts, now: float) -> None:
        """Calls for a test if this reading contradicts what is believed of the switch."""
        self._was_inside, resting = False, self._resting_volts.get(freq_hz)
        alike = resting is not None and math.dist(volts, resting) <= _ALIKE * self._reach
        if not self.stuck:
            self.due |= alike
        elif resting or not self._resting_volts:
            self.due |= now - self._tested_s >= (_RETEST_ANYWAY_S if alike else _RETEST_S)

    def test(self, loads: Sequence[str], read: Callable[[str], Sample | None], now: float) -> None:
        """Tests the switch, and sets `stuck`. With no evidence either way, that stays as it is.

        `read` measures one of the board's `loads` or the device, and gives None for a refusal.
        """
        self.due, self._tested_s = False, now
        follows = self._device_follows(loads, read) if len(loads) > 1 else False
        self._was_inside = False
        if follows is None:
            self._resting_volts = {}  # or each reading would call for the same test again
        else:
            self.stuck = follows

    def _device_follows(self, loads: Sequence[str], read: Callable[[str], Sample | None]) -> bool | None:
        """Selects two unlike internal loads in turn, and says whether the device then reads like each.

        Returns None if the readings fail, or no two loads differ enough to tell.
        """

        def volts_of(load: str) -> Volts | None:
            sample = read(load)
            return sample.volts if sample and not sample.flags & UNLOCKED else None

        resting = self._resting or loads[0]
        first, again, device = volts_of(resting), volts_of(resting), volts_of(DEVICE)
        if not (first and again and device):
            return None
        least_apart = max(_NOISES_APART * math.dist(first, again), _SHARE_APART * math.hypot(*first))
        others = [load for load in loads if load != resting]
        others.sort(key=lambda load: -math.dist(first, self._latest.get(load, first)))
        for load in others[:_MOST_TRIED]:
            if (second := volts_of(load)) and (apart := math.dist(first, second)) > least_apart:
                if not (then := volts_of(DEVICE)):
                    return None
                return max(math.dist(device, first), math.dist(then, second)) < _FOLLOWS * apart
        return None
