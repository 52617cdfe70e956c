"""A threshold's cause in words, such as "VSWR 4.1, above 2, at 2.23–2.35 GHz"."""

import math
from collections.abc import Collection, Sequence
from itertools import groupby, pairwise

_MOST_RANGES = 3
_PREFIXES = ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz"), (1.0, "Hz"))


def _unit_for(freq_hz: float) -> tuple[float, str]:
    """Returns the size in Hz and the name of the unit that suits a frequency."""
    return next((prefix for prefix in _PREFIXES if abs(freq_hz) >= prefix[0]), _PREFIXES[-1])


def _rounded(value: float, within: float) -> str:
    """Formats a value with the fewest significant digits, two or more, that come `within` this of it."""
    short = (float(f"{value:.{digits}g}") for digits in range(2, 11))
    return f"{next((number for number in short if abs(number - value) <= within), value):.10g}"


def crossing(label: str, unit: str, value: float | None, side: str, limit: float) -> str:
    """Words how a value passes its limit, as in "VSWR 4.1, above 2". A value of None is left out."""
    size, unit = _unit_for(limit) if unit == "Hz" else (1.0, unit)
    bound = f"{side} {limit / size:.10g} {unit}".rstrip()
    if value is None:
        return f"{label} {bound}"
    shown = _rounded(value / size, abs(value - limit) / size / 10) if math.isfinite(value) else "∞"
    return f"{f'{label} {shown} {unit}'.rstrip()}, {bound}"


def ranges(chosen: Collection[int], polled: Sequence[int]) -> str:
    """Words the `chosen` frequencies as ranges, such as "2.23–2.35 GHz".

    Neighbours among the `polled` frequencies make one range. Too many ranges are given as a count and a span.
    """
    polled = sorted({*polled, *chosen})
    runs = [list(run) for inside, run in groupby(polled, lambda freq_hz: freq_hz in chosen) if inside]
    size, unit = _unit_for(runs[0][0])
    step = min((high - low for low, high in pairwise(polled)), default=0)
    within = min(step / 10, polled[0] / 2000) / size
    many = len(runs) > _MOST_RANGES
    shown = [[runs[0][0], runs[-1][-1]]] if many else runs
    texts = ("–".join(_rounded(end / size, within) for end in sorted({run[0], run[-1]})) for run in shown)
    where = f"{', '.join(texts)} {unit}"
    return f"{len(runs)} places in {where}" if many else where
