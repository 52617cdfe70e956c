"""The report: the verdict first, then the evidence."""

import numpy as np

from calib import Calibration
from calib.detectors.linearization import Linearization
from calib.measure.calibration import Point
from calib.measure.geometry import is_degenerate
from calib.measure.junction import monomials
from calib.paper.ellipse import extrema, extrema_estimates
from daemon.report import q_points
from daemon.report.charts import Series, plot
from daemon.report.layout import document, section, verdict
from daemon.report.reservations import TRUSTED_U95, reservations
from daemon.report.tables import by_frequency, facts, megahertz

__all__ = ["TRUSTED_U95", "render"]

_OFF_SCALE_PERCENT = 50
_RING_NOTE = (
    "At the least certain frequency, and at a typical one. P1, P2 and P3 are the powers at detectors 1, 2 "
    "and 3, each divided by that at detector 4. In the first three plots, the dots are the ring's loads, and "
    "should lie on the fitted ellipse. A flat ellipse does no harm.</p><p>"
    "The fourth plot shows whether the ring's readings agree with each other. The lowest and the highest "
    "value of each P round the ring are worked out in eight ways, numbered from left to right. A dot's "
    "height is how far one way is from the middle result, in % of that P's range, up to "
    f"±{_OFF_SCALE_PERCENT}. In a good plot nearly all dots lie close to 0; a few strays do no harm."
)


def _verdict(calibration: Calibration) -> str:
    """Returns the verdict as HTML: good, or with the list of reservations and their remedies."""
    found = list(reservations(calibration))
    title = "Use with reservations" if found else "Good"
    worst, count = calibration.summary()["u95_worst"], len(calibration.points)
    frequencies = "one frequency" if count == 1 else f"{count} frequencies"
    text = f"Calibrated at {frequencies}, with u95 at most {worst:g} on the Smith chart."
    return verdict(
        "doubtful" if found else "good", title, text, [(f"{wrong}.", remedy) for wrong, remedy in found]
    )


def _title(calibration: Calibration, probe: str | None) -> str:
    board = calibration.board_serial and f"board {calibration.board_serial}"
    subject = f"probe {probe}" if probe else board or "an unnamed board"
    plane = "an unstated plane" if calibration.plane.name == "unstated" else f"the {calibration.plane.name}"
    return f"Calibration of {subject}, at {plane}"


def _has_ellipses(point: Point) -> bool:
    """Says whether the ring's ellipses can be drawn: the point has ring readings and is not degenerate."""
    return bool(point.ring.size) and not is_degenerate(point.matrix)


def _ring_figures(freq_hz: int, point: Point) -> list[str]:
    """Returns four plots of one frequency's ring: three ellipses, and the spread of its extrema."""
    terms = np.linalg.solve(point.matrix, point.ring.T)
    radius = np.mean(np.hypot(terms[2], terms[3]) / terms[0])
    model = point.matrix @ monomials(radius * np.exp(2j * np.pi * np.arange(91) / 90)).T
    curve, measured = model[:3] / model[3], point.ring.T[:3] / point.ring.T[3]
    name = megahertz(freq_hz)
    figures = [
        plot(
            f"{name}: P{y + 1} against P{x + 1}",
            [Series(curve[x], curve[y]), Series(measured[x], measured[y], 1, True)],
        )
        for x, y in ((1, 0), (2, 0), (2, 1))
    ]
    medians = extrema(measured)
    spread = 100 * (extrema_estimates(measured) - medians[:, None]) / np.diff(medians)[:, None]
    spread = np.clip(spread, -_OFF_SCALE_PERCENT, _OFF_SCALE_PERCENT)
    combination = np.repeat(np.arange(1, 9), 2)
    series = [Series(combination, spread[n].ravel(), n, True, f"P{n + 1}") for n in range(3)]
    return [*figures, plot(f"{name}: disagreement in %, for each way", series)]


def _detector_figures(linearization: Linearization) -> list[str]:
    """Returns two plots against power: the detectors' fitted curves, and the level sweep's residuals."""
    volts, residuals = np.moveaxis(linearization.residuals, -1, 0)
    if linearization.logarithmic:
        decibels = 10 * np.log10(linearization.through_curves(volts.T).powers.T)
        lines = [np.polyval(np.polyfit(x, y, 1), x) for x, y in zip(volts, decibels, strict=True)]
        name, curves = "Departure from a line in dB", decibels - lines
    else:
        signed = volts.T * linearization.polarity + linearization.offsets
        decibels = 10 * np.log10(linearization.through_curves(signed).powers.T)
        name, curves = "log₁₀ of volts", np.log10(volts)
    return [
        plot(caption, [Series(decibels[n], values[n], n, dots, f"{n + 1}") for n in range(len(volts))])
        for caption, values, dots in (
            (f"{name} against power in dB, detector", curves, False),
            ("Residual in % against power in dB, detector", 100 * residuals, True),
        )
    ]


def _frequency_figures(calibration: Calibration) -> list[str]:
    """Returns the plot of u95 against frequency, and that of the verification error if there is any."""
    points = [calibration.points[freq_hz] for freq_hz in calibration.frequencies]
    mhz = np.array(calibration.frequencies) / 1e6

    def series(name: str, colour: int, label: str) -> list[Series]:
        values = [point.figures.get(name, np.nan) for point in points]
        return [Series(mhz, values, colour), Series(mhz, values, colour, True, label)]

    figures = [
        plot("u95 against MHz:", series("u95_typical", 0, "typical") + series("u95_worst", 1, "worst"))
    ]
    if any("verification_error" in point.figures for point in points):
        figures.append(plot("Verification error against MHz", series("verification_error", 2, "")))
    return figures


def render(calibration: Calibration, probe: str | None = None) -> str:
    """Returns the report on a calibration as one HTML page.

    `probe` is the `id` of the probe that the board serves, which the calibration does not know.
    """
    ringed = {
        freq: point.figures["u95_worst"] for freq, point in calibration.points.items() if _has_ellipses(point)
    }
    worst_first = sorted(ringed, key=ringed.__getitem__, reverse=True)
    detailed = list(dict.fromkeys(worst_first[:1] + worst_first[len(ringed) // 2 :][:1]))
    linearization = calibration.linearization
    with np.errstate(all="ignore"):
        sections = [
            _verdict(calibration),
            facts(calibration, probe),
            section("Across the band", "The uncertainty over the chart.", _frequency_figures(calibration)),
            q_points.paths(calibration.frequencies, calibration.q_points()),
            section(
                "The ring",
                _RING_NOTE,
                (figure for freq in detailed for figure in _ring_figures(freq, calibration.points[freq])),
            ),
        ]
        if not detailed:
            sections.pop()
        if linearization and linearization.residuals.size:
            note = "The fitted curves, and the sweep's misfit, which should show no trend."
            sections.append(section("Detectors", note, _detector_figures(linearization)))
    sections.append(by_frequency(calibration))
    return document(_title(calibration, probe), sections)
