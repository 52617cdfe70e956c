"""Decides when the poller makes a round of the internal loads, and what it reads in one.

A round reads each load at up to three frequencies. Rounds come at the longest spacing unless one is wanted,
and then at the shortest, which keeps them within `LINK_SHARE` of the link's time. The device's readings go on
between a round's loads, unless the round is urgent: the first after `begin_afresh`, or one long overdue.
"""

import logging
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import NamedTuple

from calib import Calibration, Capture
from calib.capture import DARK
from calib.measure.tracking.round import FEWEST_LOADS
from daemon.measuring.loads import LoadRequest, capture_of, switchable
from daemon.measuring.switch_check import Volts, jumped_onto
from hw import Identity, Sample

log = logging.getLogger(__name__)

LINK_SHARE = 0.04  # leaves room under the promised 5 %
_FREQUENCIES = 3  # in one round
_GOLDEN = (math.sqrt(5) - 1) / 2  # steps of this share of the band cover it evenly at every scale
# The longest time between rounds, as a multiple of the shortest, by whether there is a thermometer.
_LONGEST = {True: 15, False: 4}
_YEAR_S = 365 * 86400


class RoundTaken(NamedTuple):
    """A finished round, for the main loop. `cal` is the id of the calibration for which it was made."""

    cal: str
    capture: Capture | None  # None if the board refused every reading
    time_s: float
    valid_s: float  # for how long it counts as a check, should the next ones fail
    board: Identity


def trackable_loads(calibration: Calibration, board: Identity) -> dict[str, str]:
    """Maps the loads that a round reads, in order, from the calibration's names to the board's.

    It is empty if the calibration is of another board, or the two share too few loads to track with.
    """
    own, known = switchable(board), calibration.references.loads if calibration.references else ()
    other = calibration.board_serial not in (None, board.serial) or calibration.detectors != board.detectors
    if other or len(set(own) & set(known)) < FEWEST_LOADS:
        return {}
    names = [name for name in own if name in known]
    if DARK in own:
        # After a load, which keeps a foreign wave out, and before the one that the switch will rest on.
        names.insert(-1, DARK)
    return {name: own[name] for name in names}


Step = tuple[str, LoadRequest]  # with the load's name in the calibration


@dataclass
class _Underway:
    """A round in progress: its steps, and the answers so far."""

    cal: str
    board: Identity
    steps: list[Step]
    urgent: bool
    epoch: int

    def __post_init__(self) -> None:
        self.todo = deque(self.steps)
        self.asked: list[Step] = []  # and not yet answered
        self.rows: list[tuple[str, LoadRequest, Sample]] = []
        self.times: list[float] = []
        self.durations: list[float] = []


