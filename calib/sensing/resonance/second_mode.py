"""Whether one circle is all there is: how far the resonance moves if a second one is fitted beside it.

One circle can follow two overlapping modes, as an antenna has, to a few percent, with an f₀ and a Q that are
neither's. Its misfit does not tell how far off they are, but a fit of both does. A far or a wide second mode
stands just as well for any smooth background.
"""

import math
from dataclasses import replace

import numpy as np

from calib.arrays import Complexes, Reals
from calib.sensing.resonance.fit import DELAY, DETUNED, DIAMETER, F0, LOG_WIDTH, Fit
from calib.sensing.sweep import stacked

_OF_A_MODE = slice(DIAMETER.start, LOG_WIDTH + 1)  # a mode's own parameters: B, f₀ and the log bandwidth
_MODE_PARAMETERS = 4
_SHOWN = 25.0  # of `_evidence`. At any one place and width, noise alone gains that a few times in a million
_HINTED = _SHOWN / 2  # of the best on the grid, below which no fit would reach that
_WIDTHS = 2.0 ** np.arange(-2, 3)  # in bandwidths of the first mode
_PLACES = np.arange(-2.875, 3, 0.25)  # in bandwidths of the wider mode; never on the first one itself
_ENOUGH_POINTS = 200  # to show a second mode; more would only cost time
_WITHIN_THE_RESONANCE = 3  # bandwidths either side, which hold 89 % of its circle
_ROUNDING = 1e-12  # the |error|² of a Γ that is written with six decimals, generously
_LEAST_CHI2 = 1e-300  # keeps the logarithm finite


def _evidence(before: float, after: float, dof: int) -> float:
    """Gives twice the log likelihood ratio of a fall in χ², where the size of the noise is not known."""
    return dof * math.log(max(before, _LEAST_CHI2) / max(after, _LEAST_CHI2))


def _start(fit: Fit) -> tuple[Reals, float]:
    """Searches a grid for the second mode that explains most. Returns its parameters and the fall in χ².

    At each place and width, the mode is linear in the two parts of its B. Let C be their two columns, less
    what the fit's own parameters can take up, and r the residuals. Then B = (Cᵀ·C)⁻¹·Cᵀ·r, and χ² falls by
    Bᵀ·Cᵀ·r.
    """
    root, width = np.sqrt(fit.weights), math.exp(fit.p[LOG_WIDTH])
    widths = width * np.repeat(_WIDTHS, len(_PLACES))
    centres = fit.p[F0] + np.maximum(widths, width) * np.tile(_PLACES, len(_WIDTHS))
    line = fit.jacobian[:, DETUNED.start]
    circles = (root * line)[:, None] / (1 + 2j * (fit.x[:, None] - centres) / widths)
    taken = np.linalg.qr(stacked(root[:, None] * fit.jacobian))[0]
    columns = np.array([stacked(circles), stacked(1j * circles)])
    columns = (columns - taken @ (taken.T @ columns)).T  # (modes, values, the two parts of B)
    along = stacked(root * fit.residuals) @ columns
    sizes = (np.linalg.pinv(columns.swapaxes(1, 2) @ columns) @ along[..., None])[..., 0]
    explained = np.sum(sizes * along, axis=1)
    best = np.argmax(explained)
    return np.array([*sizes[best], centres[best], math.log(widths[best])]), float(explained[best])


def _thinned(fit: Fit) -> Fit:
    """Refits a long sweep on fewer points, to save time. A short sweep's fit is returned as it is.

    Points are kept evenly, and again within the resonance, which may be a small part of the sweep.
    """
    if len(fit.sweep) <= 2 * _ENOUGH_POINTS:
        return fit
    inside = np.flatnonzero(np.abs(fit.sweep.freq_hz - fit.f0_hz) < _WITHIN_THE_RESONANCE * fit.bandwidth_hz)
    evenly = np.linspace(0, len(fit.sweep) - 1, _ENOUGH_POINTS).astype(int)
    stride = 1 + len(inside) // _ENOUGH_POINTS
    return Fit(fit.sweep.only(np.union1d(evenly, inside[::stride])), fit.p)


def shift_by_a_second_mode(fit: Fit, loss_slope: float) -> tuple[float, float]:
    """Gives how far a second mode, fitted beside the first, moves f₀ and the log bandwidth.

    The shift of f₀ is in bandwidths. Both are 0 unless the sweep shows such a mode. `loss_slope` is already
    corrected for, so it is taken out first.
    """
    fit = _thinned(fit)
    fit = Fit(replace(fit.sweep, gamma=fit.sweep.gamma / (1 + loss_slope * fit.x)), fit.p)
    count, dof = len(fit.p), fit.dof - _MODE_PARAMETERS
    second, explained = _start(fit)
    # What the readings' shared error could have drawn is in u95 already, and so is rounding.
    stated = fit.sweep.errors()
    shared_square = 2 * stated.shared if stated else 0  # both axes
    allowed = float(np.sum(fit.weights * (_ROUNDING + shared_square)))
    if explained < allowed or _evidence(fit.chi2, fit.chi2 - explained, dof) < _HINTED:
        return 0.0, 0.0

    def model(p: Reals) -> tuple[Complexes, Complexes]:
        gamma, slopes = fit.model(p[:count])
        more, more_slopes = fit.model(np.array([0, 0, *p[count:], p[DELAY]]))  # no A, and the same line
        slopes[:, DELAY] += more_slopes[:, DELAY]
        return gamma + more, np.hstack([slopes, more_slopes[:, _OF_A_MODE]])

    both, chi2 = fit.solved(model, np.append(fit.p, second))
    if not _evidence(fit.chi2, chi2, dof) > _SHOWN:
        return 0.0, 0.0
    # The two may have changed places, so the nearer counts as the first. A shift of f₀ by half a bandwidth
    # moves the pole as far as a change of the log bandwidth by 1.
    pole = [F0, LOG_WIDTH]
    shifts = np.abs(np.array([both[pole], both[-2:]]) - fit.p[pole]) / [math.exp(fit.p[LOG_WIDTH]), 1]
    centre, width = min(shifts, key=lambda shift: math.hypot(2 * shift[0], shift[1]))
    return float(centre), float(width)
