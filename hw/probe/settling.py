"""Whether the first reading after a change is already like the next."""

from collections.abc import Callable
from functools import partial
from statistics import fmean

from hw.driver import Driver
from hw.probe.finding import Finding
from hw.protocol import Sample
from hw.settling import REMEDY, TRIALS, share_held, shows_lag

_Read = Callable[[], Sample]


def _changes(driver: Driver, freq_hz: int, average: int) -> dict[str, tuple[_Read, _Read]]:
    """For each kind of change that the board can make, two settings that lie far apart."""
    board, read = driver.identity, partial(driver.measure, freq_hz, average=average)
    internal = [load for load in board.loads if load not in ("dut", "dark")]
    steady, changes = next(iter(internal), "dut"), dict[str, tuple[_Read, _Read]]()
    if internal:
        changes["load"] = partial(read, steady), partial(read, [*internal, "dut"][1])
    if "dark" in board.loads:
        changes["source on and off"] = partial(read, steady), partial(read, "dark")
    if board.levels > 1:
        changes["level"] = partial(read, steady), partial(read, steady, level=board.levels - 1)
    if board.fmin_hz < board.fmax_hz:
        low, high = (
            partial(driver.measure, edge, steady, average=average) for edge in (board.fmin_hz, board.fmax_hz)
        )
        changes["frequency"] = low, high
    return changes


def _shares(settings: tuple[_Read, _Read]) -> list[float]:
    before, shares = settings[1](), []
    for read in settings * (TRIALS // 2):
        early, late = read(), read()
        shares.append(share_held(before, early, late))
        before = late
    return shares


def check_settling(driver: Driver, freq_hz: int, average: int) -> Finding:
    """`driver` must hand over each reading as it comes."""
    shares = {change: _shares(settings) for change, settings in _changes(driver, freq_hz, average).items()}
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
