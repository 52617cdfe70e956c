"""The jobs on a calibration: recalibrate, import and verify.

A recalibration is set up first, so that it is refused before anything is measured: `succession.py` picks the
plane, `curves.py` the linearization and `plan.py` the loads. The loads are then measured, and solved in a
child process. All that runs on the job's thread and activates nothing. The job returns a conclusion, with
which the main loop installs the result.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from calib import IDEAL_KIT, Calibration, CalibrationError, Capture, InputError, Kit, Linearization, verify
from calib.detectors.sweep_model import FEWEST_LEVELS, UNUSED_SWEEP
from calib.formats.kit import read_kit
from daemon.conditions import Condition
from daemon.jobs.acquisition import Acquisition, in_turn
from daemon.jobs.claims import Claims, Expectations
from daemon.jobs.curves import Curves, choose_curves, has_too_few_levels
from daemon.jobs.guide import Guide
from daemon.jobs.importing import tried_on_board
from daemon.jobs.job import Conclusion, Data, Job, JobError
from daemon.jobs.looks import Lens, spread_over
from daemon.jobs.mirror import mirror_warning
from daemon.jobs.plan import Plan, middle_of, plan_calibration
from daemon.jobs.solver import solve
from daemon.jobs.succession import Succession, Wish
from daemon.jobs.transfer import with_transfer
from daemon.measuring.instrument import Instrument
from daemon.measuring.loads import DEVICE, LoadRequest, lit_loads, switchable
from daemon.measuring.poller import Poller
from daemon.settings import Settings
from daemon.storage.connector import Connector
from hw import Identity, LinkError
from hw.wiring import ADVICE

_ACQUISITION_SHARE = 0.9
_SOLVER_START = 50  # its imports and the linearization cost as much as this many frequencies
_SOLVING_PACE_S = 0.04  # for each frequency, until a solution has been timed on this machine


def describe(calibration: Calibration) -> dict[str, Any]:
    """Summarises a calibration, for the `calibration` topic and for replies to commands."""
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
        "plane": calibration.plane.name,
    }


def configured_kit(settings: Settings) -> Kit:
    """Reads the kit file that the settings name, or returns the ideal kit if they name none."""
    return read_kit(settings.calibration.kit) if settings.calibration.kit else IDEAL_KIT


def collect(
    bench: Acquisition,
    plan: Plan,
    connector: Connector,
    timeout_s: float,
    expected: Expectations | None = None,
    on_taken: Callable[[Claims], None] = lambda _: None,
) -> Capture:
    """Measures all the loads of a plan, and returns their capture.

    Loads by hand come first, and the `connector` is marked as without its device until that is confirmed
    back. `timeout_s` limits each wait for the person, and `on_taken` is called after each load by hand.
    """
    hand_share, rows = _ACQUISITION_SHARE * len(plan.by_hand) / (len(plan.by_hand) + len(plan.switched)), {}
    if plan.by_hand:
        guide = Guide(bench, plan, timeout_s, expected=expected, connector=connector, on_taken=on_taken)
        rows = guide.run(hand_share, connector.device_removed)
        connector.device_back()
    return bench.record(plan.passes(), hand_share, _ACQUISITION_SHARE, rows)


def _with_warning(calibration: Calibration, warning: str | None) -> Calibration:
    return replace(calibration, warnings=(*calibration.warnings, warning)) if warning else calibration


def _without_level_sweep(capture: Capture, board: Identity) -> Capture:
    """Keeps only the readings at the source's usual level, with the step attenuator out."""
    return capture.only((capture.integers("level") == board.level) & (capture.integers("step") == 0))


def _covers(kit: Kit, freq_hz: int) -> bool:
    """Says whether the kit has a value at this frequency for every standard and verification load."""
    try:
        _require_covered(kit, freq_hz)
    except InputError:
        return False
    return True


def _require_covered(kit: Kit, freq_hz: int) -> None:
    """Raises InputError if a standard or a verification load of the kit has no value at this frequency."""
    for standard in (*kit.standards.values(), *kit.verify.values()):
        standard.gamma_at(freq_hz)


@dataclass(frozen=True)
class _Setup:
    """All that is decided about a recalibration before its loads are measured."""

    board: Identity
    succession: Succession
    kit: Kit
    frequencies: list[int]
    plan: Plan
    curves: Curves
    average: int
    left_out: dict[int, str]  # polled frequencies that have no transfer standards, with why they failed


