"""Declares the analysis of an antenna's match: its settings and figures. `match` has the mathematics."""

import math
from collections.abc import Iterator
from dataclasses import asdict

from pydantic import Field

from calib.arrays import Reals
from calib.measure.result import Quality
from calib.sensing.analysis import Analysis, Fields, Figure, WithSpan, flagged
from calib.sensing.antenna.match import FEWEST_POINTS, USUAL_VSWR, Antenna, antenna, covers
from calib.sensing.sweep import Sweep, gap_in_words, gap_within, gaps_in
from calib.values import Band

__all__ = ["ANALYSIS", "Antenna", "AntennaSettings", "antenna"]


class AntennaSettings(WithSpan):
    vswr: float = Field(USUAL_VSWR, gt=1, le=100, description="the VSWR at the edges of the matched band")
    band_hz: Band | None = Field(None, description="where to take the worst VSWR, by default everywhere")

    def warnings(self, polled_hz: Reals) -> Iterator[str]:
        if self.band_hz and not covers(polled_hz, self.band_hz):
            yield "antenna.band_hz reaches past the frequencies that are polled, or past span_hz"
        elif self.band_hz and (gap := gap_within(gaps_in(polled_hz), *self.band_hz)):
            yield f"antenna.band_hz reaches into {gap_in_words(gap)}"


def _run(sweep: Sweep, options: AntennaSettings) -> Fields:
    """Gives the match's fields, flagged as uncertain if `band_hz` reaches into a gap of the sweep."""
    fields = asdict(antenna(sweep, options.vswr, options.band_hz))
    if options.band_hz and (gap := gap_within(sweep.gaps_hz, *options.band_hz)):
        cause = f"the worst VSWR may be higher, since band_hz reaches into {gap_in_words(gap)}"
        return fields | flagged(Quality.UNCERTAIN, cause)
    return fields


def _swept_around_the_best(result: Fields) -> tuple[float, float]:
    """Gives the nearest gap or end of the sweep on either side of the best match."""
    sides_hz = [side for gap in result.get("gaps_hz") or () for side in gap]
    ends_hz = [result["start_hz"], *sides_hz, result["stop_hz"]]
    bands = zip(ends_hz[::2], ends_hz[1::2], strict=True)
    return min(bands, key=lambda band: max(band[0] - result["best_hz"], result["best_hz"] - band[1]))


# An edge that is null lies past the sweep, or in a gap. With no matched band, nothing is known of it.
def _low_edge_bounds(result: Fields) -> tuple[float, float]:
    """Gives the range in which the matched band's lower edge lies, when the result has no value for it."""
    if result["bandwidth_hz"] == 0:
        return 0.0, math.inf
    return 0.0, _swept_around_the_best(result)[0]


def _high_edge_bounds(result: Fields) -> tuple[float, float]:
    """Gives the range in which the matched band's upper edge lies, when the result has no value for it."""
    if result["bandwidth_hz"] == 0:
        return 0.0, math.inf
    return _swept_around_the_best(result)[1], math.inf


def _bandwidth_bounds(result: Fields) -> tuple[float, float]:
    """Gives the range of a bandwidth that has no value: it is at least the part that the sweep shows."""
    first_hz, last_hz = _swept_around_the_best(result)
    return (result["high_hz"] or last_hz) - (result["low_hz"] or first_hz), math.inf


ANALYSIS = Analysis(
    "antenna",
    "the best match, the matched band and the worst VSWR",
    AntennaSettings,
    Antenna,
    (
        Figure("best_hz", "best_u95_hz", "Best match at", "Hz", scales=True, values="swept"),
        Figure("best_return_loss_db", "best_return_loss_u95_db", "Best return loss", "dB"),
        Figure(
            "low_hz", "low_u95_hz", "Lower edge", "Hz", scales=True, values="swept", if_null=_low_edge_bounds
        ),
        Figure(
            "high_hz",
            "high_u95_hz",
            "Upper edge",
            "Hz",
            scales=True,
            values="swept",
            if_null=_high_edge_bounds,
        ),
        Figure("bandwidth_hz", "bandwidth_u95_hz", "Bandwidth", "Hz", scales=True, if_null=_bandwidth_bounds),
        Figure(
            "worst_vswr", "worst_vswr_u95", "Worst VSWR", values=(1, math.inf), at_least="worst_vswr_at_least"
        ),
    ),
    _run,
    FEWEST_POINTS,
    trips_when_flagged=True,  # the flagged readings may be just those that reflect the most
)
