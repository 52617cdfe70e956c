"""Whether a board can really hold as many requests as its ID states, and measures each as it was asked."""

import math
from collections.abc import Sequence
from itertools import cycle, islice

from hw.driver import Refused
from hw.native import NativeDriver
from hw.probe.finding import Finding
from hw.protocol import MOST_WINDOW, Measure, Sample

_BURSTS = 6
_MOST_FAILED = 1  # a wire may lose a line, but a board that is short of room fails every burst
_APART = 10.0  # times the noise, for two loads to be told from each other
_REMEDY = "mend the firmware, or set serial.window = 1"


def _requests(driver: NativeDriver, freq_hz: int, average: int) -> list[Measure]:
    """A change of load with each, since a board is deafest while it settles."""
    board = driver.identity
    loads = [load for load in board.loads if load not in ("dut", "dark")] or ["dut"]
    in_turn = islice(cycle(sorted(loads, key=len, reverse=True)), min(board.window, MOST_WINDOW))
    return [Measure(freq_hz, load, board.level, False, average) for load in in_turn]


def _alone(driver: NativeDriver, request: Measure) -> Sample:
    return driver.measure(request.freq_hz, request.load, average=request.average)


def _burst(driver: NativeDriver, requests: Sequence[Measure]) -> list[Sample | Refused | None]:
    _alone(driver, requests[-1])  # which brings the link back in step after a burst that failed
    for request in requests:
        driver.ask(request)
    return [driver.answer() for _ in requests]


def _mistaken_for(sample: Sample, load: str, alone: dict[str, list[Sample]]) -> str | None:
    """Another load to which the sample is much nearer than to its own."""
    away = {name: math.dist(sample.volts, twice[-1].volts) for name, twice in alone.items()}
    noise = max(math.dist(first.volts, second.volts) for first, second in alone.values())
    nearest = min(away, key=away.__getitem__)
    return nearest if away[load] > _APART * max(away[nearest], noise) else None


def check_window(driver: NativeDriver, freq_hz: int, average: int) -> Finding:
    stated = driver.identity.window
    if stated == 1:
        return Finding("ok", "window", "its ID states none, so it gets one request at a time")
    requests = _requests(driver, freq_hz, average)
    alone = {request.load: [_alone(driver, request) for _ in range(3)][1:] for request in requests}
    answered = []
    for _ in range(_BURSTS):
        answers = _burst(driver, requests)
        answered.append(sum(isinstance(answer, Sample) for answer in answers))
        for request, answer in zip(requests, answers, strict=True):
            if isinstance(answer, Sample) and (other := _mistaken_for(answer, request.load, alone)):
                detail = f"with {len(requests)} in flight, a request for {request.load} reads as {other}"
                return Finding("FAIL", "window", f"{detail}: {_REMEDY}")
        if sum(count < len(requests) for count in answered) > _MOST_FAILED:
            detail = f"it states {stated}, but answers only {answered[-1]} of {len(requests)} sent together"
            return Finding("FAIL", "window", f"{detail}, in their order: {_REMEDY}")
    return Finding(
        "ok", "window", f"it answers {len(requests)} requests sent together, each as it does alone"
    )
