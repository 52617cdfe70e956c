"""Analyses the sweeps of a file by the rules that the daemon follows for its own."""

import math
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import or_
from typing import Any, cast

from calib.formats.sweeps import Rows
from calib.measure.plane import Plane
from calib.sensing.analysis import Fields
from calib.sensing.kinds import ANALYSES
from calib.sensing.sweep import Sweep
from daemon.conditions import Use, use_of
from daemon.measuring.sweeps import Swept
from daemon.payloads import SweepMessage
from daemon.sensing.analyst import reserve_of, stamped, usable_readings
from daemon.sensing.kinds import analyzed
from daemon.sensing.motion import Motion
from daemon.sensing.results import completed

_ONE_PLANE = Plane("connector", "")  # `apply` converts all rows with one calibration


def _swept(rows: Rows, number: int) -> Swept:
    """Converts a file's rows to a sweep as the daemon would have made it, with the sequence `number`.

    A file does not say which part of u95 the readings share, so it counts in full as own and as shared.
    """
    message = {
        "time": rows.time or None,
        "seq": number,
        "quality": reduce(or_, rows.quality),
        "duration_s": rows.ended_s - rows.began_s,
        "freq_hz": rows.freq_hz.tolist(),
        "re": rows.gamma.real,
        "im": rows.gamma.imag,
        "u95": math.sqrt(2) * rows.u95,
        "u95_shared": rows.u95,
        "flags": rows.quality,
    }
    return Swept(cast(SweepMessage, message), rows.ended_s, _ONE_PLANE)


def usable(rows: Rows) -> Sweep:
    """Gives the readings of a sweep that an analysis may use."""
    return usable_readings(_swept(rows, 0).message)


def replayed(
    kind: str, sweeps: Iterable[Rows], options: dict[str, Any], impedances: tuple[float, float]
) -> Iterator[Fields]:
    """Gives a result for each sweep, converted from the first impedance to the second.

    `options` are as `analyzed` takes them.
    """
    analysis = ANALYSES[kind]
    motion = Motion(analysis) if analysis.motion else None
    for number, rows in enumerate(sweeps):
        swept, own = _swept(rows, number), dict(options)
        if analysis.trips_when_flagged and (reserve := reserve_of(swept)):
            own["reserve"] = reserve._replace(sweep=reserve.sweep.converted(*impedances))
        outcome = analyzed(kind, usable(rows).converted(*impedances), own)
        result = stamped(completed(kind, outcome), swept.message)
        if motion and use_of(result["quality"]) >= Use.TRIP and swept.message["duration_s"] >= 0:
            result = motion.covered(result, swept)
        yield result
