"""A prediction as one self-contained page: the verdict first, then the evidence."""

from collections.abc import Iterator, Sequence
from html import escape

import numpy as np

from daemon.design.loads import Proposal
from daemon.design.prediction import AtFrequency, Prediction
from daemon.design.trials import CHART
from daemon.design.verdict import figures, headline, loads_title, obstacles, summary
from daemon.report import q_points
from daemon.report.charts import Series, error_map, plot
from daemon.report.layout import document, section, table, verdict
from daemon.report.tables import megahertz

_OFF_SCALE = 3  # times the limit: a larger error is drawn there, and so is a refusal


def _verdict(prediction: Prediction) -> str:
    """Returns the HTML of the verdict: the usable band, each obstacle with its remedy, and poor findings."""
    items = [(one.text, one.limit.remedy) for one in obstacles(prediction)]
    items += [(f"{one.subject.capitalize()}: {one.text}", "") for one in prediction.findings if not one.good]
    words = headline(prediction), summary(prediction), items
    return verdict("bad" if not prediction.usable else "doubtful" if items else "good", *words)


def _error_figure(prediction: Prediction) -> str:
    """Returns the plot of the RMS error against frequency, with its limit."""
    top = _OFF_SCALE * prediction.most_error
    mhz = np.array([point.freq_hz for point in prediction.points]) / 1e6
    errors = np.array([min(point.rms_error or top, top) for point in prediction.points])
    bad = np.array([bool(point.problem) for point in prediction.points])
    series = [
        Series(mhz[~bad], errors[~bad], 2, True, "usable"),
        Series(mhz[bad], errors[bad], 1, True, "not usable"),
        Series(mhz[[0, -1]], [prediction.most_error] * 2, 0, label="limit"),
        Series(mhz[:1], [0]),  # so that the axis starts there
    ]
    return plot(f"RMS error against MHz, drawn up to {top:g}:", [one for one in series if np.size(one.x)])


def _error_maps(prediction: Prediction) -> Iterator[str]:
    """Yields maps of the RMS error over the Smith chart, for the usable frequencies and for the others."""

    def mapped(where: str, points: Sequence[AtFrequency]) -> Iterator[str]:
        if squares := [point.squared_errors for point in points if point.squared_errors is not None]:
            errors = np.sqrt(np.mean(squares, axis=0))
            yield error_map(f"RMS error over the chart, {where}", CHART, errors)

    yield from mapped("in the usable band", prediction.usable)
    yield from mapped("where it is not usable", [point for point in prediction.points if point.problem])


def _board_section(prediction: Prediction) -> str:
    rows = (
        (subject.capitalize(), "good" if good else "poor", text)
        for subject, good, text in prediction.findings
    )
    return f"<section><h2>The board</h2>{table((), rows, words_from=1)}</section>"


def _loads_section(proposal: Proposal) -> str:
    rows = (
        (name, f"{load.pad_db:g}", f"{load.length_mm:g}", str(load.end))
        for name, load in proposal.loads.items()
    )
    note = f"{proposal.note} The lines have a velocity factor of {proposal.switch.velocity_factor:g}."
    body = table(("Load", "Pad, dB", "Line, mm", "End"), rows, words_from=3)
    return f"<section><h2>{loads_title(proposal)}</h2><p>{note}</p>{body}</section>"


def _frequencies_section(prediction: Prediction) -> str:
    names = [f"q{k + 1}" for k in range(len(prediction.points[0].q))]
    rows = (
        (megahertz(point.freq_hz), *map(q_points.polar, point.q), *figures(point), str(point.problem or ""))
        for point in prediction.points
    )
    body = table(("Frequency", *names, "RMS error", "u95", "Problem"), rows, words_from=len(names) + 3)
    return f"<section><h2>By frequency</h2>{body}</section>"


def render(name: str, prediction: Prediction, proposal: Proposal | None) -> str:
    """Returns a prediction, and any proposed loads, as an HTML page. `name` is that of the design's file."""
    frequencies = [point.freq_hz for point in prediction.points]
    sections = [
        _verdict(prediction),
        f"<p>{escape(prediction.basis)}</p>",
        _board_section(prediction) if prediction.findings else "",
        section(
            "The error",
            "Of Γ, after a calibration. Where that is refused, the dot is at the top, and no map counts it.",
            [_error_figure(prediction), *_error_maps(prediction)],
        ),
        q_points.paths(frequencies, np.array([point.q for point in prediction.points])),
        _loads_section(proposal) if proposal else "",
        _frequencies_section(prediction),
    ]
    return document(f"Design of {name}", sections)
