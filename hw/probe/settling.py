"""Whether the first reading after a change is already like the next."""

from statistics import fmean

from hw.driver import Driver
from hw.probe.changes import changes_of, read
from hw.probe.finding import Finding
from hw.protocol import Measure
from hw.settling import REMEDY, TRIALS, share_held, shows_lag


def _shares(driver: Driver, settings: tuple[Measure, Measure]) -> list[float]:
    """Switches to and fro, and returns the share of the previous setting that each first reading holds."""
    before, shares = read(driver, settings[1]), []
    for setting in settings * (TRIALS // 2):
        early, late = read(driver, setting), read(driver, setting)
        shares.append(share_held(before, early, late))
        before = late
    return shares


def check_settling(driver: Driver, freq_hz: int, average: int) -> Finding:
    """Tries each kind of change, and warns if the first reading after one still holds some of the last.

    `driver` must hand over each reading as it comes.
    """
    changes = changes_of(driver.identity, freq_hz, average)
    shares = {change: _shares(driver, settings) for change, settings in changes.items()}
    if not shares:
        return Finding("skip", "settling", "the board has nothing to switch")
    if slow := {change: fmean(found) for change, found in shares.items() if shows_lag(found)}:
        return Finding(
            "warn",
            "settling",
            f"the board answers before it has settled: a reading holds {max(slow.values()):.1%} or more "
            f"of the one before ({', '.join(slow)}); {REMEDY}",
        )
    return Finding("ok", "settling", f"the first reading is like the next ({', '.join(shares)})")
