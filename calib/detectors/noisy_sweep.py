"""Fits a level sweep in volts, for converters whose noise or steps swallow the weak levels.

A regression on the logarithms of noisy volts is biased, and flattens all the curves alike. Here the model
predicts each voltage, V = offset + P⁻¹(exp(level + step + constant)), so the noise stays where it arose and
even readings below zero count. The offsets are fitted too: a quiet converter rounds its dark reading.
"""

import numpy as np
from scipy.optimize import least_squares

from calib.arrays import Integers, Reals, group_means
from calib.detectors.linearization import TERMS, basis_of, by_detector
from calib.detectors.sweep_model import KNEES, MIDDLE_KNEE, RCOND, SweepFit, exponent_of

_GRID = np.geomspace(1e-8, 4, 600)  # shares of the highest voltage, on which a curve is inverted
_MOST_POLISH = 0.01  # nepers, of the Newton step that follows; more would mean a value off the grid's curve
_LEAST_EXPONENT = 0.05  # keeps dV / d ln P finite, where a trial curve is flat or turns back
_USUAL_NOISE = 1e-3  # relative, until a fit shows it
_WIDEST_COEFFICIENT = 30.0  # a prior that only keeps an undetermined curve finite
_MOST_EVALUATIONS = 60  # bounds the time of each fit
_NOISE_FITS, _NOISE_PASSES = 2, 8  # the fits from which the noise is learned, and the updates after each
_LEAST_KEPT = 0.1  # of the noise, that a fit is taken to leave however many parameters it has
_LEAST_NOISE = 1e-7  # of the highest voltage, so that a sweep with no noise has finite weights