class Calibrator:
    """Does the work of the jobs on a calibration. Each returns a conclusion for the main loop to call."""

    def __init__(
        self,
        settings: Settings,
        poller: Poller,
        instrument: Instrument,
        connector: Connector,
        solver: Callable[..., Calibration] = solve,
    ) -> None:
        self._settings = settings
        self._poller = poller
        self._instrument = instrument
        self._connector = connector
        self._solve = solver
        self._solving_pace_s = _SOLVING_PACE_S
        self._declared = settings.detectors.linearization()
        configured_kit(settings)  # a bad kit is reported at start; each job reads it again

    def _board_and_calibration(self) -> tuple[Identity, Calibration | None]:
        """Returns the board and its calibration as tracked, which is None if none fits this board."""
        board, converter = self._poller.await_board(), self._instrument.converter
        fits = self._instrument.active.fits(board.serial, board.detectors)
        return board, converter.tracker.calibration if converter and fits else None

    def _frequencies(self, old: Calibration | None, kit: Kit) -> list[int]:
        """Lists the frequencies to calibrate: the polled ones, and any that `configure` has set aside.

        The latter are in the configuration file and the `old` calibration, and may be polled again.
        """
        polled = self._poller.plan.frequencies_hz
        aside = set(self._settings.measure.frequencies_hz) & set(old.points if old else ()) - set(polled)
        return [*polled, *(freq_hz for freq_hz in sorted(aside) if _covers(kit, freq_hz))]

    def _temperature(self, job: Job, board: Identity) -> float | None:
        """Reads the board's thermometer now. The latest reading may be old, or missing after a restart."""
        load = next(iter(lit_loads(board)), DEVICE)
        request = LoadRequest(middle_of(self._poller.plan.frequencies_hz), load, 1)
        return Acquisition(job, self._poller, board).measure(request)[0].temp_c

    def _curves(self, job: Job | None, board: Identity, old: Calibration | None, wish: Wish) -> Curves:
        """Decides whether to sweep the detectors' curves, and which to start from.

        It may read the thermometer. A person's `linearize` sets the stored curves aside. The policy's keeps
        them to fall back on.
        """
        stored = old.linearization if old and not (wish.linearize and wish.asked) else None
        if job is None or (wish.linearize and board.levels >= FEWEST_LEVELS):
            return choose_curves(board, self._declared, stored)  # with no temperature, no curves hold
        return choose_curves(board, self._declared, stored, partial(self._temperature, job, board))

    def _set_up(self, wish: Wish, job: Job | None = None) -> _Setup:
        """Decides a recalibration's plane, kit, frequencies, curves and loads, or raises to refuse it.

        Without a `job`, nothing is measured.
        """
        (board, old), active = self._board_and_calibration(), self._instrument.active
        succession = Succession(
            wish, active, old, active.changed_loads(board), self._settings.tracking.load_u95
        )
        kit = succession.transfer_kit or configured_kit(self._settings)
        frequencies = self._frequencies(old, kit)
        failed = old.failures if old and succession.transfer_kit else {}
        left_out = {f: failed[f] for f in frequencies if f in failed and not _covers(kit, f)}
        frequencies = [freq_hz for freq_hz in frequencies if freq_hz not in left_out] or frequencies
        curves = self._curves(job, board, old, wish)
        plan = plan_calibration(
            board,
            kit,
            frequencies,
            self._settings.calibration.repeats,
            sweep=curves.sweep,
            needs_dark=self._settings.detectors.has_offsets,
            manual=succession.by_hand,
            foreign=self._settings.interference is not None,
        )
        succession.require_possible(at_connector=plan.at_connector)
        if wish.unattended and plan.by_hand:
            raise JobError("loads must be connected by hand: use `sixport ctl recalibrate`")
        for freq_hz in frequencies if plan.by_hand else ():
            _require_covered(kit, freq_hz)  # better refused now than after the handwork
        return _Setup(board, succession, kit, frequencies, plan, curves, self._poller.plan.average, left_out)

    def obstacle(self) -> str | None:
        """Says why the daemon could not recalibrate by itself now, or returns None if it could."""
        try:
            self._set_up(Wish(linearize=True, unattended=True, asked=False))
        except (JobError, InputError, LinkError) as error:
            return str(error)
        return None

    def needs_nobody(self) -> bool:
        """Says whether the daemon could recalibrate now with no help from a person."""
        return self.obstacle() is None

    def recalibrate(self, job: Job, **wishes: Any) -> Conclusion:
        """Measures the loads, solves and checks a calibration, and returns the conclusion that activates it.

        `wishes` are the fields of a `Wish`. Raises JobError if it fails or is refused. A capture that gave no
        usable calibration is kept in the store.
        """
        setup = self._set_up(wish := Wish(**wishes), job)
        size = _SOLVER_START + len(setup.frequencies)
        job.forecast.solving_s = size * self._solving_pace_s
        acquisition = Acquisition(job, self._poller, setup.board)
        timeout_s, overruled = self._settings.calibration.manual_timeout_s, list[str]()

        def on_taken(claims: Claims) -> None:
            overruled[:] = claims.overruled
            if verdicts := claims.misread():
                job.found(partial(self._instrument.active.weigh_standards, verdicts))

        expected = self._expected(setup, job.clock.monotonic())
        capture = collect(acquisition, setup.plan, self._connector, timeout_s, expected, on_taken)
        job.report(_ACQUISITION_SHARE, "solving")
        job.forecast.solving()
        began = job.clock.monotonic()
        try:
            new = self._solved(job, setup, capture)
        except JobError as error:
            with suppress(OSError):
                self._instrument.store.keep_failed(capture)
            if setup.plan.by_hand and self._expects_a_wave and not job.cancelled_because:
                raise JobError(f"{error}. A foreign wave that reaches the standards can do this") from None
            raise
        self._solving_pace_s = (job.clock.monotonic() - began) / size
        if setup.plan.by_hand:
            device = {} if expected.lens else dict(self._instrument.latest)
            mirrored = mirror_warning(new, set(setup.plan.by_hand) - set(setup.kit.standards), device)
            new = replace(new, warnings=(*overruled, *filter(None, [mirrored]), *new.warnings))

        def activate() -> Data:
            self._instrument.install(new, capture, asked=wish.asked)
            return describe(new)

        return activate

    def _expected(self, setup: _Setup, now: float) -> Expectations:
        """Gathers what the calibration in use and the kit say of the loads that will be connected by hand."""
        lens = (
            Lens.of(self._instrument, setup.board, self._poller.plan.average, now)
            if setup.plan.by_hand
            else None
        )
        if lens is None:
            return Expectations()
        # The old calibration's own frequencies, since the new one may be for others.
        few = spread_over(
            hz for hz in lens.converter.tracker.calibration.frequencies if _covers(setup.kit, hz)
        )
        known = {
            name: {
                freq_hz: (load.gamma_at(freq_hz).real, load.gamma_at(freq_hz).imag, load.u95_at(freq_hz))
                for freq_hz in few
            }
            for name, load in {**setup.kit.standards, **setup.kit.verify}.items()
            if name in setup.plan.by_hand
        }
        return Expectations(lens, known, frequencies=few)

    @property
    def _expects_a_wave(self) -> bool:
        """Whether [interference] is configured, or a foreign wave has been found."""
        judge = self._instrument.judge
        return self._settings.interference is not None or bool(judge and judge.doubts.interfered)

    def _solved(self, job: Job, setup: _Setup, capture: Capture) -> Calibration:
        """Solves the capture, and raises JobError if the result may not replace the old calibration.

        A calibration at the connector gets its transfer standards. Any other is compared with its
        predecessor.
        """
        old, wish = setup.succession.old, setup.succession.wish
        new = self._with_curves(job, setup, capture)
        new = replace(new, failures=dict(sorted((setup.left_out | new.failures).items())))
        if old and not wish.partial and (lost := sorted(set(new.failures) & set(old.frequencies))):
            cause = new.failures[lost[0]]
            raise JobError(f"{len(lost)} calibrated frequencies would be lost; {lost[0]} Hz: {cause}")
        if setup.plan.at_connector:
            return self._with_transfer(job, setup, replace(new, by_hand=True), capture)
        return setup.succession.checked(new, capture, setup.kit)

    def _fit(
        self, job: Job, setup: _Setup, capture: Capture, kit: Kit, law: Linearization | None
    ) -> Calibration:
        """Runs the solver once on a capture, with `law` as the linearization to use or to start from."""
        options = {"linearization": law, "board_serial": setup.board.serial, "average": setup.average}
        return self._solve(job, capture, kit, self._settings.calibration.solver_timeout_s, **options)

    def _with_curves(self, job: Job, setup: _Setup, capture: Capture) -> Calibration:
        """Solves the capture, and keeps a failed sweep from costing logarithmic detectors their curves.

        After such a sweep it solves again with the stored curves. If new curves were asked for, it raises
        JobError instead, or with `force` keeps the declared law.
        """
        new, old, wish = self._with_sweep(job, setup, capture), setup.succession.old, setup.succession.wish
        stored = old.linearization if old else None
        unused = next((warning for warning in new.warnings if warning.startswith(UNUSED_SWEEP)), None)
        has_fallen_back = unused and new.linearization and new.linearization.declared
        if not (has_fallen_back and stored and stored.logarithmic and not stored.declared):
            return new
        if wish.linearize and wish.asked:  # the stored curves may then be of detectors that were replaced
            if wish.force:
                return new
            raise JobError(
                f"{unused}. Mend that; or recalibrate without `--linearize` to keep the stored curves, "
                "or with `--force` to give them up for the declared law"
            )
        try:
            kept = self._fit(job, setup, _without_level_sweep(capture, setup.board), setup.kit, stored)
        except JobError:
            job.check()
            return new
        kept = _with_warning(kept, f"{unused}. The stored curves were kept")
        return min(kept, new, key=lambda one: len(one.failures))

    def _with_sweep(self, job: Job, setup: _Setup, capture: Capture) -> Calibration:
        """Solves the capture with any level sweep, and falls back on the law in hand if the sweep fails.

        A sweep that nobody asked for must not cost the calibration. The solver sees to that itself, unless
        the sweep is of diodes and has the step. Raises JobError if the solve fails and it may not fall back.
        """
        board, (law, sweep, warning) = setup.board, setup.curves
        if sweep and has_too_few_levels(capture, law):
            cause = f"too few of the source's levels read differently: {ADVICE['attenuator']}"
            if law is None:
                raise JobError(cause)
        else:
            try:
                return _with_warning(self._fit(job, setup, capture, setup.kit, law), warning)
            except JobError as error:
                job.check()
                may_go_on = sweep and law and board.has_step and not law.logarithmic
                if not may_go_on or setup.succession.wish.linearize:
                    raise
                cause = str(error)
        new = self._fit(job, setup, _without_level_sweep(capture, board), setup.kit, law)
        return _with_warning(new, f"{UNUSED_SWEEP}: {cause}")

    def _with_transfer(self, job: Job, setup: _Setup, new: Calibration, capture: Capture) -> Calibration:
        """Adds transfer standards to a calibration by hand, or a warning if they are missing or weak."""

        def trial(own: Capture, kit: Kit) -> Calibration:
            try:
                return self._fit(job, setup, own, kit, new.linearization)
            except JobError as error:
                job.check()
                raise CalibrationError(error) from None

        return _with_warning(*with_transfer(new, capture, setup.plan, trial))

    def import_text(self, job: Job, text: str, *, partial: bool) -> Conclusion:
        """Tries a calibration file's text on the board, and returns the conclusion that activates it.

        Raises JobError if it does not fit, is in the store already, or loses a polled frequency without
        `partial`.
        """
        (board, old), polled = self._board_and_calibration(), self._poller.plan.frequencies_hz
        acquisition = Acquisition(job, self._poller, board)
        tracking, foreign = self._settings.tracking.enabled, self._settings.interference is not None
        new = tried_on_board(acquisition, text, polled, tracking=tracking, foreign=foreign)
        if old and not partial and (lost := sorted(set(polled) & set(old.points) - set(new.points))):
            raise JobError(f"{len(lost)} calibrated frequencies would be lost, the first {lost[0]} Hz")
        if self._instrument.store.is_whole(new.id):
            raise JobError(f"{new.id} is in the store already: use rollback")

        def activate() -> Data:
            self._instrument.install(new, None)
            return describe(new)

        return activate

    def verify(self, job: Job) -> Conclusion:
        """Measures the known internal loads through the active calibration, and tests the switch.

        The conclusion that it returns stores the outcome, and raises JobError if a load read wrong.
        """
        board, calibration = self._board_and_calibration()
        if calibration is None:
            raise JobError("there is no calibration of this board to verify")
        kit = calibration.transfer.kit() if calibration.transfer else configured_kit(self._settings)
        internal = switchable(board)
        known = {name: load for name, load in {**kit.standards, **kit.verify}.items() if name in internal}
        if not known or (calibration.by_hand and not calibration.transfer):
            raise JobError("the board cannot switch to any load that is known at this reference plane")
        repeats, acquisition = self._settings.calibration.repeats, Acquisition(job, self._poller, board)
        requests = {
            name: [LoadRequest(freq_hz, internal[name], repeats) for freq_hz in calibration.frequencies]
            for name in known
        }
        capture = acquisition.record(in_turn(requests), 0.0, 1.0)
        self._poller.test_switch()
        acquisition.measure(LoadRequest(calibration.frequencies[0], DEVICE, 1))  # the test goes ahead of it
        if self._poller.switch.stuck:
            raise JobError(f"the calibration cannot be verified, since {Condition.STUCK_SWITCH.raised_by}")
        converter = self._instrument.converter_snapshot()
        checks = verify(calibration, capture, known, converter.tracker if converter else None)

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
