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
    """What a value is still good for. Each includes those before it."""

    ABSENT = 0  # none is published
    NOTHING = 1
    TRIP = 2  # to trip a threshold that it passes by more than its u95
    BOUNDS = 3  # to clear one likewise: its u95 is wide, but as trustworthy as ever
    ALL = 4


_NO_FLAG = Quality(0)


class Condition(Enum):
    """Where several raise one alarm, the first gives its cause."""

    # fmt: off
    #               flag, alarm, status, use,
    #               what raises it, what clears it, and the remedy
    STARTING =      (_NO_FLAG, None, "check", Use.ABSENT,
                    "the daemon has not read the device yet", "the first reading", "wait")
    BOARD_DOWN =    (_NO_FLAG, "board", "failure", Use.ABSENT,
                    "the board is absent, silent or held by another program", "its answer",
                    "check the board, its cable and its port")
    REFUSED =       (_NO_FLAG, "board", "failure", Use.ALL,
                    "the board refuses a frequency", "a reading at that frequency",
                    "poll only what the board covers")
    FROZEN =        (Quality.FROZEN, "board", "failure", Use.NOTHING,
                    "the converter's values keep repeating exactly", "values that change",
                    "check the ADC and its bus")
    ONE_FROZEN =    (_NO_FLAG, "board", "maintenance", Use.ALL,
                    "one detector's value keeps repeating, and it is left out", "values that change",
                    "check that channel of the ADC")

    UNCALIBRATED =  (_NO_FLAG, "calibration", "failure", Use.ABSENT,
                    "there is no calibration of this board", "a calibration of it", "recalibrate")
    OTHER_PLANE =   (Quality.OTHER_PLANE, "calibration", "failure", Use.NOTHING,
                    "the calibration is not at the plane that was asked for", "a calibration at that plane",
                    "calibrate at that plane, or roll back to a calibration there")
    FALLBACK =      (_NO_FLAG, "calibration", "maintenance", Use.ALL,
                    "the calibration's file is damaged, so an earlier one is used", "another calibration",
                    "recalibrate")
    UNCOVERED =     (Quality.UNCALIBRATED, "calibration", "failure", Use.NOTHING,
                    "the calibration or the fixture's file lacks a frequency", "one that has it",
                    "recalibrate, or mend the fixture's file")
    CALIBRATING =   (_NO_FLAG, None, "check", Use.ALL,
                    "a recalibration is under way, and no value is good until it ends", "its end", "wait")
    DEVICE_AWAY =   (_NO_FLAG, "device_away", "check", Use.ABSENT,
                    "a standard may be on the connector", "a person's word that the device is back",
                    "connect the device, and send continue with the load dut")

    LOST =          (Quality.DRIFT, "drift", "out_of_spec", Use.NOTHING,
                    "no drift explains how the internal loads read",
                    "an accepted round or a new calibration; with tracking off, a verify that passes",
                    "recalibrate with linearize")
    DRIFT =         (Quality.DRIFT, "drift", "out_of_spec", Use.NOTHING,
                    "the detectors keep disagreeing", "a run of readings that agree, or a new calibration",
                    "recalibrate with linearize")
    UNEXPLAINED =   (Quality.DRIFT, None, "out_of_spec", Use.NOTHING,
                    "they disagree as with a foreign wave, and no round has told which it is yet", "a round",
                    "wait")
    INTERFERENCE =  (Quality.INTERFERENCE, "interference", "out_of_spec", Use.NOTHING,
                    "a foreign wave comes in and is not taken out, or is too strong for that",
                    "a run of readings that agree", "set [interference], or filter the wave out")
    RECENT_WAVE =   (_NO_FLAG, "interference", "maintenance", Use.ALL,
                    "such a wave has stopped, within the last minute", "a minute of readings that agree",
                    "set [interference], or filter the wave out")
    FAILED_VERIFY = (Quality.DRIFT, "verify", "out_of_spec", Use.NOTHING,
                    "known loads read wrong", "a verify that passes, or a new calibration",
                    "mend the cause and verify again, or recalibrate with linearize")
    DEAD_DETECTOR = (Quality.DEGRADED, "detector", "out_of_spec", Use.TRIP,
                    "one detector has failed, and Γ is from the other three",
                    "some twenty sound readings, or a round in which it reads well", "mend the detector")
    CHANGED_LOAD =  (_NO_FLAG, "tracking", "maintenance", Use.ALL,
                    "an internal load has misfitted three rounds", "rounds in which it fits",
                    "mend the load or the switch")
    UNREAD_ROUND =  (_NO_FLAG, "tracking", "maintenance", Use.ALL,
                    "the internal loads could not be read", "a round that can be read",
                    "check the source and the switch")

    CLIPPED =       (Quality.CLIPPED, "quality", "failure", Use.NOTHING,
                    "the board reports a clipped detector", "readings without it",
                    "lower the level or the gain")
    UNLOCKED =      (Quality.UNLOCKED, "quality", "failure", Use.NOTHING,
                    "the board reports that its source is not locked", "readings without it",
                    "check the source")
    WEAK =          (Quality.WEAK, "quality", "failure", Use.NOTHING,
                    "the signal is lost in the noise", "readings without it",
                    "check the source and its cable")
    REPEATED =      (Quality.FROZEN, "quality", "failure", Use.NOTHING,
                    "values are exactly those of another load or frequency", "values that change",
                    "check the ADC and its bus")
    OUT_OF_RANGE =  (Quality.OUT_OF_RANGE, "quality", "out_of_spec", Use.NOTHING,
                    "a detector is outside the linearized range", "readings without it",
                    "recalibrate with linearize")
    INCONSISTENT =  (Quality.INCONSISTENT, "quality", "out_of_spec", Use.NOTHING,
                    "the detectors disagree in one reading", "readings without it",
                    "recalibrate with linearize")
    NOT_PASSIVE =   (Quality.NOT_PASSIVE, "quality", "out_of_spec", Use.TRIP,
                    "more comes back than was sent", "readings without it",
                    "check the fixture's loss and the kit")
    UNCHECKED =     (Quality.UNCHECKED, "quality", "out_of_spec", Use.TRIP,
                    "no recent round vouches for the reading", "an accepted round",
                    "check the source and the switch")
    UNCERTAIN =     (Quality.UNCERTAIN, "quality", "out_of_spec", Use.BOUNDS,
                    "u95 exceeds quality.u95_limit", "readings without it",
                    "recalibrate, average more, or raise quality.u95_limit")
    CLOCK =         (Quality.CLOCK_UNSYNCED, "quality", "maintenance", Use.ALL,
                    "the clock is not set, and clock.require_sync asks for that", "its being set",
                    "check the time server")

    NO_RESULT =     (Quality.NO_RESULT, "analysis", "failure", Use.NOTHING,
                    "three sweeps in a row gave no result, or the analysis hangs", "a good result",
                    "see the cause")
    POOR_RESULT =   (_NO_FLAG, "analysis", "out_of_spec", Use.ALL,
                    "three results in a row were flagged or past their table", "a good result",
                    "see the cause")
    STALE =         (Quality.STALE, None, "failure", Use.NOTHING,
                    "the latest value is too old to use", "a new value", "see the other conditions")

    BLIND =         (_NO_FLAG, "blind", "maintenance", Use.ALL,
                    "one of your alarms has been unable to judge for a while", "values that it can judge",
                    "see to the other alarms")
    POLICY =        (_NO_FLAG, "policy", "maintenance", Use.ALL,
                    "the policy's recalibration failed or was refused",
                    "a new calibration, or no more need of one", "mend the cause, and recalibrate")
    CONFIGURATION = (_NO_FLAG, "configuration", "maintenance", Use.ALL,
                    "a setting cannot do what it says", "a change of it", "run sixport check")
    STORAGE =       (_NO_FLAG, "storage", "maintenance", Use.ALL,
                    "state.json is damaged, or the state cannot be written", "a good write",
                    "check the disk; then a recalibration or any other stored change clears this")
    SPOOL =         (_NO_FLAG, "spool", "maintenance", Use.ALL,
                    "the spool cannot be written, or was corrupt and is salvaged", "a good write",
                    "mend the disk, and delete spool.damaged")
    HISTORY =       (_NO_FLAG, "history", "maintenance", Use.ALL,
                    "the record cannot be written, or was damaged and is salvaged", "a good write",
                    "mend the disk, and delete events.damaged or history.damaged")
    DELIVERY =      (_NO_FLAG, "delivery", "maintenance", Use.ALL,
                    "the broker discards or refuses messages, Sparkplug's link is down, "
                    "or the Modbus or web port cannot be bound", "their delivery, or the port's being bound",
                    "for the broker, see its limits and its ACL; for a port, do as the cause says")
    CLIENT_ID =     (_NO_FLAG, "client_id", "maintenance", Use.ALL,
                    "three connections in a row were dropped within 30 s each", "a connection that lasts",
                    "give each daemon its own id")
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

