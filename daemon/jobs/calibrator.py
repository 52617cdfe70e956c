"""The two jobs: recalibrate, and verify."""

from contextlib import suppress
from dataclasses import asdict
from typing import Any

from calib import IDEAL_KIT, Calibration, Kit, verify
from calib.formats.kit import read_kit
from daemon.instrument import Instrument, belongs_to
from daemon.jobs.acquire import acquire, calibration_probes, obstacle
from daemon.jobs.job import Conclusion, Data, Job, JobError
from daemon.jobs.solver import solve
from daemon.poller import Poller, Probe
from daemon.settings import CalibrationSettings
from hw import Identity

_ACQUISITION_SHARE = 0.9


def describe(calibration: Calibration) -> dict[str, Any]:
    return {
        **calibration.summary(),
        "id": calibration.id,
        "created": calibration.created,
        "board_serial": calibration.board_serial,
        "frequencies_hz": list(calibration.frequencies),
        "failures": {str(freq_hz): cause for freq_hz, cause in calibration.failures.items()},
        "warnings": list(calibration.warnings),
    }


class Calibrator:
    def __init__(self, settings: CalibrationSettings, poller: Poller, instrument: Instrument) -> None:
        self._settings = settings
        self._poller = poller
        self._instrument = instrument
        # A bad kit is reported at start. Each job reads it again, so an edit needs no restart.
        self._kit_at_start = self._read_kit()

    def _read_kit(self) -> Kit:
        return read_kit(self._settings.kit) if self._settings.kit else IDEAL_KIT

    def can_start_from_nothing(self) -> bool:
        board = self._poller.identity
        return board is not None and obstacle(board, self._kit_at_start, linearize=True) is None

    def _board_and_calibration(self) -> tuple[Identity, Calibration | None]:
        board, calibration = self._poller.identity, self._instrument.calibration
        if board is None:
            raise JobError(f"the board is down: {self._poller.problem}")
        return board, calibration if calibration and belongs_to(calibration, board.serial) else None

    def recalibrate(self, job: Job, *, linearize: bool, partial: bool = False) -> Conclusion:
        (board, old), kit, plan = self._board_and_calibration(), self._read_kit(), self._poller.plan
        linearization = old.linearization if old and not linearize else None
        linearize = linearization is None
        if cause := obstacle(board, kit, linearize=linearize):
            raise JobError(cause)
        probes = calibration_probes(
            board, kit, plan.frequencies_hz, self._settings.repeats, linearize=linearize
        )
        capture = acquire(job, self._poller, board, probes, _ACQUISITION_SHARE)
        job.report(_ACQUISITION_SHARE, "solving")
        try:
            new = solve(
                job,
                capture,
                kit,
                self._settings.solver_timeout_s,
                linearization=linearization,
                board_serial=board.serial,
                average=plan.average,
            )
            if old and not partial and (lost := sorted(set(new.failures) & set(old.frequencies))):
                raise JobError(
                    f"{len(lost)} calibrated frequencies would be lost; {lost[0]} Hz: {new.failures[lost[0]]}"
                )
        except JobError:
            with suppress(OSError):
                self._instrument.store.keep_failed(capture)
            raise

        def activate() -> Data:
            self._instrument.install(new, capture)
            return describe(new)

        return activate

    def verify(self, job: Job) -> Conclusion:
        (board, calibration), kit = self._board_and_calibration(), self._read_kit()
        if calibration is None:
            raise JobError("there is no calibration of this board to verify")
        known = {name: load for name, load in {**kit.standards, **kit.verify}.items() if name in board.loads}
        if not known:
            raise JobError("the board cannot switch to any known load of the kit")
        repeats = self._settings.repeats
        probes = [Probe(freq_hz, load, repeats) for freq_hz in calibration.frequencies for load in known]
        checks = verify(calibration, acquire(job, self._poller, board, probes, 1.0), known)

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
