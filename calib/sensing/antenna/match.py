"""An antenna's match, read off |Γ| with no model of the antenna.

Each figure is read three times: off the trace, and off the least and the most that it can be. The larger
difference is its u95.
"""

import math
from dataclasses import dataclass

import numpy as np

from calib.arrays import Reals
from calib.errors import InputError
from calib.sensing.antenna.trace import Trace, holes, strays, trace_of
from calib.sensing.magnitude import HIGHEST_RETURN_LOSS_DB as HIGHEST_RETURN_LOSS_DB
from calib.sensing.magnitude import HIGHEST_VSWR as HIGHEST_VSWR
from calib.sensing.magnitude import return_loss_db_of as return_loss_db_of
from calib.sensing.magnitude import vswr_of as vswr_of
from calib.sensing.sweep import SAME_FREQUENCY, NoResult, Sweep, gap_in_words, gap_within

FEWEST_POINTS = 5  # each is compared with the cubic through four others
USUAL_VSWR = 2.0

PERFECT_DB = 40.0  # no deeper match is any better, and any dip may be infinitely deep between two points
_UNKNOWN = (None, None)
_Band = tuple[float, float]


@dataclass(frozen=True)
class Antenna:
    """An antenna's best match, matched band and worst VSWR.

    `low_hz` and `high_hz` bound the matched band around `best_hz`, and are None outside what was swept. With
    no such band, both are None and `bandwidth_hz` is 0. `start_hz` and `stop_hz` bound the sweep.
    """

    best_hz: float
    best_u95_hz: float
    best_return_loss_db: float
    best_return_loss_u95_db: float
    low_hz: float | None
    low_u95_hz: float | None
    high_hz: float | None
    high_u95_hz: float | None
    bandwidth_hz: float | None
    bandwidth_u95_hz: float | None
    worst_vswr: float
    worst_vswr_u95: float
    worst_hz: float
    start_hz: float
    stop_hz: float
    strays: int
    worst_vswr_at_least: float = 1.0


def _with_u95(value: float, *extremes: float) -> tuple[float, float]:
    """Gives the value and its u95, which is its distance from the furthest of the extremes."""
    return float(value), float(max(abs(extreme - value) for extreme in extremes))


def covers(freq_hz: Reals, band: _Band) -> bool:
    """Checks that rising frequencies reach both ends of the band, allowing for rounding."""
    return bool(
        freq_hz[0] * (1 - SAME_FREQUENCY) <= band[0] and band[1] <= freq_hz[-1] * (1 + SAME_FREQUENCY)
    )


def _matched_band(trace: Trace, curve: Reals, sample: int, limit: float) -> _Band:
    """Finds where the curve first passes the limit on either side of a sample, or else where it ends."""
    band = trace.band_around(sample)
    freq_hz, magnitude, best = trace.freq_hz[band], curve[band], sample - band.start
    if magnitude[best] > limit:
        return freq_hz[best], freq_hz[best]

    def edge(outwards: slice) -> float:
        f, m = freq_hz[outwards], magnitude[outwards]
        if not (m > limit).any():
            return float(f[-1])
        past = int(np.argmax(m > limit))
        return float(np.interp(limit, m[past - 1 : past + 1], f[past - 1 : past + 1]))

    return edge(np.s_[best::-1]), edge(np.s_[best:])


def _best_u95_hz(trace: Trace, best: int, may_be_best_hz: Reals) -> float:
    """Gives the u95 of the best match's frequency: its distance from the furthest that may be best.

    Half a step of the fine grid is added, for what lies between its samples.
    """
    freq_hz, band = trace.freq_hz, trace.band_around(best)
    _, furthest_hz = _with_u95(freq_hz[best], may_be_best_hz[0], may_be_best_hz[-1])
    if band.stop - band.start == 1:  # a point between two gaps stands only for itself
        return furthest_hz
    return float(furthest_hz + np.gradient(freq_hz[band])[best - band.start] / 2)


def _best_return_loss(sweep: Sweep, trace: Trace) -> tuple[float, float]:
    """Gives the best return loss in dB, and its u95.

    It is that of a measured point, so that no match is claimed that was not seen.
    """
    seen = float(np.abs(sweep.gamma).min())
    perfect = 10 ** (-PERFECT_DB / 20)
    deepest, shallowest = max(trace.least.min(), min(seen, perfect)), trace.most.min()
    return _with_u95(*map(return_loss_db_of, (seen, deepest, shallowest)))


def _possible_bands(trace: Trace, best: int, may_be_best_hz: Reals, limit: float) -> list[_Band]:
    """Lists the matched bands that the trace's uncertainty allows, with the measured one first.

    The true band may be wider or narrower, or lie around another dip.
    """
    freq_hz, curves = trace.freq_hz, (trace.magnitude, trace.least, trace.most)
    rivals = (*freq_hz.searchsorted(may_be_best_hz[[0, -1]]), np.argmin(trace.least))
    around_the_best = [_matched_band(trace, curve, best, limit) for curve in curves]
    return around_the_best + [_matched_band(trace, trace.least, int(rival), limit) for rival in rivals]


