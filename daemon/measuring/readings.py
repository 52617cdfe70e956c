"""The `gamma` payload: Γ, what follows from it, and how far to trust it."""

import math
import uuid
from collections.abc import Sequence
from typing import NamedTuple

from calib import Calibration, Measurement
from calib.measure.plane import Plane
from calib.sensing.magnitude import return_loss_db, vswr
from daemon.conditions import Use
from daemon.measuring.poller import Acquired
from daemon.measuring.usability import uses_of
from daemon.payloads import Reading
from daemon.runtime.clock import rfc3339


class Converted(NamedTuple):
    """A reading, with what a sweep or a baseline needs beside it. `shared` is as in `Measurement`.

    `use` is what a threshold may do with the reading. If it is None, the payload alone decides that.
    """

    raw: Acquired
    reading: Reading
    shared: float
    plane: Plane
    use: Use | None = None
    z0: float = 50.0


class Numbering:
    """Gives readings this run's id and their sequence numbers. With `foreign`, each also has `foreign_db`."""

    def __init__(self, *, foreign: bool) -> None:
        self._foreign = foreign
        self.run = uuid.uuid4().hex[:12]
        self.count = 0

    def number(
        self, batch: Sequence[Acquired], result: Measurement, calibration: Calibration, plane: Plane
    ) -> list[Converted]:
        """Builds the payload of each reading in a converted batch, with the next sequence number."""
        assert result.shared is not None and result.foreign is not None
        columns = (result.gamma, result.u95, result.residual, result.quality, result.shared)
        converted: list[Converted] = []
        uses = uses_of([raw.freq_hz for raw in batch], result, calibration)
        for raw, use, gamma, u95, residual, quality, shared in zip(
            batch, uses, *(column.tolist() for column in columns), strict=True
        ):
            reading = make_reading(
                raw,
                gamma,
                u95=u95,
                residual=residual,
                quality=quality,
                z0=calibration.z0,
                run=self.run,
                seq=self.count,
                cal=calibration.id,
            )
            if self._foreign:
                ratio = result.foreign[len(converted)]
                reading["foreign_db"] = _finite(10 * math.log10(ratio)) if ratio > 0 else None
            converted.append(Converted(raw, reading, shared, plane, use, calibration.z0))
            self.count += 1
        return converted


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def make_reading(
    raw: Acquired,
    gamma: complex,
    *,
    u95: float,
    residual: float,
    quality: int,
    z0: float,
    run: str,
    seq: int,
    cal: str,
) -> Reading:
    """Builds the `gamma` payload from a raw reading and its Γ.

    A quantity that does not exist, such as the VSWR of an open, is None.
    """
    mag = math.hypot(gamma.real, gamma.imag)
    impedance = z0 * (1 + gamma) / (1 - gamma) if gamma != 1 else complex(math.nan, math.nan)
    known = math.isfinite(mag)
    return {
        "time": rfc3339(raw.time),
        "time_synced": raw.time_synced,
        "run": run,
        "seq": seq,
        "freq_hz": raw.freq_hz,
        "re": gamma.real if known else None,
        "im": gamma.imag if known else None,
        "mag": mag if known else None,
        "phase_deg": math.degrees(math.atan2(gamma.imag, gamma.real)) if known else None,
        "return_loss_db": _finite(return_loss_db(mag)),
        "vswr": _finite(vswr(mag)),
        "r_ohm": _finite(impedance.real),
        "x_ohm": _finite(impedance.imag),
        "u95": _finite(u95),
        "residual": _finite(residual),
        "temp_c": raw.sample.temp_c,
        "quality": quality,
        "cal": cal,
    }


def gamma_of(reading: Reading) -> complex | None:
    """Returns a payload's Γ as a complex number, or None if it has none."""
    re, im = reading["re"], reading["im"]
    return None if re is None or im is None else complex(re, im)
