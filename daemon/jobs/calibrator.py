"""The two jobs: recalibrate, and verify."""

import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from calib import IDEAL_KIT, Calibration, CalibrationError, Capture, InputError, Kit, verify
from calib.formats.kit import read_kit
from calib.solve.transfer import measure_transfer
from daemon.jobs.acquisition import Acquisition, in_turn
from daemon.jobs.guide import Guide
from daemon.jobs.importing import tried_on_board
from daemon.jobs.job import Conclusion, Data, Job, JobError
from daemon.jobs.plan import Plan, plan_calibration
from daemon.jobs.solver import solve
from daemon.measuring.instrument import Instrument, belongs_to
from daemon.measuring.loads import LoadRequest, switchable
from daemon.measuring.poller import Poller
from daemon.settings import Settings
from daemon.storage.connector import Connector
from hw import Identity, LinkError

_ACQUISITION_SHARE = 0.9
_SOLVER_START = 50  # its imports and the linearization cost as much as this many frequencies
_SOLVING_PACE_S = 0.04  # for each frequency, until a solution has been timed on this machine


def describe(calibration: Calibration) -> dict[str, Any]:
    return {
        **calibration.summary(),
        "id": calibration.id,
        "created": calibration.created,
        "board_serial": calibration.board_serial,
        "frequencies_hz": list(calibration.frequencies),
        "failures": {str(freq_hz): cause for freq_hz, cause in calibration.failures.items()},
        "warnings": list(calibration.warnings),
        "transfer_from": calibration.transfer and calibration.transfer.origin,
        "z0": calibration.z0,
    }


def configured_kit(settings: Settings) -> Kit:
    return read_kit(settings.calibration.kit) if settings.calibration.kit else IDEAL_KIT


def collect(bench: Acquisition, plan: Plan, connector: Connector, timeout_s: float) -> Capture:
    """The loads by hand come first, and end with the device confirmed back."""
    hand_share = _ACQUISITION_SHARE * len(plan.by_hand) / (len(plan.by_hand) + len(plan.switched))
    rows = Guide(bench, plan, timeout_s).run(hand_share, connector.device_removed) if plan.by_hand else {}
    if plan.by_hand:
        connector.device_back()
    return bench.record(plan.passes(), hand_share, _ACQUISITION_SHARE, rows)


def _with_transfer(calibration: Calibration, capture: Capture, plan: Plan) -> Calibration:
    if not plan.internal_loads():
        return calibration
    try:
        transfer = measure_transfer(calibration, capture, plan.internal_loads(), plan.internal_ring())
    except CalibrationError as error:
        return replace(calibration, warnings=(*calibration.warnings, f"no transfer standards: {error}"))
    return replace(calibration, transfer=transfer)


def _needs_hands(calibration: Calibration | None) -> bool:
    """Without transfer standards, the internal loads would quietly move the plane back to the switch."""
    return calibration is not None and calibration.by_hand and calibration.transfer is None


@dataclass(frozen=True)
class _Setup:
    board: Identity
    old: Calibration | None
    kit: Kit
    plan: Plan
    options: dict[str, Any]


