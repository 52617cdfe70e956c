"""The changes that a board can make between two readings."""

from dataclasses import replace

from hw.driver import Driver
from hw.protocol import Identity, Measure, Sample


def steady_load(board: Identity) -> str:
    """Returns the load on which to measure noise. The device is the last choice, since it may move."""
    internal = (load for load in board.loads if load not in ("dut", "dark"))
    return "match" if "match" in board.loads else next(internal, "dut")


def changes_of(board: Identity, freq_hz: int, average: int) -> dict[str, tuple[Measure, Measure]]:
    """Returns two settings that lie far apart for each kind of change that the board can make, by name."""
    internal = [load for load in board.loads if load not in ("dut", "dark")]
    steady = Measure(freq_hz, next(iter(internal), "dut"), board.level, False, average)
    changes = {}
    if internal:
        changes["load"] = steady, replace(steady, load=[*internal, "dut"][1])
    if "dark" in board.loads:
        changes["source on and off"] = steady, replace(steady, load="dark")
    if board.levels > 1:
        changes["level"] = steady, replace(steady, level=board.levels - 1)
    if board.fmin_hz < board.fmax_hz:
        changes["frequency"] = replace(steady, freq_hz=board.fmin_hz), replace(steady, freq_hz=board.fmax_hz)
    return changes


def read(driver: Driver, setting: Measure) -> Sample:
    """Takes one reading at this setting, but always with the step attenuator out."""
    return driver.measure(setting.freq_hz, setting.load, level=setting.level, average=setting.average)