class _Problem:
    """The non-linear least-squares fit of a level sweep's volts.

    Its parameters x are the curves' coefficients, the offsets, and the sweep's unknowns.
    """

    def __init__(self, signal: Reals, unknowns: Reals, additive: Reals, offset_sigma: Reals) -> None:
        self._signal, self._unknowns, self._count = signal, unknowns, signal.shape[1]
        self._curves = self._count * TERMS
        self._prior = np.zeros((self._curves + self._count, self._curves + self._count + unknowns.shape[2]))
        np.fill_diagonal(
            self._prior, np.append(np.full(self._curves, 1 / _WIDEST_COEFFICIENT), 1 / offset_sigma)
        )
        self._additive, self._least_additive = additive**2, additive**2 / 2
        self._own = self._jitter = _USUAL_NOISE**2
        self._highest = signal.max(axis=0)
        self.knee = MIDDLE_KNEE * self._highest
        self._weigh(np.maximum(signal, additive))

    def start(self, volts: Reals, logs: Reals) -> Reals:
        """Returns first parameters for the fit: those that best give these ln P at these volts."""
        weight = (volts / np.hypot(_USUAL_NOISE * volts, np.sqrt(self._additive))).reshape(-1, 1)
        basis = basis_of(volts, self.knee)
        curves = [
            np.linalg.lstsq(basis[:, k], logs[:, k] - np.log(volts[:, k]), rcond=1e-6)[0]
            for k in range(self._count)
        ]
        design = self._unknowns.reshape(len(weight), -1) * weight
        sums = np.linalg.lstsq(design, logs.ravel() * weight[:, 0])[0]
        return np.concatenate([*curves, np.zeros(self._count), sums])

    def _split(self, x: Reals) -> tuple[Reals, Reals, Reals]:
        """Splits the parameters into the curves' coefficients, the offsets, and the sweep's unknowns."""
        coefficients, offsets, sums = np.split(x, [self._curves, self._curves + self._count])
        return coefficients.reshape(-1, TERMS), offsets, sums

    def predicted(self, x: Reals) -> tuple[Reals, Reals, Reals]:
        """Returns what these parameters predict for each reading: ln P, the signal V, and dV / d ln P.

        The curve has no closed inverse. So V is read off a grid, and then takes one step of Newton's method.
        """
        coefficients, _, sums = self._split(x)
        logs, grid = self._unknowns @ sums, _GRID[:, None] * self._highest
        curves = np.maximum.accumulate(np.log(grid) + (basis_of(grid, self.knee) * coefficients).sum(axis=2))
        volts = np.exp(
            [np.interp(logs[:, k], curves[:, k], np.log(grid[:, k])) for k in range(self._count)]
        ).T
        slope = volts / np.maximum(exponent_of(volts, self.knee, coefficients), _LEAST_EXPONENT)
        missing = logs - np.log(volts) - (basis_of(volts, self.knee) * coefficients).sum(axis=2)
        return logs, volts + slope * np.clip(missing, -_MOST_POLISH, _MOST_POLISH), slope

    def _weigh(self, slope: Reals) -> None:
        """Sets the matrices that whiten each state's errors: relative, additive, and the source's jitter.

        With s = dV / d ln P, their covariance is diag(additive + own·s²) + jitter·s·sᵀ = L·Lᵀ. L⁻¹ whitens.
        """
        variance = self._additive + self._own * slope**2
        covariance = (
            variance[..., None] * np.eye(self._count) + self._jitter * slope[..., None] * slope[:, None]
        )
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance))

    def _misfit(self, x: Reals) -> Reals:
        """Returns the measured less the predicted volts."""
        return np.asarray(self._signal - self._split(x)[1] - self.predicted(x)[1])

    def _residuals(self, x: Reals) -> Reals:
        """Returns the whitened misfits, followed by the priors' residuals."""
        return np.append(self._whiten @ self._misfit(x)[..., None], self._prior @ x)

    def _jacobian(self, x: Reals) -> Reals:
        _, volts, slope = self.predicted(x)
        by_offsets = np.broadcast_to(np.eye(self._count), (*volts.shape, self._count))
        by_curves = by_detector(basis_of(volts, self.knee) * slope[..., None])
        rows = self._whiten @ np.concatenate(
            [by_curves, -by_offsets, -self._unknowns * slope[..., None]], axis=2
        )
        return np.concatenate([rows.reshape(-1, len(x)), self._prior])

    def solve(self, x: Reals) -> Reals:
        """Runs Levenberg–Marquardt from `x`, and returns the fitted parameters."""
        found = least_squares(
            self._residuals,
            x,
            self._jacobian,
            method="lm",
            ftol=1e-5,
            x_scale="jac",
            max_nfev=_MOST_EVALUATIONS,
        )
        return np.asarray(found.x)

    def learn_noise(self, x: Reals) -> None:
        """Updates the relative noise, the jitter, the additive noise and the weights from the misfit at `x`.

        For each part θ of the covariance Σ θ·S, θ ← θ·(rᵀ·W·S·W·r) / tr(W·S), allowing for the share of the
        noise that the fit absorbs.
        """
        slope, misfit = self.predicted(x)[2], self._misfit(x)
        kept = max(_LEAST_KEPT, 1 - len(x) / misfit.size)
        for _ in range(_NOISE_PASSES):
            precision = self._whiten.swapaxes(1, 2) @ self._whiten
            pull, diagonal = (precision @ misfit[..., None])[..., 0], kept * np.einsum("nkk->nk", precision)
            self._own *= np.sum((pull * slope) ** 2) / np.sum(diagonal * slope**2)
            self._jitter *= (
                np.sum((pull * slope).sum(axis=1) ** 2)
                / np.einsum("nk,nkl,nl", slope, precision, slope)
                / kept
            )
            self._additive = np.maximum(
                self._additive * np.sum(pull**2) / np.sum(diagonal), self._least_additive
            )
            self._weigh(slope)

    def fit(self, x: Reals) -> SweepFit:
        """Packs the solved parameters into a `SweepFit`, with their covariance and residuals."""
        (coefficients, offsets, sums), (_, volts, slope) = self._split(x), self.predicted(x)
        residuals, jacobian = self._residuals(x), self._jacobian(x)
        cost = residuals @ residuals / max(1, len(residuals) - len(x))
        scale = np.linalg.norm(jacobian, axis=0)
        inverse = (np.linalg.pinv(jacobian / scale, rcond=RCOND) / scale[:, None])[: self._curves]
        above_the_noise = volts**2 > self._additive
        return SweepFit(
            knee=self.knee,
            coefficients=coefficients,
            covariance=max(1, cost) * inverse @ inverse.T,
            offsets=offsets,
            step=sums[0],
            signal=volts,
            residuals=self._misfit(x) / slope,
            weights=np.where(above_the_noise, 1 / (self._own + self._additive / slope**2), 0.0),
            additive=2 * self._least_additive / slope**2,
            cost=float(cost),
        )


def fit_in_volts(
    signal: Reals, state: Integers, unknowns: Reals, dark_noise: Reals, quantization: Reals, dark_rows: int
) -> SweepFit:
    """Fits the curves and the offsets to a noisy sweep, and returns the fit with the best knee.

    The rows of one `state` are averaged first, since they share their error of quantization.
    """
    least = _LEAST_NOISE * signal.max(axis=0)
    additive = np.sqrt(dark_noise**2 / np.bincount(state).mean() + quantization**2 + least**2)
    offset_sigma = np.sqrt(dark_noise**2 / dark_rows + 2 * quantization**2 + least**2)
    signal = group_means(signal, state)
    problem = _Problem(signal, group_means(unknowns, state), additive, offset_sigma)
    volts = np.maximum(signal, additive)
    x = problem.start(volts, np.log(volts))
    for _ in range(_NOISE_FITS):
        x = problem.solve(x)
        problem.learn_noise(x)
    logs, volts, _ = problem.predicted(x)
    fits = []
    for share in KNEES:
        problem.knee = share * signal.max(axis=0)
        fits.append(problem.fit(problem.solve(problem.start(volts, logs))))
    return min(fits, key=lambda fit: fit.cost)
