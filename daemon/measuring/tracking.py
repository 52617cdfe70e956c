"""One calibration's tracker in the daemon: the rounds that it gets, and how far they vouch for readings."""

import math

from calib import Calibration, Tracker
from calib.measure.tracking.round import FEWEST_LOADS
from calib.measure.tracking.tracker import Verdict
from daemon.measuring.active import belongs_to
from daemon.measuring.rounds import RoundTaken, trackable_loads
from daemon.payloads import TrackingHealth, TrackingState
from daemon.settings import TrackingSettings
from daemon.storage.state import Doubts
from hw import Identity


class Tracking:
    """Feeds rounds to one calibration's tracker, and keeps the state of tracking.

    `fresh` says that the calibration has just been made, and so counts as checked until the first round.
    `lost` is why tracking cannot correct the drift, or None.
    """

    def __init__(
        self, calibration: Calibration, settings: TrackingSettings, doubts: Doubts, *, fresh: bool
    ) -> None:
        self.tracker = Tracker(calibration, load_u95=settings.load_u95, changed_loads=doubts.changed_loads)
        self.lost = doubts.lost  # until a round is accepted: one that cannot be read proves nothing
        self._enabled = settings.enabled
        self._board: Identity | None = None
        self._possible = False
        self._fresh = fresh
        self._latest = self._accepted = Verdict(False)
        self._rounds = 0
        self._accepted_s = self._valid_until_s = -math.inf

    def board_is(self, board: Identity) -> None:
        """Notes which board is connected, and whether it has enough internal loads to be tracked."""
        if board is not self._board:
            self._board, self._possible = board, bool(trackable_loads(self.tracker.calibration, board))

    def learn(self, taken: RoundTaken, average: int, without: int | None) -> Verdict | None:
        """Gives a round to the tracker, updates `lost`, and returns the verdict.

        A round that was made for another calibration is ignored, and gives None. `without` is a detector to
        leave out.
        """
        if taken.cal != self.tracker.calibration.id:
            return None
        self._rounds, self._fresh = self._rounds + 1, False
        self._latest = Verdict(False, problem="the board refuses to read its internal loads")
        if taken.capture:
            self._latest = self.tracker.learn(taken.capture, taken.time_s, average=average, without=without)
        if self._latest.accepted:
            self._accepted, self._accepted_s, self.lost = self._latest, taken.time_s, None
            self._valid_until_s = taken.time_s + taken.valid_s
        elif self._latest.lost:
            self.lost = self._latest.problem
        return self._latest

    def detectors_changed(self) -> None:
        """Discards the residuals and the last round's check, after a detector was dropped or taken back.

        The residuals showed that detector and not drift, and the round was of another set of detectors.
        """
        self.tracker.forget_residuals()
        self._latest, self._fresh, self._valid_until_s = Verdict(False), False, -math.inf

    @property
    def makes_rounds(self) -> bool:
        """Whether rounds will come: tracking is on, and the board can be tracked or is not yet known."""
        return self._enabled and (self._possible or self._board is None)

    def calls_for_round(self, now: float, temp_c: float | None) -> bool:
        """Says whether a round is wanted: the latest was not accepted, or the tracker asks for one."""
        return not self._latest.accepted or self.tracker.calls_for_round(now, temp_c)

    def state(self, now: float) -> TrackingState:
        """Returns the state of tracking for `health`.

        It is `unchecked` if no recent round has been accepted.
        """
        if not self._enabled:
            return "off"
        if not self._possible:
            return "unavailable"
        if self.lost:
            return "lost"
        # An overdue round is made before the next reading, so only rounds that fail leave one unchecked.
        return (
            "tracking" if self._fresh or self._latest.accepted or now < self._valid_until_s else "unchecked"
        )

    @property
    def problem(self) -> str | None:
        """What is wrong short of `lost`, if anything: loads have changed, or the latest round failed."""
        if changed := self.tracker.changed_loads:
            return f"internal loads have changed, and are left out: {', '.join(changed)}"
        return None if self._latest.lost else self._latest.problem

    def health(self, now: float) -> TrackingHealth:
        """Builds the `tracking` part of the `health` payload."""
        state, accepted = self.state(now), self._accepted
        unavailable = f"the board and its calibration share fewer than {FEWEST_LOADS} internal loads"
        board, calibration = self._board, self.tracker.calibration
        if board and not belongs_to(calibration, board.serial, board.detectors):
            unavailable = "the calibration is of another board"
        elif calibration.references is None:
            unavailable = "the calibration has no readings of internal loads"
        return {
            "state": state,
            "problem": unavailable if state == "unavailable" and self._board else self.lost or self.problem,
            "rounds": self._rounds,
            "age_s": round(now - self._accepted_s, 1) if accepted.accepted else None,
            "miss": accepted.miss and round(accepted.miss, 5),
            "expected_miss": accepted.expected_miss and round(accepted.expected_miss, 5),
            "switch_scatter": round(self.tracker.switch_scatter, 5),
            "left_out": self.tracker.changed_loads,
        }
