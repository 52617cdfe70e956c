"""What each command does. A method has the name of its command, or that and an underscore."""

import json
import math
from dataclasses import asdict, dataclass, field
from functools import partial
from keyword import iskeyword

from calib.formats import calibration as calibration_file
from daemon.alarms.monitor import Monitor
from daemon.commands.errands import Errand
from daemon.commands.requests import (
    Configure,
    Continue,
    History,
    Import,
    OfCalibration,
    Recalibrate,
    References,
    Request,
    Rollback,
    TakeBaseline,
)
from daemon.commands.runner import Handler, Runner, Work
from daemon.history.answer import answer
from daemon.history.recorder import Recorder
from daemon.jobs.calibrator import Calibrator, describe
from daemon.jobs.device_back import accept_device, check_device
from daemon.jobs.importing import Upload
from daemon.jobs.job import Answer, Data, JobError
from daemon.jobs.references import ReferenceTaker
from daemon.measuring.instrument import Instrument
from daemon.measuring.loads import DEVICE
from daemon.measuring.poller import Poller
from daemon.runtime.clock import Clock, rfc3339
from daemon.settings import MeasureSettings, Settings
from daemon.storage.connector import Connector
from daemon.storage.state import DatedBaseline, Override, StateFile


@dataclass
class Handlers:
    """The commands' handlers. Each returns its reply's data, the work for a job, or an errand.

    A handler refuses its command by raising JobError or InputError.
    """

    settings: Settings
    runner: Runner
    poller: Poller
    instrument: Instrument
    calibrator: Calibrator
    monitor: Monitor
    state: StateFile
    connector: Connector
    recorder: Recorder
    upload: Upload = field(default_factory=Upload)
    reference_taker: ReferenceTaker | None = None
    clock: Clock = field(default_factory=Clock)

    def of(self, command: str) -> Handler:
        """Returns the method that handles the command of this name."""
        handler: Handler = getattr(self, f"{command}_" if iskeyword(command) else command)
        return handler

    def recalibrate(self, request: Recalibrate, *, asked: bool = True) -> Work:
        """Returns the work of a recalibration. `asked` is False if the daemon starts it by itself."""
        wishes = request.model_dump(exclude=set(Request.model_fields))
        return partial(self.calibrator.recalibrate, **wishes, asked=asked)

    def references(self, request: References) -> Data | Work:
        """Returns the work of taking a liquid probe's references. `undo` puts the previous ones back."""
        if self.reference_taker is None:
            raise JobError("references are for permittivity, and the configuration has no [permittivity]")
        if request.temp_c is None:
            self.runner.require_idle()
            return self.reference_taker.undo()
        return partial(self.reference_taker.take, temp_c=request.temp_c)

    def continue_(self, request: Continue) -> Data | Work:
        """Answers the running job's prompt or, after a job by hand has died, takes the device back.

        The claim that it is back is tested by a job, unless it is forced or there is no evidence to test it
        against.
        """
        job = self.runner.job
        if job and (prompt := job.prompt):
            if request.load not in (None, prompt.load):
                raise JobError(f"the load awaited is {prompt.load}, not {request.load}")
            job.answer(Answer(request.redo, request.skip, request.force))
            return {"load": prompt.load}
        if job or self.connector.has_device:
            raise JobError("nothing is waiting for a load")
        # A bare continue may come from someone who has just connected a standard for a job that has died.
        if request.load != DEVICE:
            raise JobError(
                f'the calibration has ended: connect the device, and continue with "load": "{DEVICE}"'
            )
        evidence = self.connector.evidence
        if request.force or not (evidence and evidence.device):
            return accept_device(self.connector)
        return partial(
            check_device,
            evidence=evidence,
            poller=self.poller,
            instrument=self.instrument,
            connector=self.connector,
        )

    def import_(self, request: Import) -> Data | Work:
        """Takes one part of a calibration file.

        After the last, returns the work that tries and activates it.
        """
        self.runner.require_idle()
        if not self.connector.has_device:
            raise JobError("the device is away, and a calibration is tried on it before it is active")
        text = self.upload.add(request.upload, request.part, request.parts, request.text)
        if text is None:
            return {"part": request.part}
        return partial(self.calibrator.import_text, text=text, partial=request.partial)

    def raw(self, _request: Request) -> Data:
        """Returns the device's latest raw reading at each frequency, in volts."""
        if not (latest := self.instrument.latest):
            raise JobError(f"there is no reading of the device yet: {self.poller.problem or 'try again'}")
        return {
            "readings": [
                {"time": rfc3339(raw.time), "freq_hz": freq_hz, **asdict(raw.sample)}
                for freq_hz, raw in sorted(latest.items())
            ]
        }

    def verify(self, _request: Request) -> Work:
        """Returns the work of checking the active calibration against the known internal loads."""
        return self.calibrator.verify

    def cancel(self, _request: Request) -> Data:
        """Cancels the running job, and returns its name and id."""
        return self.runner.cancel("cancelled")

    def calibrations(self, _request: Request) -> Errand:
        """Returns an errand that lists the stored calibrations, newest first, and names the active one."""
        active, store = self.instrument.calibration, self.instrument.store

        def listed() -> Data:
            entries = store.summaries(describe)
            return {"active": active and active.id, "calibrations": entries[::-1]}

        return Errand(listed)

    def rollback(self, request: OfCalibration) -> Data:
        """Activates an earlier calibration, and describes it. `force` also clears its plane's misreadings."""
        self.runner.require_idle()
        calibration = self.instrument.roll_back(request.cal, self.poller.identity)
        if isinstance(request, Rollback) and request.force:
            self.instrument.active.vouch_for_plane()
        return describe(calibration)

    def export(self, request: OfCalibration) -> Errand:
        """Returns an errand that gives the named calibration, or else the active one, as in its file."""
        active, store = self.instrument.calibration, self.instrument.store

        def exported() -> Data:
            if (calibration := store.load(request.cal) if request.cal else active) is None:
                raise JobError("there is no calibration")
            return dict(json.loads(calibration_file.dumps(calibration)))

        return Errand(exported)

    def configure(self, request: Configure) -> Data:
        """Changes and stores the polled frequencies or the interval. `reset` starts from the file's settings.

        Returns what is now in force, and the frequencies that the calibration lacks.
        """
        changes = request.model_dump(include={"frequencies_hz", "interval_s"}, exclude_none=True)
        plan = (self.settings.measure if request.reset else self.poller.plan).model_copy(update=changes)
        if plan != self.poller.plan:
            self.runner.require_idle()
            self._require_in_band(plan)
            self.state.update(override=Override(chosen=plan, over=self.settings.measure))
            if plan.frequencies_hz != self.poller.plan.frequencies_hz:
                self.instrument.frequencies_changed(plan.frequencies_hz)
                self.monitor.frequencies_changed(plan.frequencies_hz)
            self.poller.replan(plan)
        calibrated = self.instrument.calibration.frequencies if self.instrument.calibration else ()
        return {
            "frequencies_hz": plan.frequencies_hz,
            "interval_s": plan.interval_s,
            "uncalibrated_hz": sorted(set(plan.frequencies_hz) - set(calibrated)),
        }

    def _require_in_band(self, plan: MeasureSettings) -> None:
        """Raises JobError if the board cannot measure at all of the plan's frequencies."""
        board = self.poller.identity
        if self.settings.serial.protocol == "lines" and len(plan.frequencies_hz) > 1:
            raise JobError("frequencies_hz: a lines board has one fixed frequency")
        for freq_hz in plan.frequencies_hz:
            if board and not board.fmin_hz <= freq_hz <= board.fmax_hz:
                raise JobError(
                    f"frequencies_hz: {freq_hz} is outside the board's {board.fmin_hz} to {board.fmax_hz} Hz"
                )

    def baseline(self, request: TakeBaseline) -> Data:
        """Stores the latest readings as the baseline, or with `undo` goes back to the previous baseline.

        The baseline that it replaces is kept, so that an undo can itself be undone. The reply says how far
        the baseline has moved, and which alarms that will clear.
        """
        state = self.state.value
        present = DatedBaseline(**{name: getattr(state, name) for name in DatedBaseline.model_fields})
        if (chosen := state.earlier_baseline if request.undo else self._as_baseline()) is None:
            raise JobError("there is no earlier baseline to go back to")
        plane = self.instrument.plane
        if plane and chosen.baseline_plane and (changed := chosen.baseline_plane.mismatch(plane)):
            raise JobError(f"the earlier baseline is from before a change of {changed}, so it is of no use")
        # An older baseline may be the very one that raised the alarms, so going back promises nothing.
        goes_back = request.undo and (chosen.baseline_time or "") < (present.baseline_time or "")
        clears = [] if goes_back else self.monitor.standing_against_baseline()
        before = state.baseline_at(chosen.baseline_plane)
        changes = (math.dist(gamma, before[hz]) for hz, gamma in chosen.baseline.items() if hz in before)
        self.state.update(**dict(chosen), earlier_baseline=present)
        return {
            "baseline": chosen.baseline,
            "time": chosen.baseline_time,
            "frequencies": len(chosen.baseline),
            "replaces": present.baseline_time,
            "largest_change": max(changes, default=None),
            "clears": clears,
        }

    def _as_baseline(self) -> DatedBaseline:
        """Makes a baseline of the latest readings, dated now.

        Raises InputError unless all are fresh and good.
        """
        recent, plane, now = self.monitor.recent, self.instrument.plane, self.clock.monotonic()
        flowing = recent.flowing(now, self.poller.plan.interval_s)
        baseline = recent.as_baseline(plane, self.instrument.flags(now), flowing=flowing)
        return DatedBaseline(
            baseline=baseline, baseline_plane=plane, baseline_time=rfc3339(self.clock.wall())
        )

    def history(self, request: History) -> Errand:
        """Returns an errand that answers a query of the record. Without [history], only events can be had."""
        if request.table != "events" and not self.settings.history:
            raise JobError("the configuration has no [history], so only events are kept")
        records = self.recorder.events_record, self.recorder.history
        return Errand(partial(answer, *records, request.query(), request.after, self.clock))
