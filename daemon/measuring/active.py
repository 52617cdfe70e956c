"""Keeps track of which stored calibration is active, and whether it is of this board and at the right plane.

The store holds the calibrations. What is known about them is in the state file, and so outlasts a restart:

    activated   the ids in order of activation; the last is active, and a rollback steps back through them
    plane       the chosen plane: the one that a person last asked for, or else the first that there was
    boards      the board to which each calibration with no serial of its own is bound
    shelved     the doubts against each calibration that is not active
    misread     the standards that have read wrong on the connector, as they do after a change of cable
    fallback    the id of the calibration that stands in for a damaged one

The active calibration changes in three ways: `install` brings in a new one, `roll_back` returns to a stored
one, and at start-up an earlier one stands in as a fallback if the active one's file is damaged. Three rules
hold throughout:

- A calibration of another board is never used. One that names no board is bound to the first that it meets.
- Only a person changes the chosen plane. A calibration at any other plane is used, but flags every reading.
- To go back proves nothing. A new calibration starts free of doubts, except that of a foreign wave. A
  calibration that returns keeps its own, and takes on those that stand now (`State.on_return_to`).

`conditions` reports the outcome to the table in `daemon/conditions.py`. Whether the calibration still
measures well is a matter for `judge.py`.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from calib import Calibration, Capture
from calib.errors import InputError
from calib.measure.plane import Plane, PlaneName
from daemon.conditions import Causes, Condition
from daemon.measuring.loads import lit_loads
from daemon.storage.calibrations import CalibrationStore
from daemon.storage.state import Doubts, StateFile
from hw import Identity

log = logging.getLogger(__name__)

_IMPORTS_REMEMBERED = 100


def belongs_to(calibration: Calibration, board_serial: str | None, detectors: int | None = None) -> bool:
    """Says whether the calibration is of the board with this serial and, if given, this many detectors.

    A calibration that was solved offline may name no board, and is then accepted on the user's word.
    """
    return calibration.board_serial in (None, board_serial) and detectors in (None, calibration.detectors)


def plane_on_board(calibration: Calibration, *, has_switch: bool) -> PlaneName:
    """Names the calibration's plane, taking an unstated one for the connector if the board has no switch.

    A board with no internal loads cannot have been calibrated anywhere else.
    """
    name = calibration.plane.name
    return "connector" if name == "unstated" and not has_switch else name


def require_volts(calibration: Calibration, name: str) -> None:
    """Raises InputError if the calibration has no linearization, and so cannot convert a board's volts.

    `name` is what the message calls the calibration.
    """
    if calibration.linearization is None:
        raise InputError(f"{name} was made from powers, but a board gives volts: calibrate from v1..v4")


class ActiveCalibration:
    """Loads the active calibration from the store, changes it, and says what is wrong with it.

    `calibration` is None if none can be loaded. `required` is the setting `calibration.plane`.
    """

    def __init__(self, store: CalibrationStore, state: StateFile, required: PlaneName | None = None) -> None:
        self.calibration: Calibration | None = None
        self.required = required
        self._store = store
        self._state = state
        self._damage: str | None = None  # why the calibration that should be active cannot be loaded
        self._has_switch = False
        self._load()

    def _activation_order(self) -> list[str]:
        """Lists the ids in order of activation, the latest last.

        With no such record, the store's order serves.
        """
        return self._state.value.activated or self._store.ids()

    def _load(self) -> None:
        """Loads the latest calibration that is undamaged, and notes in the state if that is a fallback.

        If the state has no chosen plane, this also gives it one.
        """
        history = self._activation_order()
        for cal_id in reversed(history):
            try:
                self.calibration = self._store.load(cal_id)
                break
            except (InputError, OSError) as error:
                self._damage = self._damage or f"calibration {cal_id} is damaged ({error})"
        if history and self.chosen is None:
            self._state.note(plane=self._infer_chosen_plane(history))
        if self.calibration and self._damage and self._state.value.fallback != self.calibration.id:
            # Only at the first start on this fallback: from then on, the state's doubts are its own.
            doubts = self._state.value.on_return_to(self.calibration, self.chosen)
            self._state.note(**dict(doubts), fallback=self.calibration.id)

    def _infer_chosen_plane(self, history: list[str]) -> Plane:
        """Works out the chosen plane when the state has none: an earlier release kept none, or it is lost.

        Returns the loaded calibration's plane if that must be the one, and otherwise a plane that matches no
        calibration.
        """
        unknown = Plane("unstated", "unknown")  # no calibration is at it, so a person must choose
        if self._damage or self.calibration is None:
            return unknown
        # With the order of activation gone too, the newest may be one that a rollback had set aside.
        guessed = not (self._state.value.activated or self.required)
        several = guessed and len({stored.plane.name for stored in self._undamaged()}) > 1
        return unknown if several else self.calibration.plane

    def _undamaged(self) -> Iterator[Calibration]:
        """Loads each calibration in turn, the latest to be active first, and skips any that is damaged."""
        for cal_id in reversed(self._activation_order()):
            with suppress(InputError, OSError):
                yield self._store.load(cal_id)

    def latest_at(self, plane: Plane) -> Calibration | None:
        """Finds the most recently active calibration whose plane has this one's name and board, if any.

        It comes with its readings of the internal loads, where the store has them.
        """
        alike = (
            one for one in self._undamaged() if (one.plane.name, one.plane.board) == (plane.name, plane.board)
        )
        return next(map(self._store.with_references, alike), None)

    @property
    def is_new(self) -> bool:
        """Whether no calibration has ever been stored or activated."""
        return not self._activation_order()

    @property
    def chosen(self) -> Plane | None:
        """The plane that counts as right: the last that a person chose, or else the first there was."""
        return self._state.value.plane

    @property
    def serial(self) -> str | None:
        """The serial of the board that the active calibration names or is bound to, or None if unknown."""
        if self.calibration is None:
            return None
        return self.calibration.board_serial or self._state.value.boards.get(self.calibration.id)

    @property
    def plane(self) -> Plane | None:
        """The active calibration's plane, with its board's serial but without the fixture."""
        return replace(self.calibration.plane, board=self.serial) if self.calibration else None

    def fits(self, serial: str | None, detectors: int) -> bool:
        """Says whether there is an active calibration for a board of this serial and detector count."""
        calibration = self.calibration
        return (
            calibration is not None and self.serial in (None, serial) and detectors == calibration.detectors
        )

    def changed_loads(self, board: Identity) -> list[str]:
        """Lists this board's internal loads that tracking has found changed. Another board's do not count.

        The finding holds even if the calibration that made it is damaged.
        """
        serial = self.serial or (self.chosen and self.chosen.board)
        return self._state.value.changed_loads if serial in (None, board.serial) else []

    def meet(self, board: Identity) -> None:
        """Notes whether the board has a switch, and binds a calibration that names no board to this one.

        The binding is stored, since the user's word that a calibration is of this board does not hold for the
        next board.
        """
        self._has_switch = bool(lit_loads(board))
        if self.calibration and self.serial is None and board.serial and self.fits(None, board.detectors):
            self._state.note(boards=self._state.value.boards | {self.calibration.id: board.serial})

    @property
    def plane_problem(self) -> str | None:
        """Why the active calibration is not at the right plane, in words, or None if it is or there is none.

        It may differ from the setting or from the chosen plane, or have misread a standard on the connector.
        """
        if self.calibration is None:
            return None
        own, chosen = self.calibration.plane, self.chosen
        name = plane_on_board(self.calibration, has_switch=self._has_switch)
        found = "its plane is unstated" if name == "unstated" else f"it is at the {name}"
        if self.required not in (None, name):
            return f"calibration.plane asks for the {self.required}, but {found}"
        if chosen and chosen.standards != own.standards:
            return f"the calibration is not at the plane that was in use before: {found}"
        if how := next(iter(self._misread.values()), None):
            return (
                f"the calibration no longer holds at the connector, as after a change of cable: {how} "
                f"(if that was a wrong load, run sixport ctl rollback --cal {self.calibration.id} --force)"
            )
        return None

    def conditions(self, board: Identity | None, frequencies: Sequence[int]) -> Causes:
        """Returns the conditions that stand against the calibration, for this board and these frequencies.

        The calibration may be missing, of another board, at another plane, a fallback, or short of a
        frequency. `board` is None if none has answered yet.
        """
        calibration, wanted = self.calibration, self.required or (self.chosen and self.chosen.name)
        remedy = "recalibrate by hand" if wanted == "connector" else "recalibrate"
        if calibration is None:
            cause = self._damage or "there is no calibration"
            return {Condition.UNCALIBRATED: f"{cause}: no Γ is published until one is made"}
        if board and not self.fits(board.serial, board.detectors):
            of = f"board {self.serial}, not {board.serial}"
            if self.serial in (None, board.serial):
                of = f"{calibration.detectors} detectors, not {board.detectors}"
            return {Condition.UNCALIBRATED: f"the calibration is of {of}: {remedy}"}
        causes: Causes = {}
        fallback = self._damage and f"{self._damage}; using {calibration.id}"
        if problem := self.plane_problem:
            causes[Condition.OTHER_PLANE] = "; ".join(filter(None, (fallback, problem, remedy)))
        if fallback:
            causes[Condition.FALLBACK] = fallback
        if missing := sorted(set(frequencies) - calibration.points.keys()):
            causes[Condition.UNCOVERED] = (
                f"{len(missing)} of the frequencies are not calibrated, the first {missing[0]} Hz"
            )
        return causes

    def install(self, calibration: Calibration, capture: Capture | None, *, asked: bool = True) -> None:
        """Stores a calibration and makes it active. `capture` is None if the calibration was imported.

        Its plane becomes the chosen one if a person `asked` for it, or if none has been chosen. Raises
        OSError if the disk refuses, and the calibration in use then stays.
        """
        history, state = self._activation_order(), self._state.value
        # A new calibration ends every doubt but that of a foreign wave, which it cannot stop.
        doubts = Doubts(drifting=state.drifting and state.interfered, interfered=state.interfered)
        misread = state.misread
        if calibration.id in self._store.ids():  # it is being restored from its export, and so is not new
            doubts = state.on_return_to(calibration, self.chosen)
        elif misread:  # an empty entry keeps a new plane from inheriting the misreadings at older ones
            misread = {calibration.plane.standards: {}} | misread
        self._store.add(calibration, capture)
        imported = state.imported if capture else [*state.imported[-_IMPORTS_REMEMBERED:], calibration.id]
        plane = calibration.plane if asked or self.chosen is None else self.chosen
        self._activate(calibration, history, doubts, plane=plane, imported=imported, misread=misread)

    def roll_back(self, cal_id: str | None, board: Identity | None) -> Calibration:
        """Activates and returns the stored calibration `cal_id`, or with None the one that was active before.

        Its plane becomes the chosen one. Rollbacks with None step ever further back. Raises InputError if
        there is no such calibration, or if it is damaged or of another board.
        """
        history, boards = self._activation_order(), dict(self._state.value.boards)
        if cal_id is None:
            history = history[: history.index(self.calibration.id)] if self.calibration else []
            if not history:
                raise InputError("there is no earlier calibration")
            cal_id = history[-1]
        else:
            boards.pop(cal_id, None)  # whoever names it vouches for it anew, so it may meet another board
        calibration = self._store.load(cal_id)
        serial = calibration.board_serial or boards.get(cal_id)
        if board and serial not in (None, board.serial):
            raise InputError(f"{cal_id} is of board {serial}, not {board.serial}")
        doubts = self._state.value.on_return_to(calibration, self.plane)
        self._activate(calibration, history, doubts, plane=calibration.plane, boards=boards)
        return calibration

    def weigh_standards(self, verdicts: Mapping[str, str | None]) -> None:
        """Stores how standards on the connector have read through the active calibration.

        `verdicts` has, by load, a text that says how it read wrong, or None if it read right. A misreading is
        a `plane_problem` until the same load reads right.
        """
        assert self.calibration
        standards, planes = self.calibration.plane.standards, dict(self._state.value.misread)
        if any(verdicts.values()):
            # An empty entry clears a plane of earlier misreadings, but not of this one.
            planes = {other: wrong for other, wrong in planes.items() if wrong}
        elif not self._misread:
            return
        planes[standards] = {load: how for load, how in {**self._misread, **verdicts}.items() if how}
        if planes != self._state.value.misread:
            self._state.note(misread=planes)

    def vouch_for_plane(self) -> None:
        """Clears this plane's misreadings, on a person's word that wrong loads had been connected."""
        self.weigh_standards(dict.fromkeys(self._misread))

    @property
    def _misread(self) -> dict[str, str]:
        """How each standard has read wrong at the active calibration's plane, by load. Empty if none has."""
        return self._state.value.misread_at(self.calibration.plane) if self.calibration else {}

    def _activate(self, calibration: Calibration, history: list[str], doubts: Doubts, **changes: Any) -> None:
        """Makes a stored calibration active with these `doubts`, shelves the old one's, and prunes the store.

        `history` is the order of activation so far, and `changes` are further fields of the state. The state
        is written first, so that nothing becomes active if that fails.
        """
        state, stored = self._state.value, set(self._store.ids())
        others = stored - {calibration.id}
        activated = [*(cal_id for cal_id in history if cal_id in others), calibration.id]
        shelved = state.shelved | ({self.calibration.id: state.doubts} if self.calibration else {})
        boards = changes.pop("boards", state.boards)
        self._state.update(
            activated=activated,
            fallback=None,
            shelved={cal_id: old for cal_id, old in shelved.items() if cal_id in others and old != Doubts()},
            boards={cal_id: serial for cal_id, serial in boards.items() if cal_id in stored},
            **dict(doubts),
            **changes,
        )
        self.calibration, self._damage = calibration, None
        self._store.prune(spare=activated[-2:])
        log.info("calibration %s is active; its plane: %s", calibration.id, calibration.plane.name)
