"""Small SVG charts. A series is drawn as a line or as dots, in the colour of its index."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Complexes, Reals

_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 280, 10, 170
_SMITH_REACH = 3.2
_WIDEST_TURN = np.radians(50)  # between two points of a path: beyond it, the way between them is unknown
_SHADES_UP_TO = (0.0015, 0.002, 0.003, 0.005, 0.01, 0.03)


class Series(NamedTuple):
    x: ArrayLike
    y: ArrayLike
    colour: int = 0
    dots: bool = False
    label: str = ""


def _figure(caption: str, view: str, body: str, series: Sequence[Series] = ()) -> str:
    """Returns an HTML figure of the SVG `body`, with a plain caption and a legend of the labelled series."""
    legend = "".join(f' <b class="c{s.colour}">{escape(s.label)}</b>' for s in series if s.label)
    return _captioned(body, view, escape(caption) + legend)


def _captioned(body: str, view: str, markup: str) -> str:
    """Returns an HTML figure of the SVG `body` in the viewBox `view`, with `markup` as its caption."""
    return f'<figure><svg viewBox="{view}" role="img">{body}</svg><figcaption>{markup}</figcaption></figure>'


def _span(values: list[ArrayLike]) -> tuple[float, float]:
    """Returns an axis's (low, high), which takes in all the finite values with a margin."""
    finite = np.concatenate([np.ravel(part) for part in values]).astype(float)
    finite = finite[np.isfinite(finite)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    margin = 0.06 * ((high - low) or abs(high) or 1)
    return low - margin, high + margin


def _ticks(low: float, high: float) -> list[float]:
    """Returns a few round values between `low` and `high`, at a step of 1, 2 or 5 times a power of ten."""
    rough = (high - low) / 4
    step = min(size for size in np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough)) if size >= rough)
    return [float(step * n) for n in range(int(np.ceil(low / step)), int(np.floor(high / step)) + 1)]


def plot(caption: str, series: Sequence[Series]) -> str:
    """Returns an HTML figure with the series on linear axes. Points that are not finite are left out."""
    x_span, y_span = _span([s.x for s in series]), _span([s.y for s in series])
    body = []
    for tick in _ticks(*x_span):
        at = np.interp(tick, x_span, (_LEFT, _RIGHT))
        body.append(f'<path class="grid" d="M{at:.1f} {_TOP}V{_BOTTOM}"/>')
        body.append(f'<text x="{at:.1f}" y="{_BOTTOM + 14}" text-anchor="middle">{tick:.6g}</text>')
    for tick in _ticks(*y_span):
        at = np.interp(tick, y_span, (_BOTTOM, _TOP))
        body.append(f'<path class="grid" d="M{_LEFT} {at:.1f}H{_RIGHT}"/>')
        body.append(f'<text x="{_LEFT - 4}" y="{at + 4:.1f}" text-anchor="end">{tick:.4g}</text>')
    for one in series:
        x, y = np.asarray(one.x, dtype=float), np.asarray(one.y, dtype=float)
        known = np.isfinite(x + y)
        xs, ys = np.interp(x[known], x_span, (_LEFT, _RIGHT)), np.interp(y[known], y_span, (_BOTTOM, _TOP))
        points = list(zip(xs, ys, strict=True))
        if one.dots:
            body += [
                f'<circle class="dot c{one.colour}" cx="{a:.1f}" cy="{b:.1f}" r="2.5"/>' for a, b in points
            ]
        else:
            path = " ".join(f"{a:.1f},{b:.1f}" for a, b in points)
            body.append(f'<polyline class="line c{one.colour}" points="{path}"/>')
    return _figure(caption, "0 0 290 190", "".join(body), series)


def _smith_grid() -> list[str]:
    """Returns the SVG elements of a Smith chart's grid, of radius 1."""
    body = [f'<circle class="grid" cx="{r / (1 + r):.4f}" r="{1 / (1 + r):.4f}"/>' for r in (0.33, 1, 3)]
    for x in (0.5, 1, 2, -0.5, -1, -2):
        end = (1j * x - 1) / (1j * x + 1)
        radius = abs(1 / x)
        body.append(
            f'<path class="grid" d="M1 0A{radius} {radius} 0 0 {x > 0:d} {end.real:.4f} {-end.imag:.4f}"/>'
        )
    return [*body, '<path class="grid" d="M-1 0H1"/>', '<circle class="rim" r="1"/>']


def _square(reach: float) -> str:
    """Returns an SVG viewBox that reaches from −`reach` to `reach` on both axes."""
    return f"{-reach} {-reach} {2 * reach} {2 * reach}"


def smith(caption: str, q_points: Complexes) -> str:
    """Returns an HTML figure of each detector's q-point over frequency, around a Smith chart.

    `q_points` is (frequencies, detectors), by rising frequency. A point beyond the picture is drawn at its
    edge, hollow.
    """
    body, edge = _smith_grid(), 0.95 * _SMITH_REACH
    for detector, track in enumerate(q_points.T):
        track = track[np.isfinite(track)]
        near = np.abs(track) <= edge
        for index, q in enumerate(track):
            style, at = ("dot", q) if near[index] else ("line", q * edge / abs(q))
            body.append(
                f'<circle class="{style} c{detector}" cx="{at.real:.3f}" cy="{-at.imag:.3f}" '
                f'r="{0.04 if index else 0.13}"/>'
            )
        joined = near[:-1] & near[1:] & (np.abs(np.angle(track[1:] * track[:-1].conj())) < _WIDEST_TURN)
        steps = zip(track[:-1][joined], track[1:][joined], strict=True)
        path = "".join(f"M{a.real:.3f} {-a.imag:.3f}L{b.real:.3f} {-b.imag:.3f}" for a, b in steps)
        body.append(f'<path class="line c{detector}" d="{path}"/>')
    legend = [Series([], [], n, label=f"q{n + 1}") for n in range(len(q_points.T))]
    return _figure(caption, _square(_SMITH_REACH), "".join(body), legend)


def error_map(caption: str, gamma: Complexes, errors: Reals) -> str:
    """Returns an HTML figure of the Smith chart, coloured by the errors at the evenly spread `gamma`.

    All maps have the same scale.
    """
    shades = np.searchsorted(_SHADES_UP_TO, errors)
    radius = 1.35 / np.sqrt(len(gamma))  # so that the discs leave no gaps
    discs = "".join(
        f'<circle class="dot s{shade}" cx="{at.real:.3f}" cy="{-at.imag:.3f}" r="{radius:.3f}"/>'
        for shade, at in sorted(zip(shades, gamma, strict=True), key=lambda disc: disc[0])
    )
    names = [*(f"to {most:g}" for most in _SHADES_UP_TO), f"over {_SHADES_UP_TO[-1]:g}"]
    key = "".join(f' <span class="key"><b class="s{k}">●</b> {names[k]}</span>' for k in np.unique(shades))
    body = f'<g clip-path="url(#chart)">{discs}</g>{"".join(_smith_grid())}'
    clip = '<clipPath id="chart"><circle r="1"/></clipPath>'
    return _captioned(clip + body, _square(1.05), f"{escape(caption)}:{key}")
