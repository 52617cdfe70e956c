"""Lets the junction's constraint refine the detectors' law, whose common exponent a sweep hardly shows.

The law's errors are a ~ N(0, I). They move a fit's free residuals z by −G·a, so the likeliest a minimizes
Σ |z − G·a|² + |a|², and has the covariance (I + Σ Gᵀ·G)⁻¹. The fits are repeated until a stands still.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from calib.arrays import Reals
from calib.detectors.linearization import Linearization
from calib.detectors.powers import Detectors, Refinement
from calib.measure.junction import Junction
from calib.solve.joint import Fit
from calib.solve.loads import Loads
from calib.solve.residuals import ResidualAnalysis
from calib.solve.search import UNSOLVABLE, first_fit, loose_fit
from calib.statistics import chi2_limit

_PASSES, _TRUSTING_PASSES = 6, 2  # at first, a misfit may be no more than the step's own non-linearity
_SETTLED = 1.0  # the gain in χ², for each frequency, that is worth another pass
_MISFIT_SIGMAS = 5  # a chance of one in 3 million, since equations that misfit are left out
_ROUNDING = 1e-6  # of a singular value that would be 1 if the fit absorbed nothing
_LEAST_INFORMATION = 1e-12  # so that an exponent which nothing shows has a huge σ, and not a division by zero


@dataclass(frozen=True, eq=False)
class Refined:
    """The outcome of `refine`: the law's correction, the junctions, and a test of the common exponent."""

    refinement: Refinement
    junctions: dict[int, Junction]
    exponent_error: float  # that all detectors share, beyond what the law's errors allow,
    exponent_sigma: float  # and how well that is known

    def law(self, nominal: Linearization) -> Linearization:
        """Returns the `nominal` law with the correction applied, and with the covariance that is left."""
        root = Detectors(nominal).root
        left, change = root @ self.refinement.root, root @ self.refinement.shift
        return nominal.moved(change, left @ left.T)


def _equations(fit: Fit, shift: Reals, *, trusting: bool) -> Reals | None:
    """Returns the equations [G, g, z] that a fit gives for the law's errors, or None if they misfit.

    They are about a = 0, for a fit at a = `shift`, and g is the column of a common exponent. Unless
    `trusting`, equations that misfit are tried again without each load in turn.
    """
    loads, problem = fit.loads, fit.problem
    by_exponent = loads.powers * np.log(loads.scale) / 2  # ∂P^(1+ε)/∂ε = P·ln P, and the scale is about P²
    analysis = ResidualAnalysis(fit)
    z, seen = analysis.project(
        problem.rows_for(np.concatenate([loads.errors, by_exponent[..., None]], axis=2))
    )
    whole = np.column_stack([seen, z + seen[:, :-1] @ shift])
    if trusting or _misfit(whole) < 1 or not loads.noise_known:
        return whole
    # The law must not bend to suit one bad load. So each is left out in turn, by keeping only the axes of z
    # that its rows cannot reach.
    trials = []
    for index in range(len(loads.names)):
        _, reached = analysis.project(np.eye(len(problem.owners))[:, problem.owners == index])
        axes, sizes, _ = np.linalg.svd(reached)
        rank = np.count_nonzero(sizes > _ROUNDING)
        trials.append(axes[:, rank:].T @ whole)
    best = min((trial for trial in trials if len(trial)), key=_misfit, default=whole)
    return best if _misfit(best) < 1 else None


def _misfit(equations: Reals) -> float:
    """Returns the equations' χ², zᵀ·(I + G·Gᵀ)⁻¹·z, over its limit. Below 1, the law's errors explain z."""
    seen, z = equations[:, :-2], equations[:, -1]
    return float(z @ np.linalg.solve(np.eye(len(z)) + seen @ seen.T, z) / chi2_limit(len(z), _MISFIT_SIGMAS))


def _solved(equations: Reals) -> tuple[Reals, Reals]:
    """Solves for the law's likeliest errors a, and returns a and its precision matrix.

    A misfit that remains counts as noise: the first pass finds it for the second.
    """
    seen, z, noise = equations[:, :-2], equations[:, -1], 1.0
    for _ in range(2):
        precision = np.eye(seen.shape[1]) + seen.T @ seen / noise
        shift = np.linalg.solve(precision, seen.T @ z / noise)
        noise = max(1.0, float(np.sum((z - seen @ shift) ** 2)) / max(1, len(z)))
    return shift, precision


def _exponent(equations: Reals) -> tuple[float, float]:
    """Estimates the error of the detectors' common exponent, and returns it with its standard deviation.

    This is generalized least squares along g.
    With W = (I + G·Gᵀ)⁻¹, it is gᵀ·W·z / gᵀ·W·g. Its variance is 1 / gᵀ·W·g, times any misfit that remains.
    """
    seen, along, z = equations[:, :-2], equations[:, -2], equations[:, -1]
    weighted = np.linalg.solve(np.eye(len(z)) + seen @ seen.T, np.column_stack([along, z]))
    information = max(float(along @ weighted[:, 0]), _LEAST_INFORMATION)
    size = float(along @ weighted[:, 1]) / information
    noise = max(1.0, (float(z @ weighted[:, 1]) - size**2 * information) / max(1, len(z) - 1))
    return size, (noise / information) ** 0.5


def _fitted_again(loads: Loads, earlier: Fit) -> Fit:
    """Fits the loads under a law that has moved. That changes the detectors' gains, so the start follows."""
    gains = np.sqrt(np.abs(loads.powers).sum(axis=0) / np.abs(earlier.loads.powers).sum(axis=0))
    return loose_fit(loads, Junction(gains * earlier.junction.alpha, gains * earlier.junction.beta))


def refine(data: Mapping[int, Loads]) -> Refined:
    """Finds one refinement of the law from all these frequencies. Any that cannot be fitted is left out."""
    count = next(iter(data.values())).errors.shape[2]
    shift: Reals = np.zeros(count)
    precision: Reals = np.eye(count)
    exponent = (0.0, np.inf)
    fits: dict[int, Fit] = {}
    for number in range(_PASSES):
        moved = Refinement(shift, np.eye(count))
        frequencies = list(data) if number == 0 else list(fits)  # one that has failed is not tried again
        for freq_hz in frequencies:
            with suppress(*UNSOLVABLE):
                loads, earlier = data[freq_hz].refined(moved), fits.pop(freq_hz, None)
                fits[freq_hz] = _fitted_again(loads, earlier) if earlier else first_fit(loads)
        found = [_equations(fit, shift, trusting=number < _TRUSTING_PASSES) for fit in fits.values()]
        believed = [part for part in found if part is not None]
        equations = np.concatenate([np.empty((0, count + 2)), *believed])
        if number == 0 and believed:
            exponent = _exponent(equations)
        before, (shift, precision) = shift, _solved(equations)
        settled = (shift - before) @ precision @ (shift - before) < _SETTLED * max(1, len(believed))
        if settled and all(_misfit(part) < 1 for part in believed):
            break
    root = np.linalg.cholesky(np.linalg.inv(precision))
    return Refined(
        Refinement(shift, root), {freq_hz: fit.junction for freq_hz, fit in fits.items()}, *exponent
    )
