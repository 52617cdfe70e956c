"""What speaks against trusting a calibration, each with what would lift it."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from calib import Calibration
from calib.detectors.linearization import HOLDS_WITHIN_C
from daemon.report.tables import megahertz

TRUSTED_U95 = 0.02
_MOST_CAUSES = 5
POOR_RANGE = 0.001

# A stored calibration has its warnings and failures only in words, so they are known by a phrase of theirs.
# The first that fits counts. Many name their own remedy, and need no row here.
_REMEDIES = {
    "level sweep was not used": "Mend the level sweep as this says",
    "depart from their declared line": "Add a level sweep, and a low-pass filter if the source has none",
    "swept at another temperature": "Repeat the level sweep (recalibrate with linearize)",
    "stuck": "Check that the switch moves to each load, and that no load was connected twice",
    "swapped": "Check which standard is on which port, and their names in the kit",
    "sense appears": "Correct the ring's sense in the kit",
    "verification load": "Check that load and the standards against their definitions in the kit",
    "was set aside": "Check that load and its connection, or take it out of the kit",
    "cannot be spared": "Check that load, its connection and its definition in the kit",
    "is slightly off": "Check that standard against its definition in the kit",
    "counts as unknown loads": "Choose that termination's positions anew, as this says",
    "was unsteady": "Tighten that load's connection, and keep it still while it is read",
    "linearized range": "Repeat the level sweep (recalibrate with linearize), so that it covers those loads",
    "fit worse than their noise": "Let the board warm up, and look for the cause with `sixport probe`",
    "no transfer standards": "Add the internal load that the warning names, or mend those there are",
    "clipped": "Lower the source's level or the detectors' gain",
    "not linear in power": "Linearize the detectors with a level sweep, or correct their declared law",
    "is dead": "Mend that detector",
    "nearly singular": "Average more, or poll only the band in which the junction works",
    "was not read": "Connect that load, or take it out of the kit",
}
_OTHERWISE = "Mend the cause that is named here; `sixport probe` checks the board"


class Reservation(NamedTuple):
    """One weakness of a calibration, in words, and what to do about it."""

    text: str
    remedy: str


def _remedy(cause: str) -> str:
    """Returns the advice for a warning or a failure, chosen by a phrase in its text."""
    remedy = next((remedy for phrase, remedy in _REMEDIES.items() if phrase in cause), _OTHERWISE)
    return f"{remedy}. Then calibrate again."


def _failures(calibration: Calibration) -> Iterator[Reservation]:
    """Yields a reservation for each of the first few causes of failed frequencies, and one for the rest."""
    by_cause = defaultdict(list)
    for freq_hz, cause in sorted(calibration.failures.items()):
        by_cause[cause].append(freq_hz)
    causes = list(by_cause.items())
    for cause, (first, *more) in causes[:_MOST_CAUSES]:
        where = megahertz(first) + (f" and {len(more)} more" if more else "")
        yield Reservation(f"{where} failed: {cause}", f"{_remedy(cause)} Or leave out what failed.")
    if rest := sum(len(frequencies) for _, frequencies in causes[_MOST_CAUSES:]):
        yield Reservation(
            f"{rest} more failed", "Mend each cause in the table below, or leave those frequencies out."
        )


def reservations(calibration: Calibration) -> Iterator[Reservation]:
    """Yields each weakness of a calibration with its remedy. A calibration with none is reported as good."""
    points = calibration.points
    yield from _failures(calibration)
    yield from (Reservation(warning, _remedy(warning)) for warning in calibration.warnings)
    if rough := [freq_hz for freq_hz, point in points.items() if point.figures["u95_worst"] > TRUSTED_U95]:
        yield Reservation(
            f"u95 exceeds {TRUSTED_U95} somewhere on the chart at {len(rough)} of {len(points)} frequencies, "
            f"the first {megahertz(rough[0])}",
            "See the table below. If noise is the larger there, average more; if the misfit is, run "
            "`sixport probe`. Standards that are known better also lower u95. Then calibrate again. "
            "Where the q-points crowd together, only another band or junction helps.",
        )
    if (additive := max(point.figures.get("additive_noise", 0) for point in points.values())) > POOR_RANGE:
        yield Reservation(
            f"The ADC's range is poorly used: its steps and noise are {additive:.2%} of a typical power",
            "Amplify the signals, or average more. Then calibrate again.",
        )
    if (law := calibration.linearization) and law.adc and law.allows_for_unseen_bend:
        yield Reservation(
            f"With no level sweep, nothing shows that the converter is linear up to {law.adc.top:.3g} V, "
            "so u95 allows for a bend",
            "Lower the gain, or declare a table of the detectors as measured through this converter. "
            "Then calibrate again.",
        )
    if law and law.declared and law.ripple.size:
        yield Reservation(
            "No level sweep has measured the logarithmic detectors' curves, so u95 allows for their ripple",
            "Read the standards and a few more loads at four or more levels of the source, at one frequency. "
            "No step attenuator is needed. Then calibrate again.",
        )
    if law and law.warming_to(calibration.temp_c) > HOLDS_WITHIN_C:
        yield Reservation(
            f"The detectors' curves were swept at {law.temp_c:.0f} °C and reused at "
            f"{calibration.temp_c:.0f} °C, so u95 allows for their change",
            "Repeat the level sweep (recalibrate with linearize).",
        )
    if not all("verification_error" in point.figures for point in points.values()):
        yield Reservation(
            "No verification load checks it throughout, so a wrongly defined standard would not show",
            "Add a known load that is not one of the standards to the kit, as [verify.NAME], and calibrate "
            "again with it at every frequency.",
        )
