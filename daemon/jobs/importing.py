"""Takes in a calibration that was made elsewhere, and tries it on the board before it is active."""

import numpy as np

from calib import Calibration, Quality, Tracker
from calib.errors import InputError
from calib.formats import calibration as calibration_file
from daemon.jobs.acquisition import Acquisition
from daemon.jobs.job import JobError
from daemon.measuring.active import belongs_to, require_volts
from daemon.measuring.loads import DEVICE, LoadRequest
from daemon.measuring.rounds import trackable_loads

_MOST_TRIED = 16  # frequencies
_REPEATS = 2
_MOST_FLAGGED = 0.25
_WRONG = Quality.INCONSISTENT | Quality.NOT_PASSIVE | Quality.OUT_OF_RANGE | Quality.WEAK


class Upload:
    """Collects the parts of one uploaded file. A part of another file discards those so far."""

    def __init__(self) -> None:
        self._name: tuple[str, int] | None = None
        self._texts: dict[int, str] = {}

    def add(self, name: str, part: int, parts: int, text: str) -> str | None:
        """Adds one part, counted from 0.

        Returns the whole text once all the parts are in, and None until then. A part with another `name` or
        `parts` drops those gathered so far. Raises InputError unless `part` is below `parts`.
        """
        if part >= parts:
            raise InputError("part counts from 0, and must be below parts")
        if (name, parts) != self._name:
            self._name, self._texts = (name, parts), {}
        self._texts[part] = text
        if len(self._texts) < parts:
            return None
        texts, self._name, self._texts = self._texts, None, {}
        return "".join(texts[number] for number in range(parts))


def tried_on_board(
    acquisition: Acquisition, text: str, polled: tuple[int, ...], *, tracking: bool, foreign: bool = False
) -> Calibration:
    """Parses a calibration file's text, tries the calibration on the board, and returns it.

    It reads the device at a few polled frequencies, and with `tracking` the internal loads too. Raises
    JobError if the calibration is of another board or does not fit the readings, and InputError if the text
    is unusable.
    """
    calibration, board = calibration_file.loads(text), acquisition.board
    require_volts(calibration, "the calibration")
    if not belongs_to(calibration, board.serial, board.detectors):
        raise JobError(
            f"the calibration is of board {calibration.board_serial}, with {calibration.detectors} detectors"
        )
    if not (shared := sorted(set(polled) & set(calibration.points))):
        raise JobError("the calibration has none of the polled frequencies")
    tried, tracker = shared[:: len(shared) // (_MOST_TRIED + 1) + 1], Tracker(calibration)
    clock, average = acquisition.job.clock, acquisition.poller.plan.average
    loads = trackable_loads(calibration, board) if tracking else {}
    if steps := [
        (name, LoadRequest(freq_hz, load, 1))
        for name, load in loads.items()
        for freq_hz in tried[:: len(tried) // 4 + 1]
    ]:
        verdict = tracker.learn(acquisition.record(steps, 0.0, 0.5), clock.monotonic(), average=average)
        if not verdict.accepted:
            raise JobError(f"the calibration does not fit this board: {verdict.problem}")
    read = acquisition.record(
        [(DEVICE, LoadRequest(freq_hz, DEVICE, _REPEATS)) for freq_hz in tried], 0.5, 1.0
    )
    result = tracker.measure(read.freq_hz, read.values, clock.monotonic(), average=average, foreign=foreign)
    if (flagged := np.mean(result.quality & _WRONG != 0)) > _MOST_FLAGGED:
        raise JobError(
            f"the calibration does not fit this board: {flagged:.0%} of the device's readings are flagged"
        )
    return calibration
