"""Extrema of a quantity round the ring, from ellipse fits. doi:10.1109/19.799649, (12) and (13)."""

import numpy as np

from calib.arrays import Reals

COMBINATIONS = 8
_ANGLES = np.pi * np.arange(COMBINATIONS) / COMBINATIONS


def _standardized(values: Reals) -> Reals:
    centred = values - values.mean(axis=-1, keepdims=True)
    spread = centred.std(axis=-1, keepdims=True)
    return np.asarray(centred / np.where(spread > 0, spread, 1))


def extrema_estimates(quantity: Reals, first: Reals, second: Reals) -> Reals:
    """(8, 2): minimum and maximum, from the ellipse against each of eight combinations of two others.

    The first combination is `first` alone. A fit that is not an ellipse gives NaN.
    """
    # Centred, because the "+ 1" of (12) cannot describe an ellipse through the origin.
    y = _standardized(
        np.outer(np.cos(_ANGLES), _standardized(first)) + np.outer(np.sin(_ANGLES), _standardized(second))
    )
    x = np.broadcast_to(_standardized(quantity), y.shape)
    design = np.stack([x * x, 2 * x * y, y * y, 2 * x, 2 * y], axis=-1)
    x1, x2, x3, x4, x5 = -np.linalg.pinv(design, rcond=1e-12).sum(axis=-1).T
    determinant, middle = x1 * x3 - x2**2, x2 * x5 - x3 * x4
    discriminant = middle**2 - determinant * (x3 - x5**2)
    is_ellipse = (determinant > 0) & (discriminant > 0)
    half_width = np.sqrt(np.where(is_ellipse, discriminant, np.nan))
    bounds = np.stack([middle - half_width, middle + half_width], axis=-1)
    return np.asarray(
        quantity.mean() + quantity.std() * bounds / np.where(is_ellipse, determinant, 1)[:, None]
    )


def extrema(quantity: Reals, first: Reals, second: Reals, *, single_ellipse: bool = False) -> Reals:
    """The median of the estimates, which outvotes the flat ellipses. NaN if none is an ellipse."""
    estimates = extrema_estimates(quantity, first, second)[: 1 if single_ellipse else None]
    estimates = estimates[np.isfinite(estimates[:, 0])]
    return np.asarray(np.median(estimates, axis=0)) if len(estimates) else np.full(2, np.nan)
