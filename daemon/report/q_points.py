"""The q-points of a calibration or of a design, shown alike so that the two can be compared."""

from collections.abc import Sequence

import numpy as np

from calib.arrays import Complexes
from daemon.report.charts import Series, plot, smith
from daemon.report.layout import section

_FAR = 100  # beyond this radius a q-point's place means nothing
_HIGHEST_RADIUS = 5
_NOTE = (
    "A detector reads nothing if Γ is at its q-point. They should lie well apart, at a radius of about 1.5 "
    "to 2, and a reference detector's far out. A longer line before the device turns them all alike, and "
    "leaves the two plots as they are."
)


def polar(q: complex) -> str:
    """Formats a q-point as its radius and its angle in degrees, or as "far"."""
    return f"{abs(q):.2f} ∠{round(np.angle(q, deg=True)):4d}°" if abs(q) < _FAR else "far"


def paths(frequencies: Sequence[int], q: Complexes) -> str:
    """Returns the HTML section that plots the q-points over frequency. `q` is (frequencies, detectors)."""
    mhz, near = np.array(frequencies) / 1e6, np.where(np.abs(q) < _HIGHEST_RADIUS, q, np.nan)
    shown = [k for k in range(q.shape[1]) if np.isfinite(near[:, k]).any()]
    figures = [smith("Paths, with a large dot at the lowest frequency; hollow if further out:", q)]
    if shown:
        first = shown[0]
        # From 0 to 360°, where q-points that are well apart are far from the ends.
        angles = np.angle(near * q[:, first, None].conj(), deg=True) % 360
        for caption, values, detectors, axis in (
            (f"Radius against MHz, up to {_HIGHEST_RADIUS}:", np.abs(near), shown, [0, 2]),
            (f"Degrees from q{first + 1} against MHz:", angles, shown[1:], [0, 360]),
        ):
            if detectors:
                series = [Series(mhz, values[:, k], k, True, f"q{k + 1}") for k in detectors]
                # Undrawn points fix the axis, so that a design and its board have the same scale.
                figures.append(plot(caption, [*series, Series([np.nan] * 2, axis)]))
    return section("The q-points", _NOTE, figures)
