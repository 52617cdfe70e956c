"""Which loads a calibration measures, and which of them someone must connect by hand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calib import IDEAL_KIT, Kit, Ring
from calib.capture import DARK
from calib.formats.names import load_name
from calib.kit.ring import SMALLEST_RING
from calib.kit.sufficiency import shortfall
from calib.measure.references import INTERNAL
from daemon.jobs.job import JobError
from daemon.jobs.slides import Position, positions_of
from daemon.measuring.loads import DEVICE, LoadRequest, switchable
from hw import Identity

_DARK_REPEATS = 32
_SWEEP_REPEATS = 2
_SWEPT_WITHOUT_STEP = 7  # internal loads: as many as the usual kit has swept


@dataclass(frozen=True)
class Plan:
    """The requests that a calibration makes, for loads connected `by_hand` and for `switched` ones.

    Both mappings go by a load's name in the capture. `optional` loads may be skipped, and `at_connector` says
    that the standards are connected by hand.
    """

    by_hand: dict[str, list[LoadRequest]]
    switched: dict[str, list[LoadRequest]]
    optional: frozenset[str]
    ring: Ring
    at_connector: bool
    positions: Mapping[str, Position] = field(default_factory=dict)  # of sliding terminations, by load
    # Switched by the board while the first load that is connected by hand is on.
    with_first: dict[str, list[LoadRequest]] = field(default_factory=dict)

    def internal_loads(self) -> dict[str, str]:
        """Maps each switched load but the dark from its name in the capture to its name on the board."""
        return {name: load_name(first.load) for name, (first, *_) in self.switched.items() if name != DARK}

    def passes(self) -> list[tuple[str, LoadRequest]]:
        """Lists the steps for the switched loads in three passes, the last the reverse of the first.

        A steady drift then cancels in each mean, and the visits show it and the switch's scatter.
        """
        first, middle = [], []
        for name, requests in self.switched.items():
            for request in requests:
                if name == DARK:
                    middle.append((name, request))
                elif request.level is not None:
                    first.append((name, replace(request, repeats=request.repeats // 2)))
                else:
                    # Only repeats within a visit show the noise, so each load has some in every pass.
                    outer = max(request.repeats // 4, 2 if request is requests[0] else 1)
                    first.append((name, replace(request, repeats=outer)))
                    middle.append((name, replace(request, repeats=max(2, request.repeats - 2 * outer))))
        return first + middle + first[::-1]

    def internal_ring(self) -> tuple[str, ...]:
        """Names the switched ring's loads: the plan's ring if all are switched, else ring1, ring2, …"""
        own = set(self.ring.loads) <= set(self.switched)
        return self.ring.loads if own else IDEAL_KIT.ring_among(self.switched).loads


def middle_of(frequencies: Sequence[int]) -> int:
    """Returns the median frequency, at which the dark and the level sweep are read."""
    return sorted(frequencies)[len(frequencies) // 2]


def _lack(board: Identity, kit: Kit, frequencies: Sequence[int]) -> str | None:
    """Says what the kit and the internal loads lack for a calibration, or None if they suffice somewhere.

    One frequency is enough: a few at which the standards bunch do not call for handwork.
    """
    unknown = len(set(switchable(board)) - {DARK, *kit.standards, *kit.verify})
    ideals = (
        np.array([load.gamma_at(freq_hz) for load in kit.standards.values()]) for freq_hz in frequencies
    )
    lack = None
    for known in ideals:
        if not (lack := shortfall(known, 0, unknown, board.detectors, len(kit.sliding))):
            break
    return lack


def plan_calibration(
    board: Identity,
    kit: Kit,
    frequencies: Sequence[int],
    repeats: int,
    *,
    sweep: bool,
    needs_dark: bool,
    manual: bool = False,
    foreign: bool = False,
) -> Plan:
    """Plans which loads to read, how often, and which of them a person must connect.

    Every internal load is read, since those that the kit does not know still constrain the fit. `sweep` adds
    the level sweep, and `manual` has all the kit's loads connected by hand. Raises JobError if a kit with
    sliding terminations has too few loads.

    Where a `foreign` wave is expected, the dark is read only once a standard has taken the device's place.
    """
    internal, listed = switchable(board), [*kit.standards, *kit.verify, *kit.positions]
    ring = kit.ring_among(internal)
    if kit.sliding:
        if lack := _lack(board, kit, frequencies):
            raise JobError(lack)
    elif len(ring.loads) < SMALLEST_RING and _lack(board, kit, frequencies):
        ring = Ring(tuple(f"ring{number + 1}" for number in range(SMALLEST_RING)))
    # The standards and the terminations together fix the chart, so all must be at one plane.
    manual = manual or not {*kit.standards, *kit.positions} <= set(internal)
    by_hand = [name for name in listed if manual or name not in internal]
    by_hand += [name for name in ring.loads if name not in internal]
    if needs_dark and DARK not in internal:
        by_hand.insert(1 if foreign else 0, DARK)
    switched = {(INTERNAL + name if name in by_hand else name): load for name, load in internal.items()}
    swept = {*kit.standards, *ring.loads[::2], *kit.positions[::2]} if sweep else set()
    if sweep and not board.has_step:  # the differences between the loads then do the step's work
        swept |= {*sorted(switched, key=lambda name: (name == DARK, name not in swept))[:_SWEPT_WITHOUT_STEP]}
    steps = (False, True) if board.has_step else (False,)
    middle_hz = middle_of(frequencies)

    def requests(name: str, load: str) -> list[LoadRequest]:
        if name == DARK:
            return [LoadRequest(middle_hz, load, _DARK_REPEATS)]
        levels = range(board.levels if name in swept else 0)
        base = LoadRequest(middle_hz, load, _SWEEP_REPEATS)
        sweeps = [replace(base, level=level, step=step) for level in levels for step in steps]
        return [LoadRequest(freq_hz, load, repeats) for freq_hz in frequencies] + sweeps

    # With no other load to switch to, only a standard on the connector keeps a foreign wave out of the dark.
    with_first = {DARK: switched.pop(DARK)} if by_hand and list(switched) == [DARK] else {}
    return Plan(
        by_hand={name: requests(name, DEVICE) for name in by_hand},
        switched={name: requests(name, load) for name, load in switched.items()},
        optional=frozenset([*kit.verify, *([] if sweep else [DARK])]),
        ring=ring,
        at_connector=any(name in by_hand for name in kit.standards),
        positions=positions_of(kit, frequencies),
        with_first={name: requests(name, load) for name, load in with_first.items()},
    )
