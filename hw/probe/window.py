"""Whether a board can really hold as many requests as its ID states, and measures each as it was asked."""

import math
from collections.abc import Sequence
from dataclasses import replace

from hw.native import NativeDriver
from hw.probe.changes import changes_of, read
from hw.probe.finding import Finding
from hw.protocol import MOST_WINDOW, Identity, Measure, Sample

_MOST_FAILED = 1  # a wire may lose a line, but a board that is short of room fails every burst
_REPEATS = 6
_APART = 20.0  # times the noise, for two settings to be told from each other
_STRAYED = 0.25  # of the way from one setting to the other; a change in mid-reading moves it only in part
_REMEDY = "mend the firmware, or set serial.window = 1"


def _burst(driver: NativeDriver, requests: Sequence[Measure]) -> list[tuple[Measure, Sample]]:
    """Sends the requests together, and returns (request, reading) for each that gets a reading."""
    for _ in range(2):  # brings the link back in step after a failed burst, and lets a hasty board settle
        read(driver, requests[0])
    for request in requests:
        driver.ask(request)
    answers = [(request, driver.answer()) for request in requests]
    return [(request, answer) for request, answer in answers if isinstance(answer, Sample)]


def _bursts(one: Measure, other: Measure, size: int) -> list[list[Measure]]:
    """Returns three bursts of `size` requests, which change from one setting to the other.

    The change comes early, in the middle and late, since a board may look any distance ahead.
    """
    return [[one] * before + [other] * (size - before) for before in (1, size // 2, size - 1)]


def _read_alone(driver: NativeDriver, setting: Measure) -> tuple[tuple[float, ...], float]:
    """Reads a setting several times, one request at a time, and returns its volts and their noise.

    The first reading is dropped, in case the board settles late.
    """
    _, *volts = (read(driver, setting).volts for _ in range(_REPEATS))
    return volts[-1], max(math.dist(one, volts[-1]) for one in volts)


def _changes(board: Identity, freq_hz: int, average: int) -> dict[str, tuple[Measure, Measure]]:
    """Returns the changes of `changes_of`, and one of frequency on the device too.

    An internal load may read alike all over the band. A board that can change nothing gets one fixed setting.
    """
    changes = changes_of(board, freq_hz, average)
    if (edges := changes.get("frequency")) and edges[0].load != "dut":
        changes["frequency on the device"] = replace(edges[0], load="dut"), replace(edges[1], load="dut")
    fixed = Measure(freq_hz, "dut", board.level, False, average)
    return changes or {"nothing": (fixed, fixed)}


def check_window(driver: NativeDriver, freq_hz: int, average: int) -> Finding:
    """Sends bursts of requests, and fails if the board loses some or makes a change before its turn."""
    board = driver.identity
    if board.window == 1:
        return Finding("ok", "window", "it cannot queue requests, so it gets one at a time")
    size, failed, in_turn = min(board.window, MOST_WINDOW), 0, []
    for change, settings in _changes(board, freq_hz, average).items():
        (one, one_noise), (other, other_noise) = (_read_alone(driver, setting) for setting in settings)
        way = math.dist(one, other)
        shows = settings[0] != settings[1] and way > _APART * max(one_noise, other_noise)
        for requests in _bursts(*settings, size):
            answered = _burst(driver, requests)
            failed += len(answered) < size
            if failed > _MOST_FAILED:
                detail = f"it states {board.window}, but answers only {len(answered)} of {size} sent together"
                return Finding("FAIL", "window", f"{detail}: {_REMEDY}")
            early = [sample.volts for request, sample in answered if request == settings[0]]
            if shows and any(math.dist(volts, one) > _STRAYED * way for volts in early):
                detail = f"a change of {change} takes effect before its request's turn"
                return Finding("FAIL", "window", f"{detail}: {_REMEDY}")
        in_turn += [change] if shows else []
    order = (
        f"changes wait their turn ({', '.join(in_turn)})" if in_turn else "no change shows in its readings"
    )
    return Finding("ok", "window", f"it answers {size} requests sent together; {order}")