class Rounds:
    """Schedules rounds, and collects their readings.

    The main loop sets `calibration` and `wanted`, and calls `begin_afresh`. All else belongs to the poller's
    thread.
    """

    def __init__(self, interval_s: float) -> None:
        self.calibration: Calibration | None = None
        self.wanted = False
        self._interval_s = interval_s
        self._shortest_s = self._longest_s = interval_s
        self._epoch = 0  # counts the calls of `begin_afresh`
        self._last = (-1, 0.0)  # the epoch and the time of the latest round
        self._cost_logged = False
        self._turn = 0
        self._reading_s = math.inf
        self._owed = 0.0  # other readings, or the time for them, before the next round is within its share
        self._round: _Underway | None = None
        self._loads_at: dict[int, list[Volts]] = {}  # in the latest round, by frequency
        self._device_at: dict[int, Volts] = {}
        self._suspects_switch = False

    @property
    def underway(self) -> bool:
        return self._round is not None

    @property
    def urgent(self) -> bool:
        """Whether the device must wait for this round, since nothing recent vouches for its readings."""
        return self._round is not None and self._round.urgent

    def begin_afresh(self) -> None:
        """Calls for an urgent round before the next reading, since the earlier ones no longer count."""
        self._epoch += 1

    def link_served_others(self, readings: int = 0, idle_s: float = 0.0) -> None:
        """Counts other readings and idle time, which must pass before the link can spare another round."""
        self._owed -= readings + idle_s / self._reading_s

    def saw_device(self, freq_hz: int, volts: Volts) -> None:
        """Calls for a round if the device has suddenly come to read like an internal load."""
        before, loads = self._device_at.get(freq_hz), self._loads_at.get(freq_hz)
        self._device_at[freq_hz] = volts
        if before and loads and jumped_onto(before, volts, loads):
            self._suspects_switch = True

    def begin_if_due(self, board: Identity, polled: Sequence[int], now: float) -> None:
        """Plans a new round, if none is under way, the last is old enough and the board can be tracked."""
        epoch, calibration, (last_epoch, last_s) = self._epoch, self.calibration, self._last
        if self._round or calibration is None:
            return
        age_s = now - last_s if epoch == last_epoch else math.inf
        is_wanted = self.wanted or self._suspects_switch
        if age_s < (self._shortest_s if is_wanted and self._owed <= 0 else self._longest_s):
            return
        self._suspects_switch = False
        loads = trackable_loads(calibration, board)
        if loads and (frequencies := self._choose_frequencies(sorted(set(polled) & set(calibration.points)))):
            steps = [
                (name, LoadRequest(freq_hz, load, 1))
                for name, load in loads.items()
                for freq_hz in (frequencies[:1] if name == DARK else frequencies)
            ]
            self._round = _Underway(calibration.id, board, steps, age_s > 2 * self._longest_s, epoch)

    def _choose_frequencies(self, frequencies: list[int]) -> list[int]:
        """Picks a round's frequencies, one from each third of the sorted list, and moves on at each call."""
        count, self._turn = min(_FREQUENCIES, len(frequencies)), self._turn + 1
        shares = ((part + self._turn * _GOLDEN % 1) / count for part in range(count))
        return sorted({frequencies[int(share * len(frequencies))] for share in shares})

    @property
    def next(self) -> LoadRequest | None:
        """The round's next request that has not been sent, or None if there is none."""
        return self._round.todo[0][1] if self._round and self._round.todo else None

    def ask(self) -> Step:
        """Marks `next` as sent, and returns its step for `record`. Answers may come in any order."""
        assert self._round
        self._round.asked.append(self._round.todo.popleft())
        return self._round.asked[-1]

    def record(
        self, sample: Sample | None, began: float, now: float, step: Step | None = None
    ) -> RoundTaken | None:
        """Takes the answer to `step`, or else to `next`. A `sample` of None is a refusal.

        Returns the round if this completes it, and None until then. A complete round also sets the spacing of
        the next, from the time that its readings took.
        """
        assert self._round
        taken, (name, request) = self._round, step or self.ask()
        taken.asked.remove((name, request))
        taken.times.append(now)
        taken.durations.append(now - began)
        if sample:
            taken.rows.append((name, request, sample))
        if taken.todo or taken.asked:
            return None
        self._reading_s, self._owed = median(taken.durations), len(taken.steps) / LINK_SHARE
        thermometer = any(sample.temp_c is not None for *_, sample in taken.rows)
        self._shortest_s = max(self._interval_s, self._owed * self._reading_s)
        self._longest_s = _LONGEST[thermometer] * self._shortest_s
        self._round, self._last = None, (taken.epoch, now)
        self._loads_at = {}
        for load, asked, read in taken.rows:
            if load != DARK:
                self._loads_at.setdefault(asked.freq_hz, []).append(read.volts)
        self._log_cost(len({name for name, _ in taken.steps}))
        capture = capture_of(taken.board, taken.rows) if taken.rows else None
        return RoundTaken(taken.cal, capture, median(taken.times), 2 * self._longest_s, taken.board)

    def _log_cost(self, loads: int) -> None:
        """Logs, once a run, how many times a year tracking will throw the switch.

        Tracking is on unless someone turns it off, and a relay wears out.
        """
        if self._cost_logged or not self._shortest_s:
            return
        self._cost_logged, throws = True, loads + 1  # and back to the device
        log.info(
            "tracking throws the switch %d times a round: %.3g million times a year at a steady temperature, "
            "and %.3g million at most. For a relay, raise tracking.interval_s or turn tracking off",
            throws,
            throws * _YEAR_S / self._longest_s / 1e6,
            throws * _YEAR_S / self._shortest_s / 1e6,
        )

    def link_lost(self, now: float) -> None:
        """Restarts the round in progress without the load in hand, which may be what resets the board."""
        if taken := self._round:
            in_hand, _ = (taken.asked or taken.todo)[0]
            steps = [step for step in taken.steps if step[0] != in_hand]
            self._round = replace(taken, steps=steps) if steps else None
            self._last = self._last if steps else (taken.epoch, now)

    def board_is(self, board: Identity) -> None:
        """Forgets the volts from before the link came up, and drops a round begun on another board."""
        self._loads_at, self._device_at = {}, {}
        if self._round and self._round.board != board:
            self._round = None
