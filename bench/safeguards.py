"""The daemon's safeguards that `bench.mutants` takes out, and the test that must notice each."""

from typing import NamedTuple


class Edit(NamedTuple):
    path: str
    sound: str  # must stand in the file just once
    broken: str


class Mutant(NamedTuple):
    """The `edits` that take one safeguard out, and the pytest id of a test that then fails."""

    caught_by: str
    edits: list[Edit]


_TOLD = "tests/simulation/test_told_stories.py"
_CONNECTOR = "tests/simulation/test_connector.py"

# Each is named for the fault that it lets in.
MUTANTS = {
    "a replaced board is calibrated at its switch": Mutant(
        f"{_TOLD}::test_a_replaced_board_is_asked_for_by_hand_unless_someone_chooses_the_switch",
        [
            Edit(
                "daemon/jobs/succession.py",
                '(chosen.name if chosen else "switch")',
                '(chosen.name if chosen and self.old else "switch")',
            )
        ],
    ),
    "a fallback at another plane is good": Mutant(
        f"{_TOLD}::test_a_fallback_is_good_only_at_the_same_plane",
        [Edit("daemon/measuring/active.py", "if chosen and chosen.standards != own.standards:", "if False:")],
    ),
    "calibration.plane is ignored": Mutant(
        f"{_TOLD}::test_the_setting_keeps_the_plane_when_the_state_folder_is_lost",
        [Edit("daemon/measuring/active.py", "if self.required not in (None, name):", "if False:")],
    ),
    "a recalibration is not compared with the old one": Mutant(
        f"{_TOLD}::test_a_changed_standard_is_not_calibrated_in_unless_a_person_insists",
        [Edit("daemon/jobs/succession.py", "if objection is None:", "if True:")],
    ),
    "a round that cannot be read lifts `lost`": Mutant(
        f"{_TOLD}::test_lost_outlasts_rounds_that_cannot_be_read_a_restart_and_a_rollback",
        [
            Edit(
                "daemon/measuring/tracking.py",
                "elif self._latest.lost:\n            self.lost = self._latest.problem",
                "else:\n            self.lost = self._latest.problem if self._latest.lost else None",
            )
        ],
    ),
    "a frozen converter's first repeats pass": Mutant(
        f"{_TOLD}::test_a_standard_on_which_the_converter_froze_is_flagged_from_the_first",
        [
            Edit(
                "daemon/measuring/judge.py",
                "if self._frozen.suspects - ",
                "if set(self._frozen.detectors) - ",
            )
        ],
    ),
    "a sweep spans two calibrations": Mutant(
        f"{_TOLD}::test_a_rollback_in_mid_sweep_leaves_good_readings_and_clears_no_alarm",
        [Edit("daemon/measuring/sweeps.py", ' or reading["cal"] != self._cal:', ":")],
    ),
    "a baseline outlives a change of fixture": Mutant(
        f"{_TOLD}::test_a_baseline_is_of_fresh_readings_and_of_one_plane",
        [
            Edit(
                "calib/measure/plane.py",
                'return "fixture" if self.fixture != other.fixture else None',
                "return None",
            )
        ],
    ),
    "a baseline is taken from stale readings": Mutant(
        f"{_TOLD}::test_a_baseline_is_of_fresh_readings_and_of_one_plane",
        [
            Edit(
                "daemon/health/built_in.py",
                "recent.forget(None if ceased else parts.poller.refusals)",
                "pass",
            ),
            Edit("daemon/measuring/recent.py", "if not (flowing and entry and ", "if not (entry and "),
        ],
    ),
    "rollback clears a failed verification": Mutant(
        f"{_TOLD}::test_a_failed_verification_follows_a_rollback_and_waits_for_one",
        [
            Edit(
                "daemon/measuring/active.py",
                "doubts = self._state.value.on_return_to(calibration, self.plane)",
                "doubts = Doubts()",
            )
        ],
    ),
    "two imports pass for one plane": Mutant(
        f"{_TOLD}::test_two_imports_are_two_planes_and_the_switch_is_not_taken_for_either",
        [
            Edit(
                "calib/measure/calibration.py",
                '"unstated", self.id, ',
                '"unstated", self.id if self.by_hand else self.kit_digest, ',
            )
        ],
    ),
    "an uncertain reading trips nothing": Mutant(
        f"{_TOLD}::test_behind_a_lossy_feeder_an_alarm_trips_and_clears_where_it_is_certain",
        [
            Edit(
                "daemon/alarms/estimates.py",
                "if gamma is None or use < Use.TRIP:",
                "if gamma is None or use < Use.ALL:",
            )
        ],
    ),
    "a quantity past its table trips nothing": Mutant(
        f"{_TOLD}::test_grain_past_the_table_trips_its_alarm_and_a_hung_analysis_is_replaced",
        [Edit("daemon/sensing/results.py", "min(source.use, Use.BOUNDS)", "Use.NOTHING")],
    ),
    "an alarm that cannot judge says nothing": Mutant(
        f"{_TOLD}::test_grain_past_the_table_trips_its_alarm_and_a_hung_analysis_is_replaced",
        [Edit("daemon/alarms/thresholds.py", "return overdue or self._lacking", "return False")],
    ),
    "a reading in flight during `configure` trips an alarm": Mutant(
        f"{_TOLD}::test_a_reading_in_flight_during_configure_trips_nothing",
        [
            Edit("daemon/alarms/thresholds.py", "if watched and (estimate", "if (estimate"),
            Edit(
                "daemon/alarms/thresholds.py",
                "        self._judged_at.pop(key, None)\n",
                "        if self._judged_at.pop(key, 0) == 0:\n            return\n",
            ),
        ],
    ),
    "a detector is not taken back in the cold": Mutant(
        f"{_TOLD}::test_a_detector_is_taken_back_far_from_the_calibrations_temperature",
        [
            Edit(
                "calib/measure/failure.py",
                "near = (ratios > 1 / _DRIFT_AT_MOST) & (ratios < _DRIFT_AT_MOST)",
                "near = np.abs(ratios - 1) < 0.25",
            ),
            Edit("calib/measure/failure.py", "_DOUBTS & ~_OF_DRIFT)", "_DOUBTS)"),
            Edit("daemon/measuring/dead_detector.py", "or capture is None:", "or True:"),
        ],
    ),
    "a recalibration drops the file's frequencies": Mutant(
        f"{_TOLD}::test_the_policy_keeps_the_files_frequencies_and_takes_in_new_ones",
        [Edit("daemon/jobs/calibrator.py", "in sorted(aside) if", "in () if")],
    ),
    "a hung analysis is left alone": Mutant(
        f"{_TOLD}::test_grain_past_the_table_trips_its_alarm_and_a_hung_analysis_is_replaced",
        [Edit("daemon/sensing/analyst.py", "self._hangs |= self.worker.kill_if_overdue(now)", "pass")],
    ),
    "a tiny interval overflows": Mutant(
        f"{_TOLD}::test_a_stored_tiny_interval_starts",
        [
            Edit(
                "daemon/runtime/pacing.py",
                "now - (now - due) % interval_s + interval_s",
                "due + interval_s * (math.floor((now - due) / interval_s) + 1)",
            )
        ],
    ),
    "`calibrations` is answered on the main thread": Mutant(
        f"{_TOLD}::test_listing_calibrations_delays_no_reading_and_parses_each_once",
        [Edit("daemon/commands/handlers.py", "return Errand(listed)", "return listed()")],
    ),
    "a switch that sticks inside is not tested": Mutant(
        f"{_CONNECTOR}::test_a_switch_that_sticks_inside_stops_the_readings_until_it_is_seen_to_work",
        [Edit("daemon/measuring/switch_check.py", "self.due |= alike", "pass")],
    ),
    "a standard is not read through the calibration in use": Mutant(
        f"{_CONNECTOR}::test_a_wrong_standard_is_refused_with_what_it_reads_like",
        [Edit("daemon/jobs/claims.py", "if self.overruled or load == DARK:", "if True:")],
    ),
    "a swap is not told from a cable": Mutant(
        f"{_CONNECTOR}::test_a_wrong_standard_is_refused_with_what_it_reads_like",
        [Edit("daemon/jobs/claims.py", "if are_swapped(freq_hz, pair, (read, true[load])):", "if False:")],
    ),
    "water is not held against the references in use": Mutant(
        f"{_CONNECTOR}::test_the_sample_is_refused_as_water_and_forced_references_can_be_undone",
        [Edit("daemon/jobs/references.py", "old = self.store.references", "old = None")],
    ),
    "an abandoned calibration's standards are forgotten": Mutant(
        f"{_CONNECTOR}::test_an_abandoned_calibration_leaves_what_its_standards_have_shown",
        [Edit("daemon/jobs/calibrator.py", "if verdicts := claims.misread():", "if verdicts := {}:")],
    ),
    "the device is back on a person's word": Mutant(
        f"{_CONNECTOR}::test_a_match_that_is_left_on_does_not_pass_for_the_device_or_clear_its_alarm",
        [
            Edit(
                "daemon/commands/handlers.py",
                "if request.force or not (evidence and evidence.device):",
                "if True:",
            )
        ],
    ),
    "a board is not asked for its ID again": Mutant(
        "tests/hw/test_native.py::test_a_board_that_is_changed_behind_the_adapter_gives_no_reading_under_the_old_name",
        [Edit("hw/native.py", "            self._require_same_board()", "            pass")],
    ),
    "restore moves the plane with no word": Mutant(
        f"{_CONNECTOR}::test_a_restore_says_that_it_moves_the_plane_and_clears_no_alarm",
        [
            Edit(
                "daemon/backup/restoring.py",
                "if moved := move_of_plane(exchange.old, state):",
                "if moved := None:",
            )
        ],
    ),
    "restore clears a standing alarm": Mutant(
        f"{_CONNECTOR}::test_a_restore_says_that_it_moves_the_plane_and_clears_no_alarm",
        [Edit("daemon/backup/doubts.py", "present.alarms | saved.alarms | judged", "saved.alarms")],
    ),
    "a scheduled verify fails in silence": Mutant(
        f"{_CONNECTOR}::test_a_scheduled_verify_that_cannot_run_raises_an_alarm_until_one_runs",
        [Edit("daemon/commands/autopilot.py", "elif not has_run:", "elif False:")],
    ),
    "a negative loss stops the service": Mutant(
        "tests/daemon/test_upgrades.py::test_it_polls_and_raises_its_alarms",
        [Edit("calib/formats/fixture.py", "Field(0, ge=-30, le=30)", "Field(0, ge=0, le=30)")],
    ),
}
