"""What each command does. A method has the name of its command."""

import json
from dataclasses import dataclass
from functools import partial

from calib.errors import InputError
from calib.formats import calibration as calibration_file
from daemon.commands.requests import Configure, OfCalibration, Recalibrate, Request
from daemon.commands.runner import Runner, Work
from daemon.instrument import Instrument
from daemon.jobs.calibrator import Calibrator, describe
from daemon.jobs.job import Data, JobError
from daemon.monitor import Monitor
from daemon.poller import Poller
from daemon.settings import MeasureSettings
from daemon.storage.state import Override, StateFile


@dataclass
class Handlers:
    configured: MeasureSettings
    runner: Runner
    poller: Poller
    instrument: Instrument
    calibrator: Calibrator
    monitor: Monitor
    state: StateFile

    def recalibrate(self, request: Recalibrate) -> Work:
        return partial(self.calibrator.recalibrate, linearize=request.linearize, partial=request.partial)

    def verify(self, _request: Request) -> Work:
        return self.calibrator.verify

    def cancel(self, _request: Request) -> Data:
        return self.runner.cancel("cancelled")

    def calibrations(self, _request: Request) -> Data:
        active, store = self.instrument.calibration, self.instrument.store
        entries = []
        for cal_id in reversed(store.ids()):
            try:
                entries.append(describe(store.load(cal_id)))
            except InputError as error:
                entries.append({"id": cal_id, "damaged": str(error)})
        return {"active": active and active.id, "calibrations": entries}

    def rollback(self, request: OfCalibration) -> Data:
        self.runner.require_idle()
        return describe(self.instrument.roll_back(request.cal, self.poller.identity))

    def export(self, request: OfCalibration) -> Data:
        calibration = self.instrument.store.load(request.cal) if request.cal else self.instrument.calibration
        if calibration is None:
            raise JobError("there is no calibration")
        return dict(json.loads(calibration_file.dumps(calibration)))

    def configure(self, request: Configure) -> Data:
        changes = request.model_dump(include={"frequencies_hz", "interval_s"}, exclude_none=True)
        plan = (self.configured if request.reset else self.poller.plan).model_copy(update=changes)
        if plan != self.poller.plan:
            self.runner.require_idle()
            self._require_in_band(plan)
            self.state.update(override=Override(chosen=plan, over=self.configured))
            if plan.frequencies_hz != self.poller.plan.frequencies_hz:
                self.instrument.frequencies_changed()
                self.monitor.frequencies_changed()
            self.poller.replan(plan)
        calibrated = self.instrument.calibration.frequencies if self.instrument.calibration else ()
        return {
            "frequencies_hz": plan.frequencies_hz,
            "interval_s": plan.interval_s,
            "uncalibrated_hz": sorted(set(plan.frequencies_hz) - set(calibrated)),
        }

    def _require_in_band(self, plan: MeasureSettings) -> None:
        board = self.poller.identity
        for freq_hz in plan.frequencies_hz:
            if board and not board.fmin_hz <= freq_hz <= board.fmax_hz:
                raise JobError(
                    f"frequencies_hz: {freq_hz} is outside the board's {board.fmin_hz} to {board.fmax_hz} Hz"
                )

    def baseline(self, _request: Request) -> Data:
        baseline = {}
        for freq_hz in self.poller.plan.frequencies_hz:
            gamma = self.monitor.latest.get(freq_hz)
            if gamma is None:
                raise JobError(f"there is no good reading at {freq_hz} Hz to take as the baseline")
            baseline[freq_hz] = (gamma.real, gamma.imag)
        self.state.update(baseline=baseline)
        return {"baseline": baseline}
