"""Carries what is known against the board over a restore: its doubts, and the alarms that are raised.

A restore replaces the state folder, but neither the board nor the device. A fault that was found after the
backup is still there, and so may be one that the backup knew of. So the backup's state is merged with the one
that it replaces, and a restore ends no doubt that a rollback would not:

- Each calibration keeps the doubts that either state holds against it.
- The calibration that becomes active also takes on those against the one that it replaces, by the rule of any
  return to a calibration (`State.on_return_to`).
- A stuck switch and a failure of the policy count from either state.
- For each alarm, and each plane's misread standards, the replaced state decides wherever it has a verdict.

Here `replaced` is the folder with the state from before the restore, and `restored` is the backup's, which is
unpacked but not yet in place. Only `restored` is written to.
"""

from contextlib import suppress
from pathlib import Path

from calib import Calibration
from calib.errors import InputError
from calib.measure.plane import Plane
from daemon.storage.calibrations import CalibrationStore
from daemon.storage.names import CALIBRATIONS, STATE_FILE
from daemon.storage.state import Doubts, State, StateFile


def _in_use(folder: Path, state: State) -> tuple[str, Calibration | None]:
    """Returns the id of the calibration that a state's own doubts are about, and that calibration.

    It is the fallback if there is one, and otherwise the active one. The calibration is None if it cannot be
    loaded, and the id is empty if there is none.
    """
    store = CalibrationStore(folder / CALIBRATIONS, keep=0)
    cal_id = state.fallback or next(reversed(state.activated or store.ids()), "")
    with suppress(InputError, OSError):
        return cal_id, store.load(cal_id)
    return cal_id, None


def _plane_in_use(folder: Path) -> Plane | None:
    """Returns the chosen plane of a state folder, or None if that is unknown."""
    with suppress(InputError):
        state = StateFile(folder / STATE_FILE).value
        calibration = None if state.plane else _in_use(folder, state)[1]  # an early release stored no plane
        return calibration.plane if calibration else state.plane
    return None


def move_of_plane(replaced: Path, restored: Path) -> str | None:
    """Returns a warning if the restore changes the reference plane, and None if not or if it is unknown."""
    left, plane = _plane_in_use(replaced), _plane_in_use(restored)
    if not (left and plane and left.mismatch(plane)):
        return None
    how = (
        f"from the {left.name} to the {plane.name}"
        if left.name != plane.name
        else "to that of another calibration"
    )
    return (
        f"the plane moves {how.replace('the unstated', 'an unstated one')}, so Γ may differ from what it was"
    )


def _names(doubts: Doubts, beside: Doubts) -> str:
    """Names the doubts that stand in `doubts` but not in `beside`, with commas between them."""
    return ", ".join(
        sorted(doubts.model_dump(exclude_defaults=True).keys() - beside.model_dump(exclude_defaults=True))
    )


def carry_over(replaced: Path, restored: Path) -> list[str]:
    """Merges the doubts and alarms of the `replaced` state folder into the state file of `restored`.

    Returns notes for a person: which doubts now stand, and which were not carried over.
    """
    try:
        present = StateFile(replaced / STATE_FILE).value
    except InputError:
        return [f"the replaced {STATE_FILE} is of a newer release, so its doubts are not carried over"]
    file = StateFile(restored / STATE_FILE)
    saved = file.value
    (left_id, left), (cal_id, calibration) = _in_use(replaced, present), _in_use(restored, saved)

    # By calibration, all that either state holds against it.
    against = saved.shelved | {cal_id: saved.doubts}
    for other, held in (present.shelved | {left_id: present.doubts}).items():
        against[other] = held.together_with(against.get(other, Doubts()))
    # The restored calibration's doubts are as after a rollback. If it is damaged, its board and plane are
    # unknown, and so all the present doubts stay.
    doubts = present.doubts.together_with(against[cal_id])
    if calibration:
        both = present.model_copy(update={"shelved": against})
        doubts = both.on_return_to(calibration, left.plane if left else present.plane)

    # An empty entry clears a plane of misreadings. The backup's must not clear it of later ones.
    misread = {plane: how for plane, how in saved.misread.items() if how or not present.misread}
    stored = set(CalibrationStore(restored / CALIBRATIONS, keep=0).ids()) - {cal_id}
    # An alarm's present state wins, unless it is only "cannot judge": the backup's then says more.
    judged = {name: one for name, one in present.alarms.items() if one.frequencies_hz or not one.unknown}
    changes = {
        **dict(doubts),
        "misread": misread | present.misread,
        "shelved": {other: held for other, held in against.items() if other in stored and held != Doubts()},
        "alarms": present.alarms | saved.alarms | judged,
        "policy_failure": present.policy_failure or saved.policy_failure,
        "switch_stuck": present.switch_stuck or saved.switch_stuck,
    }
    # An empty state is not written, or the daemon could not tell that there had been none.
    if saved.model_copy(update=changes) != State():
        file.update(**changes)
    notes = {
        "these doubts stand against the restored calibration, until there is evidence": _names(
            doubts, Doubts()
        ),
        "these doubts were of another board or plane, and are not carried over": _names(
            present.doubts, doubts
        ),
    }
    return [f"{note}: {words}" for note, words in notes.items() if words]
