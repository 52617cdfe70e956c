"""Whether the sliding terminations, as fitted, lie so that they can do their job."""

import numpy as np

from calib.errors import CalibrationError
from calib.kit.ring import WIDEST_GAP, widest_gap
from calib.kit.sliding import MOST_ALIKE, nearly_equal, steps_of
from calib.solve.joint import Fit
from calib.solve.loads import Circle

NO_FIT = (
    "no junction fits the readings: check that the sliding terminations differ in |Γ|, that each was moved "
    "over most of a turn, and the standard's value"
)
_SMALLEST_RADIUS = 0.005  # a connector's or a switch's scatter could draw a smaller circle by itself,
_CLEAR_OF_NOISE = 3.0  # and so could the noise, within this many times its RMS
# The standard deviation of |Γ| round a slide. Points on a short straight line give 0.4 of their mean or more.
_WORST_SPREAD, _WORST_SHARE = 0.025, 0.2
_LEAST_AGREEMENT = 0.5  # of the steps, by their sines: three quarters turn one way


def _smallest_radius(fit: Fit, slide: Circle) -> float:
    """Returns the least radius at which a slide's circle stands clear of the noise and of scatter.

    With no repeats, only the misfit shows the noise.
    """
    noise = min(fit.noise_of(row) for row in slide.rows)
    if not fit.loads.noise_known:
        noise *= max(1, fit.chi2 / max(1, fit.dof)) ** 0.5
    return max(_SMALLEST_RADIUS, _CLEAR_OF_NOISE * noise)


def _flaw(fit: Fit, slide: Circle) -> str | None:
    """Says why this termination's positions do not show its circle and its sense, or returns None."""
    points, name = fit.gamma[slide.rows], f"the sliding termination {slide.name}"
    radii, sines = np.abs(points), steps_of(points).imag
    # One that was not moved fits as a tiny circle about a false centre.
    if np.abs(points - points.mean()).mean() < _smallest_radius(fit, slide):
        return f"{name} reads alike in all positions: it was not moved, or it reflects too little"
    if (gap := widest_gap(points)) > WIDEST_GAP:
        return f"the positions of {name} are bunched, with a gap of {np.degrees(gap):.0f}°: slide it further"
    if radii.std(ddof=1) > min(_WORST_SPREAD, _WORST_SHARE * radii.mean()):
        return (
            f"{name} traces no circle, as its |Γ| runs from {radii.min():.3f} to {radii.max():.3f}: "
            "check its contact, that it was moved far enough, and that these positions are its own"
        )
    if abs(sines.sum()) < _LEAST_AGREEMENT * np.abs(sines).sum():
        return (
            f"the positions of {name} turn in no one sense: list them in order, "
            "and keep each step under a quarter of a wavelength"
        )
    return None


def flaws(fit: Fit) -> dict[str, str]:
    """Says what is wrong with each flawed sliding termination, by its name."""
    return {slide.name: cause for slide in fit.loads.slides if (cause := _flaw(fit, slide))}


def fault(fit: Fit) -> str | None:
    """Says why the sliding terminations cannot do what this kit needs of them, or returns None."""
    loads = fit.loads
    if found := flaws(fit):
        return next(iter(found.values()))
    if loads.rests_on_slides and nearly_equal([slide.radius(fit.gamma) for slide in loads.slides]):
        names = " and ".join(slide.name for slide in loads.slides)
        return (
            f"the sliding terminations {names} are of nearly equal magnitude, so they do not fix the chart's "
            f"centre: one |Γ| must be under {MOST_ALIKE:.0%} of the other; or else use three standards"
        )
    return None


def check_senses(fit: Fit) -> None:
    """Raises CalibrationError if a circle turns against its stated sense.

    The fit has taken one circle's sense on trust, and the others must agree.
    """
    right = [circle.name for circle in fit.loads.circles if circle.turns_as_stated(fit.gamma)]
    wrong = [circle.name for circle in fit.loads.circles if not circle.turns_as_stated(fit.gamma)]
    if wrong:
        raise CalibrationError(
            f"the senses of {right[0]} and {wrong[0]} contradict each other: one is wrong in the kit. "
            "Γ turns clockwise as a slide moves away from the connector"
        )
