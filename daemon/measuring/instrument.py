"""The active calibration: which one it is, whether it still holds, and the readings that it gives."""

import logging
import uuid
from collections.abc import Sequence
from copy import copy
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from calib import Calibration, Capture, Measurement, Quality, Tracker
from calib.errors import InputError
from calib.formats import calibration as calibration_file
from calib.formats.fixture import FixtureSettings
from calib.measure.result import U95_LIMIT
from daemon.measuring.converter import Converter
from daemon.measuring.drift import DriftMonitor
from daemon.measuring.poller import Acquired
from daemon.measuring.readings import make_reading
from daemon.measuring.rounds import Rounds, RoundTaken
from daemon.measuring.sweeps import Sweeps
from daemon.measuring.tracking import Tracking
from daemon.payloads import Reading
from daemon.settings import TrackingSettings
from daemon.storage.calibrations import CalibrationStore
from daemon.storage.state import StateFile
from hw import Identity

log = logging.getLogger(__name__)

_IMPORTS_REMEMBERED = 100


def belongs_to(calibration: Calibration, board_serial: str | None, detectors: int | None = None) -> bool:
    """One solved offline may carry no serial, and is then taken on the user's word."""
    return calibration.board_serial in (None, board_serial) and detectors in (None, calibration.detectors)


def require_volts(calibration: Calibration, name: str) -> None:
    if calibration.linearization is None:
        raise InputError(f"{name} was made from powers, but a board gives volts: calibrate from v1..v4")


