"""All that can be wrong with a value or with the daemon, in one table, and what follows from each.

The parts of the daemon only say which conditions stand. Quality flags, alarms, `health.status` and the use
that may be made of a value are all read from here. A doubt ends only on the evidence in its row: never on
a failed attempt, a restart or the lapse of time.
"""

from collections.abc import Collection
from enum import Enum, IntEnum
from functools import cache, reduce
from operator import or_
from typing import Literal, get_args

from calib import Quality

# After NAMUR NE 107, from the best to the worst.
DeviceStatus = Literal["ok", "maintenance", "out_of_spec", "check", "failure"]


class Use(IntEnum):
    """What a value is still good for. Each level allows all that the lower ones do."""

    ABSENT = 0  # none is published
    NOTHING = 1
    TRIP = 2  # to trip a threshold that it passes by more than its u95
    BOUNDS = 3  # to clear one likewise: its u95 is wide, but as trustworthy as ever
    ALL = 4


_NO_FLAG = Quality(0)


class Condition(Enum):
    """A named thing that can be wrong, with the flag, alarm, status and use that follow from it.

    The order matters: where several conditions raise the same alarm, the first gives its cause.
    """

    # fmt: off
    #               flag, alarm, status, use,
    #               what raises it, what clears it, and the remedy
    STARTING =      (_NO_FLAG, None, "check", Use.ABSENT,
                    "the daemon has not read the device yet", "the first reading",
                    "wait for the first reading")
    BOARD_DOWN =    (_NO_FLAG, "board", "failure", Use.ABSENT,
                    "the board is unplugged or does not answer, or another program holds its port",
                    "an answer from the board", "check the board, its cable and its serial port")
    REFUSED =       (_NO_FLAG, "board", "failure", Use.ALL,
                    "the board refuses to measure at one of the frequencies, or a part of it has failed",
                    "a reading at that frequency",
                    "mend the part, if the cause names one; otherwise poll only frequencies that the board "
                    "covers")
    FROZEN =        (Quality.FROZEN, "board", "failure", Use.NOTHING,
                    "the ADC keeps giving exactly the same values", "values that change again",
                    "check the ADC and its bus")
    STUCK_SWITCH =  (_NO_FLAG, "board", "failure", Use.ABSENT,
                    "the switch gives an internal load when it is asked for the device",
                    "a test in which the device no longer follows the internal loads",
                    "repair the switch between the connector and the internal loads, or its control line")
    ONE_FROZEN =    (_NO_FLAG, "board", "maintenance", Use.ALL,
                    "one detector keeps giving exactly the same value, so it is left out",
                    "values that change again", "check that detector's channel of the ADC")

    UNCALIBRATED =  (_NO_FLAG, "calibration", "failure", Use.ABSENT,
                    "there is no calibration of this board", "a calibration of this board",
                    "run sixport ctl recalibrate")
    OTHER_PLANE =   (Quality.OTHER_PLANE, "calibration", "failure", Use.NOTHING,
                    "the active calibration is not at the reference plane that was asked for, or has "
                    "misread a standard there",
                    "a calibration at that plane; after a misreading, also that standard reading right, or "
                    "rollback --force",
                    "calibrate at that plane, or roll back to a calibration that was made there")
    FALLBACK =      (_NO_FLAG, "calibration", "maintenance", Use.ALL,
                    "the active calibration's file is damaged, so an earlier calibration is used",
                    "activating another calibration", "run sixport ctl recalibrate")
    UNCOVERED =     (Quality.UNCALIBRATED, "calibration", "failure", Use.NOTHING,
                    "a polled frequency is missing from the calibration or from the fixture's file",
                    "a calibration and a fixture that cover it",
                    "run sixport ctl recalibrate, or give the fixture a file that covers the frequency")
    CALIBRATING =   (_NO_FLAG, None, "check", Use.ALL,
                    "a recalibration is running, and there is no usable calibration until it ends",
                    "the end of the recalibration", "wait for the recalibration to end")
    DEVICE_AWAY =   (_NO_FLAG, "device_away", "check", Use.ABSENT,
                    "a standard may be on the connector in place of the device",
                    "a person's word that the device is back, if it does not read like a standard",
                    "connect the device, then run sixport ctl continue --load dut")

    LOST =          (Quality.DRIFT, "drift", "out_of_spec", Use.NOTHING,
                    "the internal loads read so differently that tracking cannot correct for it",
                    "a round that tracking accepts, or a new calibration; with tracking off, a verify that "
                    "passes",
                    "run sixport ctl recalibrate --linearize")
    DRIFT =         (Quality.DRIFT, "drift", "out_of_spec", Use.NOTHING,
                    "the detectors keep disagreeing with each other",
                    "a series of readings in which they agree, or a new calibration",
                    "run sixport ctl recalibrate --linearize")
    UNEXPLAINED =   (Quality.DRIFT, None, "out_of_spec", Use.NOTHING,
                    "the detectors disagree, and no round has yet shown whether drift or a foreign wave is "
                    "the cause",
                    "the next round", "wait for the next round of the internal loads")
    INTERFERENCE =  (Quality.INTERFERENCE, "interference", "out_of_spec", Use.NOTHING,
                    "a foreign wave comes in from the device, and is not corrected for or is too strong to "
                    "correct",
                    "a series of readings in which the detectors agree",
                    "add the table [interference] to the configuration, or fit a filter against the other "
                    "signal")
    RECENT_WAVE =   (_NO_FLAG, "interference", "maintenance", Use.ALL,
                    "a foreign wave disturbed the readings within the last minute, and has stopped",
                    "a minute of readings in which the detectors agree",
                    "add the table [interference] to the configuration, or fit a filter against the other "
                    "signal")
    FAILED_VERIFY = (Quality.DRIFT, "verify", "out_of_spec", Use.NOTHING,
                    "verify measured the known loads, and they read wrong",
                    "a verify that passes, or a new calibration",
                    "mend the cause and run sixport ctl verify again, or run sixport ctl recalibrate "
                    "--linearize")
    DEAD_DETECTOR = (Quality.DEGRADED, "detector", "out_of_spec", Use.TRIP,
                    "one detector has failed, so Γ comes from the other three",
                    "about twenty sound readings from that detector, or a round in which it reads well",
                    "repair the detector")
    CHANGED_LOAD =  (_NO_FLAG, "tracking", "maintenance", Use.ALL,
                    "one internal load has disagreed with the others in three rounds",
                    "rounds in which it agrees again", "repair that load or the switch")
    UNREAD_ROUND =  (_NO_FLAG, "tracking", "maintenance", Use.ALL,
                    "the internal loads could not be read", "a round in which they can be read",
                    "check the board's source and its switch")

    CLIPPED =       (Quality.CLIPPED, "quality", "failure", Use.NOTHING,
                    "the board reports that a detector's voltage is at the limit of the ADC",
                    "readings without the flag", "lower the source's level or the amplifier's gain")
    UNLOCKED =      (Quality.UNLOCKED, "quality", "failure", Use.NOTHING,
                    "the board reports that its source is not locked to the frequency",
                    "readings without the flag", "check the board's source")
    WEAK =          (Quality.WEAK, "quality", "failure", Use.NOTHING,
                    "the signal is lost in the noise", "readings without the flag",
                    "check the board's source and its cable")
    REPEATED =      (Quality.FROZEN, "quality", "failure", Use.NOTHING,
                    "the ADC gave exactly the values of another load or frequency",
                    "values that change again", "check the ADC and its bus")
    OUT_OF_RANGE =  (Quality.OUT_OF_RANGE, "quality", "out_of_spec", Use.NOTHING,
                    "a detector's voltage is outside the range that the linearization covers",
                    "readings without the flag", "run sixport ctl recalibrate --linearize")
    INCONSISTENT =  (Quality.INCONSISTENT, "quality", "out_of_spec", Use.NOTHING,
                    "the detectors disagree with each other in a single reading", "readings without the flag",
                    "run sixport ctl recalibrate --linearize")
    NOT_PASSIVE =   (Quality.NOT_PASSIVE, "quality", "out_of_spec", Use.TRIP,
                    "the device seems to reflect more than was sent to it", "readings without the flag",
                    "see whether the feeder has come off the board; if not, check the loss given in "
                    "[fixture], and the standards' values in the kit")
    UNCHECKED =     (Quality.UNCHECKED, "quality", "out_of_spec", Use.TRIP,
                    "no recent round of the internal loads has shown that the board is sound",
                    "a round that tracking accepts", "check the board's source and its switch")
    UNCERTAIN =     (Quality.UNCERTAIN, "quality", "out_of_spec", Use.BOUNDS,
                    "the uncertainty u95 exceeds quality.u95_limit", "readings without the flag",
                    "recalibrate, raise measure.average, or raise quality.u95_limit")
    CLOCK =         (Quality.CLOCK_UNSYNCED, "quality", "maintenance", Use.ALL,
                    "the clock is not synchronized, and clock.require_sync is set",
                    "the clock's synchronization", "check the time server")

    NO_RESULT =     (Quality.NO_RESULT, "analysis", "failure", Use.NOTHING,
                    "three sweeps in a row gave no result, or the analysis hangs", "a good result",
                    "check the device and the sweep; the alarm's cause says why there is no result")
    POOR_RESULT =   (_NO_FLAG, "analysis", "out_of_spec", Use.ALL,
                    "three results in a row were flagged, or lay outside a quantity's table", "a good result",
                    "mend what the alarm's cause names, or extend the quantity's table")
    STALE =         (Quality.STALE, None, "failure", Use.NOTHING,
                    "the latest value is too old to use", "a new value",
                    "look for another condition that has stopped the readings")

    BLIND =         (_NO_FLAG, "blind", "maintenance", Use.ALL,
                    "one of your threshold alarms has had no usable value for a while",
                    "values that the alarm can judge",
                    "deal with the other alarms, which say why values are flagged or missing")
    POLICY =        (_NO_FLAG, "policy", "maintenance", Use.ALL,
                    "the policy's recalibration has failed or was refused, or its verify could not run",
                    "a new calibration, a verify that runs, or the end of the policy's reason to act",
                    "mend the cause, then run sixport ctl recalibrate, or sixport ctl verify")
    CONFIGURATION = (_NO_FLAG, "configuration", "maintenance", Use.ALL,
                    "a setting is allowed, but cannot have the effect that it is meant to have",
                    "correcting the setting",
                    "do as the alarm's cause says; sixport check also lists such settings")
    STORAGE =       (_NO_FLAG, "storage", "maintenance", Use.ALL,
                    "state.json is damaged, or the daemon cannot write its state", "a write that succeeds",
                    "check the disk; a recalibration or any other stored change then clears this alarm")
    SPOOL =         (_NO_FLAG, "spool", "maintenance", Use.ALL,
                    "the spool of undelivered messages cannot be written, or was damaged and is salvaged",
                    "a write that succeeds; after damage, deleting the damaged file",
                    "free or repair the disk, and delete spool.damaged from the state folder if it is there")
    HISTORY =       (_NO_FLAG, "history", "maintenance", Use.ALL,
                    "the record of events and trends cannot be written, or was damaged and is salvaged",
                    "a write that succeeds; after damage, deleting the damaged file",
                    "free or repair the disk, and delete events.damaged or history.damaged from the state "
                    "folder if it is there")
    DELIVERY =      (_NO_FLAG, "delivery", "maintenance", Use.ALL,
                    "the broker discards or refuses messages, Sparkplug's connection is down, or the "
                    "Modbus or web port cannot be opened",
                    "messages that arrive again, or a port that opens",
                    "for the broker, check its limits and its access list (ACL); for a port, do as the "
                    "alarm's cause says")
    CLIENT_ID =     (_NO_FLAG, "client_id", "maintenance", Use.ALL,
                    "the broker dropped three connections in a row within 30 s each, as it does when two "
                    "clients share an id",
                    "a connection that lasts", "give each daemon its own id")
    # fmt: on

    def __init__(
        self,
        flag: Quality,
        alarm: str | None,
        status: DeviceStatus,
        use: Use,
        raised_by: str,
        cleared_by: str,
        remedy: str,
    ) -> None:
        self.flag, self.alarm, self.status, self.use = flag.value, alarm, status, use
        self.raised_by, self.cleared_by, self.remedy = raised_by, cleared_by, remedy


