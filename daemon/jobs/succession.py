"""At which plane a recalibration is made, and whether its result may take the old calibration's place.

Two rules hold. The plane changes only when a person asks for that. And the board's own loads, which nobody
is looking at, must not make Γ move.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

from calib import Calibration, Capture, Kit
from calib.measure.agreement import compare, decline, redefined
from calib.measure.plane import Lineage, PlaneName, StatedPlane
from calib.solve.transfer import advice, as_yardstick, mirrored_at
from daemon.jobs.job import JobError
from daemon.measuring.active import ActiveCalibration

_SAY_WHICH = "recalibrate with `--manual` for the connector, or with `--plane switch`"


@dataclass(frozen=True)
class Wish:
    """The options of a recalibration. `asked` is False if the policy or the first start began it."""

    linearize: bool = False
    partial: bool = False
    manual: bool = False
    unattended: bool = False
    plane: StatedPlane | None = None
    force: bool = False
    asked: bool = True


@dataclass(frozen=True)
class Succession:
    """Chooses a recalibration's plane, and checks its result against the calibration before it.

    `old` is the active calibration if it is of this board, and `suspects` are the internal loads that
    tracking has found changed.
    """

    wish: Wish
    active: ActiveCalibration
    old: Calibration | None
    suspects: Collection[str]
    load_u95: float

    @property
    def _requested_plane(self) -> PlaneName | None:
        """The plane that the command or the configuration asks for, if either does."""
        return "connector" if self.wish.manual else self.wish.plane or self.active.required

    @property
    def plane(self) -> PlaneName:
        """The plane at which to calibrate: the one requested, or else the one chosen before, or the switch.

        With no calibration and nobody asking, it is always the switch: that is better than none, even if its
        readings are flagged.
        """
        chosen = self.active.chosen
        if not (self.wish.asked or self.active.calibration):
            return "switch"
        return self._requested_plane or (chosen.name if chosen else "switch")

    @property
    def transfer_kit(self) -> Kit | None:
        """The internal loads as a kit of standards at the connector, or None if they cannot serve."""
        transfer = self.old and self.old.transfer
        usable = self.plane == "connector" and not (self.wish.manual or self.active.plane_problem)
        return transfer.kit() if transfer and usable else None

    @property
    def by_hand(self) -> bool:
        """Whether the plane is the connector, and can be reached only by connecting standards there."""
        return self.plane == "connector" and self.transfer_kit is None

    def require_possible(self, *, at_connector: bool) -> None:
        """Raises JobError if the plane would be wrong or unknown, or a person must ask and has not.

        Call it before anything is measured. `at_connector` is whether standards would be connected by hand.
        """
        wish, required = self.wish, self.active.required
        if wish.plane == "switch" and (wish.manual or at_connector):
            raise JobError("the plane cannot be the switch when standards are connected by hand")
        if required not in (None, self._requested_plane):
            raise JobError(f"calibration.plane asks for the {required}: change that first")
        adrift = self.old is None or self.active.plane_problem  # nothing shows where the plane was
        if adrift and self.active.calibration and not wish.asked:
            raise JobError("the board or the plane has changed, so a person must ask for the recalibration")
        if self.plane == "unstated" and adrift and not at_connector:
            raise JobError(f"the plane of the last calibration is not known: {_SAY_WHICH}")

    def checked(self, new: Calibration, capture: Capture, kit: Kit) -> Calibration:
        """Checks a calibration from the internal loads, and returns it with its transfer and lineage.

        Raises JobError if, against its predecessor, it may mirror Γ, moves Γ without `force`, or is much
        poorer and nobody is attending.
        """
        if self.transfer_kit and self.old and (transfer := self.old.transfer):
            new = replace(new, transfer=transfer)  # unchanged, so that errors cannot add up
            if freq_hz := mirrored_at(self.old, new, transfer):
                remedy = advice(transfer, freq_hz, new.detectors)
                raise JobError(
                    f"the new calibration is not used, since it may mirror Γ at {freq_hz} Hz: "
                    f"recalibrate with `--manual`. So that the board needs nobody, first {remedy}"
                )
        if self.old and self.wish.unattended and (poorer := decline(as_yardstick(self.old), new, capture)):
            raise JobError(
                f"the new calibration is not used, since {poorer}: check the source, and recalibrate"
            )
        lineage, objection = self._compared(new, capture, kit)
        if objection is None:
            return replace(new, lineage=lineage)
        if self.wish.force:  # that begins a new plane, so that nothing is compared across the jump
            return replace(new, lineage=Lineage(new.id, {}))
        raise JobError(
            f"the new calibration is not used, since {objection}. A standard or the kit is not what it was: "
            "mend that, or calibrate by hand; or, if the new one is right, recalibrate with `--force`"
        )

    def _compared(self, new: Calibration, capture: Capture, kit: Kit) -> tuple[Lineage | None, str | None]:
        """Compares `new` with its predecessor, and returns the lineage that it inherits and any objection.

        The lineage is None if it begins a plane. Raises JobError if the old plane is unstated, and nothing
        shows or says that it is the switch.
        """
        suspects = set(self.suspects) & set(kit.standards)
        against = partial(
            compare,
            new=new,
            capture=capture,
            standards=kit.standards,
            suspects=suspects,
            load_u95=self.load_u95,
        )
        if self.old and self.old.plane.name == "unstated":
            agreement = against(self.old)
            if agreement.confirmed:
                return agreement.lineage, None
            if not (self.wish.asked and self.plane == "switch"):
                raise JobError(f"nothing shows that the imported calibration is at the switch: {_SAY_WHICH}")

        earlier = self._predecessor(new)
        edited = earlier and self.wish.asked and not new.transfer and earlier.kit_digest != kit.digest
        # A person who gives a standard another value has a good reason for Γ to move.
        if earlier and edited and (anew := redefined(earlier, new, kit.standards)):
            earlier, suspects = None, suspects - anew
        if earlier is None:
            return None, f"{min(suspects)} has changed" if suspects else None
        agreement = against(earlier)
        return agreement.lineage, agreement.objection

    def _predecessor(self, new: Calibration) -> Calibration | None:
        """Finds the latest calibration at the plane of `new`, even if another plane has been in use since."""
        if self.old and self.old.plane.name == new.plane.name:
            return self.old
        return self.active.latest_at(new.plane)