class Instrument:
    def __init__(
        self,
        store: CalibrationStore,
        state: StateFile,
        *,
        require_sync: bool,
        fixture: FixtureSettings | None = None,
        tracking: TrackingSettings | None = None,
        u95_limit: float = U95_LIMIT,
        sweeps: Sweeps | None = None,
    ) -> None:
        self.store = store
        self.calibration: Calibration | None = None
        self.run = uuid.uuid4().hex[:12]
        self.published = 0
        self.withheld = 0
        self.temp_c: float | None = None
        self.latest: dict[int, Acquired] = {}
        self.converter: Converter | None = None
        self._tracking_settings = tracking or TrackingSettings()
        self.rounds = Rounds(self._tracking_settings.interval_s)
        self._u95_limit = u95_limit
        self._sweeps = sweeps
        self._state = state
        self._require_sync = require_sync
        self._fixture_at = cache((fixture or FixtureSettings()).fixture)
        self._damage: str | None = None
        self._load_active()
        self._fixture_at(self.calibration.z0 if self.calibration else 50.0)  # a bad file is reported at start
        self._fixture_print = fixture.fingerprint() if fixture else ""

    def _history(self) -> list[str]:
        return self._state.value.activated or self.store.ids()

    def _load_active(self) -> None:
        for cal_id in reversed(self._history()):
            try:
                self._use(self.store.load(cal_id), drifting=self._state.value.drifting)
                return
            except (InputError, OSError) as error:
                self._damage = self._damage or f"calibration {cal_id} is damaged ({error})"

    def _use(self, calibration: Calibration, *, fresh: bool = False, drifting: bool = False) -> None:
        self.calibration, tracked = calibration, self.store.with_references(calibration)
        tracking = Tracking(tracked, self._tracking_settings, fresh=fresh)
        self.converter = Converter(tracked, tracking, drifting=drifting)
        self.rounds.calibration = tracked if self._tracking_settings.enabled else None

    @property
    def is_new(self) -> bool:
        return not self._history()

    @property
    def drifting(self) -> bool:
        return bool(self.converter and self.converter.drift_cause)

    def tracker_snapshot(self) -> Tracker | None:
        """For a job's thread: later rounds do not change it."""
        return copy(self.converter.tracking.tracker) if self.converter else None

    @property
    def failed_verification(self) -> str | None:
        return self._state.value.failed_verification

    def problem(self, board: Identity | None, frequencies: Sequence[int]) -> str | None:
        calibration = self.calibration
        if calibration is None:
            return f"{self._damage or 'there is no calibration'}: no Γ is published until one is made"
        if board and not belongs_to(calibration, board.serial):
            return f"the calibration is of board {calibration.board_serial}, not {board.serial}: recalibrate"
        if board and board.detectors != calibration.detectors:
            return (
                f"the calibration is of {calibration.detectors} detectors, not {board.detectors}: recalibrate"
            )
        if self._damage:
            return f"{self._damage}; using {calibration.id}"
        if missing := sorted(set(frequencies) - set(calibration.frequencies)):
            return f"{len(missing)} of the frequencies are not calibrated, the first {missing[0]} Hz"
        return None

    def import_file(self, path: Path) -> None:
        calibration = calibration_file.load(path)
        require_volts(calibration, str(path))
        self.install(calibration, None)

    def install(self, calibration: Calibration, capture: Capture | None) -> None:
        history = self._history()
        self.store.add(calibration, capture)
        self._activate(calibration, history, fresh=capture is not None)
        if capture is None:
            self._state.note(imported=[*self._state.value.imported[-_IMPORTS_REMEMBERED:], calibration.id])

    def roll_back(self, cal_id: str | None, board: Identity | None) -> Calibration:
        """To the calibration named, or else to the one that was active before this one."""
        history = self._history()
        if cal_id is None:
            history = history[: history.index(self.calibration.id)] if self.calibration else []
            if not history:
                raise InputError("there is no earlier calibration")
            cal_id = history[-1]
        calibration = self.store.load(cal_id)
        if board and not belongs_to(calibration, board.serial):
            raise InputError(f"{cal_id} is of board {calibration.board_serial}, not {board.serial}")
        self._activate(calibration, history)
        return calibration

    def _activate(self, calibration: Calibration, history: list[str], *, fresh: bool = False) -> None:
        stored = set(self.store.ids()) - {calibration.id}
        activated = [*(cal_id for cal_id in history if cal_id in stored), calibration.id]
        self._state.update(activated=activated, drifting=False, failed_verification=None)
        self._damage = None
        self._use(calibration, fresh=fresh)
        self.store.prune(spare=activated[-2:])
        log.info("calibration %s is active", calibration.id)

    def record_verification(self, failure: str | None) -> None:
        if failure != self.failed_verification:
            self._state.note(failed_verification=failure)

    def frequencies_changed(self) -> None:
        """A frequency that is no longer polled could never clear its drift."""
        self.latest.clear()
        if self.converter:
            self.converter.drift = DriftMonitor(drifting=self.converter.drift.drifting)

    def take(
        self, taken: Sequence[Acquired | RoundTaken], board: Identity | None, average: int
    ) -> list[Reading]:
        converter = self.converter
        if converter and board:
            converter.tracking.board_is(board)
        readings: list[Reading] = []
        batch: list[Acquired] = []
        for item in taken:
            if isinstance(item, Acquired):
                batch.append(item)
                continue
            readings, batch = readings + self.convert(batch, average), []
            if converter:
                converter.learn(item, average)
        readings += self.convert(batch, average)
        if converter:
            latest = taken[-1]
            now = latest.steady_s if isinstance(latest, Acquired) else latest.time_s
            self.rounds.wanted = converter.tracking.calls_for_round(now, self.temp_c)
        return readings

    def convert(self, batch: Sequence[Acquired], average: int) -> list[Reading]:
        calibration = self.calibration
        self.temp_c = batch[-1].sample.temp_c if batch else self.temp_c
        self.latest |= {raw.freq_hz: raw for raw in batch}
        usable = [
            raw
            for raw in batch
            if calibration and belongs_to(calibration, raw.board_serial, len(raw.sample.volts))
        ]
        self.withheld += len(batch) - len(usable)
        if calibration is None or self.converter is None or not usable:
            return []
        result = self.as_published([raw.freq_hz for raw in usable], self.converter.measure(usable, average))
        columns = (result.gamma, result.u95, result.residual, result.quality)
        readings = [
            make_reading(
                raw,
                gamma,
                u95=u95,
                residual=residual,
                quality=self._judge(raw, quality),
                z0=calibration.z0,
                run=self.run,
                seq=seq,
                cal=calibration.id,
            )
            for seq, (raw, gamma, u95, residual, quality) in enumerate(
                zip(usable, *(column.tolist() for column in columns), strict=True), self.published
            )
        ]
        self.published += len(readings)
        if self._sweeps and result.shared is not None:
            for point in zip(usable, readings, result.shared.tolist(), strict=True):
                self._sweeps.add(*point)
        if (drifting := self.converter.drift.drifting) != self._state.value.drifting:
            self._state.note(drifting=drifting)
        return readings

    def as_published(self, freq_hz: ArrayLike, result: Measurement) -> Measurement:
        """At the far end of the fixture, and held to the limit on u95."""
        if self.calibration and (fixture := self._fixture_at(self.calibration.z0)):
            result = fixture.deembed(np.asarray(freq_hz), result)
        return result.limited_to(self._u95_limit)

    @property
    def plane(self) -> dict[str, str | None]:
        """What decides where Γ is measured. A recalibration from the same loads changes none of it."""
        if (calibration := self.calibration) is None:
            return {}
        own = calibration.id if calibration.by_hand else calibration.kit_digest
        standards = calibration.transfer.origin if calibration.transfer else own
        return {"board": calibration.board_serial, "standards": standards, "fixture": self._fixture_print}

    def _judge(self, raw: Acquired, quality: int) -> int:
        if self.failed_verification:
            quality |= Quality.DRIFT.value
        if self._require_sync and not raw.time_synced:
            quality |= Quality.CLOCK_UNSYNCED.value
        return quality
