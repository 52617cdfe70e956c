"""The real daemon through 25 → 50 → 15 °C with no recalibration, on simulated boards."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from bench.days import Day, plant_board
from bench.figures import show
from tests.support.rig import Rig
from tests.support.swing import daemon_day

_READINGS = 45_000  # leaves room for about one round in each degree
_BINS = 150


def _days(boards: int, thermometer: bool, readings: int = _READINGS, **options: Any) -> list[Day]:
    days = []
    for seed in range(boards):
        board = plant_board(seed, thermometer=thermometer)
        with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), board=board) as rig:
            days.append(daemon_day(rig, readings, **options))
    return days


def _show_coverage(day: Day) -> None:
    show("  within u95", f"{day.within(1):.1%}", "90 to 99.5 %", 0.9 <= day.within(1) <= 0.995)
    show("  beyond 3 × u95", f"{1 - day.within(3):.2%}", "≤ 0.2 %", day.within(3) >= 0.998)


def _plot(tracked: Day, untracked: Day, path: Path) -> None:
    from matplotlib.figure import Figure

    def binned(values: Any) -> Any:
        return [np.sqrt(np.nanmean(part**2)) for part in np.array_split(values, _BINS)]

    hours, figure = np.linspace(0, 4, _BINS), Figure(figsize=(8, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[1, 3])
    top.plot(hours, binned(tracked.temp_c), color="black")
    top.set(ylabel="°C", title="A simulated board, calibrated once at 25 °C")
    for day, name, colour in ((untracked, "tracking off", "tab:red"), (tracked, "tracking on", "tab:blue")):
        bottom.semilogy(hours, binned(day.errors), color=colour, label=f"RMS error, {name}")
        bottom.semilogy(hours, binned(day.u95), ":", color=colour, label=f"u95, {name}")
    flagged = np.array(binned(untracked.quality != 0)) > 0.7
    bottom.fill_between(
        hours,
        0,
        1,
        where=flagged.tolist(),
        color="tab:red",
        alpha=0.06,
        lw=0,
        transform=bottom.get_xaxis_transform(),
        label="flagged, tracking off",
    )
    bottom.set(xlabel="hours, at 15 °C an hour (run accelerated)", ylabel="|ΔΓ|")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boards", type=int, default=4)
    parser.add_argument("--plot", type=Path, help="draw the first board's day in this PNG file")
    options = parser.parse_args()
    print("Tracking")
    rest = Day.joined(_days(options.boards, True, _READINGS // 4, temp_c=lambda _: 25.0))
    show("at rest: RMS error", f"{rest.rms:.4f}")
    for thermometer in (False, True):
        tracked = _days(options.boards, thermometer)
        untracked = _days(options.boards, thermometer, _READINGS // 4, enabled=False)
        day, label = Day.joined(tracked), "with a thermometer" if thermometer else "with no thermometer"
        share = 1 - len(day.errors) / (options.boards * _READINGS)
        show(f"{label}: quality 0", f"{day.good_share:.1%}", "≥ 95 %", day.good_share >= 0.95)
        met = day.rms <= min(0.005, 1.5 * rest.rms)
        show("  RMS error", f"{day.rms:.4f}", "≤ 0.005, 1.5 × rest", met)
        show("  share of the link", f"{share:.1%}", "≤ 5 %", share <= 0.05)
        _show_coverage(day)
        show(f"{label}, tracking off: quality 0", f"{Day.joined(untracked).good_share:.1%}")
        _show_coverage(Day.joined(untracked))
    if options.plot:
        _plot(tracked[0], untracked[0], options.plot)


if __name__ == "__main__":
    main()