Causes = dict[Condition, str]  # the conditions that stand, each with its cause in words

# The conditions that show in single readings. Their alarm rises only once they last.
OF_ONE_READING = (
    Condition.UNCOVERED,
    Condition.INTERFERENCE,
    *(one for one in Condition if one.alarm == "quality"),
)
# The latest readings may still carry the flag of one of these after it has ended.
LEFT_ON_READINGS = (Condition.OTHER_PLANE, Condition.DRIFT, Condition.DEAD_DETECTOR)
# While someone is at work on these, the status is `check` and not `failure`.
_WORK = {Condition.CALIBRATING, Condition.DEVICE_AWAY}
_MENDED_BY_WORK = {Condition.UNCALIBRATED, Condition.OTHER_PLANE, Condition.UNCOVERED, Condition.NO_RESULT}


def flags_of(conditions: Collection[Condition]) -> int:
    """Returns the quality flags of these conditions, combined into one bit mask."""
    return reduce(or_, (condition.flag for condition in conditions), 0)


DOUBTFUL = flags_of([one for one in Condition if one.use < Use.ALL])  # the flags that limit the use of Γ


def explained_by(conditions: Collection[Condition]) -> int:
    """Returns the quality flags that these conditions account for, as a bit mask.

    That is more than their own flags: detectors that keep disagreeing also make single readings inconsistent
    and uncertain.
    """
    flags = flags_of(conditions)
    disagreeing = flags & (Quality.DRIFT | Quality.INTERFERENCE)
    return flags | (Quality.INCONSISTENT | Quality.UNCERTAIN).value if disagreeing else flags


@cache
def use_of(quality: int) -> Use:
    """Returns what a value with these quality flags is still good for. The worst flag decides.

    Two flags that each allow only a trip allow nothing together, since each relies on a check that the other
    takes away.
    """
    uses = [condition.use for condition in Condition if quality & condition.flag]
    return Use.NOTHING if uses.count(Use.TRIP) > 1 else min(uses, default=Use.ALL)


def withheld(conditions: Collection[Condition]) -> bool:
    """Says whether any of these conditions stops readings from being published."""
    return any(condition.use == Use.ABSENT for condition in conditions)


def status_of(conditions: Collection[Condition]) -> DeviceStatus:
    """Returns the worst status of these conditions, leaving out any that work in progress will mend."""
    counted = set(conditions) - _MENDED_BY_WORK if _WORK & set(conditions) else conditions
    return max((one.status for one in counted), key=get_args(DeviceStatus).index, default="ok")