class Calibrator:
    def __init__(
        self, settings: Settings, poller: Poller, instrument: Instrument, connector: Connector
    ) -> None:
        self._settings = settings
        self._poller = poller
        self._instrument = instrument
        self._connector = connector
        self._solving_pace_s = _SOLVING_PACE_S
        self._declared = settings.detectors.linearization()
        configured_kit(settings)  # a bad kit is reported at start; each job reads it again

    def _board_and_calibration(self) -> tuple[Identity, Calibration | None]:
        board, calibration = self._poller.await_board(), self._instrument.calibration
        return board, calibration if calibration and belongs_to(
            calibration, board.serial, board.detectors
        ) else None

    def _kit(self, old: Calibration | None, *, manual: bool = False) -> Kit:
        return old.transfer.kit() if old and old.transfer and not manual else configured_kit(self._settings)

    def _set_up(self, *, linearize: bool, manual: bool) -> _Setup:
        (board, old), measure = self._board_and_calibration(), self._poller.plan
        manual = manual or _needs_hands(old)
        kit = self._kit(old, manual=manual)
        linearization = self._declared or (old.linearization if old and not linearize else None)
        plan = plan_calibration(
            board,
            kit,
            measure.frequencies_hz,
            self._settings.calibration.repeats,
            sweep=linearization is None,
            needs_dark=self._settings.detectors.has_offsets,
            manual=manual,
        )
        for standard in (*kit.standards.values(), *kit.verify.values()) if plan.by_hand else ():
            for freq_hz in measure.frequencies_hz:
                standard.gamma_at(freq_hz)  # better refused now than after the handwork
        options = {"linearization": linearization, "board_serial": board.serial, "average": measure.average}
        return _Setup(board, old, kit, plan, options)

    def needs_nobody(self) -> bool:
        """Whether a recalibration could run now with no load connected by hand."""
        try:
            return not self._set_up(linearize=True, manual=False).plan.by_hand
        except (JobError, InputError, LinkError):
            return False

    def recalibrate(
        self, job: Job, *, linearize: bool, partial: bool, manual: bool, unattended: bool = False
    ) -> Conclusion:
        setup, timeout_s = (
            self._set_up(linearize=linearize, manual=manual),
            self._settings.calibration.manual_timeout_s,
        )
        if unattended and setup.plan.by_hand:
            raise JobError("loads must be connected by hand: use `sixport ctl recalibrate`")
        size = _SOLVER_START + len(self._poller.plan.frequencies_hz)
        job.forecast.solving_s = size * self._solving_pace_s
        capture = collect(Acquisition(job, self._poller, setup.board), setup.plan, self._connector, timeout_s)
        job.report(_ACQUISITION_SHARE, "solving")
        job.forecast.solving()
        began = time.monotonic()
        try:
            new = solve(job, capture, setup.kit, self._settings.calibration.solver_timeout_s, **setup.options)
            self._solving_pace_s = (time.monotonic() - began) / size
            if setup.old and not partial and (lost := sorted(set(new.failures) & set(setup.old.frequencies))):
                cause = new.failures[lost[0]]
                raise JobError(f"{len(lost)} calibrated frequencies would be lost; {lost[0]} Hz: {cause}")
        except JobError:
            with suppress(OSError):
                self._instrument.store.keep_failed(capture)
            raise
        if setup.plan.at_connector:
            new = _with_transfer(replace(new, by_hand=True), capture, setup.plan)
        elif setup.old:
            new = replace(new, transfer=setup.old.transfer)  # unchanged, so that errors cannot add up

        def activate() -> Data:
            self._instrument.install(new, capture)
            return describe(new)

        return activate

    def import_text(self, job: Job, text: str, *, partial: bool) -> Conclusion:
        (board, old), polled = self._board_and_calibration(), self._poller.plan.frequencies_hz
        acquisition = Acquisition(job, self._poller, board)
        new = tried_on_board(acquisition, text, polled, tracking=self._settings.tracking.enabled)
        if old and not partial and (lost := sorted(set(polled) & set(old.points) - set(new.points))):
            raise JobError(f"{len(lost)} calibrated frequencies would be lost, the first {lost[0]} Hz")

        def activate() -> Data:
            if new.id in self._instrument.store.ids():
                raise JobError(f"{new.id} is in the store already: use rollback")
            self._instrument.install(new, None)
            return describe(new)

        return activate

    def verify(self, job: Job) -> Conclusion:
        board, calibration = self._board_and_calibration()
        if calibration is None:
            raise JobError("there is no calibration of this board to verify")
        kit, internal = self._kit(calibration), switchable(board)
        known = {name: load for name, load in {**kit.standards, **kit.verify}.items() if name in internal}
        if not known or _needs_hands(calibration):
            raise JobError("the board cannot switch to any load that is known at this reference plane")
        repeats, acquisition = self._settings.calibration.repeats, Acquisition(job, self._poller, board)
        requests = {
            name: [LoadRequest(freq_hz, internal[name], repeats) for freq_hz in calibration.frequencies]
            for name in known
        }
        capture = acquisition.record(in_turn(requests), 0.0, 1.0)
        checks = verify(calibration, capture, known, self._instrument.tracker_snapshot())

        def conclude() -> Data:
            failed = [check for check in checks if not check.passed]
            failure = None
            if failed:
                first = failed[0]
                failure = (
                    f"{len(failed)} of {len(checks)} checks failed, the first {first.load} at "
                    f"{first.freq_hz:.0f} Hz: error {first.error:.4f}, limit {first.limit:.4f}"
                )
            self._instrument.record_verification(failure)
            if failure:
                raise JobError(failure)
            return {"cal": calibration.id, "passed": True, "checks": [asdict(check) for check in checks]}

        return conclude