def _worst_vswr(trace: Trace, band_hz: _Band | None) -> tuple[float, float, float, float]:
    """Gives the highest VSWR that was measured, its u95, its frequency, and the least that it can be.

    If `band_hz` reaches into a gap, its true worst may be any that is higher. Raises NoResult if the band
    lies wholly in a gap.
    """
    freq_hz, gap = trace.freq_hz, band_hz and gap_within(trace.gaps, *band_hz)
    if band_hz:
        ends_hz = [end for end in band_hz if not gap_within(trace.gaps, end, end)]
        freq_hz = np.union1d(ends_hz, freq_hz[(freq_hz > band_hz[0]) & (freq_hz < band_hz[1])])
    if gap and not len(freq_hz):
        raise NoResult(f"band_hz lies in {gap_in_words(gap)}")
    curves = [np.interp(freq_hz, trace.freq_hz, one) for one in (trace.magnitude, trace.least, trace.most)]
    vswr, least, most = (vswr_of(curve.max()) for curve in curves)
    return *_with_u95(vswr, least, HIGHEST_VSWR if gap else most), float(freq_hz[np.argmax(curves[0])]), least


def _require_no_hole(sweep: Sweep, bands: list[_Band]) -> None:
    """Raises `NoResult` if one of the bands has a hole of missing points, where a peak or dip could hide."""
    ends_hz = np.concatenate([[-math.inf], sweep.freq_hz, [math.inf]])
    for gap, count in holes(sweep).items():
        before, after = ends_hz[gap], ends_hz[gap + 1]
        if any(before < high and low < after for low, high in bands):
            first_hz = sweep.missing_hz[sweep.missing_hz > before][0]
            which = f"{count} points in a row are" if count > 1 else "a point that stands alone is"
            raise NoResult(f"{which} flagged or missing, from {first_hz / 1e6:.10g} MHz")


def antenna(sweep: Sweep, vswr: float = USUAL_VSWR, band_hz: _Band | None = None) -> Antenna:
    """Finds an antenna's best match, matched band and worst VSWR. Raises `NoResult` if the sweep cannot tell.

    `vswr` bounds the matched band, and `band_hz` the search for the worst VSWR.
    """
    if not vswr > 1 or (band_hz and not band_hz[0] <= band_hz[1]):
        raise InputError("the VSWR must be above 1, and a band's lower frequency comes first")
    sweep.require_points(FEWEST_POINTS, "an antenna")
    swept_hz = sweep.swept_hz
    whole = (float(swept_hz[0]), float(swept_hz[-1]))
    if band_hz and not covers(swept_hz, band_hz):
        raise NoResult(
            f"band_hz reaches past the sweep of {whole[0] / 1e6:.10g} to {whole[1] / 1e6:.10g} MHz"
        )
    stray = strays(sweep)
    kept = sweep.without(stray)
    trace = trace_of(kept, sweep.gaps_hz)
    freq_hz = trace.freq_hz

    best = int(np.argmin(trace.magnitude))
    may_be_best_hz = freq_hz[trace.least <= trace.most.min()]
    limit = (vswr - 1) / (vswr + 1)  # as |Γ|
    lows, highs = np.array(_possible_bands(trace, best, may_be_best_hz, limit)).T
    matched = trace.magnitude[best] <= limit
    _require_no_hole(sweep, [band_hz or whole, (lows[0], highs[0])])
    around_hz = freq_hz[trace.band_around(best)]
    low_seen, high_seen = matched and lows[0] > around_hz[0], matched and highs[0] < around_hz[-1]
    low_hz, low_u95_hz = _with_u95(*lows) if low_seen else _UNKNOWN
    high_hz, high_u95_hz = _with_u95(*highs) if high_seen else _UNKNOWN
    whole_band_seen = (low_seen and high_seen) or not matched
    bandwidth_hz, bandwidth_u95_hz = _with_u95(*(highs - lows)) if whole_band_seen else _UNKNOWN
    worst, worst_u95, worst_hz, at_least = _worst_vswr(trace, band_hz)
    return Antenna(
        float(freq_hz[best]),
        _best_u95_hz(trace, best, may_be_best_hz),
        *_best_return_loss(kept, trace),
        low_hz,
        low_u95_hz,
        high_hz,
        high_u95_hz,
        bandwidth_hz,
        bandwidth_u95_hz,
        worst,
        worst_u95,
        worst_hz,
        start_hz=float(freq_hz[0]),
        stop_hz=float(freq_hz[-1]),
        strays=int(stray.sum()),
        worst_vswr_at_least=at_least,
    )
