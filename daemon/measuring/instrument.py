"""From volts to readings: joins the active calibration to its converter, its judge and the numbering."""

from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from pathlib import Path

from calib import Calibration, Capture
from calib.formats import calibration as calibration_file
from calib.formats.fixture import FixtureSettings
from calib.measure.plane import Plane, PlaneName
from calib.measure.result import U95_LIMIT
from daemon.conditions import Causes, Condition
from daemon.measuring.active import ActiveCalibration, require_volts
from daemon.measuring.active import belongs_to as belongs_to
from daemon.measuring.converter import Converter
from daemon.measuring.judge import Judge
from daemon.measuring.poller import Acquired
from daemon.measuring.readings import Converted, Numbering
from daemon.measuring.rounds import Rounds, RoundTaken
from daemon.measuring.tracking import Tracking
from daemon.payloads import Reading
from daemon.settings import TrackingSettings
from daemon.storage.calibrations import CalibrationStore
from daemon.storage.state import StateFile
from hw import Identity


class Instrument:
    """Turns the poller's raw readings into numbered, flagged readings, with the active calibration.

    `converter` and `judge` are made anew whenever that changes. `latest` has the latest raw reading at each
    frequency, and `withheld` counts those for whose board there was no calibration.
    """

    def __init__(
        self,
        store: CalibrationStore,
        state: StateFile,
        *,
        require_sync: bool,
        fixture: FixtureSettings | None = None,
        tracking: TrackingSettings | None = None,
        u95_limit: float = U95_LIMIT,
        plane: PlaneName | None = None,
        foreign: bool = False,
    ) -> None:
        self.store = store
        self.active = ActiveCalibration(store, state, plane)
        self.numbering = Numbering(foreign=foreign)
        self.converter: Converter | None = None
        self.judge: Judge | None = None
        self.withheld = 0
        self.temp_c: float | None = None
        self.latest: dict[int, Acquired] = {}
        self._tracking = tracking or TrackingSettings()
        self.rounds = Rounds(self._tracking.interval_s)
        self._state = state
        self._require_sync = require_sync
        self._u95_limit = u95_limit
        self._foreign = foreign
        self._fixture_at = cache((fixture or FixtureSettings()).fixture)
        self._fixture_at(self.calibration.z0 if self.calibration else 50.0)  # a bad file is reported at start
        self._fixture_print = fixture.fingerprint() if fixture else ""
        self._begin()

    def _begin(self, *, fresh: bool = False) -> None:
        """Makes a new converter and judge for the active calibration, and calls for a round.

        `fresh` says that the calibration has just been measured on this board.
        """
        if self.calibration is None:
            return
        tracked, doubts = self.store.with_references(self.calibration), self._state.value.doubts
        tracking = Tracking(tracked, self._tracking, doubts, fresh=fresh)
        self.converter = Converter(
            tracking.tracker, self._fixture_at(tracked.z0), self._u95_limit, self._foreign
        )
        self.judge = Judge(tracking, doubts, foreign=self._foreign)
        self.rounds.calibration = tracked if self._tracking.enabled else None
        self.rounds.begin_afresh()

    @property
    def calibration(self) -> Calibration | None:
        return self.active.calibration

    @property
    def plane(self) -> Plane | None:
        """The reference plane of the published Γ, including the fixture."""
        plane = self.active.plane
        return plane and replace(plane, fixture=self._fixture_print)

    @property
    def run(self) -> str:
        """The random id of this run of the daemon, which every reading carries."""
        return self.numbering.run

    @property
    def published(self) -> int:
        """The number of readings that this run has converted for publication."""
        return self.numbering.count

    @property
    def is_new(self) -> bool:
        """Whether no calibration has ever been stored or activated."""
        return self.active.is_new

    @property
    def drifting(self) -> bool:
        """Whether the detectors keep disagreeing, or tracking is lost."""
        return bool(self._state.value.drifting or self._state.value.lost)

    @property
    def failed_verification(self) -> str | None:
        """Why `verify` failed, for as long as that doubt stands."""
        return self._state.value.failed_verification

    def converter_snapshot(self) -> Converter | None:
        """Returns a copy of the converter that later rounds do not change, for a job's thread."""
        return self.converter and replace(self.converter, tracker=copy(self.converter.tracker))

    def conditions(self, board: Identity | None, frequencies: Sequence[int]) -> Causes:
        """Returns all conditions against the calibration: its board and plane, and the judge's doubts."""
        return self.active.conditions(board, frequencies) | (self.judge.conditions() if self.judge else {})

    def problem(self, board: Identity | None, frequencies: Sequence[int]) -> str | None:
        """Returns the cause of the `calibration` alarm, or None if there is none."""
        return next(iter(self.active.conditions(board, frequencies).values()), None)

    def flags(self, now: float) -> int:
        """Returns the quality flags that every reading gets at this time, whatever its volts."""
        return (self.judge.flags(now) if self.judge else 0) | self._plane_flag

    @property
    def _plane_flag(self) -> int:
        return Condition.OTHER_PLANE.flag if self.active.plane_problem else 0

    def import_file(self, path: Path) -> None:
        """Stores and activates the calibration in a file. Raises InputError if it is unusable."""
        calibration = calibration_file.load(path)
        require_volts(calibration, str(path))
        self.install(calibration, None)

    def install(self, calibration: Calibration, capture: Capture | None, *, asked: bool = True) -> None:
        """Stores a calibration and converts with it from now on. See `ActiveCalibration.install`."""
        self.active.install(calibration, capture, asked=asked)
        self._begin(fresh=capture is not None)

    def roll_back(self, cal_id: str | None, board: Identity | None) -> Calibration:
        """Returns to a stored calibration, and converts with it from now on.

        See `ActiveCalibration.roll_back`.
        """
        calibration = self.active.roll_back(cal_id, board)
        self._begin()
        return calibration

    def record_verification(self, failure: str | None) -> None:
        """Tells the judge the outcome of `verify`, and stores it: why it failed, or None if it passed."""
        if self.judge:
            self.judge.weigh_verification(failure)
            self._keep_doubts(self.judge)

    def frequencies_changed(self, polled: Collection[int] | None = None) -> None:
        """Forgets the latest raw readings, and tells the judge which frequencies are now polled."""
        self.latest.clear()
        if self.judge:
            self.judge.frequencies_changed(polled)

    def take(
        self, taken: Sequence[Acquired | RoundTaken], board: Identity | None, average: int
    ) -> list[Converted]:
        """Converts raw readings and learns from rounds, in the order in which they were taken.

        Returns the readings to publish. It also stores any change in the doubts, and tells `rounds` whether
        another round is wanted. `taken` must not be empty.
        """
        judge = self.judge
        if judge and board:
            self.active.meet(board)
            judge.tracking.board_is(board)
        converted: list[Converted] = []
        batch: list[Acquired] = []
        for item in taken:
            if isinstance(item, Acquired):
                batch.append(item)
                continue
            converted, batch = converted + self._converted(batch, average), []
            if judge and self.active.fits(item.board.serial, item.board.detectors):
                judge.weigh_round(item, average)
                self._keep_doubts(judge)
        converted += self._converted(batch, average)
        if judge:
            latest = taken[-1]
            now = latest.steady_s if isinstance(latest, Acquired) else latest.time_s
            self.rounds.wanted = judge.calls_for_round(now, self.temp_c)
        return converted

    def convert(self, batch: Sequence[Acquired], average: int) -> list[Reading]:
        """Converts, judges and numbers raw readings as `take` does, and returns only their payloads."""
        return [converted.reading for converted in self._converted(batch, average)]

    def _converted(self, batch: Sequence[Acquired], average: int) -> list[Converted]:
        """Converts a batch of raw readings, has the judge weigh and flag them, and numbers them.

        Readings from a board that the calibration does not fit are left out, and counted as `withheld`.
        """
        self.temp_c = batch[-1].sample.temp_c if batch else self.temp_c
        self.latest |= {raw.freq_hz: raw for raw in batch}
        usable = [raw for raw in batch if self.active.fits(raw.board_serial, len(raw.sample.volts))]
        self.withheld += len(batch) - len(usable)
        converter, judge, plane = self.converter, self.judge, self.plane
        if not (usable and converter and judge and plane):
            return []
        result = converter.measure(usable, average, judge.dead_detector)
        if judge.weigh_detectors(usable, result):
            self.rounds.begin_afresh()
            result = converter.measure(usable, average, judge.dead_detector)
        was_unconfirmed = judge.doubts_a_wave
        judge.weigh_readings(usable, result, average)
        if judge.doubts_a_wave and not was_unconfirmed:
            self.rounds.begin_afresh()
        self._keep_doubts(judge)
        result.quality[:] |= self._plane_flag
        if self._require_sync:
            result.quality[[not raw.time_synced for raw in usable]] |= Condition.CLOCK.flag
        result = converter.as_published([raw.freq_hz for raw in usable], result)
        return self.numbering.number(usable, result, converter.tracker.calibration, plane)

    def _keep_doubts(self, judge: Judge) -> None:
        """Stores the judge's doubts if they have changed.

        This must come before their readings are published.
        """
        if (doubts := dict(judge.doubts)) != dict(self._state.value.doubts):
            self._state.note(**doubts)
