"""The report's figures in words: those of the whole, and those of each frequency."""

from collections import Counter
from html import escape

from calib import IDEAL_KIT, Calibration
from calib.measure.geometry import kind_of

# The heading of each figure of merit, and its format.
_FIGURES = {
    "u95_typical": ("Typical u95", ".4f"),
    "u95_worst": ("Worst u95", ".4f"),
    "verification_error": ("Verification error", ".4f"),
    "noise": ("Detector noise", ".2%"),
    "additive_noise": ("ADC noise", ".3%"),
    "model_error": ("Misfit beyond noise", ".2%"),
    "ring_unevenness": ("Ring unevenness", ".1%"),
}
_PLANES = {
    "connector": "the connector, where the standards were put on by hand",
    "switch": "the switch, where the board's own loads are",
    "unstated": "unstated: it is wherever the capture's standards were",
}
_METHODS = {"joint": "joint maximum-likelihood fit", "paper": "the paper's method alone"}


def megahertz(freq_hz: int) -> str:
    """Formats a frequency as text in MHz, with the unit."""
    return f"{freq_hz / 1e6:.10g} MHz"


def facts(calibration: Calibration, probe: str | None = None) -> str:
    """Returns an HTML list of the calibration's particulars: its board, plane, band, kit and so on."""
    kinds = Counter(kind_of(point.matrix) for point in calibration.points.values())
    lowest, highest = calibration.frequencies[0], calibration.frequencies[-1]
    is_ideal = calibration.kit_digest == IDEAL_KIT.digest
    known = {
        "Probe": probe or "not named: give sixport report --config or --id",
        "Calibration": calibration.id,
        "Made": calibration.created.replace("T", " ")[:16] + " UTC",
        "Board": calibration.board_serial,
        "Plane": _PLANES[calibration.plane.name],
        "Junction": kinds.most_common(1)[0][0],
        "Frequencies": " to ".join(map(megahertz, sorted({lowest, highest}))),
        "Method": _METHODS.get(calibration.method, calibration.method),
        "Temperature": None if calibration.temp_c is None else f"{calibration.temp_c:.1f} °C",
        "Reference impedance": f"{calibration.z0:g} Ω",
        "Kit": "none: an ideal open, short and match were assumed" if is_ideal else None,
        "Kit's checksum": None if is_ideal else calibration.kit_digest[:16],
        "Scatter of the switch": f"{calibration.switch_scatter:.4f}" if calibration.switch_scatter else None,
    }
    rows = (f"<dt>{name}</dt><dd>{escape(text)}</dd>" for name, text in known.items() if text)
    return f"<dl>{''.join(rows)}</dl>"


def _text(name: str, value: float | None) -> str:
    """Formats the value of the figure of merit `name`, or a dash for None."""
    return "–" if value is None else format(value, _FIGURES[name][1]).replace("%", " %")


def by_frequency(calibration: Calibration) -> str:
    """Returns the HTML section with a table of each frequency's figures of merit, or why it failed."""
    points = calibration.points
    columns = {
        name: column
        for name in _FIGURES
        if (column := {freq: point.figures[name] for freq, point in points.items() if name in point.figures})
    }
    worst_at = {
        name: max(sorted(column), key=column.__getitem__)
        for name, column in columns.items()
        if _text(name, min(column.values())) != _text(name, max(column.values()))
    }

    def cell(name: str, freq_hz: int) -> str:
        text = _text(name, columns[name].get(freq_hz))
        return f"<td><b>{text}</b></td>" if worst_at.get(name) == freq_hz else f"<td>{text}</td>"

    def cells(freq_hz: int) -> str:
        if freq_hz not in points:
            return f'<td class="failed" colspan="{len(columns)}">{escape(calibration.failures[freq_hz])}</td>'
        return "".join(cell(name, freq_hz) for name in columns)

    headings = "".join(
        f"<th>{heading}</th>" for heading in ("Frequency", *(_FIGURES[name][0] for name in columns))
    )
    rows = (
        f"<tr><th>{megahertz(freq)}</th>{cells(freq)}</tr>"
        for freq in sorted({*points, *calibration.failures})
    )
    return (
        "<section><h2>By frequency</h2><p>Where a column varies, its one worst value is bold.</p>"
        f'<div class="scrolls"><table><thead><tr>{headings}</tr></thead><tbody>'
        f"{''.join(rows)}</tbody></table></div></section>"
    )
