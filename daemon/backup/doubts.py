"""To restore proves nothing, any more than to roll back: the doubts that stand here outlast it."""

from contextlib import suppress
from pathlib import Path

from calib.errors import InputError
from calib.measure.plane import Plane
from daemon.storage.calibrations import CalibrationStore
from daemon.storage.names import CALIBRATIONS, STATE_FILE
from daemon.storage.state import Doubts, State, StateFile


def _in_use(folder: Path, state: State) -> tuple[str | None, Plane | None]:
    """The calibration that the state's own doubts are about."""
    store = CalibrationStore(folder / CALIBRATIONS, keep=0)
    cal_id = state.fallback or next(reversed(state.activated or store.ids()), None)
    with suppress(InputError, OSError):
        return cal_id, store.load(cal_id or "").plane
    return cal_id, state.plane


def _words(doubts: Doubts, beside: Doubts) -> str:
    return ", ".join(
        sorted(doubts.model_dump(exclude_defaults=True).keys() - beside.model_dump(exclude_defaults=True))
    )


def carry_over(replaced: Path, restored: Path) -> list[str]:
    """Adds the doubts of one state folder to another's. Returns what a person should know of that."""
    try:
        present = StateFile(replaced / STATE_FILE).value
    except InputError:
        return [f"the replaced {STATE_FILE} is of a newer release, so its doubts are not carried over"]
    file = StateFile(restored / STATE_FILE)
    saved = file.value
    (left_id, left), (cal_id, plane) = _in_use(replaced, present), _in_use(restored, saved)
    mismatch = left.mismatch(plane) if left and plane and left_id != cal_id else None
    standing = Doubts() if mismatch == "board" else present.doubts
    if (
        mismatch and plane and plane.name != "switch"
    ):  # `verify` may be unable to check it, and so to clear it
        standing = standing.model_copy(update={"failed_verification": None})
    against = present.shelved | {left_id or "": present.doubts}
    doubts = standing.together_with(against.get(cal_id or "", Doubts())).together_with(saved.doubts)
    shelved = saved.shelved | {
        other: against[other].together_with(saved.shelved.get(other, Doubts()))
        for other in CalibrationStore(restored / CALIBRATIONS, keep=0).ids()
        if other != cal_id and against.get(other, Doubts()) != Doubts()
    }
    # With no state at all, the daemon must go on knowing that it has none.
    if saved != State() or doubts != Doubts() or shelved:
        file.update(**dict(doubts), shelved=shelved)
    notes = {
        "these doubts stand against the restored calibration, until there is evidence": _words(
            doubts, Doubts()
        ),
        "these doubts were of another board or plane, and are not carried over": _words(
            present.doubts, doubts
        ),
    }
    return [f"{note}: {words}" for note, words in notes.items() if words]
