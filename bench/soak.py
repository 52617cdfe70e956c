"""Many seeds of the simulation, and then the real process under faults, commands and `kill -9`."""

import argparse
import logging
import os
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from bench import real_soak
from bench.figures import show
from tests.simulation.story import simulate
from tests.simulation.violation import Violation

_EVENTS = 40  # for each seed


def _story(seed: int) -> Counter[str]:
    logging.disable(logging.WARNING)
    try:
        return Counter(simulate(seed, _EVENTS))
    except Violation:
        traceback.print_exc()
        return Counter(violations=1)


def _first_violation(seeds: range) -> str:
    logging.disable(logging.WARNING)
    for seed in seeds:
        try:
            simulate(seed, _EVENTS)
        except Violation as violation:
            return f"seed {seed}: {violation}"
    return f"none in {len(seeds)} seeds"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=250)
    parser.add_argument("--real-seconds", type=float, default=180)
    parser.add_argument("--until-violation", action="store_true", help="only print the first that is found")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.seeds)
    if options.until_violation:
        print(_first_violation(seeds))
        return
    print("Simulation")
    with ProcessPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        counts = sum(pool.map(_story, seeds), Counter[str]())
    violations = counts.pop("violations", 0)
    for name, count in sorted(counts.items()):
        show(name, f"{count:,}")
    show(f"violations in {len(seeds)} seeds", f"{violations}", "none", not violations)
    sound = real_soak.run(options.real_seconds) if options.real_seconds else True
    sys.exit(bool(violations) or not sound)


if __name__ == "__main__":
    main()