# Those that show in single readings. Their alarm rises only once they last.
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
    return reduce(or_, (condition.flag for condition in conditions), 0)


DOUBTFUL = flags_of([one for one in Condition if one.use < Use.ALL])  # the flags that put Γ itself in doubt


def explained_by(conditions: Collection[Condition]) -> int:
    """Their flags, and those that follow: detectors that keep disagreeing also do so in single readings."""
    flags = flags_of(conditions)
    disagreeing = flags & (Quality.DRIFT | Quality.INTERFERENCE)
    return flags | (Quality.INCONSISTENT | Quality.UNCERTAIN).value if disagreeing else flags


@cache
def use_of(quality: int) -> Use:
    """The worst flag decides. But each that allows only a trip leans on a check that another takes away."""
    uses = [condition.use for condition in Condition if quality & condition.flag]
    return Use.NOTHING if uses.count(Use.TRIP) > 1 else min(uses, default=Use.ALL)


def withheld(conditions: Collection[Condition]) -> bool:
    return any(condition.use == Use.ABSENT for condition in conditions)


def status_of(conditions: Collection[Condition]) -> DeviceStatus:
    counted = set(conditions) - _MENDED_BY_WORK if _WORK & set(conditions) else conditions
    return max((one.status for one in counted), key=get_args(DeviceStatus).index, default="ok")
